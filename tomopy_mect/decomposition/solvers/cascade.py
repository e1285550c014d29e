"""Solve a run of rays: each solver takes those that the one before it does not vouch for.

First comes the tuned solver with few nodes, for light objects, then the same with more nodes, and last
the safeguarded one.
"""

from __future__ import annotations

import functools
import threading
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import Floats
from ...physics import System
from ...simd.compiling import size
from ...simd.lanes import SINGLES
from ..status import Flags, Status, flag
from . import folds, safeguarded, tuned_kernel
from .normalized import NormalizedSystem
from .safeguarded import Index
from .tuned_kernel import Singles
from .tuning import make_tuning

# The safeguarded solver takes this many counts at a time, which bounds its memory.
_BATCH_VALUES = 1 << 16
_ABSURD_TRANSMISSION = 1e3


class Results(NamedTuple):
    """For R rays: `(N, R)` coefficients, and the rest `(R,)`."""

    sino: Singles
    status: Flags
    deviance: Singles
    iterations: NDArray[np.uint8]


def blank_results(rays: int, *, deviance: bool = True) -> tuple[Flags, Singles, NDArray[np.uint8]]:
    """The status, deviance and iterations of `Results`. A square system's deviance is never written."""
    return np.zeros(rays, np.uint16), (np.zeros if deviance else np.empty)(rays, np.float32), np.zeros(rays, np.uint8)


def wrapped(field: NDArray[Any]) -> Singles:
    """`(rows, P)` in float32 with its start repeated, so that a group of rays can begin at any pixel."""
    whole = np.empty((len(field), field.shape[1] + SINGLES), np.float32)
    whole[:, :-SINGLES], whole[:, -SINGLES:] = field, field[:, np.arange(SINGLES) % field.shape[1]]
    return whole


def _columns(values: NDArray[Any], index: Index) -> NDArray[Any]:
    """`values[:, index]` in C order. NumPy's `take` would first copy a strided array whole."""
    return np.array([row[index] for row in values])


def one_group(values: NDArray[Any]) -> NDArray[Any]:
    """`(rows, R)` with contiguous rows, and padded if there are fewer rays than the kernels take at once."""
    if values.shape[1] < SINGLES:
        return values.take(np.arange(SINGLES), axis=1, mode="clip")
    return values if values.strides[1] == values.itemsize else np.ascontiguousarray(values)


@dataclass(frozen=True, eq=False)
class Beam:
    """What falls on each of P pixels, in counts. A dead bin has no air."""

    air: Floats  # (M, P), before the per-pixel filter
    lit_air: Floats  # (M, P), behind it
    filter_cm: Floats | None  # (1, P)

    @functools.cached_property
    def for_kernels(self) -> tuple[Singles, Singles | None]:
        return wrapped(self.air), None if self.filter_cm is None else wrapped(self.filter_cm)


@dataclass(frozen=True)
class Method:
    """Which estimate to find, and how. `estimate` describes the options."""

    solver: str = "tuned"
    nonnegative: bool = False
    bias_correction: bool = False

    def __post_init__(self) -> None:
        if self.solver not in ("tuned", "safeguarded"):
            raise ValueError(f"expected solver 'tuned' or 'safeguarded', got {self.solver!r}")
        if self.nonnegative and self.bias_correction:
            raise ValueError("a non-negative estimate is biased by design: leave out bias_correction or nonnegative")


