import numpy as np
import pytest

import tomopy_mect as mect
from tomopy_mect import Status
from tomopy_mect.cli import main

import support
from support import behind_slabs

MATERIALS, DENSITIES = ["Al", "PMMA"], np.array([[2.7], [1.19]])
SLABS = support.wedge(np.linspace(0, 3, 5), np.linspace(0, 20, 6))


def detector(tube, edges):
    return mect.System.binned(tube, edges, mect.Basis(MATERIALS), resolution=8)


@pytest.fixture(scope="module")
def two(tube):
    return detector(tube, [25, 60, 160])


@pytest.fixture(scope="module")
def calibration(two):
    return mect.calibrate(support.noisy(behind_slabs(two, SLABS, "build-up")), SLABS, MATERIALS)


@pytest.mark.parametrize("scatter", support.SCATTER)
@pytest.mark.parametrize("grid", [(5, 6), (11, 13)])
@pytest.mark.parametrize("integrating", [False, True])
def test_unseen_thicknesses_are_found_better_than_by_a_cubic(tube, two, scatter, grid, integrating):
    system = mect.System.integrating([tube, tube.filtered("Sn", 0.1)], two.basis, gain=0.02) if integrating else two
    slabs = support.wedge(np.linspace(0, 3, grid[0]), np.linspace(1, 15, grid[1]))
    unseen = np.random.default_rng(1).uniform([0, 1], [3, 15], (1000, 2)).T
    counts, tests = support.noisy(behind_slabs(system, slabs, scatter)), behind_slabs(system, unseen, scatter)

    theirs = support.cubic(counts, slabs, tests)
    calibration = mect.calibrate(counts, slabs, MATERIALS)
    ours = np.sqrt(((mect.decompose(tests, calibration) / DENSITIES - unseen) ** 2).mean(axis=1))
    assert (ours < np.sqrt(((theirs - unseen) ** 2).mean(axis=1))).all()
    assert (ours < 2 * calibration.error).all()


@pytest.mark.parametrize("scatter", [None, "build-up", "haze"])
def test_five_bins_reach_the_bound(tube, scatter):
    system, cm = detector(tube.scaled(1e6), [25, 45, 60, 75, 100, 160]), np.array([1.4, 9.0])
    calibration = mect.calibrate(support.noisy(100 * behind_slabs(system, SLABS, scatter)) / 100, SLABS, MATERIALS)
    mean = behind_slabs(system, cm, scatter)
    jacobian = np.transpose([(behind_slabs(system, cm + step, scatter) - mean) / 1e-5 for step in 1e-5 * np.eye(2)])
    bound = np.diag(np.linalg.inv(jacobian.T @ (jacobian / mean[:, None]))) * DENSITIES[:, 0] ** 2
    np.testing.assert_allclose(mect.decompose(support.noisy(mean, 50_000), calibration).var(axis=1), bound, rtol=0.05)
    np.testing.assert_allclose(np.diag(mect.crlb(cm * DENSITIES[:, 0], calibration)), bound, rtol=0.05)


def test_a_calibration_stands_in_for_a_system(calibration, two):
    sino = np.array([[1.0, 6.0], [20.0, 3.0]])
    np.testing.assert_allclose(calibration.forward(sino), behind_slabs(two, sino / DENSITIES, "build-up"), rtol=0.004)
    np.testing.assert_allclose(mect.decompose(calibration.forward(sino), calibration), sino, atol=2e-3)
    slope = (calibration.forward(sino + [[1e-4], [0]]) - calibration.forward(sino - [[1e-4], [0]])) / 2e-4
    np.testing.assert_allclose(calibration.jacobian(sino)[:, 0], slope, rtol=1e-5)
    np.testing.assert_allclose(calibration.domain, [[0, 0], [8.1, 23.8]])
    assert calibration.basis == mect.Basis(MATERIALS)
    report = mect.check_invertibility(calibration)
    assert report.verdict == "invertible"
    assert "fitted" in str(report)


def test_a_flat_carries_a_calibration_to_another_flux(calibration):
    sino = np.array([[0.0, 6.0], [0.0, 3.0]])
    found = mect.decompose(0.3 * calibration.forward(sino), calibration, 0.3 * calibration.air)
    np.testing.assert_allclose(found, sino, atol=2e-3)


def test_rays_outside_the_slabs_are_flagged_and_stay_sane(two):
    calibration = mect.calibrate(support.noisy(behind_slabs(two, SLABS)), SLABS, MATERIALS)
    cm = np.array([[0, 1, 4.5, 1], [0, 10, 10, 30]])
    with pytest.warns(UserWarning, match="2 lie outside the calibrated range"):
        result = mect.estimate(behind_slabs(two, cm), calibration)
    assert result.status.tolist() == [0, 0, Status.EXTRAPOLATED, Status.EXTRAPOLATED]
    np.testing.assert_allclose(result.sino / DENSITIES, cm, atol=0.5)


def test_a_prior_makes_a_few_slabs_enough(two):
    slabs, cm = support.wedge([0, 3], [0, 20]), np.array([1.5, 10.0])
    calibration = mect.calibrate(0.7 * behind_slabs(two, slabs), slabs, MATERIALS, prior=two)
    np.testing.assert_allclose(
        mect.decompose(0.7 * behind_slabs(two, cm), calibration), cm * DENSITIES[:, 0], rtol=1e-3
    )


