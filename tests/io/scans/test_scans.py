import dataclasses
import itertools

import h5py
import hdf5plugin
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

import tomopy_mect as mect

from support import assert_same_scan, write_hdf5


@given(
    st.tuples(*[st.integers(1, 4)] * 4),
    st.sampled_from(["uint8", "uint16", "int16", "uint32", "int64", "float32", "float64"]),
    st.lists(st.booleans(), min_size=12, max_size=12),
)
def test_any_scan_survives_any_format(tmp_path_factory, shape, dtype, present):
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("scan")
    proj = rng.uniform(0, 250, shape).astype(dtype)
    parts = {"flat": proj[:, :3], "dark": proj[:, 0].astype("f4"), "theta": rng.uniform(-3, 3, shape[1])}
    parts |= {"cumulative": True, "thresholds": np.sort(rng.random(shape[0])), "mask": proj[:, 0] > 99}
    parts |= {name: 1 + rng.random(shape[:2]) for name in ("exposure", "monitor")}
    parts |= {"energy": 30, "saturation": 200 + np.arange(shape[0]), "pixel_size": 0.1}
    parts |= {"flat_exposure": 1 + rng.random(parts["flat"].shape[:2])} if present[0] else {}
    metadata = {"measurement/sample/name": "µ <b>", "measurement/gap": 1.5, "measurement/gap@units": "mm"}
    scan = mect.Scan(proj, **dict(itertools.compress(parts.items(), present)), metadata=metadata)
    mect.write_scan(folder / "first.h5", scan)
    mect.convert_file(folder / "first.h5", folder / "stacks", format="tiff")
    mect.convert_file(folder / "stacks", folder / "second.h5")
    for name in ("first.h5", "stacks", "second.h5"):
        assert_same_scan(found := mect.read_scan(folder / name), scan)
        assert found.metadata == metadata


def test_proj_and_sino_cut_as_dxchanges_do(scan, scan_file):
    expected = mect.Scan(scan.proj[:, 2:20:3, 1:4], scan.flat[:, :, 1:4], scan.dark[:, :, 1:4], scan.theta[2:20:3])
    assert_same_scan(mect.read_scan(scan_file, proj=(2, 20, 3), sino=(1, 4)), expected)
    with pytest.raises(ValueError, match="selects none of the 6"):
        mect.read_scan(scan_file, sino=(10, 12))


@pytest.mark.parametrize("order", list(itertools.permutations(range(4))))
def test_four_dimensions_are_read_by_their_axes(scan, tmp_path, order):
    axes = ":".join(np.array(["energy", "theta", "y", "x"])[list(order)])
    stacks = {"data": scan.proj, "data_white": scan.flat, "data_dark": scan.dark}
    datasets = {f"exchange/{name}": stack.transpose(order) for name, stack in stacks.items()}
    write_hdf5(tmp_path / "4d.h5", datasets | {"exchange/data@axes": axes, "exchange/theta": np.degrees(scan.theta)})
    assert_same_scan(mect.read_scan(tmp_path / "4d.h5"), scan)


def bin_files(scan, folder, **changes):
    for m in range(3):
        own = mect.Scan(scan.proj[m : m + 1], scan.flat[m : m + 1], scan.dark[m : m + 1], scan.theta)
        mect.write_scan(folder / f"bin{m}.h5", dataclasses.replace(own, **changes) if m == 2 else own)
    return sorted(folder.glob("bin*.h5"))


def test_a_file_for_each_bin_must_agree_with_the_others(scan, tmp_path):
    assert_same_scan(mect.read_scan(bin_files(scan, tmp_path)), scan)
    for changes, message in [
        ({"theta": scan.theta + 0.01}, "angles of bin 2 differ.*align_angles"),
        ({"proj": scan.proj[2:, 1:], "theta": scan.theta[1:]}, "differ in shape.*bin2.h5"),
        ({"flat": None}, "bin 2 has no flat"),
    ]:
        with pytest.raises(ValueError, match=message):
            mect.read_scan(bin_files(scan, tmp_path, **changes))


