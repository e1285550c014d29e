import numpy as np
import pytest

import tomopy_mect as mect
from tomopy_mect import Status

import support

CONTRAST = mect.Basis(["I", "Gd", "water"])


def test_the_thorax_is_bounded_flagged_and_exact_where_well_lit(data):
    system, record = support.thorax(data)
    with pytest.warns(UserWarning, match="runaway"):
        result = mect.estimate(record.S, system, bias_correction=False)
    with np.errstate(all="ignore"):
        plain = support.plain_optimum(system, record.S)
    runaway = np.abs(plain).max(axis=0) >= 200
    assert runaway.sum() > 500
    assert np.abs(result.sino).max() < 1000
    # Rounding decides whether plain scoring leaps over a sound optimum, to a worse fit far away.
    leapt = support.deviance(system, plain, record.S) > result.deviance + 0.005
    assert result.status[(runaway & ~leapt) | (record.S == 0).any(axis=0)].all()
    assert np.count_nonzero(runaway & (result.status == 0)) < 3
    assert np.count_nonzero(result.status) < 0.02 * result.status.size

    lit = ~runaway & (record.S.min(axis=0) >= 20)
    offset = np.einsum("mir,ir->mr", system.jacobian(plain[:, lit]), (result.sino - plain)[:, lit])
    assert np.sqrt((offset**2 / system.forward(plain[:, lit])).sum(axis=0)).max() < 0.01


def test_rays_behind_metal_get_about_the_attenuation_that_their_counts_show(paper):
    iron = np.repeat([4.0, 5.0, 6.0, 20.0], 500)
    with pytest.warns(UserWarning, match="2000 of 2000"):
        result = mect.estimate(support.noisy(support.behind(paper, {"iron": iron})), paper)
    tau = mect.monochromatic(result.sino, paper.basis, 120)
    np.testing.assert_allclose(tau[iron < 10], iron[iron < 10] * mect.attenuation("iron", 120), rtol=0.2)
    assert (result.status & Status.REGULARIZED).all()
    np.testing.assert_allclose(tau[iron > 10], np.log(paper.air[2]), rtol=0.1)


@pytest.mark.parametrize("solver", ["tuned", "safeguarded"])
@pytest.mark.parametrize("edges", [np.arange(30, 161, 2), [10, 22, 60, 90, 160]], ids=["channels", "absorbed"])
def test_a_bin_that_is_rightly_empty_leaves_a_sound_optimum_and_a_dead_one_is_flagged(tube, edges, solver):
    system = mect.System.binned(tube.scaled(1e5), edges, mect.Basis(["photoelectric", "compton"]))
    counts = support.noisy(support.behind(system, {"water": 15}), 500)
    assert (counts == 0).any(axis=0).mean() > 0.2
    assert not mect.estimate(counts, system, solver=solver).status.any()
    result = mect.estimate(counts, system, solver=solver, bias_correction=False)
    assert not result.status.any()
    assert support.distance_from_optimum(system, result.sino, counts).max() < 0.01
    counts[counts[:, 0].argmax(), 7] = 0
    with pytest.warns(UserWarning, match="1 have a zero count"):
        assert mect.estimate(counts[:, :400].repeat([1] * 8 + [50] * 392, axis=1), system, solver=solver).status[7]


def test_bias_correction_removes_the_bias_of_low_counts(tube):
    system = mect.System.binned(tube.scaled(3000), [30, 75, 100, 160])
    counts = support.noisy(support.behind(system, {"water": 20}), 100_000)
    plain, corrected = (
        mect.monochromatic(support.quietly(mect.decompose, counts, system, bias_correction=on), system.basis, 75.5)
        / (20 * mect.attenuation("water", 75.5))
        for on in (False, True)
    )
    assert plain.mean() > 1.01
    assert corrected.mean() == pytest.approx(1, abs=0.005)


def test_iodine_runaways_are_flagged_and_their_bias_can_be_removed(data):
    system = support.realistic(data, basis=CONTRAST)
    counts = support.noisy(system.forward([0.02, 0, 20]), 100_000)
    plain = support.quietly(mect.estimate, counts, system, bias_correction=False)
    assert (plain.sino[0] > 1).sum() > 50
    assert (plain.status[plain.sino[0] > 1] & Status.RUNAWAY).all()
    assert support.quietly(mect.decompose, counts, system, bias_correction=True)[0].mean() == pytest.approx(
        0.02, rel=0.03
    )


def test_iodine_and_gadolinium_inserts_reconstruct_to_their_concentration(data):
    system, theta = support.realistic(data, basis=CONTRAST, flux=1000), np.radians(np.arange(0, 180, 0.5))
    inserts = [
        mect.Disc({"water": 1 / 1.01, name: 0.01 / 1.01}, 2, x, density=1.01) for name, x in (("I", 4), ("Gd", -4))
    ]
    phantom = mect.Phantom(mect.Disc("water", 20), inserts)
    images = mect.recon(
        mect.decompose(mect.simulate(phantom, system, theta, 0.1, 220, seed=0), system), theta, pixel_size=0.1
    )
    found = [
        phantom.insert_means(image[0], 0.1)
        for image in mect.material_maps(images, system, CONTRAST.names, unit="mg/ml")
    ]
    np.testing.assert_allclose(found[:2], 10 * np.eye(2), atol=0.2)
