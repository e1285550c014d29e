from pathlib import Path

import numpy as np
import pytest

import tomopy_mect as mect
from tomopy_mect.cli import main

import jobs
import scenes
import slices
import support
from slices import Spot

SYSTEM = scenes.counter(1e5)
THETA = np.radians(np.arange(0, 360, 4.0))
SPOTS = [Spot((1, 0), 4, 0.5)]


def stored(tmp_path, system=SYSTEM, rows=2, frames=1, gain=3.0, course=1.0, fan=None, **options):
    """Sinograms of an object that is alike in all rows, from a beam that is `gain` times the system's."""
    rays = slices.parallel_rays(THETA, 40, 0.3) if fan is None else slices.fan_rays(THETA, 40, fan)
    mean = gain * system.forward(np.repeat(slices.integrals(SPOTS, rays), rows, axis=2))
    air = gain * system.forward(np.zeros((2, frames, rows, 40)))
    scan = mect.Scan(support.noisy(mean * np.reshape(course, (-1, 1, 1))), support.noisy(air, seed=1), theta=THETA)
    mect.write_scan(tmp_path / "scan.h5", scan)
    support.quietly(mect.decompose_file, tmp_path / "scan.h5", system, tmp_path / "sino.h5", **options)
    return scan, mect.read_result(tmp_path / "sino.h5").data


@pytest.mark.parametrize(
    ("frames", "options"),
    [
        (1, {}),
        (4, {"course": np.linspace(1, 3, 90), "exposure": np.linspace(2, 6, 90), "flat_exposure": 2}),
        (90, {"flat_at": "each"}),
    ],
)
def test_sigma_is_the_spread_between_rows(tmp_path, frames, options):
    stored(tmp_path, rows=100, frames=frames, **options)
    words = f"recon {tmp_path}/sino.h5 -o {tmp_path}/out.h5 --pixel-size-mm 3 --uncertainty --energy 60 --hounsfield 70"
    assert not support.quietly(main, [*words.split(), "--materials", "PMMA", "--material-unit", "mg/ml"])
    result = mect.read_result(tmp_path / "out.h5")
    images = {"water": result.data[0], "Al": result.data[1]} | result.maps
    for name in "water", "Al", "mu_60keV", "hu_70keV", "density_PMMA":
        assert result.units[f"sigma_{name}"] == result.units[name]
        ratio = images[name].var(axis=0, ddof=1) / (images[f"sigma_{name}"] ** 2).mean(axis=0)
        for spot in Spot((), 1.5), Spot((), 1.2, 3), Spot((), 1, 0, 4.8):
            assert np.sqrt(ratio[slices.within(spot, 40, 0.3, 0)].mean()) == pytest.approx(1, abs=0.07), name


@pytest.mark.parametrize("cone", [False, True])
def test_it_is_recon_covariance_whatever_the_chunks_and_with_a_filter_that_differs_by_row(tmp_path, cone):
    system, fan = SYSTEM.filtered("Al", np.outer(np.linspace(0, 1, 20), np.ones(40))), mect.FanBeam(30, 60, 0.6)
    scan, sino = stored(tmp_path, system, rows=20, fan=fan)
    options = {"pixel_size": 0.6, "fan": (30, 60), "cone": cone, "uncertainty": True, "effective_z": True}
    support.quietly(mect.recon_file, tmp_path / "sino.h5", tmp_path / "out.h5", memory="4MB", **options)
    total, own = (mect.ray_covariance(sino, system, flat) for flat in (scan.flat, scan.flat.mean(axis=1)))
    geometry = mect.ConeBeam(30, 60, 0.6) if cone else fan
    expected = mect.recon_covariance(total, THETA, from_flat=total - own, geometry=geometry)
    result = mect.read_result(tmp_path / "out.h5")
    assert result.maps["sigma_Al"] == pytest.approx(np.sqrt(expected[1, 1]), rel=0.01, abs=1e-4)
    assert [name for name in result.maps if "sigma" in name] == ["sigma_water", "sigma_Al"]


def weak_scan(tmp_path, **options):
    """The basis images and their σ, `(3, rows, n, n)`, of a disc whose rays have some hundred counts."""
    system = mect.System.binned(jobs.kramers(120, 3e4), [35, 50, 65, 80, 120], ["water", "bone", "I"], resolution=8)
    sino = slices.integrals([Spot((1, 0, 0), 10)], slices.parallel_rays(THETA, 40, 0.6))
    scan = mect.Scan(support.noisy(system.forward(np.repeat(sino, 8, axis=2))), theta=THETA)
    mect.write_scan(tmp_path / "scan.h5", scan)
    support.quietly(mect.decompose_file, tmp_path / "scan.h5", system, tmp_path / "sino.h5", **options)
    support.quietly(mect.recon_file, tmp_path / "sino.h5", tmp_path / "out.h5", pixel_size=0.6, uncertainty=True)
    result = mect.read_result(tmp_path / "out.h5")
    return system, result.data, np.array([result.maps[f"sigma_{name}"] for name in system.basis.names])


def sigma_by(covariance, tmp_path, system):
    rays = covariance(mect.read_result(tmp_path / "sino.h5").data, system)
    pixels = support.quietly(mect.recon_covariance, rays, THETA, pixel_size=0.6)
    return pytest.approx(np.sqrt(pixels[2, 2]), rel=0.001, abs=1e-5)


def test_sigma_is_the_spread_with_few_counts_too(tmp_path):
    system, images, sigma = weak_scan(tmp_path)
    assert sigma[2] == sigma_by(mect.ray_covariance, tmp_path, system)
    ratio = (sigma**2).mean(axis=1) / images.var(axis=1, ddof=1).mean(axis=(1, 2), keepdims=True)
    assert np.sqrt(ratio.mean(axis=(1, 2))) == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize("options", [{"bias_correction": False}, {"nonnegative": True}])
def test_other_estimates_have_no_anchor_and_get_the_bound_at_their_own_values(tmp_path, options):
    system, _, sigma = weak_scan(tmp_path, **options)
    assert sigma[2] == sigma_by(mect.crlb, tmp_path, system)


def test_denoised_images_get_no_error_bar_of_their_own(tmp_path):
    scan, sino = stored(tmp_path, frames=50)
    mect.recon_file(tmp_path / "sino.h5", tmp_path / "out.h5", pixel_size=0.3, uncertainty=True, denoise=1)
    result = mect.read_result(tmp_path / "out.h5")
    assert list(result.maps) == ["sigma_before_denoising_water", "sigma_before_denoising_Al"]
    covariance = mect.recon_covariance(mect.ray_covariance(sino, SYSTEM, scan.flat), THETA, pixel_size=0.3)
    expected = mect.denoise(mect.recon(sino, THETA, pixel_size=0.3), covariance=covariance)
    assert result.data == pytest.approx(expected, abs=0.003)


def test_sinograms_of_the_first_release_say_that_they_lack_their_flat(tmp_path):
    old = Path(__file__).parents[1] / "promises" / "7a7be88" / "sino.h5"
    _, told = scenes.told(mect.recon_file, old, tmp_path / "out.h5", pixel_size=0.3, uncertainty=True)
    assert any("do not hold their flat field" in text for text in told)
    assert all(np.median(sigma) > 0 for sigma in mect.read_result(tmp_path / "out.h5").maps.values())
