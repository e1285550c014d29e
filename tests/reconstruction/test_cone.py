"""Cone beams, tilted detectors and rings."""

import dataclasses
import os
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

import tomopy_mect as mect
from tomopy_mect.cli import main

import instruments
import scenes
import support
from cones import TURN, distances, line_integrals, readings

CONE = mect.ConeBeam(20, 40, 0.2, 40.3, 33.0)
BALLS = [(1.2, 0, 0, 0, 1), (0.55, 2, 1, 2, 1), (0.55, -1.5, -2, -2, 2)]
ROWS, COLUMNS = 70, 80
SHORT = np.radians(np.arange(30, 240, 1.5))
UNEVEN = np.sort(np.random.default_rng(0).uniform(-np.pi, np.pi, 400))


@pytest.mark.parametrize(
    ("theta", "changes", "within"),
    [
        (TURN, {}, 0.02),
        (TURN, {"curved": True}, 0.02),
        (TURN, {"tilt": 0.05}, 0.02),
        (TURN, {"center": 9.6}, 0.02),
        (TURN, {"center": 68.2, "curved": True, "center_row": None}, 0.02),
        (UNEVEN, {}, 0.02),
        (SHORT, {}, 0.03),
        (-SHORT, {"curved": True}, 0.03),
    ],
    ids=["flat", "curved", "tilted", "offset", "offset arc", "uneven", "short", "short arc"],
)
def test_balls_off_the_plane_have_their_place_and_density(theta, changes, within):
    cone = dataclasses.replace(CONE, **changes)
    (volume,), told = scenes.told(mect.recon, line_integrals(BALLS, theta, cone, ROWS, COLUMNS), theta, geometry=cone)
    inside, outside = readings(volume, cone, BALLS)
    assert inside == pytest.approx(1, abs=within)
    assert inside[0] == pytest.approx(1, abs=0.005)
    assert outside.max() < 0.04
    assert not told


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("window", ["ramlak", "hann"])
def test_a_wide_cones_middle_slice_is_the_fans(curved, window):
    cone = mect.ConeBeam(6, 12, 0.18, center_row=30.0, curved=curved)
    sino = line_integrals([(2.6, 0.2, 0, 0, 1), (1.2, 1, 0.5, 0.3, 1)], TURN, cone, 48, 80, power=3)
    (volume,) = mect.recon(sino, TURN, geometry=cone, filter_name=window)
    fan = mect.recon(sino[:, :, 30:31], TURN, geometry=cone.fan, filter_name=window)[0, 0]
    inside = distances(volume, cone, (0.2, 0, 0))[30] < 2.4
    assert np.linalg.norm((volume[30] - fan)[inside]) < 0.005 * np.linalg.norm(fan[inside])


@pytest.mark.parametrize("curved", [False, True])
def test_a_cylinder_is_exact_throughout_a_wide_cone(curved):
    cone = mect.ConeBeam(6, 12, 0.18, center_row=30.0, curved=curved)
    system = mect.System([60], [[1e9]], ["water"])
    proj = mect.simulate(mect.Phantom(mect.Disc("water", 3.6, 1, 0.2)), system, TURN, cone, 80, rows=48, noise=False)
    sino = mect.decompose(proj, system, bias_correction=False)
    (volume,) = mect.recon(sino, TURN, geometry=cone)
    inside = distances(volume, cone, (1, 0.2, 0))[30] < 1.4
    assert volume[16:38, inside].mean(axis=1) == pytest.approx(1, abs=0.004)


@pytest.mark.parametrize(("pad", "within"), [(True, 0.03), (12.0, 0.01)])
def test_a_wide_object_is_told_and_padded(pad, within):
    sino = line_integrals([(6, 0, 0, 0, 1)], TURN, cone := mect.ConeBeam(20, 40, 0.2), 5, COLUMNS)
    with pytest.warns(UserWarning, match="wider than the detector"):
        mect.recon(sino, TURN, geometry=cone)
    assert mect.recon(sino, TURN, geometry=cone, pad=pad)[0, 2, 30:50, 30:50].mean() == pytest.approx(1, abs=within)


@pytest.mark.parametrize(
    ("theta", "options", "message"),
    [
        (TURN[:90], {}, "unmeasured"),
        (TURN, {"pixel_size": 0.1}, "either pixel_size"),
        (TURN, {"center": 40}, "either pixel_size"),
        (TURN, {"algorithm": "sirt"}, "no algorithm but FDK"),
    ],
)
def test_what_a_cone_cannot_do_is_refused(theta, options, message):
    with pytest.raises(ValueError, match=message):
        mect.recon(np.zeros((1, len(theta), 4, COLUMNS)), theta, geometry=CONE, **options)


