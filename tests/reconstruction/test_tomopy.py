import numpy as np
import pytest

import tomopy_mect as mect

import scenes
import support

pytestmark = pytest.mark.tomopy


@pytest.mark.parametrize("columns", [200, 201])
def test_fbp_is_an_algorithm_for_tomopy(tomopy, columns):
    theta, scales = tomopy.angles(301), np.arange(1, 6, dtype=np.float32)
    stack = support.disc_sinogram(columns, theta, 103.3)[:, None] * scales[:, None]
    for scale, image in zip(scales, tomopy.recon(stack, theta, center=103.3, algorithm=mect.fbp, ncore=2), strict=True):
        values, _, offset = support.measure_disc(image / scale)
        np.testing.assert_allclose(values, 1, atol=0.005)
        assert np.abs(offset).max() < 0.05


@pytest.mark.parametrize("columns", [64, 65])
@pytest.mark.parametrize(
    ("algorithm", "tolerance"),
    [
        ("sirt", 0.01),
        ("bart", 0.01),
        ("astra", 0.01),
        ("gridrec", 0.03),
        ("art", 0.02),
        ("tv", 0.02),
        ("grad", 0.01),
        ("tikh", 0.01),
    ],
)
def test_every_algorithm_has_one_scale_and_one_position(tomopy, columns, algorithm, tolerance):
    if algorithm == "astra":
        pytest.importorskip("astra")
        algorithm = tomopy.astra
    theta = np.linspace(0, np.pi, 200, endpoint=False)[::2]
    sino, options = -support.disc_sinogram(columns, theta, 34.3)[None, :, None], {"pixel_size": 0.1, "center": 34.3}
    values, _, offset = support.measure_disc(mect.recon(sino, theta, algorithm=algorithm, **options)[0, 0] / -10)
    np.testing.assert_allclose(values, 1, atol=tolerance)
    assert np.abs(offset - support.measure_disc(mect.recon(sino, theta, **options)[0, 0])[2]).max() < 0.25


def test_gridrec_keeps_its_scale_on_a_large_grid_and_the_bases_apart():
    theta = np.linspace(0, 2 * np.pi, 800)
    sino = np.multiply.outer([1e6, 1], support.disc_sinogram(512, theta, 250.2))[:, :, None]
    values, air, _ = support.measure_disc(
        mect.recon(sino, theta, pixel_size=1, center=250.2, algorithm="gridrec")[1, 0]
    )
    np.testing.assert_allclose(values, 1, atol=0.015)
    assert abs(air) < 0.005


def test_a_non_linear_algorithm_does_not_turn_shared_noise_into_error(tomopy):
    theta = np.linspace(0, np.pi, 60, endpoint=False)
    clean = support.disc_sinogram(40, theta, 19.5)
    noise = 5 * np.random.default_rng(0).normal(size=clean.shape)
    sino, options = np.array([clean + 3 * noise, clean - noise])[:, :, None], {"num_iter": 200, "reg_par": 3.0}

    def error(images):
        quiet = (images[0] + 3 * images[1]) / 4
        return np.abs(
            quiet - mect.recon(clean[None, :, None], theta, pixel_size=1, algorithm="tv", **options)[0]
        ).mean()

    alone = [mect.recon(one[None], theta, pixel_size=1, algorithm="tv", **options)[0] for one in sino]
    assert error(mect.recon(sino, theta, pixel_size=1, algorithm="tv", **options)) < 0.5 * error(alone)


def test_outliers_are_removed_bin_by_bin(tomopy):
    proj = np.multiply.outer([100, 5000, 100], np.ones((4, 9, 9))).astype(np.uint16)
    spoilt = proj.copy()
    spoilt[0, 2, 4, 4] = 4000
    np.testing.assert_array_equal(mect.per_bin(tomopy.remove_outlier, spoilt, dif=500), proj)
    assert spoilt[0, 2, 4, 4] == 4000


def test_tomopys_normalize_goes_with_air_counts(tomopy, paper):
    scan = support.small_scan(paper)
    transmission = np.array([tomopy.normalize(*parts) for parts in zip(scan.proj, scan.flat, scan.dark, strict=True)])
    air = scan.flat.mean(axis=1) - scan.dark.mean(axis=1)
    raw = mect.decompose(scan.proj, paper, scan.flat, scan.dark)
    np.testing.assert_allclose(mect.decompose(transmission, paper, air_counts=air), raw, atol=0.01)


