"""A calibration: a physical reference, and the corrections that take each pixel's signals to it."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from ..._checks import Floats, as_coefficients
from ...physics import Basis, System
from ...simd.compiling import size
from ...simd.lanes import SINGLES
from ..counts import layout
from ..solvers.cascade import Beam, Results, one_group, wrapped
from ..solvers.tuned_kernel import Singles
from ..status import Status, flag
from . import kernel
from .polynomial import Polynomial, recipe

# A ray is outside the calibrated range if it is this share of the range, and this many σ, beyond it.
_MARGIN, _SIGMAS = 0.05, 5.0


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """A measured forward model, which `calibrate` makes. It stands in for a `System`."""

    basis: Basis
    slabs: Floats
    """`(N, S)`: the slabs that it was fitted to, in g/cm²."""
    error: Floats
    """`(N,)`: the cross-validated RMS error of each material's thickness in cm, for the mean pixel."""
    _reference: System
    """The fitted physical model, which the corrected signals follow."""
    _level: Floats
    """`(M, *pixels)`: the signal that the corrections call a transmission of 1. It is 0 at a dead pixel."""
    _corrections: tuple[Polynomial, ...]
    """From each pixel to the mean pixel, if there are several, and from that to the reference."""

    def __repr__(self) -> str:
        errors = ", ".join(f"{name} {cm:.2g} cm" for name, cm in zip(self.basis.names, self.error, strict=True))
        pixels = " × ".join(map(str, self._level.shape[1:])) or "1"
        return (
            f"<Calibration: {len(self._level)} bins, {pixels} pixels, {self.slabs.shape[1]} slabs, "
            f"cross-validated error {errors}>"
        )

    @property
    def domain(self) -> tuple[Floats, Floats]:
        """The least and the greatest coefficients among the slabs, in g/cm²."""
        return self.slabs.min(axis=1), self.slabs.max(axis=1)

    @cached_property
    def air(self) -> Floats:
        """The mean signals with no object, `(M, *pixels)`."""
        air = self.forward(np.zeros(len(self.basis)))
        return np.where(np.isnan(air), self._level, air)

    def forward(self, sino: ArrayLike) -> Floats:
        """The mean signals `(M, ...)`. Far outside the slabs there may be none, which gives NaN."""
        return self._signals(self._logs(self._aligned(sino))[0])

    def jacobian(self, sino: ArrayLike) -> Floats:
        """The derivatives of the mean signals, `(M, N, ...)`."""
        rays = self._aligned(sino)
        logs = self._logs(rays)
        slopes: Floats = self._reference.jacobian(rays) / self._reference.forward(rays)[:, None]
        slopes = np.moveaxis(slopes, (0, 1), (-2, -1))
        for stage, y in reversed(list(zip(self._corrections, logs, strict=False))):
            slopes = np.linalg.solve(stage.derivative(y), slopes)
        return np.moveaxis(slopes, (-2, -1), (0, 1)) * self._signals(logs[0])[:, None]

    def variance(self, sino: ArrayLike) -> Floats:
        """The variance of each signal, `(M, ...)`: its mean times the gain."""
        return (self.forward(sino).T * self._reference.gain.max(axis=1)).T

    def _rows(self, rows: slice) -> Calibration:
        """The calibration of these detector rows."""
        if self._level.ndim < 3 or self._level.shape[1] == 1:
            return self
        own = dataclasses.replace(self._corrections[0], coefficients=self._corrections[0].coefficients[:, :, rows])
        part = dataclasses.replace(self, _level=self._level[:, rows], _corrections=(own, *self._corrections[1:]))
        vars(part)["air"] = self.air[:, rows]
        return part

    def _aligned(self, sino: ArrayLike) -> Floats:
        rays = as_coefficients(sino, self.basis.names)
        try:
            return np.array(np.broadcast_arrays(*rays, self._level[0])[:-1], dtype=np.float64)
        except ValueError:
            raise ValueError(
                f"expected sino to end in the calibration's pixels {self._level.shape[1:]}, got {rays.shape}"
            ) from None

    def _logs(self, rays: Floats) -> list[Floats]:
        """−ln transmission before each correction, and after the last."""
        logs = [-np.log((self._reference.forward(rays).T / self._reference.air).T)]
        for stage in reversed(self._corrections):
            logs.insert(0, stage.invert(logs[0]))
        return logs

    def _signals(self, y: Floats) -> Floats:
        return np.array([level * np.exp(-row) for level, row in zip(self._level, y, strict=True)])

    @cached_property
    def _applied(self) -> dict[tuple[int, ...], Applied]:
        return {}

    def _prepare(self, pixels: tuple[int, ...]) -> Applied:
        """For the kernels, on a detector of this shape."""
        key = (*pixels, SINGLES)  # The cache may have come from a machine with other registers.
        if key not in self._applied:
            stages = tuple(_stage(stage, pixels) for stage in self._corrections)
            self._applied[key] = Applied(stages, _facets(self.slabs, self._reference))
        return self._applied[key]


@dataclass(frozen=True, eq=False)
class Applied:
    """A calibration at work on runs of rays."""

    stages: tuple[kernel.Stage, ...]
    facets: Singles

    def correct(self, counts: NDArray[Any], beam: Beam, first: int) -> Singles:
        """The counts that the reference would have seen."""
        padded = one_group(counts.astype(np.float32, copy=False))
        rows = 2 * len(counts) + max(len(stage.recipe) for stage in self.stages)
        out, scratch = np.empty(padded.shape, np.float32), np.ones((rows, SINGLES), np.float32)
        bases = size(len(self.stages[0].projection))
        kernel.correct(bases, self.stages, padded, beam.for_kernels[0], first, out, scratch)
        return out[:, : counts.shape[1]]

    def flag_outside(self, counts: Singles, results: Results) -> None:
        padded = one_group(counts)
        outside = np.empty((1, padded.shape[1]), np.uint8)
        kernel.find_outside(size(len(results.sino)), self.facets, one_group(results.sino), padded, outside)
        if outside.max():
            results.status[:] |= flag(outside[0, : counts.shape[1]] > 0, Status.EXTRAPOLATED)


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