def test_a_fan_warns_only_of_a_cone_angle_that_matters():
    sino = line_integrals(BALLS, TURN, mect.ConeBeam(20, 40, 0.2), ROWS, COLUMNS)
    with pytest.warns(UserWarning, match=r"span ±9\.8°.*ConeBeam"):
        mect.fan_to_parallel(sino, TURN, mect.FanBeam(20, 40, 0.2))
    assert not scenes.told(mect.fan_to_parallel, sino[:, :, 30:40], TURN, mect.FanBeam(20, 40, 0.2))[1]


@pytest.mark.parametrize(
    ("theta", "distance", "center", "degrees"),
    [(TURN, 20, 42.7, 0.05), (TURN, 20, 14.2, 0.1), (SHORT, 100, 42.7, 0.3), (TURN[:90], 1e5, 42.7, 0.1)],
    ids=["turn", "offset", "short", "parallel"],
)
def test_the_axis_is_found_in_noise(theta, distance, center, degrees):
    cone = mect.ConeBeam(distance, 2 * distance, 0.2, center, tilt=np.radians(-1.5))
    stem = [(1.3, 0.8, 0.3 * z, z, 1) for z in (-2, -0.7, 0.7, 2)]
    sino = line_integrals(stem, theta, cone, ROWS, COLUMNS)
    sino += np.random.default_rng(0).normal(0, 0.05, sino.shape)
    found = mect.find_axis(sino, theta, None if distance > 1e3 else mect.ConeBeam(distance, 2 * distance, 0.2))
    assert found[0] == pytest.approx(center, abs=0.15)
    assert np.degrees(found[1]) == pytest.approx(-1.5, abs=degrees)


def test_rings_go_and_values_stay():
    system, rng = scenes.counter(1e6), np.random.default_rng(0)
    phantom = mect.Phantom(mect.Disc("water", 10), [mect.Disc("Al", 1.5, 2.5)])
    mean = mect.simulate(phantom, system, TURN, 0.1, 128, noise=False)
    sound, ringed = (
        support.quietly(mect.decompose, support.noisy(mean) * gain, system)
        for gain in (1, rng.normal(1, 0.004, (len(mean), 1, 1, 128)))
    )
    clean, kept, before, after = (
        mect.recon(sino, TURN, pixel_size=0.1, rings=rings)[:, 0] for sino in (sound, ringed) for rings in (False, True)
    )
    x, y = np.meshgrid(*2 * [(np.arange(128) - 63.5) * 0.1])
    inside = np.hypot(x, y) < 4.5
    assert ((after - clean)[:, inside].std(axis=1) < 0.5 * (before - clean)[:, inside].std(axis=1)).all()
    for region in (inside, np.hypot(x - 2.5, y) < 0.5, np.abs(np.hypot(x, y) - 4.6) < 0.2):
        assert kept[:, region].mean(axis=1) == pytest.approx(clean[:, region].mean(axis=1), abs=0.003)


@pytest.fixture(scope="module")
def sino_file(tmp_path_factory):
    """A ball of water with an aluminium bead, on a detector that is turned by 2°."""
    path, system = tmp_path_factory.mktemp("cone"), scenes.counter(1e6)
    phantom = mect.Phantom(mect.Ball("water", 6.4), [mect.Ball("Al", 1.1, 1.3, 0.5, z=2)])
    cone = dataclasses.replace(CONE, tilt=np.radians(2))
    mect.write_scan(
        path / "scan.h5", mect.Scan(mect.simulate(phantom, system, TURN, cone, COLUMNS, rows=ROWS, seed=0), theta=TURN)
    )
    assert mect.diagnose(path / "scan.h5", system, CONE) == []
    mect.decompose_file(path / "scan.h5", system, path / "sino.h5")
    return path / "sino.h5"


