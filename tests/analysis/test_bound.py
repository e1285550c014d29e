import itertools

import numpy as np
import pytest

import tomopy_mect as mect
from tomopy_mect.analysis.bound import invert

import support

TWO = mect.Basis(["photoelectric", "compton"])


def test_one_line_has_the_variance_of_a_logarithm():
    system = mect.System([60], [[1e4]], mect.Basis(["water"]))
    mu = mect.attenuation("water", 60)
    assert mect.crlb([10], system)[0, 0] == pytest.approx(np.exp(10 * mu) / 1e4 / mu**2)
    assert mect.monochromatic_std([10], system, 60) == pytest.approx(np.sqrt(np.exp(10 * mu) / 1e4))


def test_the_bound_follows_each_pixels_flat(paper):
    sino, flux = np.ones((3, 4, 1, 3)), np.array([1, 4, 0])
    bound = mect.crlb(sino, paper, np.multiply.outer(paper.air, np.tile(flux, (2, 1, 1))))
    assert bound.shape == (3, 3, 4, 1, 3)
    np.testing.assert_allclose(
        bound[:, :, 2, 0, 1], np.linalg.inv(mect.fisher_information([1, 1, 1], paper)) / 4, rtol=1e-8
    )
    assert np.isinf(bound[..., 2]).all()


@pytest.mark.parametrize(
    ("material", "edges", "thicknesses"),
    [("water", [30, 75, 100, 160], [1, 10, 20, 28]), ("iron", [30, 110, 140, 160], [0.1, 1, 2, 3])],
)
def test_the_estimates_reach_the_bound_without_bias(tube, material, edges, thicknesses):
    system = mect.System.binned(tube, edges)
    mean = support.behind(system, {material: thicknesses})
    truth, found = mect.decompose(mean, system), support.quietly(mect.decompose, support.noisy(mean, 100_000), system)
    sigma = np.sqrt(np.einsum("iir->ir", mect.crlb(truth, system)))
    np.testing.assert_allclose(found.std(axis=2, dtype=float), sigma, rtol=0.02)
    assert (np.abs(found.mean(axis=2, dtype=float) - truth) < 0.06 * sigma).all()


@pytest.mark.parametrize(
    "make",
    [
        mect.System.cix,
        lambda tube: mect.System.windows(tube, [(30, 80), (60, 110), (100, 160)]),
        lambda tube: mect.System.integrating([tube, tube.filtered("Sn", 0.1)], TWO, gain=0.1),
    ],
    ids=["cix", "windows", "integrating"],
)
def test_other_noise_than_poissons_reaches_its_own_bound(tube, make):
    system = make(tube)
    signals = mect.simulate(mect.Phantom(mect.Disc("water", 10)), system, np.linspace(0, 1, 100), 1e-6, 200, seed=0)
    found = mect.decompose(signals, system).reshape(len(system.basis), -1)
    np.testing.assert_allclose(found.var(axis=1), np.diag(mect.crlb(found.mean(axis=1), system)), rtol=0.04)


@pytest.mark.parametrize("criterion", ["determinant", "trace", "compton", 75.5])
def test_the_best_thresholds_are_those_of_an_exhaustive_search(tube, criterion):
    coarse = mect.Spectrum(np.arange(12.5, 160, 5), tube.photons.reshape(-1, 5).sum(axis=1))
    objects = np.outer(mect.Basis().fit("water"), [5, 25])

    def cost(inner):
        bounds = mect.crlb(objects, mect.System.binned(coarse, [30, *inner, 160])).T
        if criterion == "determinant":
            return np.linalg.det(bounds).prod()
        if criterion == "trace":
            return np.trace(bounds, axis1=1, axis2=2).prod()
        weights = np.eye(3)[1] if criterion == "compton" else mect.Basis()(criterion)
        return (bounds @ weights @ weights).prod()

    best = min(itertools.combinations(range(35, 160, 5), 2), key=cost)
    assert mect.optimize_thresholds(coarse, objects, 3, limits=(30, 160), criterion=criterion).tolist() == [
        30,
        *best,
        160,
    ]


def test_the_search_for_many_bins_finds_a_k_edge(tube):
    edges = mect.optimize_thresholds(tube, {"water": 20, "Gd": 0.002}, 5, mect.Basis(["water", "bone", "Gd"]))
    assert 50 in edges


def test_a_bin_may_be_one_sample_wide():
    lines = mect.Spectrum([30, 60, 100], [1e5, 1e5, 1e5])
    assert mect.optimize_thresholds(lines, {"water": 5}, 3).tolist() == [20, 45, 80, np.inf]


def test_a_ray_without_a_bound_is_infinite_and_harms_no_other(paper):
    sino = np.transpose([[1, 2, 0], [3e4, 0, 0], [np.nan, 0, 0]])
    bound, sigma = mect.crlb(sino, paper), mect.monochromatic_std(sino, paper, 70)
    np.testing.assert_allclose(bound[..., 0], mect.crlb([1, 2, 0], paper), rtol=1e-8)
    assert np.isinf(bound[..., 1]).all() and np.isinf(sigma[1])
    assert np.isnan(bound[..., 2]).all() and np.isnan(sigma[2])
    nearly_singular = [[[2, 1], [1, 2]], [[1, 1], [1, 1 + 1e-15]]]
    assert np.isinf(invert(np.array(nearly_singular))).sum(axis=(1, 2)).tolist() == [0, 4]


@pytest.mark.parametrize("frames", [1, 4])
@pytest.mark.parametrize("water", [0, 6])
def test_a_measured_flat_adds_its_own_noise(tube, frames, water):
    system = mect.System.binned(tube.scaled(1e5), [30, 50, 75, 160], ["water", "Al"])
    mean = system.forward(np.multiply.outer([water, 0], np.ones((1, 100, 200))))
    flat = support.noisy(np.broadcast_to(system.air[:, None, None, None], (3, frames, 100, 200)), seed=1)
    sino = support.quietly(mect.decompose, support.noisy(mean), system, flat).reshape(2, -1)
    rays = np.array([water, 0])
    assert mect.crlb(rays, system, flat).mean(axis=(2, 3)) == pytest.approx(np.cov(sino), rel=0.04)
    exact = mect.crlb(rays, system)
    if not water:
        assert mect.crlb(rays, system, flat)[..., 0, 0] == pytest.approx((1 + 1 / frames) * exact, rel=0.03)
    # A mean, or a model of the air, has no noise that is known.
    for noiseless in system.air[:, None, None], np.tile(system.air[:, None, None, None], (frames, 1, 1)):
        assert mect.crlb(rays, system, noiseless)[..., 0, 0] == pytest.approx(exact)
