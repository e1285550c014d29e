"""Least squares over some rays and the flat, under the priors."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._checks import Floats, Indices
from ...physics import attenuation
from . import Unknowns
from .matter import Rod, Slabs
from .profile import Profile
from .spectra import Adjustable

# The priors' σ: of the logarithm of the matter's density, if that is fitted, and of the beam's drift since the flat.
DENSITY, DRIFT = 0.3, 0.02
# Of scatter, as a share of the primary beam behind the thickest ray: in all bins, and in each on its own.
_SCATTER, _EACH_SCATTER = 0.05, 0.015
_STEP, _MOST_STEPS, _STIFFEST = 1e-4, 20, 1e12
# A fit ends when a step gains less χ² than this.
_SETTLED = 0.1

# From several weights, each with its unknowns, to their transmissions `(M, R)`.
Transmissions: TypeAlias = Callable[[list[Floats], list[Unknowns]], Iterator[Floats]]


class Solution(NamedTuple):
    z: Unknowns
    names: list[str]
    covariance: Floats
    chi2: float

    def significance(self, names: list[str]) -> float:
        """The χ² by which these unknowns differ from 0."""
        index = [self.names.index(name) for name in names]
        values = np.array([self.z[name] for name in names])
        return float(values @ np.linalg.solve(self.covariance[np.ix_(index, index)], values))


@dataclass(frozen=True, eq=False)
class Problem:
    spectra: Adjustable
    profile: Profile
    matter: Rod | Slabs
    rays: Indices  # into the views and columns, flattened

    def paths(self, z: Unknowns) -> Floats:
        """`(1 + L, R)`: cm of the profile's filter, and of each material."""
        filter_cm = self.profile.at_columns(z)
        return np.vstack(
            [filter_cm[self.rays % len(filter_cm)], self.matter.paths(z, self.rays) * np.exp(DENSITY * z["density"])]
        )

    def drift(self, z: Unknowns) -> Floats:
        """`(M, 1)`: the beam over that of the flat. A rod has air beside it, which tells."""
        exposures = self.profile.together
        return np.exp([[DRIFT * z[f"drift {i}"] if isinstance(self.matter, Rod) else 0.0] for i in exposures])

    def scatter(self, z: Unknowns) -> Floats:
        """`(M,)`: a rod's even haze, over each bin's primary beam behind the thickest ray."""
        bins = range(len(self.profile.together))
        if isinstance(self.matter, Slabs):
            return np.zeros(len(bins))
        return np.array([_SCATTER * z["scatter"] + _EACH_SCATTER * z[f"scatter {m}"] for m in bins])

    def around(self, z: Unknowns) -> Transmissions:
        """Exact for other weights, or else to first order in the paths."""
        energies = self.spectra.energies
        mu = np.array([self.profile.mu, *(attenuation(name, energies) for name in self.matter.materials)])
        paths, weights = self.paths(z), self.spectra.weights(z)
        cm, column = np.unique(paths[0], return_inverse=True)
        passed, lit = _passed(mu, paths), _passed(mu[:1], cm[None])
        total, *moments = _sums([weights, *(weights * row for row in mu)], passed)
        slopes = np.array(moments) / total
        slopes[0] -= (weights * mu[0] @ lit / (weights @ lit))[:, column]
        here = total / (weights @ lit)[:, column]
        thickest = np.argmin(here.mean(axis=0))

        def transmissions(others: list[Floats], nears: list[Unknowns]) -> Iterator[Floats]:
            changed = [i for i, other in enumerate(others) if not np.array_equal(other, weights)]
            totals = dict(zip(changed, _sums([others[i] for i in changed], passed), strict=True)) if changed else {}
            for i, near in enumerate(nears):
                if i in totals:
                    primary = totals[i] / (others[i] @ lit)[:, column]
                else:
                    primary = here * np.exp(-np.einsum("lmr,lr->mr", slopes, self.paths(near) - paths))
                yield (primary + (self.scatter(near) * primary[:, thickest])[:, None]) * self.drift(near)

        return transmissions

    def transmission(self, z: Unknowns) -> Floats:
        return next(self.around(z)([self.spectra.weights(z)], [z]))

    def solve(self, start: Unknowns, names: list[str], measured: Floats, sigma: Floats) -> Solution:
        """Fit `names` to the `measured` transmission. The other unknowns are 0."""

        def unknowns(x: Floats) -> Unknowns:
            return defaultdict(float, zip(names, map(float, x), strict=True))

        def residuals(points: list[Floats], transmissions: Transmissions) -> Iterator[Floats]:
            zs = [unknowns(x) for x in points]
            weights = [self.spectra.weights(z) for z in zs]
            for x, z, own, found in zip(points, zs, weights, transmissions(weights, zs), strict=True):
                yield np.concatenate([((found - measured) / sigma).ravel(), self.profile.residuals(own, z), x])

        # Levenberg and Marquardt on the normal equations, which the priors keep definite. SciPy's own would spend
        # most of its time on the SVD of a Jacobian this tall.
        x, damping = np.array([start[name] for name in names]), 1.0
        unit = np.eye(len(x))
        transmissions = self.around(unknowns(x))
        (here,) = residuals([x], transmissions)
        for _ in range(_MOST_STEPS):
            slopes = np.array([(row - here) / _STEP for row in residuals(list(x + _STEP * unit), transmissions)])
            information, score, before = slopes @ slopes.T, slopes @ here, here @ here
            while damping < _STIFFEST:
                trial = x - np.linalg.solve(information + damping * unit, score)
                with np.errstate(all="ignore"):
                    there = self.around(unknowns(trial))
                    (found,) = residuals([trial], there)
                if found @ found < before:
                    x, transmissions, here, damping = trial, there, found, damping / 10
                    break
                damping = max(5 * damping, 1.0)
            if before - here @ here < _SETTLED:
                break
        return Solution(unknowns(x), names, np.linalg.inv(information), float(here @ here))


def _passed(mu: Floats, paths: Floats) -> Floats:
    """`(K, R)`, and finite for any paths."""
    power = -mu.T @ paths
    return np.exp(np.clip(power, -300, 30, out=power), out=power)


def _sums(weights: list[Floats], passed: Floats) -> list[Floats]:
    """Each of `weights` times `passed`, in one product: the time goes into reading `passed`."""
    return np.split(np.vstack(weights) @ passed, len(weights))
