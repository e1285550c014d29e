import numpy as np
import pytest

import tomopy_mect as mect
from tomopy_mect.reconstruction.nufft import RealTransform

import support

ANGLES = {
    "half turn": np.linspace(0, np.pi, 300, endpoint=False),
    "repeated end": np.linspace(0, np.pi, 151),
    "full turn": np.linspace(-np.pi, np.pi, 501),
    "uneven": np.pi * np.linspace(0, 1, 500, endpoint=False) ** 1.5,
    "backwards": np.linspace(np.pi, 0, 300, endpoint=False),
    "three quarters": np.linspace(0, 1.5 * np.pi, 400),
}
HALF = ANGLES["half turn"]


def reconstruct(sinogram, theta, **options):
    return mect.recon(sinogram[None, :, None], theta, **({"pixel_size": 1} | options))[0, 0]


@pytest.mark.parametrize("shape", [(40, 41), (7, 64), (1, 3)])
def test_the_transform_is_the_plain_sum(shape):
    rng = np.random.default_rng(0)
    (down, right), strengths = (
        rng.uniform(-np.pi, np.pi, (2, 99)).astype("f4"),
        rng.normal(size=198).astype("f4").view("c8"),
    )
    rows, columns = (np.arange(n) - n // 2 for n in shape)
    out = np.empty(shape, np.float32)
    RealTransform(shape, down, right)(strengths, out)
    np.testing.assert_allclose(
        out, (np.exp(1j * np.outer(rows, down)) * strengths @ np.exp(1j * np.outer(right, columns))).real, atol=0.01
    )


@pytest.mark.parametrize("columns", [200, 201])
@pytest.mark.parametrize("theta", ANGLES.values(), ids=ANGLES)
def test_a_disc_is_to_scale_and_in_its_place(columns, theta):
    image = reconstruct(support.disc_sinogram(columns, theta, 104.3), theta, center=104.3, pixel_size=0.5)
    values, air, offset = support.measure_disc(image / 2)
    np.testing.assert_allclose(values, 1, atol=0.003)
    assert abs(air) < 0.003
    assert np.abs(offset).max() < 0.05


@pytest.mark.parametrize("name", ["shepp", "cosine", "hamming", "hann", "parzen", "butterworth"])
def test_a_window_keeps_the_scale_and_lowers_the_noise(name):
    image = reconstruct(support.disc_sinogram(200, HALF, 99.5), HALF, filter_name=name)
    np.testing.assert_allclose(support.measure_disc(image)[0], 1, atol=0.003)
    noise = np.random.default_rng(0).normal(size=(300, 200))
    assert reconstruct(noise, HALF, filter_name=name).std() < 0.9 * reconstruct(noise, HALF).std()


def test_a_full_turn_with_the_axis_near_the_edge_doubles_the_field():
    theta = ANGLES["full turn"]
    image = reconstruct(
        support.disc_sinogram(200, theta, 20.3)[:, :120], theta, center=20.3, num_gridx=200, num_gridy=200
    )
    np.testing.assert_allclose(support.measure_disc(image)[0], 1, atol=0.003)


def test_slices_do_not_depend_on_threads_or_neighbours():
    sino = np.random.default_rng(0).normal(size=(2, 300, 3, 48)).astype("f4") * np.array([1, 1e9, 1], "f4")[:, None]
    images = mect.recon(sino, HALF, pixel_size=1, center=[20, 23.5, 40], ncore=2)
    np.testing.assert_array_equal(images[1, 2], reconstruct(sino[1, :, 2], HALF, center=40, ncore=1))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"theta": np.degrees(HALF)}, "degrees"),
        ({"theta": HALF[1:]}, "300 angles"),
        ({"sino": np.ones((300, 1, 9))}, r"sino\[None\]"),
        ({"sino": np.full((1, 300, 1, 9), np.nan)}, "NaN"),
        ({"center": 275}, "center"),
        ({"pixel_size": 0}, "pixel_size"),
        ({"filter_name": "han"}, "hann"),
        ({"num_iter": 3}, "num_iter"),
        ({"algorithm": "fbp"}, "applies no filter"),
        ({"algorithm": "mlem"}, "signed"),
        ({"algorithm": "gridrec", "filter_name": "han"}, "hann"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        mect.recon(**({"sino": np.ones((1, 300, 1, 9)), "theta": HALF, "pixel_size": 1} | change))


def test_a_missing_wedge_is_warned_of():
    with pytest.warns(UserWarning, match="misses 61°"):
        reconstruct(np.ones((200, 9)), HALF[:200])


@pytest.mark.parametrize(("theta", "center"), [(HALF, 104.3), (ANGLES["full turn"], 91.7), (ANGLES["full turn"], 25.4)])
def test_the_centre_is_found_through_noise_that_the_bases_share(theta, center):
    noise = np.random.default_rng(0).normal(size=(2, len(theta), 200))
    sino = support.disc_sinogram(200, theta, center) + noise * 0.5 + np.multiply.outer([300, -300], noise[0, ::-1])
    assert mect.find_center(sino[:, :, None], theta) == pytest.approx(center, abs=0.1)
