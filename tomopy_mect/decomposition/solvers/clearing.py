"""For two bins that fold: a convex region around light matter in which no anchor is in doubt.

A silicon counter folds only behind much heavy matter, and most of its rays need never be asked about that.
"""

import numpy as np
import scipy

from ..._checks import Bools, Floats
from ..status import Status
from . import folds
from .normalized import NormalizedSystem
from .safeguarded import noiseless

# Anchors are tried on a grid: light matter of these attenuations, and so much more of the harder basis, the finest
# where the prior is narrowest.
_DEPTHS, _EXCESSES = np.linspace(-2, 14, 64), 0.05 * np.sinh(np.linspace(-5.5, 5.5, 65))
# With these counts in air, an object's attenuation is that of its mean counts throughout the grid.
_FLUX = 1e10
# An excess takes an anchor as far from light matter as so many times as much depth does.
_STRETCH = 10.0
# Light matter must be clear up to this attenuation, or too few rays would be served.
_LEAST_DEPTH = 3.0
# Each face is as far as it can be from the light matter of up to this share of the greatest clear attenuation.
_CORE = 0.7
# An anchor that is so little inside a face lies on it.
_ON_FACE = 1e-9


def faces_of(system: NormalizedSystem, folding: folds.Folding) -> list[Floats] | None:
    """Each is a normal and its bound. There are none if air is in doubt, or a filter may bring a fold nearer."""
    if system.thickest_filter:
        return None
    axes = np.c_[system.light, np.eye(2)[1 - system.softest_basis] / (_STRETCH * system.firmness)]
    places = np.array(np.meshgrid(_DEPTHS, _STRETCH * _EXCESSES, indexing="ij"))
    doubtful = _are_doubtful(system, folding, axes @ places.reshape(2, -1)).reshape(places[0].shape)
    # The grid's rim is in doubt too, and so is all that lies between a doubtful anchor and the next.
    doubtful = scipy.ndimage.maximum_filter(doubtful, 3, mode="constant", cval=True)
    thickest = _DEPTHS[doubtful[:, len(_EXCESSES) // 2] & (_DEPTHS >= 0)].min()
    if thickest < _LEAST_DEPTH:
        return None
    faces, left = [(np.array([1.0, 0.0]), thickest)], places[:, doubtful]
    while (left := left[:, faces[-1][0] @ left < faces[-1][1] - _ON_FACE]).size:
        offsets = left - [[1], [0]] * left.clip(0, _CORE * thickest)
        nearest = np.argmin(np.linalg.norm(offsets, axis=0))
        faces.append((offsets[:, nearest], offsets[:, nearest] @ left[:, nearest]))
    return [np.r_[np.linalg.solve(axes.T, normal), bound] for normal, bound in faces]


def _are_doubtful(system: NormalizedSystem, folding: folds.Folding, anchors: Floats) -> Bools:
    """As `folds.screen` has it, and wherever an anchor or its light matter is itself across a fold."""
    nothing = np.zeros(anchors.shape[1])
    with np.errstate(all="ignore"):
        batch = noiseless(system, anchors, _FLUX, nothing)
        own = folds.orientation(system, batch.linearize(anchors)[1])
        usual = folds.beyond(batch, np.outer(system.light, batch.depth))
        marks = folds.screen(batch, folding, anchors, nothing)
    # No judge sees a thin ray.
    marked = np.where(batch.depth < folding.thinnest, marks == Status.FOLD, marks != 0)
    return marked | ~(own > 0) | ~(usual > 0)