@pytest.mark.parametrize("turn", [np.pi, 2 * np.pi])
def test_interleaved_spectra_are_brought_to_one_set_of_angles(tmp_path, turn):
    theta = np.linspace(0, turn, 400, endpoint=False)
    frames = (2 + np.cos(theta)) * np.tile([100, 300], 200)
    mect.write_scan(
        tmp_path / "s.h5", mect.Scan(frames.reshape(1, -1, 1, 1), np.reshape([5, 6, 5, 6], (1, 4, 1, 1)), None, theta)
    )
    found = mect.read_scan(tmp_path / "s.h5", interleaved=2)
    assert len(found.theta) == (200 if turn > 4 else 199)
    np.testing.assert_allclose(found.proj[..., 0, 0], np.outer([100, 300], 2 + np.cos(found.theta)), rtol=2e-4)
    assert found.flat[..., 0, 0].tolist() == [[5, 5], [6, 6]]


def test_channels_are_summed_without_overflow_and_keep_a_bad_pixels_mark(tmp_path):
    cube = np.full((2, 1, 2, 6), 60_000, np.uint16)
    cube[1, 0, 1, 4] = 65_535
    np.save(tmp_path / "cube.npy", cube)
    proj = mect.read_scan(tmp_path / "cube.npy", axes="theta:y:x:energy", channels=[(0, 2), (2, 6)]).proj
    assert proj[:, 1, 0].tolist() == [[120_000, 120_000], [240_000, 2**32 - 1]]


def test_any_hdf5_file_is_read_by_its_paths_with_fields_and_angles_from_elsewhere(scan, tmp_path):
    path = write_hdf5(
        tmp_path / "any.h5", {"raw/frames": scan.proj.swapaxes(0, 1), "raw/off": scan.dark.swapaxes(0, 1)}
    )
    with pytest.raises(ValueError, match=r"pass dataset.*/raw/frames \(24, 3, 6, 40\)"):
        mect.read_scan(path)
    with pytest.raises(ValueError, match="pass axes"):
        mect.read_scan(path, dataset="raw/frames")
    np.savetxt(tmp_path / "angles.txt", np.degrees(scan.theta))
    for m in range(3):
        tifffile.imwrite(tmp_path / f"flat{m}.tif", scan.flat[m], photometric="minisblack")
    options = {"flat": sorted(tmp_path.glob("flat*")), "theta": tmp_path / "angles.txt", "axes": "theta:bin:y:x"}
    assert_same_scan(mect.read_scan(path, dataset="raw/frames", dark_dataset="raw/off", **options), scan)


def test_folders_of_tiff_frames_are_read_in_natural_order_and_a_gap_is_named(scan, tmp_path):
    for m, folder in enumerate(tmp_path / name for name in ("bin9", "bin10", "bin11")):
        folder.mkdir()
        for stem, frames in (("tomo", scan.proj), ("flat", scan.flat), ("dark", scan.dark)):
            for i, frame in enumerate(frames[m]):
                tifffile.imwrite(
                    folder / f"{stem}_{i}.tif", frame, compression="zlib" if m else None, byteorder="><"[m % 2]
                )
    assert_same_scan(mect.read_scan(tmp_path, theta=scan.theta), scan)
    (tmp_path / "bin10/tomo_11.tif").unlink()
    with pytest.raises(FileNotFoundError, match="number 11 is missing"):
        mect.read_scan(tmp_path)


def test_nxtomo_is_sorted_by_its_image_key(tmp_path):
    frames, key = np.arange(7.0).reshape(7, 1, 1), [2.0, 1, 0, 3, 0, 0, 1]
    detector = {"scan7/instrument/detector/data": frames, "scan7/instrument/detector/image_key": key}
    angles = {"scan7/sample/rotation_angle": [0, 0, 0, 9, 1, 2, 2], "scan7/sample/rotation_angle@units": "rad"}
    found = mect.read_scan(write_hdf5(tmp_path / "scan.nx", detector | angles))
    assert [part.ravel().tolist() for part in (found.proj, found.flat, found.dark, found.theta)] == [
        [2, 4, 5],
        [1, 6],
        [0],
        [0, 1, 2],
    ]


