"""TIFF as ImageJ, OME and lab scanners leave it, raw frames, and the formats of the extra."""

import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile

import tomopy_mect as mect
from tomopy_mect.cli import main

FRAMES = np.random.default_rng(0).integers(1, 4000, (2, 6, 8, 16)).astype(np.uint16)
ONE = FRAMES[:1]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_reads(source, expected, **options):
    np.testing.assert_array_equal(mect.read_scan(source, **options).proj, expected, strict=True)
    part = mect.read_scan(source, proj=(1, 6, 2), sino=(2, 5), **options).proj
    np.testing.assert_array_equal(part, expected[:, 1:6:2, 2:5])


def folder(files, name="scan"):
    for file, values in files.items():
        Path(name, file).parent.mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(Path(name, file), values, photometric="minisblack")
    return name


def series(pattern, frames=FRAMES[0], first=0):
    return {pattern.format(i): frame for i, frame in enumerate(frames, first)}


@pytest.mark.parametrize("compression", [None, "lzw"])
@pytest.mark.parametrize(("kind", "axes"), [("imagej", "ZCYX"), ("imagej", "TCYX"), ("ome", "CTYX"), ("ome", "ZCYX")])
def test_a_hyperstacks_channels_are_its_bins(kind, axes, compression):
    stack = FRAMES if axes[0] == "C" else FRAMES.swapaxes(0, 1)
    tifffile.imwrite("a.tif", stack, metadata={"axes": axes}, compression=compression, **{kind: True})
    assert_reads("a.tif", FRAMES)


def test_an_ome_set_is_read_whole_and_its_missing_file_is_named():
    planes = "".join(
        f'<TiffData FirstC="{m}" PlaneCount="6"><UUID FileName="{m}.ome.tif">urn:uuid:{m}</UUID></TiffData>'
        for m in (0, 1)
    )
    for m in (0, 1):
        sizes = 'DimensionOrder="XYZCT" Type="uint16" SizeX="16" SizeY="8" SizeZ="6" SizeC="2" SizeT="1"'
        xml = f'<?xml version="1.0"?><OME UUID="urn:uuid:{m}"><Image><Pixels {sizes}>{planes}</Pixels></Image></OME>'
        tifffile.imwrite(f"{m}.ome.tif", FRAMES[m], description=xml, metadata=None)
    assert_reads("0.ome.tif", FRAMES)
    with pytest.raises(ValueError, match="never overwritten"):
        mect.convert_file("0.ome.tif", "1.ome.tif", overwrite=True)
    Path("1.ome.tif").unlink()
    with pytest.raises(ValueError, match="missing|failed to read"):
        mect.read_scan("0.ome.tif")


def test_a_hyperstack_without_channels_needs_its_axes_named():
    tifffile.imwrite("a.tif", FRAMES, imagej=True, metadata={"axes": "TZYX"})
    with pytest.raises(ValueError, match="pass axes"):
        mect.read_scan("a.tif")
    assert_reads("a.tif", FRAMES, axes="bin:theta:y:x")


def test_imagejs_signed_integers_lose_their_offset():
    signed = FRAMES[0].astype(np.int16) - 100
    stored = (signed.astype(int) + 32768).astype(np.uint16)
    tifffile.imwrite("a.tif", stored, imagej=True, metadata={"cf": 0, "c0": -32768.0, "c1": 1.0})
    assert_reads("a.tif", signed[None])


def test_sinograms_in_a_stack_or_in_a_folder():
    sinograms = FRAMES[0].swapaxes(0, 1)
    tifffile.imwrite("a.tif", sinograms)
    for source in ("a.tif", folder(series("sino_{}.tif", sinograms))):
        assert_reads(source, ONE, axes="y:theta:x")


@pytest.mark.parametrize(
    ("proj", "flat", "dark"),
    [
        ("scan_{:06d}.tif", "io{:06d}.tif", "di{:06d}.tif"),
        ("p-{}.tif", "ref-{}.tif", "dark_ref-{}.tif"),
        ("flatworm_{}.tif", "flatworm_flat_{}.tif", "flatworm_dark_{}.tif"),
        ("whitefish{}.TIFF", "FlatField{}.tif", "DarkField{}.tif"),
    ],
)
def test_flats_and_darks_among_the_frames(proj, flat, dark):
    scan = mect.read_scan(folder(series(proj) | series(flat, FRAMES[1, :2]) | series(dark, FRAMES[1, 2:])))
    for found, expected in ((scan.proj, FRAMES[0]), (scan.flat, FRAMES[1, :2]), (scan.dark, FRAMES[1, 2:])):
        np.testing.assert_array_equal(found[0], expected)


def test_a_name_that_could_be_two_things_is_settled_by_patterns():
    folder(series("p_{}.tif") | series("flat_{}.tif", FRAMES[1, :2]) | series("flat_dark_{}.tif", FRAMES[1, 2:]))
    with pytest.raises(ValueError, match=r"both as a flat and as a dark.*flat_dark_\*.tif"):
        mect.read_scan("scan")
    scan = mect.read_scan("scan/p_*.tif", flat="scan/flat_?.tif", dark="scan/flat_dark_*.tif")
    assert [part.shape[1] for part in (scan.proj, scan.flat, scan.dark)] == [6, 2, 4]
    assert main(["convert", "scan/p_*.tif", "-o", "out.h5"]) == main(["info", "scan/p_*.tif"]) == 0


