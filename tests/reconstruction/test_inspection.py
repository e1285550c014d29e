"""What `recon` and `fan_to_parallel` say of sinograms that contradict their geometry, and how that is mended."""

import dataclasses
import re

import numpy as np
import pytest

import tomopy_mect as mect

import scenes
from scenes import FULL_TURN, HALF_TURN, chords, mean_at, told

FAN = mect.FanBeam(30, 60, 0.2)
GEOMETRIES = pytest.mark.parametrize("geometry", [0.1, FAN], ids=["parallel", "fan"])
WIDE = [(1, 10, 0.5, -0.3), (1, 1, 3.5, 1), (-0.5, 1.5, -6, 3)]
SMALL = [(1, 3.5, 0.4, 0), (2, 0.4, 2.5, 1)]


def sinograms(discs, theta, geometry, center=None, columns=100, noise=0.05):
    """Two bases, with much noise that they share and a little of their own."""
    rng, clean = np.random.default_rng(0), chords(discs, theta, columns, geometry, center)
    shared = np.multiply.outer([20, -4], rng.normal(size=clean.shape))
    return (np.multiply.outer([1, 0.3], clean) + noise * (shared + rng.normal(size=shared.shape)))[:, :, None]


def image(sino, theta, geometry, center=None, **options):
    """In which the shared noise cancels, and the discs have their values."""
    if isinstance(geometry, mect.FanBeam):
        sino, theta, geometry = mect.fan_to_parallel(sino, theta, dataclasses.replace(geometry, center=center))
        center = None
    first, second = mect.recon(sino, theta, pixel_size=geometry, center=center, **options)[:, 0]
    return (first + 5 * second) / 2.5


@GEOMETRIES
def test_a_wide_object_is_told_with_its_error_and_padding_removes_most_of_it(geometry):
    sino = sinograms(WIDE, FULL_TURN, geometry)
    plain, (text,) = told(image, sino, FULL_TURN, geometry)
    said = int(re.search(r"about (\d+)% too high.*wider than the detector.*pad=True", text)[1]) / 100
    error = float(mean_at(plain, 0.1, 2)) - 1
    assert 0.6 * error < said < 1.5 * error
    assert mean_at(image(sino, FULL_TURN, geometry, pad=True), 0.1, 2) == pytest.approx(1, abs=error / 4)
    assert mean_at(image(sino, FULL_TURN, geometry, pad=20), 0.1, 2) == pytest.approx(1, abs=0.02)


def test_padding_leaves_a_whole_object_alone_and_takes_each_slice_alone():
    small, wide = (sinograms(discs, HALF_TURN, 0.1, noise=0) for discs in (SMALL, WIDE))
    both = mect.recon(np.concatenate([small, wide], axis=2), HALF_TURN, pixel_size=0.1, pad=True)
    np.testing.assert_allclose(
        both[:, :1, 25:75, 25:75], mect.recon(small, HALF_TURN, pixel_size=0.1)[..., 25:75, 25:75], atol=2e-3
    )
    np.testing.assert_array_equal(both[:, 1:], mect.recon(wide, HALF_TURN, pixel_size=0.1, pad=True))


def test_an_offset_detector_is_padded_on_its_long_side_alone():
    found = image(sinograms(WIDE, FULL_TURN, 0.1, 25), FULL_TURN, 0.1, 25, pad=20, num_gridx=100, num_gridy=100)
    assert mean_at(found, 0.1, 2) == pytest.approx(1, abs=0.02)


@GEOMETRIES
def test_an_offset_detector_short_of_a_turn_is_refused_unless_its_short_side_sees_all(geometry):
    theta = np.radians(np.arange(0, 340.0))
    with pytest.raises(ValueError, match="needs a full turn, but theta covers 339°"):
        image(sinograms([(1, 6, 0, 0)], theta, geometry, 25), theta, geometry, 25)
    found = image(sinograms([(1, 2, 0, 0)], theta, geometry, 25), theta, geometry, 25)
    assert mean_at(found, 0.1, 1) == pytest.approx(1, abs=0.01)


def test_an_offset_detectors_cropped_image_is_told():
    _, (text,) = told(image, sinograms([(1, 6, 0, 0)], FULL_TURN, 0.1, 25), FULL_TURN, 0.1, 25)
    assert "num_gridx=149" in text


def test_level_margins_are_told_as_a_weaker_beam_and_not_as_a_wide_object():
    _, (text,) = told(image, sinograms(SMALL, HALF_TURN, 0.1, noise=0) + 0.8, HALF_TURN, 0.1)
    assert "air_margin" in text


@pytest.mark.parametrize(("theta", "geometry"), [(HALF_TURN, 0.1), (FULL_TURN, 0.1), (FULL_TURN, FAN)])
def test_a_wrong_centre_is_told_with_the_right_one(theta, geometry):
    _, (text,) = told(image, sinograms(SMALL, theta, geometry, 51.5), theta, geometry)
    assert float(re.search(r"axis is at column ([\d.]+) and not 49.5", text)[1]) == pytest.approx(51.5, abs=0.2)


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize(("theta", "center"), [(FULL_TURN, None), (FULL_TURN, 30.3), (FULL_TURN[:260], None)])
def test_a_stage_that_turned_the_other_way_is_told(theta, center, curved):
    fan = mect.FanBeam(10, 20, 0.2, curved=curved)
    sino = sinograms([*SMALL, (2, 0.5, -0.5, -2)], -theta, fan, center)
    assert "Negate theta" in told(image, sino, theta, fan, center)[1][0]
    assert mean_at(image(sino, -theta, fan, center), 0.1, 0.25, 2.5, 1) == pytest.approx(3, rel=0.05)


@pytest.mark.parametrize("level", [-0.05, 0.1, 0.6])
def test_the_centre_is_found_under_a_beam_that_differs_from_the_flat(level):
    sino = (
        sinograms([(1, 2, 0.5, 0)], HALF_TURN, 0.05, 130.4, 200, noise=0.01)
        + level * np.linspace(0.5, 1, 180)[:, None, None]
    )
    assert mect.find_center(sino, HALF_TURN) == pytest.approx(130.4, abs=0.2)


def test_sinograms_may_come_in_tomopys_other_order():
    sino = np.concatenate([sinograms(SMALL, HALF_TURN, 0.1)] * 3, axis=2)
    swapped = {"sino": sino.swapaxes(1, 2), "theta": HALF_TURN, "sinogram_order": True}
    np.testing.assert_array_equal(mect.recon(**swapped, pixel_size=0.1), mect.recon(sino, HALF_TURN, pixel_size=0.1))
    assert mect.find_center(**swapped) == mect.find_center(sino, HALF_TURN)


def test_a_diameter_in_another_unit_is_refused():
    with pytest.raises(ValueError, match="diameter in cm"):
        mect.recon(scenes.cylinder(scenes.counter()), HALF_TURN, pixel_size=0.001, pad=20)