@pytest.fixture
def dectris(tmp_path):
    """A master over two compressed data files, and their frames."""
    frames = np.random.default_rng(0).integers(0, 999, (4, 3, 5, 6)).astype(np.uint32)
    layout, detector = h5py.VirtualLayout(frames.shape, frames.dtype), "entry/instrument/detector"
    for i in (0, 1):
        with h5py.File(tmp_path / f"data_{i}.h5", "w") as root:
            root.create_dataset("data", data=frames[2 * i : 2 * i + 2], chunks=(1, 1, 5, 6), **hdf5plugin.Bitshuffle())
        layout[2 * i : 2 * i + 2] = h5py.VirtualSource(f"data_{i}.h5", "data", (2, 3, 5, 6))
    datasets = {"entry/data/channel": [b"threshold_1", b"difference", b"threshold_2"]}
    for name, eV in (("threshold_1", 20e3), ("threshold_2", 45e3)):
        datasets |= {
            f"{detector}/{name}_channel/threshold_energy": eV,
            f"{detector}/{name}_channel/pixel_mask": 4 * np.eye(5, 6, int(eV > 3e4)),
        }
    with h5py.File(write_hdf5(tmp_path / "master.h5", datasets), "r+") as root:
        root.create_virtual_dataset("entry/data/data", layout)
    return tmp_path / "master.h5", frames


def test_a_dectris_master_gives_thresholds_and_masks_but_no_difference(dectris):
    master, frames = dectris
    expected = mect.Scan(
        frames[:, ::2].swapaxes(0, 1), cumulative=True, thresholds=[20, 45], mask=[np.eye(5, 6), np.eye(5, 6, 1)]
    )
    assert_same_scan(mect.read_scan(master), expected)


def test_a_missing_or_short_virtual_source_is_named(dectris):
    master, frames = dectris
    write_hdf5(master.with_name("data_1.h5"), {"data": frames[:1]})
    with pytest.raises(ValueError, match=r"needs more of data than data_1\.h5 holds"):
        mect.read_scan(master)
    master.with_name("data_1.h5").unlink()
    with pytest.raises(FileNotFoundError, match=r"data_1\.h5"):
        mect.read_scan(master)


def test_chunks_that_were_never_written_are_not_read_as_zeros(tmp_path):
    with h5py.File(tmp_path / "stopped.h5", "w") as root:
        root.create_dataset("exchange/data", (10, 4, 4), "u2", chunks=(1, 4, 4))[:7] = 9
    with pytest.raises(ValueError, match="only 7 of its 10 chunks"):
        mect.read_scan(tmp_path / "stopped.h5")


def test_the_tooth_reads_alike_from_both_formats(data):
    assert_same_scan(mect.read_scan(data / "scans/tooth.nx"), mect.read_scan(data / "scans/tooth.h5"))


def test_a_master_names_its_missing_file(data):
    with pytest.raises(FileNotFoundError, match=r"pco1-24888\.hdf"):
        mect.read_scan(data / "scans/24888.nxs")


@pytest.mark.dxchange
def test_the_tooth_reads_as_dxchange_reads_it(data, dxchange):
    proj, flat, dark, theta = dxchange.read_aps_32id(str(data / "scans/tooth.h5"))
    assert_same_scan(mect.read_scan(data / "scans/tooth.h5"), mect.Scan(proj[None], flat[None], dark[None], theta))