def test_the_centre_of_an_object_wider_than_the_detector_is_found():
    theta = np.linspace(0, np.pi, 360)
    sino = support.disc_sinogram(400, theta, 204.5)[None, :, None, 70:-70]
    assert mect.find_center(sino, theta) == pytest.approx(134.5, abs=0.5)


@pytest.mark.parametrize("algorithm", ["tv", "sirt", "grad", "SIRT", "CGLS", "SART"])
def test_an_iterative_image_does_not_depend_on_the_pixel_size_or_the_unit(tomopy, algorithm):
    options = {"algorithm": algorithm}
    if algorithm.isupper():
        pytest.importorskip("astra")
        options = {"algorithm": tomopy.astra, "options": {"method": algorithm}}
    theta = np.linspace(0, np.pi, 60, endpoint=False)
    sino = support.disc_sinogram(40, theta, 19.5)[None, :, None]
    large, small = (
        mect.recon(value * sino, theta, pixel_size=size, **options) for value, size in ((1, 1), (1e-7, 1e-4))
    )
    np.testing.assert_allclose(1e3 * small, large, atol=0.05 if algorithm == "grad" else 0.005)
    np.testing.assert_allclose(support.measure_disc(large[0, 0])[0][:2], 1, atol=0.02)


def test_astra_gets_its_iterations_and_its_filter(tomopy):
    pytest.importorskip("astra")
    theta = np.linspace(0, np.pi, 60, endpoint=False)
    noise = np.random.default_rng(0).normal(size=(1, 60, 1, 40))

    def spread(**options):
        return mect.recon(noise, theta, pixel_size=1, algorithm=tomopy.astra, **options).std()

    assert spread(filter_name="hann") < 0.7 * spread(filter_name="shepp") < 0.65 * spread()
    assert spread(options={"method": "SIRT"}, num_iter=2) < 0.5 * spread(options={"method": "SIRT"}, num_iter=50)
    for options, message in [({"num_iter": 5}, "has no num_iter"), ({"reg_par": 1}, "would ignore reg_par")]:
        with pytest.raises(ValueError, match=message):
            spread(**options)


def test_gridrec_takes_padding_and_an_iterative_algorithm_refuses_it():
    sino = scenes.chords([(1, 10, 0, 0)], scenes.HALF_TURN, 100, 0.1)[None, :, None]
    image = mect.recon(sino, scenes.HALF_TURN, pixel_size=0.1, algorithm="gridrec", pad=True)
    assert scenes.mean_at(image, 0.1, 2) == pytest.approx(1, abs=0.05)
    with pytest.raises(ValueError, match="larger image"):
        mect.recon(sino, scenes.HALF_TURN, pixel_size=0.1, algorithm="sirt", pad=True)


@pytest.mark.parametrize("frames", [slice(None), 0])
def test_each_bin_is_normalised_by_its_own_flat(tomopy, paper, frames):
    scan = support.small_scan(paper)
    flat, dark = (
        field[:, frames].reshape(3, -1, 6, 40).mean(axis=1, keepdims=True) for field in (scan.flat, scan.dark)
    )
    found = mect.per_bin(tomopy.normalize, scan.proj, scan.flat[:, frames], dark=scan.dark[:, frames])
    np.testing.assert_allclose(found, (scan.proj - dark) / (flat - dark), rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "keeps"),
    [("remove_stripe_based_sorting", True), ("remove_stripe_fw", False), ("remove_all_stripe", False)],
)
def test_only_some_stripe_filters_keep_the_values(tomopy, name, keeps):
    system = scenes.counter()
    transmission = (scenes.cylinder(system, columns=256).T / system.air).T
    filtered = mect.per_bin(getattr(tomopy, name), transmission)
    sino = support.quietly(mect.decompose, filtered, system, air_counts=system.air)
    water = scenes.mean_at(support.quietly(mect.recon, sino, scenes.HALF_TURN, pixel_size=1 / 48)[0], 1 / 48, 0.4)
    assert (abs(water - 1) < 0.01) == keeps
