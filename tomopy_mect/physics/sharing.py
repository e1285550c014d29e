"""The solvers take channels as independent. This finds the counts that then stand for channels that share photons."""

import numpy as np

from .._checks import Floats
from .basis import thickness_for
from .bins import counts_per_signal
from .materials import light_matter

# The −ln transmission of an ordinary object.
_ORDINARY_DEPTH = 4.5
# The counts also set the solvers' tolerance, so their variance stays within this factor of the true one.
_LEEWAY = 4
# Channels that are nearly copies of each other would otherwise count as infinitely precise.
_LEAST_SHARE = 1e-6
# Keeps a quotient finite where a channel or a function sees nothing.
_FLOOR = 1e-150


def worth_of_shared(energies: Floats, weights: Floats, gain: Floats, values: Floats) -> float:
    """How many times as many counts independent channels would need, for as little bias behind an ordinary object."""
    scale = counts_per_signal(weights, gain)[:, None]
    water, _ = light_matter(energies)
    passed = scale * weights * np.exp(-thickness_for(weights.sum(axis=0), water, _ORDINARY_DEPTH) * water)
    shapes = values / (np.abs(values) @ passed.sum(axis=0) / passed.sum() + _FLOOR)[:, None]
    true_bias, true_variance = _errors(passed, shapes, passed @ (scale * gain).T)
    bias, variance = _errors(passed, shapes, np.diag(passed.sum(axis=1)))
    by_variance = true_variance / (variance + _FLOOR)
    share = np.clip(true_bias @ bias / (bias @ bias + _FLOOR), by_variance / _LEEWAY, by_variance * _LEEWAY)
    return 1 / max(float(share), _LEAST_SHARE)


def _errors(passed: Floats, values: Floats, covariance: Floats) -> tuple[Floats, float]:
    """The second-order bias and the summed variance of Poisson ML, if the counts really have this `covariance`."""
    means = passed.sum(axis=1, keepdims=True) + _FLOOR
    slopes = passed @ values.T / means
    second = np.einsum("mk,ik,jk->mij", passed / means, values, values)
    inverse = np.linalg.pinv(slopes.T @ (means * slopes))
    effects = inverse @ slopes.T
    spread = effects @ covariance @ effects.T
    bent = slopes.T @ (means[:, 0] * np.einsum("mij,ij->m", second, spread)) / 2
    # With spare channels, the residuals are correlated with the slopes that weigh them.
    linked = effects @ covariance @ (means * slopes @ effects - np.eye(len(means))).T
    tilted = np.einsum("mij,jm->i", second - slopes[:, :, None] * slopes[:, None], linked)
    return inverse @ (bent + tilted), float(np.trace(spread))