class Solver:
    """All that is prepared once for a system."""

    _lock = threading.Lock()

    def __init__(self, system: System) -> None:
        self.problem = problem = NormalizedSystem.of(system)
        self.can_fold = folds.can_fold(problem)
        self.light = self._plan(heavy=False)

    def _plan(self, *, heavy: bool) -> tuned_kernel.Tuning | None:
        excluded = functools.partial(folds.near_fold, self.problem) if self.can_fold else None
        return make_tuning(self.problem, heavy, excluded)

    @functools.cached_property
    def heavy(self) -> tuned_kernel.Tuning | None:
        return self._plan(heavy=True)

    def __getstate__(self) -> dict[str, Any]:
        """Another machine gets both plans, since its own linear algebra might round them differently."""
        return vars(self) | {"heavy": self.heavy}

    @classmethod
    def of(cls, system: System) -> Solver:
        whole = system._whole or system
        with cls._lock:
            if "solver" not in whole._prepared:
                whole._prepared["solver"] = cls(whole)
            return whole._prepared["solver"]

    def solve(self, counts: NDArray[Any], beam: Beam, first: int, method: Method, results: Results) -> None:
        """Fill `results` for `counts` `(M, R)`, whose first ray falls on pixel `first`.

        `results.status` comes with the flags of bins that the readout has set to NaN.
        """
        if self.light is not None and method.solver == "tuned" and not method.bias_correction:
            self._solve_tuned(self.light, counts, *beam.for_kernels, first, results)
            remaining = np.flatnonzero(results.iterations == 0)
            if remaining.size and self.heavy is not None:
                self._solve_heavy(self.heavy, counts, beam, first, results, remaining)
                remaining = remaining[results.iterations[remaining] == 0]
            if len(counts) > len(results.sino) and results.iterations.max() >= tuned_kernel.HAS_ZERO:
                results.status[:] |= flag(results.iterations >= tuned_kernel.HAS_ZERO, Status.ZERO_COUNT)
                results.iterations[:] %= tuned_kernel.HAS_ZERO
            if method.nonnegative:
                remaining = np.union1d(remaining, np.flatnonzero((results.sino < 0).any(axis=0)))
        else:
            remaining = np.arange(counts.shape[1])
        step = max(64, _BATCH_VALUES // len(counts))
        for start in range(0, len(remaining), step):
            index = safeguarded.whole_groups(remaining[start : start + step])
            self._solve_carefully(counts, beam, first, method, results, index)

    def _solve_tuned(
        self,
        plan: tuned_kernel.Tuning,
        counts: NDArray[Any],
        air: Singles,
        filtration: Singles | None,
        first: int,
        results: Results,
    ) -> None:
        problem, rays = self.problem, counts.shape[1]
        outputs: list[NDArray[Any]] = [results.sino, results.iterations[None], results.deviance[None]]
        sino, steps, deviance = padded = [one_group(output) for output in outputs]
        group = tuned_kernel.Rays(one_group(counts.astype(np.float32, copy=False)), air, first, sino, steps)
        if problem.bins == problem.bases:
            tuned_kernel.solve_square(size(problem.bases), plan, group, filtration)
        else:
            means = np.zeros((problem.bins, SINGLES), np.float32)
            tuned_kernel.solve_poisson(size(problem.bases), plan, group, filtration, deviance, means)
        if rays < SINGLES:
            for output, result in zip(outputs, padded, strict=True):
                output[:] = result[:, :rays]

    def _solve_heavy(
        self, plan: tuned_kernel.Tuning, counts: NDArray[Any], beam: Beam, first: int, results: Results, index: Index
    ) -> None:
        pixel = (first + index) % beam.air.shape[1]
        air, filtration = (None if field is None else wrapped(field.take(pixel, axis=1)) for field in beam.for_kernels)
        assert air is not None
        own = Results(np.empty((len(results.sino), len(index)), np.float32), *blank_results(len(index)))
        self._solve_tuned(plan, _columns(counts, index), air, filtration, 0, own)
        for row, values in zip((*results.sino, *results[2:]), (*own.sino, *own[2:]), strict=True):
            row[index] = values

    def _solve_carefully(
        self, all_counts: NDArray[Any], beam: Beam, first: int, method: Method, results: Results, index: Index
    ) -> None:
        pixel = (first + index) % beam.air.shape[1]
        counts = _columns(all_counts, index).astype(np.float64)
        air, lit_air = beam.air.take(pixel, axis=1), beam.lit_air.take(pixel, axis=1)
        dead, finite = air == 0, np.isfinite(counts)
        absurd = finite & ~dead & (counts > _ABSURD_TRANSMISSION * air)
        used = finite & ~dead & ~absurd
        status = results.status[index]
        status |= (
            flag((~finite & ~dead).any(axis=0) & (status == 0), Status.NOT_FINITE)
            | flag(dead.any(axis=0), Status.DEAD_PIXEL)
            | flag(absurd.any(axis=0), Status.SATURATED)
            | flag((used & (counts == 0)).any(axis=0), Status.ZERO_COUNT)
            | flag((used & (counts < 0)).any(axis=0), Status.NEGATIVE_COUNT)
        )
        filter_cm = np.zeros(len(index)) if beam.filter_cm is None else beam.filter_cm[0, pixel]
        counts = np.where(used & (counts > 0), counts, 0.0)
        batch, factor = safeguarded.make_batch(self.problem, counts, air * used, lit_air * used, filter_cm)
        outcome = safeguarded.solve(batch, nonnegative=method.nonnegative, bias_correction=method.bias_correction)
        if self.can_fold:
            # An optimum that leaves a square system's counts unexplained lies on the fold itself.
            unmatched = (outcome.status == 0) & (outcome.deviance > 1e-3) & (not method.nonnegative)
            status |= flag(folds.at_fold(batch, outcome.sino) | unmatched, Status.FOLD)
        for row, values in zip(results.sino, outcome.sino, strict=True):
            row[index] = values
        results.status[index] = status | outcome.status
        results.deviance[index] = np.minimum(outcome.deviance / factor, np.finfo(np.float32).max)
        results.iterations[index] = np.minimum(outcome.iterations, 255)
