"""One decomposition: its blocks of rays solved, and spread over threads."""

from __future__ import annotations

import functools
import inspect
import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._checks import as_ncore
from ..physics import System
from .calibration import Calibration
from .counts import layout
from .counts.projections import Inputs
from .solvers.cascade import Method, Results, Solver, blank_results
from .solvers.tuned_kernel import Singles
from .status import LEFT_OUT, Flags, Status, Tally, flag


@dataclass(frozen=True, eq=False)
class Estimate:
    """The result of `estimate`. All but `sino` have one value for each ray."""

    sino: NDArray[np.float32]
    """The coefficients, `(N, ...)`."""
    status: NDArray[np.uint16]
    """`Status` flags; 0 is sound."""
    deviance: NDArray[np.float32]
    """The Poisson deviance: χ² with M − N degrees of freedom where the model fits."""
    iterations: NDArray[np.uint8]
    """The steps of the solver that gave the value."""

    def __repr__(self) -> str:
        return f"<Estimate: sino {self.sino.shape}, {np.count_nonzero(self.status)} rays flagged>"


def prepare(system: System | Calibration) -> Solver:
    """The system's solver, made once. It travels with the system to other machines."""
    if not isinstance(system, System | Calibration):
        raise ValueError(f"expected a System or a Calibration, got {type(system).__name__}")
    return Solver.of(system._reference if isinstance(system, Calibration) else system)


class Job:
    """Takes the arguments of `estimate`, and neither warns about rays nor judges the data unless asked."""

    def __init__(
        self,
        proj: ArrayLike,
        system: System | Calibration,
        flat: ArrayLike | None = None,
        dark: ArrayLike | None = None,
        *,
        fill: bool = False,
        nonnegative: bool = False,
        bias_correction: bool = False,
        solver: str = "tuned",
        **readout: Any,
    ) -> None:
        if unknown := sorted(set(readout) - OPTIONS):
            raise TypeError(f"unknown option {unknown[0]!r}: expected one of {', '.join(sorted(OPTIONS))}")
        self.method, self.solver, self.fill = Method(solver, nonnegative, bias_correction), prepare(system), fill
        self.inputs = Inputs(proj, system, flat, dark, **readout)
        self.beam, self.freedom = self.inputs.beam(self.solver.problem), degrees_of_freedom(system)
        self.calibration = system._prepare(self.inputs.pixels) if isinstance(system, Calibration) else None

    def check_scale(self) -> None:
        self.inputs.check_scale(self.solver.problem)

    def run(self, ncore: int | None, out: Singles | None = None, *, details: bool) -> tuple[Estimate, Tally]:
        """Solve every ray. Without `details`, only the result's `sino` is filled."""
        ncore, bases, shape = as_ncore(ncore), self.solver.problem.bases, self.inputs.shape
        sino, rays, details = self._output(out, (bases, *shape)), math.prod(shape), details or self.fill
        whole = Results(sino.reshape(bases, rays), *blank_results(rays if details else 0))
        solve = functools.partial(self._solve, whole)
        blocks = list(layout.blocks(self.inputs.data, ncore)) if rays else []
        if ncore == 1 or len(blocks) < 2:
            tally = sum(map(solve, blocks), Tally())
        else:
            with ThreadPoolExecutor(ncore) as pool:
                tally = sum(pool.map(solve, blocks), Tally())
        if self.fill and shape and rays:
            _fill_rows(whole.sino.reshape(bases, -1, shape[-1]), whole.status.reshape(-1, shape[-1]))
            tally = Tally.of(whole.status, whole.deviance, self.freedom)
        shape = shape if details else (0,)
        parts = whole.status.reshape(shape), whole.deviance.reshape(shape), whole.iterations.reshape(shape)
        return Estimate(sino, *parts), tally

    def _solve(self, whole: Results, block: tuple[slice, slice]) -> Tally:
        counts, flags = self.inputs.signals(*block)
        first, scale = (
            block[0].start * self.inputs.data.shape[2] + block[1].start,
            self.solver.problem.counts_per_signal,
        )
        span = slice(first, first + counts.shape[1])
        if whole.status.size:
            results = Results(whole.sino[:, span], whole.status[span], whole.deviance[span], whole.iterations[span])
        else:
            results = Results(whole.sino[:, span], *blank_results(counts.shape[1], deviance=False))
        if flags is not None:
            results.status[:] = flags
        with np.errstate(all="ignore"):
            if (scale != 1).any():
                counts = counts * scale[:, None].astype(counts.dtype)
            if self.calibration is not None:
                counts = self.calibration.correct(counts, self.beam, first)
            self.solver.solve(counts, self.beam, first, self.method, results)
            if self.calibration is not None:
                self.calibration.flag_outside(counts, results)
            return Tally.of(results.status, results.deviance, self.freedom)

    def _output(self, out: Singles | None, shape: tuple[int, ...]) -> Singles:
        if out is None:
            return np.empty(shape, np.float32)
        usable = isinstance(out, np.ndarray) and out.flags.c_contiguous and out.flags.writeable
        if not usable or out.dtype != np.float32 or out.shape != shape:
            raise ValueError(
                f"expected out as a writeable, C-contiguous float32 array of shape {shape}, "
                f"got {getattr(out, 'dtype', type(out).__name__)} of shape {np.shape(out)}"
            )
        if np.may_share_memory(out, self.inputs.original):
            raise ValueError("out overlaps proj, and inputs are never changed")
        return out


OPTIONS = frozenset({*inspect.getfullargspec(Job).kwonlyargs, *inspect.getfullargspec(Inputs).kwonlyargs})


def degrees_of_freedom(system: System | Calibration) -> int:
    """Of a ray's deviance. Channels that share photons give none that could be judged."""
    return 0 if isinstance(system, System) and system.shared else len(system.air) - len(system.basis)


def _fill_rows(sino: Singles, status: Flags) -> None:
    """Interpolate along each row over the rays that lack a bin. One row needs no other, so chunks agree."""
    lacking = (status & np.uint16(LEFT_OUT)) != 0
    columns = np.arange(status.shape[1])
    for row in np.flatnonzero(lacking.any(axis=1) & ~lacking.all(axis=1)):
        bad = lacking[row]
        for values in sino[:, row]:
            values[bad] = np.interp(columns[bad], columns[~bad], values[~bad])
        status[row] |= flag(bad, Status.FILLED)
