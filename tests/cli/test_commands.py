import shlex
from pathlib import Path

import numpy as np
import pytest
import tifffile

import tomopy_mect as mect
from tomopy_mect.cli import main

import scenes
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
        ("recon scan.h5 -o o.h5", "holds scan"),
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


def save(system, proj, theta=scenes.FULL_TURN, **parts):
    mect.write_system("system.toml", system)
    mect.write_scan("scan.h5", mect.Scan(proj, theta=theta, **parts))


def water(radius=0.5, pixel_size=0.055, x=-0.6):
    return scenes.mean_at(mect.read_result("images.h5").data[0], pixel_size, radius, x)


DECOMPOSE = "decompose scan.h5 --system system.toml -o sino.h5 --overwrite --memory 1MB"
EXPOSURE = "--exposure monitor.csv --flat-exposure 1"
RECON = "recon sino.h5 -o images.h5 --overwrite --pixel-size-mm"


@pytest.mark.parametrize("make", [scenes.counter, scenes.panel])
@pytest.mark.parametrize("remedy", ["--air-margin 6", "--air-margin 0,6", EXPOSURE, "--flat-at ends"])
def test_a_fading_beam_is_told_once_everywhere_and_mended_from_the_shell(run, make, remedy):
    system, fading = make(), np.linspace(1, 0.9, 360)
    flat = np.multiply.outer(np.outer(system.air, [1, 1] if "exposure" in remedy else [1, 0.9]), np.ones((3, 96)))
    save(system, scenes.cylinder(system, theta=scenes.FULL_TURN, rows=3) * fading[:, None, None], flat=flat)
    np.savetxt("monitor.csv", np.c_[:360, fading], "%.8g", ",", header="view,ring current", comments="")
    assert run(DECOMPOSE).count("--air-margin") == 1
    assert "--air-margin" in run("check system.toml --scan scan.h5", 1)
    if remedy in ("--air-margin 6", EXPOSURE):  # the other two have the first one's scan
        run("report sino.h5 -o report.html")
        assert Path("report.html").read_text().split("<h2>")[1].count("--air-margin") == 1
    assert "No test found a fault" in run(f"check system.toml --objects-cm water=5 --scan scan.h5 {remedy}")
    assert "warning" not in run(f"{DECOMPOSE} {remedy}") + run(f"{RECON} 0.555")
    assert water() == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize("remedy", ["auto", "0,0,0,1.5"])
def test_shifted_bins_are_told_and_mended_from_the_shell(run, remedy):
    system = scenes.panel()
    save(system, np.array([scenes.cylinder(system, theta=scenes.FULL_TURN, center=47.5 + 1.5 * m)[m] for m in (0, 1)]))
    assert "--shifts auto" in run(DECOMPOSE)
    assert "warning" not in run(f"{DECOMPOSE} --shifts {remedy}") + run(f"{RECON} 0.555")
    assert water() == pytest.approx(1, abs=0.005)


def test_a_half_acquisition_keeps_its_whole_field_and_width_sets_another(run):
    save(scenes.counter(), scenes.cylinder(scenes.counter(), 3, scenes.FULL_TURN, 80, 0.055, 15))
    assert "warning" not in run(DECOMPOSE) + run(f"{RECON} 0.55 --center 15")
    assert water(0.3, x=-2.5) == pytest.approx(1, abs=0.01)
    run(f"{RECON} 0.55 --center 15 --width 40")
    assert mect.read_result("images.h5").data.shape[-2:] == (40, 40)


def test_a_reversed_fan_and_a_wide_object_are_told_and_mended_from_the_shell(run):
    save(
        scenes.panel(),
        scenes.cylinder(scenes.panel(), 4, -scenes.FULL_TURN, geometry=mect.FanBeam(8, 16, 0.11), rows=4),
    )
    run(DECOMPOSE)
    fan = f"{RECON} 1.1 --fan-mm 80 160 --memory 9MB"
    text = run(fan)
    assert (text.count("--reverse"), text.count("--pad")) == (1, 1)
    assert "--reverse" in run("info images.h5")
    assert "--reverse" in run("check system.toml --scan scan.h5 --pixel-size-mm 1.1 --fan-mm 80 160", 1)
    assert "warning" not in run(f"{fan} --reverse --pad 80")
    np.testing.assert_allclose(water(), 1, atol=0.03)


def test_maps_tell_their_limits_once_from_the_shell(run):
    system = mect.System([33.1, 33.15], 1e9 * np.eye(2), ["water", "Al"])
    save(
        system,
        mect.simulate(mect.Phantom(mect.Disc("Fe", 0.01)), system, scenes.FULL_TURN, 2e-4, 64, rows=4, noise=False),
    )
    run(DECOMPOSE)
    assert run(f"{RECON} 0.002 --effective-z --memory 2MB").count("not determined") == 1
    save(
        scenes.counter(edges=(20, 33, 60, 120)),
        scenes.cylinder(scenes.counter(edges=(20, 33, 60, 120)), theta=scenes.FULL_TURN),
    )
    run(DECOMPOSE)
    assert run(f"{RECON} 0.555 --materials water I").count("K-edge") == 1
