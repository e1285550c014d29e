"""The flag of rays at a fold."""

import numpy as np
import pytest

import tomopy_mect as mect
from tomopy_mect import Status

import scenes
import support


@pytest.mark.parametrize("corrected", [False, True])
@pytest.mark.parametrize("flux", [1, 100])
def test_a_fold_within_the_data_is_flagged_and_one_far_from_it_is_not(data, flux, corrected):
    system = support.realistic(data, [30, 55, 80, np.inf], flux=flux)
    water = support.noisy(support.behind(system, {"water": np.linspace(0, 20, 3000)}))
    assert not support.quietly(mect.estimate, water, system, bias_correction=corrected).status.any()
    iron = np.linspace(0, 2, 400)
    result, told = scenes.told(
        lambda: mect.estimate(support.behind(system, {"iron": iron}), system, bias_correction=corrected)
    )
    folded = result.status & Status.FOLD
    assert "fold" in told[0]
    assert folded[iron > 1.08].all()
    assert not folded[iron < 0.7].any()


def test_counts_that_no_object_gives_lie_on_the_fold():
    system = mect.System([30, 60, 100], 1e6 * np.array([[1, 1, 1], [0.93, 1.71, 0.3]]), ["photoelectric", "compton"])
    counts = np.round(system.air[:, None] * np.random.default_rng(0).uniform(0.7, 1.3, (2, 500)))
    result = support.quietly(mect.estimate, counts, system, bias_correction=False)
    unmatched = (np.abs(system.forward(result.sino) - counts) > np.sqrt(counts)).any(axis=0)
    assert unmatched.sum() > 100
    assert result.status[unmatched].all()
    assert support.quietly(mect.estimate, counts, system).status[result.deviance > 25].all()
