import numpy as np
import pytest

import tomopy_mect as mect


def test_signals_follow_beers_law_along_exact_chords():
    system, mu = mect.System([60], [[1e6]], mect.Basis(["compton"])), mect.attenuation("Delrin", 60)
    block = mect.Phantom(mect.Phantom.resolution().body)
    signals = mect.simulate(block, system, [0, np.pi / 4], 4.0, 7, noise=False)[0, :, 0]
    diagonal = 20 * np.sqrt(2) - 2 * np.abs(np.arange(-12, 13, 4))
    np.testing.assert_allclose(np.log(1e6 / signals) / mu, [[0, 20, 20, 20, 20, 20, 0], diagonal], atol=1e-9)


def test_an_insert_replaces_the_body_at_its_own_place():
    system = mect.System([60], [[1.0]], mect.Basis(["compton"]))
    phantom = mect.Phantom(mect.Disc("water", 10), [mect.Disc("Al", 2, y=3)])
    tau = -np.log(mect.simulate(phantom, system, [0, np.pi / 2], 3.0, 3, noise=False)[0, 1, 0])
    water, aluminium = (mect.attenuation(name, 60) for name in ("water", "Al"))
    np.testing.assert_allclose(tau, [8 * water, 10 * water, 6 * water + 2 * aluminium])
    assert phantom.image(60, 3, 3.0)[0, 1] == aluminium


def test_counts_are_poisson(paper):
    counts = mect.simulate(mect.Phantom.water(), paper, np.linspace(0, 1, 200), 1e-6, 200, seed=0).reshape(3, -1)
    np.testing.assert_allclose(counts.var(axis=1), counts.mean(axis=1), rtol=0.03)


@pytest.mark.parametrize(("x", "message"), [(4.5, "within the body"), (1.0, "do not overlap")])
def test_inserts_must_fit(x, message):
    with pytest.raises(ValueError, match=message):
        mect.Phantom(mect.Disc("water", 10), [mect.Disc("Al", 2), mect.Disc("Al", 2, x=x)])