def test_any_budget_gives_the_bits_of_recon_and_is_kept(sino_file, tmp_path):
    cone = dataclasses.replace(CONE, tilt=np.radians(2))
    sino = mect.read_result(sino_file)
    expected = mect.recon(sino.data, sino.theta, geometry=cone, rings=True, ncore=1)
    options = {"pixel_size": 0.2, "fan": (20, 40), "cone": True, "center": 40.3, "center_row": 33, "tilt": cone.tilt}
    for megabytes in (2.9, 4, 100):
        mect.recon_file(sino_file, tmp_path / "a.h5", memory=f"{megabytes}MB", overwrite=True, rings=True, **options)
        np.testing.assert_array_equal(mect.read_result(tmp_path / "a.h5").data, expected)
    tracemalloc.start()
    mect.recon_file(sino_file, tmp_path / "b.h5", memory="30MB", width=256, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6


def test_a_cluster_gives_the_same_slabs(sino_file, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"pixel_size": 0.2, "fan": (20, 40), "cone": True, "center": 40.3, "tilt": 0.035, "memory": "4MB"}
    mect.recon_file(sino_file, tmp_path / "here.h5", **options)
    with distributed.LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        mect.recon_file(sino_file, tmp_path / "there.h5", scheduler=cluster.scheduler_address, **options)
    np.testing.assert_array_equal(*(mect.read_result(tmp_path / name).data for name in ("here.h5", "there.h5")))


def test_the_command_finds_the_axis_and_maps_a_bead_off_the_plane(sino_file, tmp_path, capsys):
    line = (
        f"recon {sino_file} -o {tmp_path}/out.h5 --overwrite --pixel-size-mm 2 --fan-mm 200 400 --energy 60 --denoise"
    )
    assert main(f"{line} --cone --center-row 33 --tilt-deg auto".split()) == 0
    mu = mect.read_result(tmp_path / "out.h5").maps["mu_60keV"]
    bead = distances(mu, CONE, (1.3, 0.5, 2)) < 0.35
    assert mu[bead].mean() == pytest.approx(mect.attenuation("Al", 60), rel=0.025)
    assert "warning" not in capsys.readouterr().err
    assert main(f"{line} --center 40.3".split()) == 0
    assert "--cone" in capsys.readouterr().err


def test_a_tilt_is_undone_for_a_parallel_beam_too(tmp_path):
    cone, system = mect.ConeBeam(1e5, 1e5, 0.1, 41.0, tilt=0.06), mect.System([60], [[1e9]], ["water"])
    proj = system.forward(line_integrals(BALLS, TURN[:90], cone, ROWS, COLUMNS))
    mect.write_scan(tmp_path / "scan.h5", mect.Scan(proj, theta=TURN[:90]))
    mect.decompose_file(tmp_path / "scan.h5", system, tmp_path / "sino.h5")
    line = f"recon {tmp_path}/sino.h5 -o {tmp_path}/out.h5 --pixel-size-mm 1 --tilt-deg auto --memory 2MB"
    assert main(line.split()) == 0
    inside, outside = readings(mect.read_result(tmp_path / "out.h5").data[0], cone, BALLS)
    assert inside == pytest.approx(1, abs=0.01)
    assert outside.max() < 0.04


def test_simulated_balls_are_those_of_plain_geometry():
    cone, system = dataclasses.replace(CONE, tilt=0.03, curved=True), mect.System([60], [[1.0]], ["water"])
    proj = mect.simulate(
        mect.Phantom(mect.Ball("water", 3, 1, -2, z=1.5)), system, TURN[::20], cone, 80, rows=70, noise=False
    )
    expected = line_integrals([(1.5, 1, -2, 1.5, mect.attenuation("water", 60))], TURN[::20], cone, 70, 80)
    np.testing.assert_allclose(-np.log(proj), expected, atol=1e-5)


def test_a_rod_is_fitted_in_the_plane_of_the_source():
    pink, cone = instruments.pink_beam(1, bins=1), mect.ConeBeam(8, 16, 0.06, center_row=6)
    proj = mect.simulate(mect.Phantom(mect.Disc("water", 2.5, 0.2)), pink.true, TURN[::4], cone, 128, rows=200, seed=0)
    scan = mect.Scan(proj, pink.true.air[:, None, None] * np.ones((200, 128)), theta=TURN[::4])
    assert instruments.errors_of_mu(pink, mect.fit_system(scan, pink.rough, "water", cone)).max() < 0.01


def test_a_processor_without_wide_registers_gives_the_same_volume(tmp_path):
    np.save(tmp_path / "sino.npy", sino := line_integrals(BALLS, TURN, CONE, ROWS, COLUMNS))
    code = "import sys, numpy as np; from tomopy_mect import *; theta = np.radians(np.arange(0, 360, 2.0));"
    code += f"np.save(sys.argv[1], recon(np.load(sys.argv[1]), theta, geometry={CONE}))"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_CPU_NAME": "generic"}
    subprocess.run([sys.executable, "-c", code, tmp_path / "sino.npy"], env=environment, check=True)
    np.testing.assert_allclose(np.load(tmp_path / "sino.npy"), mect.recon(sino, TURN, geometry=CONE), atol=1e-4)
