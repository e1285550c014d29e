"""Virtual, linked and external data, against the HDF5 library where it finds all its sources."""

import resource
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

import tomopy_mect as mect

FRAMES = np.arange(1, 12 * 4 * 6 + 1, dtype=np.uint16).reshape(12, 4, 6)
ALL = np.s_[:]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("scan").mkdir()


def source(name, values):
    with h5py.File(f"scan/{name}", "w") as root:
        root["data"] = values
    return h5py.VirtualSource(name, "data", values.shape)


def master(*mappings, name="master.h5", **options):
    layout = h5py.VirtualLayout(FRAMES.shape, "u2")
    for place, part in mappings:
        layout[place] = part
    with h5py.File(f"scan/{name}", "w") as root:
        root.create_virtual_dataset("exchange/data", layout, **options)
    return f"scan/{name}"


def nested():
    master((ALL, source("a.h5", FRAMES)), name="inner.h5")
    return [(ALL, h5py.VirtualSource("inner.h5", "exchange/data", FRAMES.shape))]


LAYOUTS = {
    "halves": lambda: [(np.s_[:5], source("a.h5", FRAMES[:5])), (np.s_[5:], source("b.h5", FRAMES[5:]))],
    "a file for each frame": lambda: [(i, source(f"{i}.h5", frame)) for i, frame in enumerate(FRAMES)],
    "writers in turn": lambda: [(np.s_[i::3], source(f"{i}.h5", FRAMES[i::3])) for i in range(3)],
    "blocks in turn": lambda: [
        (h5py.MultiBlockSlice(2 * i, 4, 3, 2), source(f"{i}.h5", FRAMES[np.arange(12) // 2 % 2 == i])) for i in (0, 1)
    ],
    "modules": lambda: [(np.s_[:, i : i + 2], source(f"{i}.h5", FRAMES[:, i : i + 2])) for i in (0, 2)],
    "part of a source": lambda: [(ALL, source("a.h5", np.repeat(FRAMES, 2, axis=0))[1::2])],
    "a grid of frames": lambda: [(ALL, source("a.h5", FRAMES.reshape(3, 4, 4, 6)))],
    "a flat list": lambda: [(ALL, source("a.h5", FRAMES.ravel()))],
    "nested": nested,
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_part_of_a_virtual_dataset_is_what_the_library_reads(layout):
    path = master(*LAYOUTS[layout]())
    with h5py.File(path) as root:
        np.testing.assert_array_equal(root["exchange/data"], FRAMES)
    for frames, rows in (((0, 12), (0, 4)), ((3, 11, 3), (1, 4, 2)), ((7, 8), (2, 3)), ((1, 9), (0, 3))):
        found = mect.read_scan(path, proj=frames, sino=rows).proj[0]
        np.testing.assert_array_equal(found, FRAMES[slice(*frames), slice(*rows)])


@pytest.mark.parametrize("numbered", [False, True])
def test_a_dataset_that_grows_with_its_sources(numbered):
    endless, plan = h5py.h5s.UNLIMITED, h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    own, taken = (h5py.h5s.create_simple((n, 4, 6), (endless, 4, 6)) for n in (12, 4))
    for i in range(3):
        source(f"part{i}.h5", FRAMES[4 * i : 4 * i + 4] if numbered else FRAMES[i::3])
    if numbered:
        own.select_hyperslab((0, 0, 0), (endless, 1, 1), (4, 1, 1), (4, 4, 6))
        plan.set_virtual(own, b"part%b.h5", b"data", h5py.h5s.create_simple((4, 4, 6)))
    for i in range(0 if numbered else 3):
        own.select_hyperslab((i, 0, 0), (endless, 1, 1), (3, 1, 1), (1, 4, 6))
        taken.select_hyperslab((0, 0, 0), (endless, 1, 1), (1, 1, 1), (1, 4, 6))
        plan.set_virtual(own, b"part%d.h5" % i, b"data", taken)
    with h5py.File("scan/master.h5", "w") as root:
        h5py.h5d.create(root.create_group("exchange").id, b"data", h5py.h5t.NATIVE_UINT16, own, dcpl=plan)
    np.testing.assert_array_equal(mect.read_scan("scan/master.h5").proj[0], FRAMES)
    if not numbered:
        source("part1.h5", FRAMES[1:6:3])
        with pytest.raises(ValueError, match="no source for 2 of its 12 frames, from 7 on"):
            mect.read_scan("scan/master.h5")


def test_frames_without_a_source_are_an_error_and_gaps_between_modules_are_bad_pixels():
    inner = master((np.s_[:5], source("a.h5", FRAMES[:5])), name="inner.h5")
    for path in (inner, master((ALL, h5py.VirtualSource("inner.h5", "exchange/data", FRAMES.shape)))):
        with pytest.raises(ValueError, match="no source for 7 of its 12 frames, from 5 on"):
            mect.read_scan(path)
    proj = mect.read_scan(master((np.s_[:, 1:], source("a.h5", FRAMES[:, 1:])))).proj[0]
    np.testing.assert_array_equal(proj, np.where(np.arange(4)[:, None], FRAMES, 65535))


def test_more_sources_than_may_be_open_at_once():
    path = master(*LAYOUTS["a file for each frame"]())
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    mect.read_scan(path)
    free = [open(path) for _ in range(5)]  # noqa: SIM115, PTH123
    highest = max(file.fileno() for file in free)
    for file in free:
        file.close()
    resource.setrlimit(resource.RLIMIT_NOFILE, (highest + 1, limits[1]))
    try:
        np.testing.assert_array_equal(mect.read_scan(path).proj[0], FRAMES)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_raw_storage_is_read_beside_its_file_and_not_from_the_working_directory():
    for i in (0, 1):
        FRAMES[6 * i : 6 * i + 6].tofile(f"scan/{i}.raw")
        (0 * FRAMES).tofile(f"{i}.raw")
    with h5py.File("scan/master.h5", "w") as root:
        root.create_dataset("exchange/data", FRAMES.shape, "u2", external=[(f"{i}.raw", 0, 288) for i in (0, 1)])
    before = Path("scan/0.raw").stat().st_mtime_ns
    np.testing.assert_array_equal(mect.read_scan("scan/master.h5", proj=(4, 9)).proj[0], FRAMES[4:9])
    assert Path("scan/0.raw").stat().st_mtime_ns == before
    Path("scan/1.raw").write_bytes(bytes(100))
    with pytest.raises(ValueError, match="1.raw, which is truncated"):
        mect.read_scan("scan/master.h5")


@pytest.mark.parametrize("kind", ["virtual", "link"])
def test_a_source_is_sought_beside_its_master_wherever_that_has_moved(kind):
    def naming(name):
        if kind == "virtual":
            return master((ALL, h5py.VirtualSource(name, "data", FRAMES.shape)))
        with h5py.File("scan/master.h5", "w") as root:
            root["exchange/data"] = h5py.ExternalLink(name, "data")
        return "scan/master.h5"

    source("a.h5", FRAMES)
    source("../a.h5", 0 * FRAMES)
    Path("link.h5").symlink_to("scan/master.h5")
    for name in ("a.h5", "/gone/a.h5", r"D:\data\a.h5"):
        np.testing.assert_array_equal(mect.read_scan(naming(name)).proj[0], FRAMES)
    np.testing.assert_array_equal(mect.read_scan("link.h5").proj[0], FRAMES)
    with pytest.raises(FileNotFoundError, match="raw/a.h5, which is missing"):
        mect.read_scan(naming("raw/a.h5"))
    with pytest.warns(UserWarning, match="working directory"):
        mect.read_scan(naming("scan/a.h5"))


@pytest.mark.parametrize("swmr", [False, True])
def test_a_file_that_its_writer_holds_open_is_not_called_damaged(swmr):
    script = f"""import h5py
with h5py.File("open.h5", "w", libver="latest") as root:
    root["exchange/data"] = [[[1]]]
    if {swmr}: root.swmr_mode = True
    print(flush=True), input()"""
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        with pytest.raises(ValueError, match="still open in the program that writes it"):
            mect.read_scan("open.h5")
        writer.communicate(b"\n")
    assert mect.read_scan("open.h5").proj.item() == 1
