"""The quick form of the invertibility check: which rays lie at a fold of a square system?

At a fold det J changes sign. Only folds among real objects, whose coefficients are not negative, count.
"""

import numpy as np
from numpy.typing import NDArray

from ..._checks import Floats
from ...simd.groups import whole_groups
from .normalized import NormalizedSystem
from .safeguarded import RayBatch

# A ray is at a fold if an object this many times as thick would be beyond it.
BEYOND = 1.25
# The objects among which a fold is looked for: their number, how nearly pure they are (Dirichlet's parameter), and
# the root of their greatest attenuation in the hardest bin. Behind more, no source gives a count.
_OBJECTS = 3000
_PURITY = 0.4
_ROOT_DEPTH = 4
# A determinant within this share of the product of its rows' sizes has no certain sign.
_ROUNDING = 1e-12


def can_fold(system: NormalizedSystem) -> bool:
    """Whether det J changes sign among objects that let any signal through. More bins than bases rarely fold."""
    if system.bins != system.bases:
        return False
    rng = np.random.default_rng(0)
    shares = rng.dirichlet(np.full(system.bases, _PURITY), _OBJECTS).T
    objects = shares * rng.uniform(0, _ROOT_DEPTH, _OBJECTS) ** 2 / system.hardest[:, None]
    return bool((_orientation(system, system.transmission(objects)[1]) < 0).any())


def at_fold(batch: RayBatch, sino: Floats) -> NDArray[np.bool_]:
    """Whether the real object that best explains each ray is near a fold or beyond one."""
    real = sino.copy()
    # The twin of an object beyond a fold can lie far off, with negative coefficients and an innocent det J.
    index = whole_groups(np.flatnonzero((sino < 0).any(axis=0)))
    if index.size:
        rays = batch.take(index)
        real[:, index] = rays.minimize(batch.system.grid, rays.regularized(0.0).sino, 0.0).sino
    slopes = batch.linearize(BEYOND * real)[2]
    return _orientation(batch.system, slopes.transpose(2, 0, 1)) < 0


def _orientation(system: NormalizedSystem, slopes: Floats) -> Floats:
    """det of slopes `(S, N, N)` over that in air, and zero where rounding could decide its sign."""
    scaled = slopes / system.typical
    determinant = np.linalg.det(scaled)
    certain = np.abs(determinant) > _ROUNDING * np.abs(scaled).sum(axis=2).prod(axis=1)
    return np.where(certain, determinant, 0.0) / np.linalg.det(system.slopes / system.typical)
