import html.parser

import h5py
import numpy as np
import pytest
import tifffile

import tomopy_mect as mect
from tomopy_mect.io.scans.opening import open_scan
from tomopy_mect.pipeline import chunks

import support


@pytest.fixture
def sino_file(scan_file, paper):
    mect.decompose_file(scan_file, paper, scan_file.with_name("sino.h5"))
    return scan_file.with_name("sino.h5")


def per_pixel_calibration(system):
    slabs, vignette = (
        support.wedge(np.linspace(0, 3, 5), np.linspace(0, 15, 5)),
        np.linspace(0, 0.05, 240).reshape(6, 40),
    )
    counts = support.behind(system, {"Al": slabs[0, :, None, None] + vignette, "PMMA": slabs[1, :, None, None]})
    return mect.calibrate(counts, slabs, ["Al", "PMMA"])


@pytest.mark.parametrize(
    "make", [lambda s: s, lambda s: s.filtered("Al", np.linspace(0, 0.05, 240).reshape(6, 40)), per_pixel_calibration]
)
def test_small_chunks_give_the_bits_of_one_call(scan, tmp_path, paper, make):
    system, mask = make(paper), np.eye(6, 40, 15, dtype=bool)
    mect.write_scan(tmp_path / "scan.h5", mect.Scan(scan.proj, scan.flat, scan.dark, scan.theta, mask=mask))
    with pytest.warns(UserWarning) as caught:
        mect.decompose_file(tmp_path / "scan.h5", system, tmp_path / "sino.h5", memory="60kB", fill=True)
    assert "144 are masked" in str(caught[0].message)
    found = mect.read_result(tmp_path / "sino.h5")
    expected = support.quietly(mect.estimate, scan.proj, system, scan.flat, scan.dark, mask=mask, fill=True)
    np.testing.assert_array_equal(found.data, expected.sino)
    np.testing.assert_array_equal(found.status, expected.status)
    np.testing.assert_array_equal(found.system.air, system.air)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["scan.h5", "sino.h5"]


@pytest.mark.parametrize("grain", [(1, 64, 100), (40, 8, 100)])
def test_chunks_follow_the_files_own_within_the_budget(tmp_path, grain):
    with h5py.File(tmp_path / "scan.h5", "w") as root:
        root.create_dataset("exchange/data", data=np.ones((80, 64, 100), "u2"), chunks=grain)
    blocks, covered = chunks.cut(open_scan(tmp_path / "scan.h5").proj, (0, 1), 1e6, 20, 30), np.zeros((80, 64))
    for _, frames, rows in blocks:
        covered[slice(*frames), slice(*rows)] += 1
        assert frames[0] % grain[0] == rows[0] % grain[1] == 0
        assert 100 * np.ptp(rows) * (20 * np.ptp(frames) + 30) <= 1e6
    assert (covered == 1).all()


def test_only_the_default_budget_grows_to_what_a_slice_needs():
    assert chunks.budget_for(chunks.DEFAULT_MEMORY, 1e6) == 512e6
    assert chunks.budget_for(chunks.DEFAULT_MEMORY, 2e9) == 2e9
    assert chunks.budget_for("1GB", 2e9) == 1e9


def test_recon_writes_the_images_and_maps_of_the_python_calls(sino_file, scan, paper, tmp_path):
    maps = {"energies": [60], "hounsfield": [70], "materials": ["water", "bone"], "effective_z": True}
    mect.recon_file(sino_file, tmp_path / "images.h5", pixel_size=0.4, denoise=1, memory="1MB", **maps)
    found, images = (
        mect.read_result(tmp_path / "images.h5"),
        mect.denoise(mect.recon(mect.read_result(sino_file).data, scan.theta, pixel_size=0.4)),
    )
    np.testing.assert_allclose(found.data, images, atol=1e-3)
    np.testing.assert_array_equal(found.maps["mu_60keV"], mect.monochromatic(found.data, paper.basis, 60))
    np.testing.assert_array_equal(
        found.maps["density_bone"], mect.material_maps(found.data, paper, maps["materials"])[1]
    )
    assert (found.units["hu_70keV"], found.units["compton"], found.pixel_size) == ("HU", "1/cm", 0.4)


def test_tiff_stacks_carry_their_scale_for_imagej(sino_file, tmp_path):
    mect.recon_file(sino_file, tmp_path / "images.h5", pixel_size=0.4)
    mect.recon_file(sino_file, tmp_path / "stacks", pixel_size=0.4, format="tiff")
    with tifffile.TiffFile(tmp_path / "stacks/compton.tif") as stack:
        assert (stack.imagej_metadata["unit"], stack.imagej_metadata["spacing"], stack.imagej_metadata["slices"]) == (
            "mm",
            4,
            6,
        )
        assert stack.pages[0].resolution == (0.25, 0.25)
        np.testing.assert_array_equal(stack.asarray(), mect.read_result(tmp_path / "images.h5").data[1])
    mect.convert_file(sino_file, tmp_path / "stacks", format="tiff", overwrite=True)
    np.testing.assert_array_equal(
        tifffile.imread(tmp_path / "stacks/rayleigh.tif"), mect.read_result(sino_file).data[2]
    )


def test_nothing_is_replaced_without_leave_and_an_input_never(scan_file, sino_file, paper, tmp_path):
    before = scan_file.read_bytes()
    with pytest.raises(FileExistsError, match="--overwrite"):
        mect.decompose_file(scan_file, paper, sino_file)
    (tmp_path / "link.h5").symlink_to(scan_file)
    for output in (scan_file, tmp_path / "link.h5"):
        with pytest.raises(ValueError, match="never overwritten"):
            mect.decompose_file(scan_file, paper, output, overwrite=True)
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/notes.txt").touch()
    for folder, message in ((tmp_path, "never overwritten"), (tmp_path / "mine", "notes.txt")):
        with pytest.raises(ValueError, match=message):
            mect.convert_file(scan_file, folder, format="tiff", overwrite=True)
    assert scan_file.read_bytes() == before


def test_the_report_is_one_page_in_which_names_stay_text(scan, paper, tmp_path):
    hostile = '<script>alert("$x$")</script>'
    mect.write_scan(
        tmp_path / "scan.h5", mect.Scan(scan.proj, scan.flat, None, scan.theta, metadata={"measurement/note": hostile})
    )
    basis = mect.Basis.from_table(paper.energies, paper.basis(paper.energies), [hostile, r"$\bad$", "third"])
    mect.decompose_file(tmp_path / "scan.h5", mect.System(paper.energies, paper.weights, basis), tmp_path / "<i>.h5")
    mect.recon_file(tmp_path / "<i>.h5", tmp_path / "images.h5", pixel_size=0.4)
    mect.write_report([tmp_path / "images.h5", tmp_path / "<i>.h5"], tmp_path / "report.html")

    tags, texts, parser = [], [], html.parser.HTMLParser()
    parser.handle_starttag, parser.handle_data = (
        lambda tag, attributes: tags.append((tag, dict(attributes))),
        texts.append,
    )
    parser.feed((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert not {"script", "i", "link"} & {tag for tag, _ in tags}
    assert [attributes["src"][:14] for tag, attributes in tags if tag == "img"] == ["data:image/png"] * 8
    assert hostile in texts
    assert "Verdict    invertible" in "".join(texts)