@pytest.mark.parametrize("pattern", ["s_{1:03d}_{0:+07.2f}deg.tif", "s_{0:.1f}deg.tif", "s{0:.0f}deg.tif"])
def test_signed_angles_in_names_give_the_order_and_theta(pattern):
    degrees = 30.0 * np.arange(6) - 90
    assert_reads(folder({pattern.format(angle, i): FRAMES[0, i] for i, angle in enumerate(degrees)}), ONE)
    np.testing.assert_allclose(np.degrees(mect.read_scan("scan").theta), degrees)


@pytest.mark.parametrize("stray", ["preview.tif", "rock_180.0deg.tif", "rock_180.tif", "rock_arc.tif", "rock_pp1.tif"])
def test_a_stray_image_is_left_out(stray):
    assert_reads(folder(series("rock_{:04d}.tif", first=1) | {stray: np.zeros((3, 5), "u1")}), ONE)


def test_a_dot_before_the_counter_is_no_decimal_point():
    assert_reads(folder(series("v1.{}.tif", first=7)), ONE)


def test_angles_within_one_degree_keep_their_decimals():
    scan = mect.read_scan(folder(series("s_0.{}deg.tif", first=1)))
    np.testing.assert_allclose(np.degrees(scan.theta), np.arange(1, 7) / 10)


def test_an_unknown_image_is_told_of_and_a_second_series_is_refused():
    with pytest.warns(UserWarning, match="left out air.tif"):
        mect.read_scan(folder(series("rock_{}.tif") | {"air.tif": FRAMES[1, 0]}))
    with pytest.raises(ValueError, match=r"mixes series.*rock_\*.tif"):
        mect.read_scan(folder(series("rock_rec{}.tif", FRAMES[1, :5])))


@pytest.mark.parametrize(
    "files",
    [
        series("bin{}.tif", FRAMES),
        {"80kV.tif": FRAMES[0], "140kV.tif": FRAMES[1]},
        series("s_{}_th0.tif") | series("s_{}_th1.tif", FRAMES[1]),
        series("low/{}.tif") | series("upper/{}.tif", FRAMES[1]) | {"preview.tif": FRAMES[0, 0]},
    ],
)
def test_bins_that_names_tell_apart(files):
    assert_reads(folder(files), FRAMES)


def test_a_folder_that_could_be_two_layouts_says_so():
    halves = FRAMES[0].reshape(2, 3, 8, 16)
    assert_reads(folder(series("s_part{}.tif", halves), "a"), ONE)
    with pytest.warns(UserWarning, match="If each is a bin, pass one path for each"):
        mect.read_scan(folder(series("s_{}.tif", halves), "b"))
    with pytest.raises(ValueError, match="either may be the scan"):
        mect.read_scan(folder(series("low/{}.tif") | {"stack.tif": FRAMES[1]}, "c"))


def test_raw_frames_in_one_file_or_many():
    Path("a.raw").write_bytes(b"head" + FRAMES[0].astype(">u2").tobytes())
    Path("many").mkdir()
    for name, frame in series("many/f{}.bin").items():
        frame.tofile(name)
    FRAMES.swapaxes(0, 1).tofile("both.img")
    assert_reads("a.raw", ONE, shape=(8, 16), dtype=">u2", header=4)
    assert_reads("both.img", FRAMES, shape=(6, 2, 8, 16), dtype="uint16", axes="theta:bin:y:x")
    assert main(["convert", "many", "--shape", "8,16", "--dtype", "u2", "--flat", "many/f1.bin", "-o", "out.h5"]) == 0
    assert_reads("out.h5", ONE)
    for options, words in (({}, "pass shape and dtype"), ({"shape": (8, 16), "dtype": "u2"}, "header is wrong")):
        with pytest.raises(ValueError, match=words):
            mect.read_scan("a.raw", **options)


@pytest.mark.parametrize("kind", ["edf", "cbf"])
def test_edf_and_cbf_series_and_a_truncated_one(kind):
    fabio = pytest.importorskip("fabio")
    Path("scan").mkdir()
    for name, frame in (series("tomo{:04d}") | {"refHST0000": FRAMES[1, 0], "dark": FRAMES[1, 1]}).items():
        fabio.factory(f"{kind}image").__class__(data=frame.astype(np.int32)).write(f"scan/{name}.{kind}")
    assert_reads("scan", ONE.astype(np.int32))
    np.testing.assert_array_equal(mect.read_scan("scan").flat[0], FRAMES[1, :1])
    whole = (path := Path(f"scan/tomo0003.{kind}")).read_bytes()
    path.write_bytes(whole[: -100 if kind == "edf" else whole.index(b"\x0c\x1a\x04\xd5") + 60])
    with pytest.raises(ValueError, match="tomo0003.*truncated"):
        mect.read_scan("scan")


