import shlex
from pathlib import Path

import numpy as np
import pytest
import tifffile

import tomopy_mect as mect
from tomopy_mect.cli import main

import support


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        try:
            code = main(shlex.split(line))
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        assert status is None or code == status, err
        if code == 2:
            assert err.splitlines()[-1].startswith("tomopy-mect: error: ")
            assert err.count("tomopy-mect: error") == 1
        return out + err

    return run


def test_the_demo_measures_its_inserts_and_leaves_its_files(run):
    rows = [line.split() for line in run("demo -o out").splitlines() if line.endswith("%")]
    assert len(rows) == 25
    for material, _, true, measured, _ in rows:
        assert float(true) == pytest.approx(mect.attenuation(material, 75.5), abs=1e-4)
        assert float(measured) == pytest.approx(float(true), rel=0.03)
    assert "--overwrite" in run("demo -o out", 2)
    for name, fact in {
        "scan.h5": "(3, 360, 1, 245)",
        "sino.h5": "none is flagged",
        "images.h5": "mu_75.5keV",
        "system.toml": "bin 2",
        "tube.csv": "mean 63.6 keV",
    }.items():
        assert fact in run(f"info out/{name}")
    assert "invertible" in run("check out/sino.h5")


def test_the_quail_has_its_soft_tissue_value_and_no_cupping(run, data):
    assert "does not fit" in run(f"decompose {data}/quail/quail.h5 --system {data}/quail/system.toml -o sino.h5")
    run(
        "recon sino.h5 -o images.h5 --pixel-size-mm 0.2 --fan-mm 252 420 --center 275 "
        "--energy 60 --materials tissue bone"
    )
    maps = mect.read_result("images.h5").maps
    mu, bone = maps["mu_60keV"][0], maps["density_bone"][0]
    radius = np.hypot(*(np.indices(mu.shape) - 275.5))
    centre, rim = (
        np.median(mu[(low < radius) & (radius < high) & (bone < 0.4) & (mu > 0.1)])
        for low, high in ((0, 90), (170, 200))
    )
    assert centre == pytest.approx(0.19, abs=0.01)
    assert rim == pytest.approx(centre, rel=0.02)
    assert np.median(bone[radius < 200]) < 0.15
    assert np.percentile(bone, 99.7) > 1


def test_check_exits_with_the_verdict(run):
    levine = mect.System([30, 60, 100], [[1, 1, 1], [0.93, 1.71, 0.3]], mect.Basis(["photoelectric", "compton"]))
    mect.write_system("levine.toml", levine)
    assert "Witness" in run("check levine.toml", 1)
    assert "5 ≤ photoelectric ≤ 6" in run("check levine.toml --lower 5 -1 --upper 6 1")


def test_a_simulated_scan_says_its_geometry(run):
    geometry = run("simulate water -o scan.h5 --views 90 --columns 64 --no-noise").split("is ")[1]
    mect.write_system("system.h5", mect.System.binned(support.tube(), [30, 75, 100, 160]))
    run("decompose scan.h5 --system system.h5 -o sino.h5")
    run(f"recon sino.h5 -o stacks --format tiff --hounsfield 70 --center auto {geometry}")
    assert abs(tifffile.imread("stacks/hu_70keV.tif")[20:44, 20:44].mean()) < 5


@pytest.mark.parametrize("flags", ["", "--mean-pixel"])
def test_slabs_calibrate_a_scan(run, paper, flags):
    slabs = support.wedge(np.linspace(0, 3, 4), np.linspace(0, 15, 5))
    frames = support.behind(paper, {"Al": slabs[0], "PMMA": slabs[1]})[..., None, None] * np.ones((2, 5))
    for i, frame in enumerate(frames.swapaxes(0, 1)):
        mect.write_scan(f"slab{i:02d}.h5", mect.Scan(support.noisy(frame, 4, seed=i).transpose(0, 3, 1, 2)))
    np.savetxt("slabs.csv", slabs.T * [10, 1], delimiter=",", header="Al_mm,PMMA_cm", comments="")
    names = " ".join(sorted(path.name for path in Path().glob("slab*.h5")))
    assert "cross-validated" in run(f"calibrate {names} --thicknesses slabs.csv -o cal.h5 {flags}")
    mect.write_scan("scan.h5", mect.Scan(support.behind(paper, {"Al": np.ones((1, 2, 5)), "PMMA": 7})))
    run("decompose scan.h5 --system cal.h5 -o sino.h5")
    np.testing.assert_allclose(mect.read_result("sino.h5").data.reshape(2, -1).T, [[2.7, 7 * 1.19]] * 10, atol=0.1)
    assert "holds no angles" in run("recon sino.h5 -o images.h5 --pixel-size-mm 1", 2)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "COMMAND"),
        ("decompose absent.h5 --system s.toml -o o.h5", "no such file: absent.h5"),
        ("decompose scan.h5 --system scan.h5 -o o.h5", "holds no system"),
        ("decompose scan.h5 --system s.toml -o nowhere/o.h5", "no such folder"),
        ("decompose scan.h5 --system s.toml -o s.toml --overwrite", "never overwritten"),
        ("decompose scan.h5 --system s.toml -o o.h5 --memory lots", "like '2GB'"),
        ("decompose scan.h5 --system s.toml -o o.h5 --channels 0:1 1:3", "the scan has 2 bins"),
        ("recon scan.h5 -o o.h5 --pixel-size-mm 1", "holds scan"),
        ("recon scan.h5 -o o.h5", "--pixel-size-mm"),
        ("check s.toml --objects-cm unobtainium=2", "unknown material"),
        ("simulate -o o.h5 --views 0", "two different angles"),
    ],
)
def test_bad_input_gives_one_message_and_leaves_nothing(run, scan_file, paper, line, message):
    mect.write_system("s.toml", paper)
    assert message in run(line, 2)
    assert sorted(path.name for path in Path().iterdir()) == ["s.toml", "scan.h5"]


@pytest.mark.parametrize("name", ["scan.h5", "scan.tif", "packed.tif", "scan.npy", "system.toml"])
def test_a_damaged_file_never_gives_a_traceback(run, scan, paper, name):
    small = scan.proj[:, :4, :2, :8]
    mect.write_scan("scan.h5", mect.Scan(small, small, None, scan.theta[:4]))
    tifffile.imwrite("scan.tif", small[0], photometric="minisblack")
    tifffile.imwrite("packed.tif", small[0], photometric="minisblack", compression="zlib")
    np.save("scan.npy", small)
    mect.write_system("system.toml", paper)
    whole, rng = Path(name).read_bytes(), np.random.default_rng(0)
    command = f"info {name}" if name.endswith("toml") else f"convert {name} -o out.h5 --overwrite"
    for cut in (0, 5, len(whole) // 8, len(whole) // 3):
        Path(name).write_bytes(whole[:cut])
        assert name in run(command, 2)
    for _ in range(40):
        damaged = bytearray(whole)
        damaged[rng.integers(len(whole))] ^= 1 << rng.integers(8)
        Path(name).write_bytes(damaged)
        run(command, None)


def test_damage_that_makes_the_hdf5_library_spin_is_named(run, scan_file):
    whole = bytearray(scan_file.read_bytes())
    # The first object of the heap of strings becomes free space of no size, which the library never gets past.
    first = whole.index(b"GCOL") + 16
    whole[first : first + 16] = bytes(16)
    scan_file.write_bytes(whole)
    assert "scan.h5 is damaged" in run("info scan.h5", 2)
