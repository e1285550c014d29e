"""No way to lose a file, or to keep a stale one."""

import json
import os
from pathlib import Path

import h5py
import numpy as np
import pytest

import tomopy_mect as mect
from tomopy_mect.pipeline import converting

FRAMES = np.arange(2 * 6 * 4 * 8, dtype=np.uint16).reshape(2, 6, 4, 8) + 1


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mect.write_scan("scan.h5", mect.Scan(FRAMES, FRAMES[:, :2]))
    mect.write_scan("one.h5", mect.Scan(2 * FRAMES[:1]))


def listed(folder):
    return sorted(path.name for path in Path(folder).iterdir())


def saving_during_the_run(monkeypatch, path):
    compute = converting._Copy.compute

    def and_save(self, block):
        Path(path).parent.mkdir(exist_ok=True)
        Path(path).write_text("mine")
        return compute(self, block)

    monkeypatch.setattr(converting._Copy, "compute", and_save)


def test_overwriting_removes_our_earlier_stacks_and_nothing_else():
    mect.convert_file("scan.h5", "out", format="tiff")
    Path("out/.git").mkdir()
    for name in ("out/.git/HEAD", "out/notes.txt", "out/drawn.tif"):
        Path(name).write_text("mine")
    mect.convert_file("one.h5", "out", format="tiff", overwrite=True)
    assert listed("out") == [".git", "bin_0.tif", "contents.json", "drawn.tif", "notes.txt"]
    np.testing.assert_array_equal(mect.read_scan("out").proj, 2 * FRAMES[:1])


def test_a_manifest_cannot_have_files_outside_its_folder_removed():
    mect.convert_file("scan.h5", "out", format="tiff")
    Path("mine.tif").touch()
    Path("out/contents.json").write_text(json.dumps({"format_version": 1, "files": {"proj": ["../mine.tif"]}}))
    with pytest.raises(ValueError, match="not from an earlier export"):
        mect.convert_file("one.h5", "out", format="tiff", overwrite=True)
    assert Path("mine.tif").exists()


def test_a_file_saved_into_the_folder_during_the_run_stays(monkeypatch):
    saving_during_the_run(monkeypatch, "out/notes.txt")
    mect.convert_file("one.h5", "out", format="tiff")
    assert listed("out") == ["bin_0.tif", "contents.json", "notes.txt"]


@pytest.mark.parametrize(("saved", "form"), [("out/bin_0.tif", "tiff"), ("out", "exchange")])
def test_a_file_saved_under_the_outputs_own_name_stays_and_the_work_is_kept(monkeypatch, saved, form):
    saving_during_the_run(monkeypatch, saved)
    with pytest.raises((ValueError, FileExistsError), match="bin_0.tif, which is not|out exists"):
        mect.convert_file("one.h5", "out", format=form)
    assert Path(saved).rename("kept").read_text() == "mine"
    monkeypatch.setattr(converting._Copy, "compute", None)
    mect.convert_file("one.h5", "out", format=form, resume=True)
    np.testing.assert_array_equal(mect.read_scan("out").proj, 2 * FRAMES[:1])


@pytest.mark.parametrize("moves", range(5))
def test_a_stop_while_the_stacks_are_put_in_place_never_shows_a_mix(monkeypatch, moves):
    mect.convert_file("one.h5", "out", format="tiff")
    replace, left = Path.replace, iter(range(moves))
    with monkeypatch.context() as patch, pytest.raises(StopIteration):
        patch.setattr(Path, "replace", lambda *paths: (next(left), replace(*paths)))
        mect.convert_file("scan.h5", "out", format="tiff", overwrite=True)
    with pytest.raises(ValueError, match="unfinished"):
        mect.read_scan("out")
    mect.convert_file("scan.h5", "out", format="tiff", resume=True)
    np.testing.assert_array_equal(mect.read_scan("out").flat, FRAMES[:, :2])
    assert len(listed("out")) == 5


