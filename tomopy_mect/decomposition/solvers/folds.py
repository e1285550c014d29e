"""The quick form of the invertibility check: which rays lie at a fold of a square system?

At a fold det J changes sign. Only folds among real objects count, which have no less of any basis than nothing or
polyethylene has. The default estimate is screened at its anchor, in either precision, and `judge` takes the doubtful.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._checks import Bools, Floats
from ..status import Flags, Status, flag
from .normalized import NormalizedSystem
from .safeguarded import RayBatch

# A ray is at a fold if an object this many times as thick would be beyond it.
BEYOND = 1.25
# That is certain where det J is below zero by this share of its value in air.
CERTAIN = 0.01
# It is in doubt where det J is under this share of light matter's, or the counts are so many σ² from the anchor.
# If the model then turns back before it reaches them, that is no chance.
NEAR, ASTRAY = 0.1, 16.0
# The anchor's deviance holds the noise of every bin, so only this share of it counts as such a distance.
DEVIANCE_SHARE = 0.5
# However near the counts are, a step that the model's bend costs this deviance ends nowhere near them.
WILD = 1000.0
# Beyond this deviance, a ray of a square system is stranded at a fold, even if no real object has one.
STRANDED = 100.0
# A twin is suspected where a part is below so many times polyethylene's, by this share of the attenuation, and so much.
UNREAL = 1.5, 0.1, 0.1
# So it is where light matter is at a fold, and a harder part is over light matter's by this share of the attenuation.
HEAVIER = 0.1
# The mark of a ray that is in doubt. The cascade has it judged.
DOUBTFUL = 1 << 15
# The objects among which a fold is looked for: their number, how nearly pure they are (Dirichlet's parameter), and
# the root of their greatest attenuation in the hardest bin. Behind more, no source gives a count.
_OBJECTS = 3000
_PURITY = 0.4
_ROOT_DEPTH = 4
# So many thicknesses of polyethylene are tried as well.
_PLASTICS = 200
# Of those objects, the thinnest at a fold bounds all rays at one: by this share of its attenuation, less so much.
_THINNER = 0.7, 0.05
# A determinant within this share of the product of its rows' sizes has no certain sign.
_ROUNDING = 1e-12


class Folding(NamedTuple):
    """What a system's folds mean for its rays."""

    possible: bool  # whether det J changes sign among objects that let any signal through
    negative_twins: bool  # whether an object beyond a fold can read less of some basis than real matter has
    thinnest: float  # the −ln transmission below which no ray is at a fold

    @classmethod
    def of(cls, system: NormalizedSystem) -> Folding:
        """More bins than bases rarely fold."""
        if system.bins != system.bases or not (folded := _folded_objects(system)).size:
            return cls(False, False, np.inf)
        passed, _ = system.transmission(np.hstack([folded, folded / BEYOND]))
        depth = -np.log(system.air @ passed / system.air.sum())
        # Each is read by one step on −log from light matter.
        light = np.outer(system.light, depth)
        usual, slopes = system.transmission(light)
        read = light + np.einsum("rim,mr->ir", np.linalg.pinv(slopes), np.log(usual / passed))
        # A filter that is not in the basis may bring a fold nearer than any object does.
        thinnest = -np.inf if system.thickest_filter else _THINNER[0] * depth.min() - _THINNER[1]
        return cls(True, bool((read < UNREAL[0] * _floor(system, depth)).any()), float(thinnest))


def any_objects(system: NormalizedSystem) -> Floats:
    """`(N, S)`: mixes of the bases, of any thickness that lets a signal through."""
    rng = np.random.default_rng(0)
    shares = rng.dirichlet(np.full(system.bases, _PURITY), _OBJECTS).T
    return shares * rng.uniform(0, _ROOT_DEPTH, _OBJECTS) ** 2 / system.hardest[:, None]


def _folded_objects(system: NormalizedSystem) -> Floats:
    """Plastic is no mix of heavy bases, and may fold where none does."""
    plastic = np.outer(system.lean, np.linspace(0, _ROOT_DEPTH, _PLASTICS) ** 2)
    objects = np.hstack([any_objects(system), plastic])
    return objects[:, orientation(system, system.transmission(objects)[1].transpose(1, 2, 0)) < 0]


def unmatched(deviance: Floats, gain: Floats, bend: Floats) -> Bools:
    """Whether the counts are far, and the model turns back before the plain step reaches them (Kantorovich).

    Right at a fold only its bound cuts the step short, at many times the ray's own attenuation. The anchor's deviance
    then shows how far the counts are, and the bend how wild the step is.
    """
    return ((np.maximum(gain, DEVIANCE_SHARE * deviance) > ASTRAY) | (bend > WILD)) & (2 * bend > gain)


def screen(batch: RayBatch, folding: Folding, anchor: Floats, gain: Floats) -> Flags:
    """`FOLD`, `DOUBTFUL` or nothing."""
    floor = _floor(batch.system, batch.depth)
    own = beyond(batch, np.maximum(anchor, floor))
    light = np.outer(batch.system.light, batch.depth)
    usual = beyond(batch, light)
    more = np.delete((anchor - light) * batch.system.sizes[:, None], batch.system.softest_basis, axis=0)
    heavier = (more > HEAVIER * np.abs(batch.depth)).any(axis=0)
    least = ((anchor - UNREAL[0] * floor) * batch.system.sizes[:, None]).min(axis=0)
    doubtful = (own < NEAR * np.abs(usual)) | (gain > ASTRAY) | ((usual < 0) & heavier)
    doubtful |= folding.negative_twins & (least < -UNREAL[1] * np.abs(batch.depth) - UNREAL[2])
    return flag(own < -CERTAIN, Status.FOLD) | flag(doubtful & (own >= -CERTAIN), Status(DOUBTFUL))


def _floor(system: NormalizedSystem, depth: Floats) -> Floats:
    return np.outer(system.floor, np.abs(depth))


def beyond(batch: RayBatch, sino: Floats) -> Floats:
    """The `orientation` behind a thicker object."""
    return orientation(batch.system, batch.linearize(BEYOND * sino)[1])


def orientation(system: NormalizedSystem, slopes: Floats) -> Floats:
    """det of slopes `(N, N, S)` over that in air, and zero where rounding could decide its sign."""
    # LAPACK would take the rays one by one. J is the identity in air, and float64 can bear a small pivot behind matter.
    rows = np.linalg.inv(system.slopes).T @ slopes
    determinant = np.ones(slopes.shape[-1])
    with np.errstate(all="ignore"):
        for i, row in enumerate(rows):
            determinant *= row[i]
            rows[i + 1 :, i + 1 :] -= rows[i + 1 :, i, None] / row[i] * row[i + 1 :]
    sizes = (1 / system.typical @ np.abs(slopes)).prod(axis=0) / abs(np.linalg.det(system.slopes / system.typical))
    return np.where(np.abs(determinant) > _ROUNDING * sizes, determinant, 0.0)