def test_per_pixel_calibration_removes_the_rings_of_threshold_dispersion(tube):
    columns, theta = 128, np.radians(np.arange(180))
    pixels = [
        detector(tube, np.array([25, 60, np.inf]) + [*shift, 0])
        for shift in np.random.default_rng(0).normal(size=(columns, 2))
    ]
    pmma = np.sqrt(np.maximum(15**2 - (0.28 * (np.arange(columns) - 63.5)) ** 2, 0))
    flat = np.transpose([pixel.air for pixel in pixels])
    slabs = support.noisy(100 * np.stack([behind_slabs(pixel, SLABS) for pixel in pixels], axis=-1)) / 100
    calibration = mect.calibrate(slabs, SLABS, MATERIALS, flat=flat)

    def image(detectors, model, flat):
        row = np.transpose([support.behind(d, {"water": cm}) for d, cm in zip(detectors, pmma, strict=True)])
        sino = support.quietly(mect.decompose, np.tile(row[:, None, None], (1, 180, 1, 1)), model, flat)
        return mect.monochromatic(mect.recon(sino, theta, pixel_size=0.14), model.basis, 70)[0, 32:96, 32:96]

    nominal = detector(tube, [25, 60, np.inf])
    ideal = image([nominal] * columns, nominal, None)
    assert (image(pixels, calibration, flat) - ideal).std() < 0.1 * (image(pixels, nominal, flat) - ideal).std()


def test_a_dead_pixel_is_flagged_and_harms_no_other(two):
    slabs = support.noisy(behind_slabs(two, SLABS)[..., None, None] * np.ones((3, 8))).astype(float)
    slabs[..., 1, 2], slabs[0, 4, 2, 5] = 0, np.nan
    with pytest.warns(UserWarning, match="2 of 24 pixels are dead"):
        calibration = mect.calibrate(slabs, SLABS, MATERIALS)
    with pytest.warns(UserWarning, match="2 fall on dead pixels"):
        result = mect.estimate(behind_slabs(two, [1.0, 8.0])[:, None, None] * np.ones((3, 8)), calibration)
    np.testing.assert_allclose(result.sino[:, result.status == 0] / DENSITIES, [[1] * 22, [8] * 22], atol=0.1)


@pytest.mark.parametrize(
    ("slabs", "message"),
    [
        (np.outer([1, 4], np.arange(8)), "do not span"),
        (np.outer([0, 1], np.arange(8)), "do not span"),
        (np.array([[0, 1, 0], [0, 0, 1]]), "at least 4 different slabs"),
    ],
)
def test_slabs_that_cannot_calibrate_are_refused(two, slabs, message):
    with pytest.raises(ValueError, match=message):
        mect.calibrate(behind_slabs(two, slabs), slabs, MATERIALS)


def test_thicknesses_in_another_order_are_noticed(two):
    with pytest.warns(UserWarning, match="fitted poorly"):
        mect.calibrate(behind_slabs(two, SLABS), SLABS[:, np.random.default_rng(0).permutation(30)], MATERIALS)


@pytest.mark.parametrize("given", ["geometry", "paths", "command"])
def test_flat_slabs_in_a_fan_leave_no_dome(two, given, tmp_path):
    fan, cm = mect.FanBeam(30, 60, 1.2), support.wedge(np.linspace(0, 3, 5), np.linspace(0, 15, 6))
    paths = cm[..., None, None] * np.hypot(1, (np.arange(40) - 19.5) * 1.2 / 60)
    counts = behind_slabs(two, paths, "haze")
    if given == "command":
        mect.write_scan(tmp_path / "slabs.h5", mect.Scan(counts))
        np.savetxt(tmp_path / "cm.csv", cm.T, delimiter=",", header="Al_cm,PMMA_cm", comments="")
        files = [tmp_path / "slabs.h5", "--thicknesses", tmp_path / "cm.csv", "-o", tmp_path / "out.h5"]
        assert main(["calibrate", *map(str, files), "--pixel-size-mm", "12", "--fan-mm", "300", "600"]) == 0
        calibration = mect.read_system(tmp_path / "out.h5")
    else:
        calibration = mect.calibrate(
            counts, paths if given == "paths" else cm, MATERIALS, geometry=fan if given == "geometry" else None
        )
    even = np.multiply.outer([1.5, 8], np.ones((1, 40)))
    found = mect.monochromatic(mect.decompose(behind_slabs(two, even, "haze"), calibration), calibration.basis, 70)
    np.testing.assert_allclose(found, 1.5 * mect.attenuation("Al", 70) + 8 * mect.attenuation("PMMA", 70), rtol=0.002)


@pytest.mark.parametrize("scatter", [None, "haze", "build-up"])
def test_the_stated_error_is_near_the_true_one(two, scatter):
    slabs = support.wedge(np.linspace(0, 3, 7), np.linspace(0, 15, 8))
    unseen = np.random.default_rng(1).uniform([0, 0], [3, 15], (1000, 2)).T
    stated, true = [], []
    for seed in range(3):
        calibration = mect.calibrate(support.noisy(behind_slabs(two, slabs, scatter), seed=seed), slabs, MATERIALS)
        stated.append(calibration.error**2)
        true.append(
            ((mect.decompose(behind_slabs(two, unseen, scatter), calibration) / DENSITIES - unseen) ** 2).mean(axis=1)
        )
    ratio = np.sqrt(np.sum(stated, axis=0) / np.sum(true, axis=0))
    assert ((ratio > 0.5) & (ratio < 2)).all(), ratio
