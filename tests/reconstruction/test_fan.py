import dataclasses

import numpy as np
import pytest

import tomopy_mect as mect

import support

SCANS = {"full": np.radians(np.arange(0, 360, 0.75)), "short": np.radians(np.arange(230, -10, -0.75))}


def fan_sinogram(fan, theta, columns=240):
    """Of a disc of radius 8 with 1 more in a disc of radius 2 at (4, 3), by the formula of the convention."""
    offsets = (np.arange(columns) - fan.center) * fan.pixel_size / fan.source_to_detector
    gamma = offsets if fan.curved else np.arctan(offsets)
    angle, s = theta[:, None] - gamma, fan.source_to_axis * np.sin(gamma)
    insert = 4 - (s - 4 * np.cos(angle) - 3 * np.sin(angle)) ** 2
    return 2 * (np.sqrt(np.maximum(64 - s**2, 0)) + np.sqrt(np.maximum(insert, 0)))[None, :, None]


def values(sino, theta, fan):
    parallel, angles, pixel_size = mect.fan_to_parallel(sino, theta, fan)
    phantom = mect.Phantom(mect.Disc("water", 16), [mect.Disc("water", 4, *at) for at in ((4, 3), (-4, 3), (0, -5.5))])
    return phantom.insert_means(mect.recon(parallel, angles, pixel_size=pixel_size)[0, 0], pixel_size)


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("theta", SCANS.values(), ids=SCANS)
def test_a_fan_gives_the_parallel_image_and_its_centre(curved, theta):
    fan = mect.FanBeam(25, 50, 0.17, center=122.7, curved=curved)
    sino = fan_sinogram(fan, theta)
    np.testing.assert_allclose(values(sino, theta, fan), [2, 1, 1], rtol=0.003)
    assert mect.find_center(sino, theta, dataclasses.replace(fan, center=None)) == pytest.approx(122.7, abs=0.1)


def test_an_offset_detector_widens_the_field():
    fan = mect.FanBeam(25, 50, 0.17, center=20.2)
    np.testing.assert_allclose(values(fan_sinogram(fan, SCANS["full"], 140), SCANS["full"], fan), [2, 1, 1], rtol=0.003)


def test_half_a_turn_is_too_short_for_a_fan():
    with pytest.raises(ValueError, match="needs views over 224"):
        mect.fan_to_parallel(np.ones((1, 180, 1, 240)), np.radians(np.arange(180)), mect.FanBeam(25, 50, 0.17))


def test_the_papers_water_phantom_has_no_cupping(paper):
    theta, fan = np.radians(np.arange(360)), support.paper_fan(32)
    sino = mect.decompose(mect.simulate(mect.Phantom.water(), paper, theta, fan, 245, seed=0), paper)
    parallel, angles, pixel_size = mect.fan_to_parallel(sino, theta, fan)
    mu = mect.monochromatic(mect.recon(parallel, angles, pixel_size=pixel_size), paper.basis, 75.5)[0]
    radius = np.hypot(*(np.indices(mu.shape) - 122)) * pixel_size
    assert mu[radius < 3].mean() == pytest.approx(mu[abs(radius - 13) < 1].mean(), rel=0.003)
    assert mu[radius < 14].mean() == pytest.approx(mect.attenuation("water", 75.5), rel=0.003)
