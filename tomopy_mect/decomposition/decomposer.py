"""One decomposition. Each block of rays passes one way: it is read, corrected, solved and flagged."""

from __future__ import annotations

import dataclasses
import functools
import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Singles, as_ncore
from .._findings import Finding, warn
from ..physics import Basis
from ..physics.model import Corrector, ForwardModel, as_model
from .bias import check_bias
from .counts import layout, shifts
from .counts.acquisition import Acquisition
from .counts.band import Band
from .counts.beam import Rays
from .counts.inspection import inspect
from .estimates import Estimate, blank_estimate, fill_rows, part_of
from .method import Method
from .solvers.cascade import Cascade, cascade_for
from .status import Status, Tally, flag
from .typical import typical_sums

_ESTIMATING = frozenset(field.name for field in dataclasses.fields(Method)) - {"counted"}
OPTIONS = _ESTIMATING | {field.name for field in dataclasses.fields(Acquisition)} - {"implied"}


def sort_options(options: dict[str, Any]) -> tuple[Acquisition, Method]:
    """The options of `decompose` that describe the data, and those that choose the estimate."""
    method = Method(**{name: value for name, value in options.items() if name in _ESTIMATING})
    return Acquisition(**{name: value for name, value in options.items() if name not in _ESTIMATING}), method


def corrector_of(band: Band) -> Corrector | None:
    return None if band.model.correction is None else band.model.correction.corrector(band.shape)


def counted(band: Band, stored: NDArray[Any], views: slice, pixels: slice, corrector: Corrector | None) -> Rays:
    """What is `stored` for these views and pixels, as counts that follow Beer's law."""
    rays = band.rays(stored, views, pixels)
    if corrector is not None:
        rays = rays._replace(counts=corrector.correct(rays.counts, rays.beam.for_kernels.air, rays.first, rays.pixel))
    return rays if band.recording.shifts is None else shifts.undo(rays, band.recording.shifts, band.shape)


@dataclass(frozen=True, eq=False)
class Decomposer:
    """A model's solvers. Sent to another machine, it solves with the very same numbers."""

    cascade: Cascade
    method: Method
    basis: Basis

    @classmethod
    def of(cls, system: ForwardModel, method: Method) -> Decomposer:
        return cls(cascade_for(as_model(system)), method, system.basis)

    def run_and_tell(self, band: Band, views: slice, ncore: int | None, out: Singles | None, details: bool) -> Estimate:
        """As `run`, with the quick tests before it and a warning of bad rays after it."""
        data = band.read(views)
        warn(inspect(band, data, views.start))
        result, tally = self.run(band, data, views.start, ncore, out, details=details)
        warn(self.findings(tally))
        return result

    def findings(self, tally: Tally) -> list[Finding]:
        return [*tally.findings(), *check_bias(self.cascade, self.basis, tally)]

    def run(
        self, band: Band, data: NDArray[Any], view: int, ncore: int | None, out: Singles | None = None, *, details: bool
    ) -> tuple[Estimate, Tally]:
        """Solve `data` `(channels, views, P)`, which starts at `view`. Without `details`, only `sino` is filled.

        The rays of the result, and of `out`, lie along one axis.
        """
        ncore = as_ncore(ncore)
        recording = band.recording
        rays = math.prod(data.shape[1:])
        details = details or self.method.fill
        sino = np.empty((len(recording.basis), rays), np.float32) if out is None else out
        whole = blank_estimate(sino, rays if details else 0)
        solve = functools.partial(self._solve, band, data, view, corrector_of(band), whole)
        shifted = recording.shifts is not None
        blocks = list(layout.blocks(data, ncore, plain=recording.steady and not shifted, whole_frames=shifted))
        if ncore == 1 or len(blocks) < 2:
            tally = sum(map(solve, blocks), Tally())
        else:
            with ThreadPoolExecutor(ncore) as pool:
                tally = sum(pool.map(solve, blocks), Tally())
        if self.method.fill and recording.rays and rays:
            fill_rows(whole, min(recording.rays[-1], rays))
            tally = Tally.of(whole.status, whole.deviance, recording.spectra.freedom, tally.typical)
        return whole, tally

    def _solve(
        self,
        band: Band,
        data: NDArray[Any],
        view: int,
        corrector: Corrector | None,
        whole: Estimate,
        block: layout.Block,
    ) -> Tally:
        stored = data[:, block.frames, block.pixels]
        first_view = view + block.frames.start
        with np.errstate(all="ignore"):
            rays = counted(band, stored, slice(first_view, first_view + stored.shape[1]), block.pixels, corrector)
            if self.method.debiased and band.recording.shifts is not None:
                rays = shifts.as_poisson(rays, band.recording.shifts)
            found = part_of(whole, block.first, rays.counts.shape[1])
            return self.solve(rays, band.recording.spectra.freedom, corrector, found)

    def solve(self, rays: Rays, freedom: int, corrector: Corrector | None, found: Estimate) -> Tally:
        """Fill `found` from what `counted` gives."""
        self.cascade.solve(rays, self.method, found)
        if corrector is not None and (outside := corrector.outside(rays.counts, found.sino)).any():
            found.status[:] |= flag(outside, Status.EXTRAPOLATED)
        typical = typical_sums(rays, found) if self.method.debiased else 0.0
        return Tally.of(found.status, found.deviance, freedom, typical)
