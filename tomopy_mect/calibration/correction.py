"""The correction that takes each pixel's signals to a calibration's reference."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from .._caching import remembered
from .._checks import Bools, Floats, Singles
from ..decomposition.counts import layout
from ..physics import System
from ..simd.compiling import size
from ..simd.groups import one_group, wrapped
from ..simd.lanes import SINGLES
from . import kernel
from .polynomial import Polynomial, recipe

# A ray is outside the calibrated range if it is this share of the range, and this many σ, beyond it.
_MARGIN, _SIGMAS = 0.05, 5.0


@dataclass(frozen=True, eq=False)
class SlabCorrection:
    """A `Correction` by polynomials that were fitted to slabs."""

    reference: System
    level: Floats
    stages: tuple[Polynomial, ...]
    """From each pixel to the mean pixel, if there are several, and from that to the reference."""
    slabs: Floats
    """`(N, S)`, in g/cm²."""

    @property
    def domain(self) -> tuple[Floats, Floats]:
        return self.slabs.min(axis=1), self.slabs.max(axis=1)

    def rows(self, rows: slice) -> SlabCorrection:
        per_pixel, *common = self.stages
        own = dataclasses.replace(per_pixel, coefficients=per_pixel.coefficients[:, :, rows])
        return dataclasses.replace(self, level=self.level[:, rows], stages=(own, *common))

    @remembered
    def corrector(self, pixels: tuple[int, ...]) -> SlabCorrector:
        return SlabCorrector(tuple(_stage(stage, pixels) for stage in self.stages), _facets(self.slabs, self.reference))


@dataclass(frozen=True, eq=False)
class SlabCorrector:
    """The `Corrector` of a `SlabCorrection`: its tables for the kernels."""

    stages: tuple[kernel.Stage, ...]
    facets: Singles

    def correct(self, counts: NDArray[Any], air: Singles, first: int, pixel: int) -> Singles:
        padded = one_group(counts.astype(np.float32, copy=False))
        out = np.empty(padded.shape, np.float32)
        scratch = np.ones((2 * len(counts) + max(len(stage.recipe) for stage in self.stages), SINGLES), np.float32)
        kernel.correct(size(len(self.stages[0].projection)), self.stages, padded, air, first, pixel, out, scratch)
        return out[:, : counts.shape[1]]

    def outside(self, counts: NDArray[Any], sino: Singles) -> Bools:
        padded = one_group(counts)
        outside = np.empty((1, padded.shape[1]), np.uint8)
        kernel.find_outside(size(len(sino)), self.facets, one_group(sino), padded, outside)
        return outside[0, : counts.shape[1]].view(bool)


def _stage(stage: Polynomial, pixels: tuple[int, ...]) -> kernel.Stage:
    """The same correction in log₂ transmission."""
    projection = np.column_stack([stage.projection[:, 0], -np.log(2) * stage.projection[:, 1:]])
    coefficients = stage.coefficients.reshape(-1, *stage.coefficients.shape[2:]) / -np.log(2)
    return kernel.Stage(
        np.ascontiguousarray(projection, dtype=np.float32),
        recipe(len(projection), stage.degree),
        wrapped(layout.per_pixel(coefficients, pixels)),
    )


def _facets(slabs: Floats, reference: System) -> Singles:
    """The slabs' convex hull, as `find_outside` takes it."""
    if len(slabs) == 1:
        normals = np.array([[1.0], [-1.0]])
    else:
        extent = np.ptp(slabs, axis=1)
        equations = scipy.spatial.ConvexHull(slabs.T / extent).equations
        normals = np.unique(equations[:, :-1].round(6), axis=0) / extent
    reach = normals @ slabs
    whitened = (reference.jacobian(slabs) / np.sqrt(reference.variance(slabs))[:, None]).transpose(2, 0, 1)
    counts = (reference.forward(slabs) ** 2 / reference.variance(slabs)).sum(axis=0)
    noise = np.linalg.norm(normals @ np.linalg.pinv(whitened), axis=2) * np.sqrt(counts)[:, None]
    bounds = reach.max(axis=1) + _MARGIN * np.ptp(reach, axis=1)
    return np.column_stack([normals, bounds, _SIGMAS * np.median(noise, axis=0)]).astype(np.float32, order="C")