@pytest.mark.parametrize("form", ["tiff", "exchange"])
def test_an_output_that_is_a_link_stays_one(form):
    Path("large").mkdir()
    Path("link").symlink_to("large" if form == "tiff" else "large/out.h5")
    for source in ("scan.h5", "one.h5"):
        mect.convert_file(source, "link", format=form, overwrite=True)
    assert Path("link").is_symlink()
    np.testing.assert_array_equal(mect.read_scan("link").proj, 2 * FRAMES[:1])


def test_hdf5_is_never_named_as_tiff():
    for write in (lambda: mect.convert_file("scan.h5", "x.TIF"), lambda: mect.write_scan("x.tiff", mect.Scan(FRAMES))):
        with pytest.raises(ValueError, match="--format tiff"):
            write()
    assert listed(".") == ["one.h5", "scan.h5"]


def test_a_file_named_like_the_journal_is_left_alone():
    Path("out.h5.progress").write_text("mine")
    with pytest.raises(FileExistsError, match="not ours"):
        mect.convert_file("scan.h5", "out.h5")
    assert Path("out.h5.progress").read_text() == "mine"


@pytest.mark.parametrize("output", ["master.h5", "between.h5", "one.h5", "angles.h5", "hard.h5"])
def test_every_file_on_the_way_to_the_data_is_an_input(output):
    os.link("one.h5", "hard.h5")
    with (
        h5py.File("master.h5", "w") as master,
        h5py.File("between.h5", "w") as between,
        h5py.File("angles.h5", "w") as f,
    ):
        f["theta"] = np.arange(6) * 30.0
        between["data"] = h5py.ExternalLink("one.h5", "exchange/data")
        master["far"] = h5py.ExternalLink("between.h5", "/")
        master["exchange/data"] = h5py.SoftLink("/far/data")
        master["exchange/theta"] = h5py.ExternalLink("angles.h5", "theta")
    with pytest.raises(ValueError, match="never overwritten"):
        mect.convert_file("master.h5", output, overwrite=True)


def test_the_manifest_of_an_input_folder_is_an_input():
    mect.convert_file("scan.h5", "out", format="tiff")
    with pytest.raises(ValueError, match="never overwritten"):
        mect.convert_file("out", "out/contents.json", overwrite=True)


@pytest.mark.parametrize("change", ["role", "order", "folder", "link", "linked angles"])
def test_resume_keeps_no_stale_result(change):
    for folder, frames in (("a", FRAMES[0]), ("b", FRAMES[1])):
        Path(folder).mkdir()
        np.save(f"{folder}/x.npy", frames)
        os.utime(f"{folder}/x.npy", (0, 0))
    Path("now").symlink_to("a")
    with h5py.File("master.h5", "w") as master, h5py.File("angles.h5", "w") as angles:
        master["exchange/data"], angles["theta"] = FRAMES[0], np.arange(6) * 30.0
        master["exchange/theta"] = h5py.ExternalLink("angles.h5", "theta")
    first, second = {
        "role": [{"source": "a/x.npy", name: "b/x.npy"} for name in ("dark", "flat")],
        "order": [{"source": ["a/x.npy", "b/x.npy"][::step]} for step in (1, -1)],
        "folder": [{"source": f"{folder}/x.npy"} for folder in "ab"],
        "link": [{"source": "now/x.npy"}] * 2,
        "linked angles": [{"source": "master.h5"}] * 2,
    }[change]
    for _ in range(2):
        mect.convert_file(**first, output="out.h5", resume=True)
    Path("now").unlink()
    Path("now").symlink_to("b")
    with h5py.File("angles.h5", "r+") as angles:
        angles["theta"][0] = 1
    with pytest.raises(FileExistsError, match="--overwrite"):
        mect.convert_file(**second, output="out.h5", resume=True)


def test_resume_tells_apart_lists_that_differ_only_in_their_folder():
    for folder, step in (("a", 10), ("b", 20)):
        Path(folder).mkdir()
        np.savetxt(f"{folder}/angles.txt", step * np.arange(6))
        os.utime(f"{folder}/angles.txt", (0, 0))
    mect.convert_file("scan.h5", "out.h5", theta="a/angles.txt", resume=True)
    with pytest.raises(FileExistsError, match="--overwrite"):
        mect.convert_file("scan.h5", "out.h5", theta="b/angles.txt", resume=True)
