"""The first guess of the float32 kernels: cubics in the log transmissions, fitted to likely objects."""

import numpy as np

from ..._checks import Floats
from .normalized import NormalizedSystem

# The guess is fitted this often, each time with less weight on the outliers.
_GUESS_ROUNDS = 4
# Terms of a cubic that are independent by less than this are dropped.
_GUESS_CONDITION = 1e-9
_TINY = 1e-300


def fit_guess(system: NormalizedSystem, objects: Floats, to_basis: Floats, linear: Floats, outlier: float) -> Floats:
    """A cubic from the N `linear` mixes of log₂ transmission to A, most accurate where there are most counts.

    An outlier is off by more than `outlier` times the median error.
    """
    total, _ = system.transmission(objects)
    counts = system.air[:, None] * total
    design = _terms(linear.T @ np.log2(total)).T
    z = np.linalg.solve(to_basis, objects).T
    # What one Newton step leaves, in σ, is √counts times the square of the guess's error.
    weight = importance = counts.sum(axis=0) ** 0.25
    for _ in range(_GUESS_ROUNDS):
        cubic = np.linalg.lstsq(design * weight[:, None], z * weight[:, None], rcond=_GUESS_CONDITION)[0]
        # Give up on the outliers, rather than let them cost every other ray a second step.
        error = np.linalg.norm(design @ cubic - z, axis=1) * importance
        weight = importance / np.hypot(1, error / (outlier * np.median(error) + _TINY))
    return to_basis @ cubic.T


def fit_paths(system: NormalizedSystem, objects: Floats, to_basis: Floats, linear: Floats) -> Floats:
    """For each variable, a cubic in those before it: its value for an object that the prior likes best."""
    paths = np.zeros((system.bases, len(_terms(objects))))
    light = np.outer(system.light, system.sizes @ objects)
    z = np.linalg.solve(to_basis, objects - light)
    for j in range(1, system.bases):
        u = linear.T @ np.log2(system.transmission(light + to_basis[:, :j] @ z[:j])[0])
        design = _terms(u[:j]).T
        paths[j, : design.shape[1]] = np.linalg.lstsq(design, u[j], rcond=_GUESS_CONDITION)[0]
    return paths


def _terms(u: Floats) -> Floats:
    """Those of a cubic in `(N, S)` variables. The terms of the first j variables come first."""
    terms = [np.ones(u.shape[1])]
    for i in range(len(u)):
        terms.append(u[i])
        for j in range(i + 1):
            terms += [u[i] * u[j], *(u[i] * u[j] * u[: j + 1])]
    return np.array(terms)