def test_merlins_counters_are_cumulative_bins_with_their_thresholds():
    pytest.importorskip("rsciio")
    with Path("a.mib").open("wb") as file:
        for n, frame in enumerate(FRAMES.swapaxes(0, 1).reshape(-1, 8, 16)):
            head = f"MQ1,{n + 1:06d},00384,01,0016,0008,U16,   1x1,01,2026-01-01 12:00:00.000000,0.250000,{n % 2},0,0,"
            head += "2.0E+1,4.5E+1," + "0.0E+0," * 6 + "3RX,MQ1A,2026-01-01T12:00:00.0Z,250000000ns,12,"
            file.write(head.encode().ljust(384, b"\0") + frame.astype(">u2").tobytes())
    assert_reads("a.mib", FRAMES)
    scan = mect.read_scan("a.mib")
    assert (scan.cumulative, scan.thresholds.tolist(), scan.exposure[0, 0], scan.saturation[0]) == (
        True,
        [20, 45],
        0.25,
        4094,
    )
    Path("a.mib").write_bytes(Path("a.mib").read_bytes()[:-10])
    with pytest.raises(ValueError, match="truncated"):
        mect.read_scan("a.mib")


def compound_file(storages):
    """Microsoft's container, for `{storage: {stream: bytes}}`: version 3, with one sector of FAT and a mini stream."""
    none, end = 0xFFFFFFFF, 0xFFFFFFFE
    entries, mini, mini_fat = [["Root Entry", 5, none, 1, 0, 0]], b"", []
    for storage, streams in storages.items():
        last = storage == list(storages)[-1]
        entries.append([storage, 1, none if last else len(entries) + 1 + len(streams), len(entries) + 1, 0, 0])
        for name, data in streams.items():
            count, last = -(-len(data) // 64), name == list(streams)[-1]
            entries.append([name, 2, none if last else len(entries) + 1, none, len(mini_fat), len(data)])
            mini_fat += [*range(len(mini_fat) + 1, len(mini_fat) + count), end]
            mini += data.ljust(64 * count, b"\0")
    entries[0][4:] = 2, len(mini)
    directory = b"".join(
        struct.pack("<64sHBBIII36xIQ", name.encode("utf-16-le"), 2 * len(name) + 2, kind, 1, none, *rest)
        for name, kind, *rest in entries
    )
    fat, body = [0xFFFFFFFD], b""
    for part in (struct.pack("<128I", *(mini_fat + [none] * 128)[:128]), mini, directory):
        start, count = len(fat), -(-len(part) // 512)
        fat += [*range(start + 1, start + count), end]
        body += part.ljust(512 * count, b"\0")
    head = struct.pack(
        "<8s16x5H6x9I", bytes.fromhex("d0cf11e0a1b11ae1"), 62, 3, 0xFFFE, 9, 6, 0, 1, start, 0, 4096, 1, 1, end, 0
    )
    return head + struct.pack("<109I", 0, *[none] * 108) + struct.pack("<128I", *(fat + [none] * 128)[:128]) + body


@pytest.fixture
def txrm():
    pytest.importorskip("olefile")
    whole = {"NoOfImages": 6, "ImageHeight": 8, "ImageWidth": 16, "DataType": 5}
    real = {"Angles": 30 * np.arange(6) - 90, "ExpTimes": [2] * 6, "PixelSize": 5}
    real |= {"StoRADistance": [-20] * 6, "DtoRADistance": [60] * 6}
    info = {
        name: np.array(v, kind).tobytes() for own, kind in ((whole, "<u4"), (real, "<f4")) for name, v in own.items()
    }
    images = {name: frame.tobytes() for name, frame in series("Image{}", first=1).items()}
    reference = {"DataType": struct.pack("<I", 10), "Image": FRAMES[1, 0].astype("<f4").tobytes()}
    Path("a.txrm").write_bytes(compound_file({"ImageInfo": info, "ImageData1": images, "ReferenceData": reference}))
    return "a.txrm"


def test_zeiss_frames_come_with_their_reference_and_geometry(txrm):
    assert_reads(txrm, ONE)
    scan = mect.read_scan(txrm)
    np.testing.assert_array_equal(scan.flat[0, 0], FRAMES[1, 0])
    assert (scan.pixel_size, scan.source_to_axis, scan.source_to_detector) == pytest.approx((20e-4, 2, 8))
    Path(txrm).write_bytes(Path(txrm).read_bytes()[:-1500])
    with pytest.raises(ValueError, match="truncated"):
        mect.read_scan(txrm)


@pytest.mark.dxchange
def test_zeiss_frames_read_as_dxchange_reads_them(txrm, dxchange):
    frames, metadata = dxchange.read_txrm(txrm)
    np.testing.assert_array_equal(mect.read_scan(txrm).proj[0], frames)
    np.testing.assert_allclose(mect.read_scan(txrm).theta, metadata["thetas"])
