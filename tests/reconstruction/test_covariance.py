import numpy as np
import pytest

import tomopy_mect as mect

import scenes
import slices
import support
from slices import Spot

HALF, TURN = np.radians(np.arange(0, 180, 3.0)), np.radians(np.arange(0, 360, 3.0))
PAIR = np.array([[4.0, -1.9], [-1.9, 1]])


def uneven(theta, rows, columns):
    """A covariance that differs tenfold between rays, and changes its shape."""
    shadow = slices.integrals([Spot((1,), 9, 6, 3, smooth=True)], slices.parallel_rays(theta, columns, 1))[0] / 22
    return np.repeat(np.multiply.outer(PAIR, 1 + 9 * shadow) + np.multiply.outer(np.eye(2), 1 - shadow) / 4, rows, 3)


def spread_of(noise, draws, theta, **options):
    """The covariance of the images from `noise(rng)`, by brute force."""
    rng = np.random.default_rng(0)
    batches = (np.concatenate([noise(rng) for _ in range(8)]) for _ in range(draws // 8))
    images = np.concatenate([support.quietly(mect.recon, batch, theta, **options) for batch in batches], dtype=float)
    images = images.reshape(draws, -1, *images.shape[1:])
    return np.einsum("ki...,kj...->ij...", images, images) / draws


def drawn(covariance, views=None):
    roots = np.linalg.cholesky(np.moveaxis(covariance, (0, 1), (-2, -1)))
    shape = (views or roots.shape[0], *roots.shape[1:-1], 1)
    return lambda rng: np.moveaxis((roots @ rng.normal(size=shape))[..., 0], -1, 0)


def assert_alike(found, expected, tolerance, places=((0, 0), (10, 6), (-12, 0), (2, -14))):
    for x, y in places:
        near = slices.within(Spot((), 4.5, x, y), found.shape[-1], 1, 0)
        ratio = found[..., near].mean(axis=-1) / expected[..., near].mean(axis=-1)
        assert np.sqrt(ratio) == pytest.approx(1, abs=tolerance), (x, y)


def test_white_noise_has_the_textbook_variance():
    """π² σ² / (12 · views · Δ²) under the plain ramp, of which a narrow detector cuts off a little."""
    found = mect.recon_covariance(np.full((1, 1, 60, 2, 48), 9.0), HALF, pixel_size=0.5)
    assert found.shape == (1, 1, 2, 48, 48)
    assert found[0, 0, :, 12:36, 12:36] == pytest.approx(np.pi**2 * 9 / (12 * 60 * 0.25), rel=0.03)


@pytest.mark.parametrize(
    ("theta", "options", "tolerance"),
    [
        (HALF, {"pixel_size": 0.5, "filter_name": "parzen", "center": 24.3}, 0.03),
        (TURN, {"pixel_size": 0.5, "center": 8.0, "num_gridx": 41, "num_gridy": 41}, 0.04),
        (TURN, {"geometry": mect.FanBeam(5, 10, 0.2)}, 0.05),
        (TURN[:84], {"geometry": mect.FanBeam(5, 10, 0.2, 24.2, curved=True), "filter_name": "hann"}, 0.06),
        pytest.param(HALF, {"pixel_size": 0.5, "algorithm": "gridrec"}, 0.06, marks=pytest.mark.tomopy),
    ],
)
def test_it_is_the_spread_of_the_images(theta, options, tolerance):
    covariance = uneven(theta, 1, 48)
    expected = spread_of(drawn(covariance), 320, theta, **options)
    assert_alike(mect.recon_covariance(covariance, theta, **options), expected, tolerance)


@pytest.mark.parametrize(("theta", "curved"), [(TURN[::2], False), (TURN[:84], True)])
def test_a_cone_in_its_plane_and_off_it(theta, curved):
    cone, covariance = mect.ConeBeam(5, 10, 0.2, center_row=1, curved=curved), uneven(theta, 12, 48)
    found = mect.recon_covariance(covariance, theta, geometry=cone, filter_name="shepp")
    expected = spread_of(drawn(covariance), 160, theta, geometry=cone, filter_name="shepp")
    assert_alike(found[:, :, [1, 3, 7]], expected[:, :, [1, 3, 7]], 0.05, places=[(10, 6), (-12, 0), (2, -14)])


@pytest.mark.parametrize(
    ("theta", "options"), [(HALF, {"pixel_size": 0.5}), (TURN, {"geometry": mect.FanBeam(5, 10, 0.2, 24.2)})]
)
def test_the_flats_noise_makes_rings(theta, options):
    covariance = uneven(theta, 1, 48)
    expected = spread_of(drawn(covariance, views=1), 480, theta, **options)
    assert_alike(mect.recon_covariance(covariance * 1.0001, theta, from_flat=covariance, **options), expected, 0.08)


def test_the_quiet_mix_survives_float32():
    system = mect.System.binned(support.tube(), [30, 75, 100, 160])
    bound, weights = mect.crlb(np.zeros((3, 60, 1, 32)), system), system.basis(60)
    whole = np.einsum("i,ij...,j", weights, mect.recon_covariance(bound, HALF, pixel_size=1), weights)
    alone = mect.recon_covariance(np.einsum("i,ij...,j", weights, bound, weights)[None, None], HALF, pixel_size=1)
    assert whole == pytest.approx(alone[0, 0], rel=1e-4)


def test_a_dead_pixel_harms_no_other():
    sound = uneven(HALF, 1, 48)
    dead = sound.copy()
    dead[..., [0, 20, 21]] = np.inf
    with pytest.warns(UserWarning, match="180 of 2880 rays have no finite covariance"):
        found = mect.recon_covariance(dead, HALF, pixel_size=1)
    assert found == pytest.approx(mect.recon_covariance(sound, HALF, pixel_size=1), rel=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariance": np.ones((2, 60, 1, 48))}, r"\(N, N, theta, y, x\)"),
        ({"covariance": -uneven(HALF, 1, 48)}, "positive definite"),
        ({"from_flat": uneven(HALF, 2, 48)}, "shape of covariance"),
        ({"algorithm": "tv"}, "linear"),
        ({"pixel_size": None}, "either pixel_size"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        mect.recon_covariance(**{"covariance": uneven(HALF, 1, 48), "theta": HALF, "pixel_size": 1} | options)


def test_denoise_does_better_with_it_under_a_smooth_window():
    system, theta, spots = (
        scenes.counter(3e4, basis=("water", "I")),
        np.radians(np.arange(180)),
        slices.body("round", 2),
    )
    sino = mect.decompose(
        support.noisy(system.forward(slices.integrals(spots, slices.parallel_rays(theta, 100, 0.2)))), system
    )
    options = {"theta": theta, "pixel_size": 0.2, "filter_name": "parzen"}
    images, covariance = mect.recon(sino, **options), mect.recon_covariance(mect.crlb(sino, system), **options)
    plain = slices.within(Spot((), 2.5, 0, 0), 100, 0.2)
    known, guessed = (mect.denoise(images, covariance=own)[1, 0][plain].std() for own in (covariance, None))
    assert known < 0.9 * guessed
    with pytest.raises(ValueError, match="one for each pixel"):
        mect.denoise(images, covariance=covariance[..., 1:])