@pytest.mark.dxchange
def test_dxchange_reads_each_bin_and_each_basis_that_we_write(scan, scan_file, paper, dxchange, tmp_path):
    mect.decompose_file(scan_file, paper, tmp_path / "sino.h5")
    sino = mect.decompose(scan.proj, paper, scan.flat, scan.dark)
    for i in range(3):
        found = dxchange.read_aps_32id(str(scan_file), exchange_rank=i, sino=(1, 3))
        for part, stack in zip(found, (scan.proj, scan.flat, scan.dark), strict=False):
            np.testing.assert_array_equal(part, stack[i, :, 1:3])
        basis, _, _, theta = dxchange.read_aps_32id(str(tmp_path / "sino.h5"), exchange_rank=i, sino=(1, 3))
        np.testing.assert_array_equal(basis, sino[i, :, 1:3])
        np.testing.assert_allclose([found[3], theta], [scan.theta] * 2, atol=1e-6)


@pytest.mark.dxchange
def test_dxchanges_angles_are_cut_and_neither_made_up_nor_misread(scan, tmp_path, dxchange):
    paths, cut = bin_files(scan, tmp_path), {"proj": (2, 20, 3), "sino": (1, 4)}
    for reader in ("aps_32id", dxchange.read_aps_32id):
        assert_same_scan(mect.read_scan(paths, reader=reader, **cut), mect.read_scan(paths, **cut))
    bare = {"exchange/data": scan.proj[0]}
    assert mect.read_scan(write_hdf5(tmp_path / "a.h5", bare), reader="aps_32id").theta is None
    radians = write_hdf5(tmp_path / "b.h5", bare | {"exchange/theta": scan.theta, "exchange/theta@units": "rad"})
    np.testing.assert_allclose(mect.read_scan(radians, reader="aps_32id").theta, scan.theta)
    with pytest.raises(ValueError, match="wrong axis"):
        mect.read_scan(
            write_hdf5(tmp_path / "c.h5", {"exchange/data": scan.proj, "exchange/data@axes": "bin:theta:y:x"}),
            reader="aps_32id",
        )
    with pytest.raises(ValueError, match="read_aps_32id"):
        mect.read_scan(paths, reader="aps32id")


@pytest.mark.dxchange
def test_a_file_that_dxchange_would_read_as_zeros_is_named(scan, tmp_path, dxchange):
    for i in (0, 1, 3):
        tifffile.imwrite(tmp_path / f"tomo_{i:03d}.tif", scan.proj[0, i])
    with pytest.raises((ValueError, FileNotFoundError), match="projection 2 is all zeros|tomo_002"):
        mect.read_scan(tmp_path / "tomo_000.tif", reader=lambda path: dxchange.read_tiff_stack(path, range(4)))


def test_files_say_when_their_flats_were_taken(tmp_path):
    frames, flats = np.ones((5, 1, 2)), {"exchange/data_white": np.ones((4, 1, 2))}
    exchange = {"exchange/data": frames, "exchange/theta": [0, 36, 72, 108, 144]} | flats
    nexus = {"entry/instrument/detector/data": np.ones((9, 1, 2))}
    for datasets, expected in [
        (nexus | {"entry/instrument/detector/image_key": [1, 1, 0, 0, 1, 0, 0, 0, 1]}, [-0.5, -0.5, 1.5, 4.5]),
        (nexus | {"entry/instrument/detector/image_key": [1, 1, 1, 1, 0, 0, 0, 0, 0]}, None),
        (exchange | {"exchange/theta_white": [0, 0, 72, 180]}, [0, 0, 2, 4]),
        (exchange | {"process/acquisition/flat_fields/flat_field_mode": [b"Both"]}, [-0.5, -0.5, 4.5, 4.5]),
        (exchange, None),
    ]:
        path = write_hdf5(tmp_path / "scan.h5", datasets)
        mect.convert_file(path, tmp_path / "stacks", format="tiff", overwrite=True)
        mect.convert_file(tmp_path / "stacks", tmp_path / "again.h5", overwrite=True)
        for found in (mect.read_scan(path), mect.read_scan(tmp_path / "again.h5")):
            assert (found.flat_at is None) if expected is None else np.allclose(found.flat_at, expected)
        if expected:
            np.testing.assert_allclose(mect.read_scan(path, proj=(1, 5, 2)).flat_at, (np.array(expected) - 1) / 2)
