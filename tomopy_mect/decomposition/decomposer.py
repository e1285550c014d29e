"""One decomposition. Each block of rays passes one way: it is read, corrected, solved and flagged."""

from __future__ import annotations

import dataclasses
import functools
import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Singles, as_ncore
from ..physics.bins import BinSpectra
from ..physics.model import Corrector, ForwardModel, Pixels, as_model
from .counts import layout
from .counts.acquisition import Acquisition
from .counts.projections import Projections
from .estimates import Estimate, blank_estimate, fill_rows, part_of, reshaped
from .method import Method
from .solvers.cascade import Cascade, cascade_for
from .status import Status, Tally, flag

_ESTIMATING = frozenset(field.name for field in dataclasses.fields(Method))
OPTIONS = _ESTIMATING | {field.name for field in dataclasses.fields(Acquisition)}


def sort_options(options: dict[str, Any]) -> tuple[Acquisition, Method]:
    """The options of `decompose` that describe the data, and those that choose the estimate."""
    method = Method(**{name: value for name, value in options.items() if name in _ESTIMATING})
    return Acquisition(**{name: value for name, value in options.items() if name not in _ESTIMATING}), method


@dataclass(frozen=True, eq=False)
class Decomposer:
    """A model that is ready to solve. Sent to another machine, it solves with the very same numbers."""

    spectra: BinSpectra
    pixels: Pixels
    cascade: Cascade
    method: Method

    @classmethod
    def of(cls, system: ForwardModel, method: Method) -> Decomposer:
        cascade = cascade_for(as_model(system))
        return cls(system.spectra, system.rows(), cascade, method)

    def rows(self, rows: slice) -> Decomposer:
        return dataclasses.replace(self, pixels=self.pixels.rows(rows))

    def arrange(self, proj: ArrayLike, acquisition: Acquisition) -> Projections:
        return Projections(proj, acquisition, self.spectra, self.pixels)

    def run_and_tell(
        self, proj: ArrayLike, acquisition: Acquisition, ncore: int | None, out: Singles | None = None, *, details: bool
    ) -> Estimate:
        """Check the data, solve it, and warn of its bad rays."""
        projections = self.arrange(proj, acquisition)
        projections.check_scale()
        result, tally = self.run(projections, ncore, out, details=details)
        tally.warn(stacklevel=4)
        return result

    def run(
        self, projections: Projections, ncore: int | None, out: Singles | None = None, *, details: bool
    ) -> tuple[Estimate, Tally]:
        """Solve every ray, and warn of nothing. Without `details`, only the result's `sino` is filled."""
        ncore = as_ncore(ncore)
        shape = projections.shape
        rays = math.prod(shape)
        details = details or self.method.fill
        sino = _output(out, (len(self.spectra.values), *shape), projections)
        whole = blank_estimate(sino.reshape(len(sino), rays), rays if details else 0)
        correction = self.pixels.correction
        corrector = None if correction is None else correction.corrector(projections.pixels)

        solve = functools.partial(self._solve, projections, corrector, whole)
        blocks = list(layout.blocks(projections.data, ncore))
        if ncore == 1 or len(blocks) < 2:
            tally = sum(map(solve, blocks), Tally())
        else:
            with ThreadPoolExecutor(ncore) as pool:
                tally = sum(pool.map(solve, blocks), Tally())
        if self.method.fill and shape and rays:
            fill_rows(whole, shape[-1])
            tally = Tally.of(whole.status, whole.deviance, self.spectra.freedom)
        return reshaped(whole, sino, shape if details else (0,)), tally

    def _solve(
        self, projections: Projections, corrector: Corrector | None, whole: Estimate, block: layout.Block
    ) -> Tally:
        with np.errstate(all="ignore"):
            rays = projections.read(block)
            if corrector is not None:
                air, _ = rays.beam.for_kernels
                rays = rays._replace(counts=corrector.correct(rays.counts, air, rays.first))
            found = part_of(whole, block.first, rays.counts.shape[1])
            self.cascade.solve(rays, self.method, found)
            if corrector is not None and (outside := corrector.outside(rays.counts, found.sino)).any():
                found.status[:] |= flag(outside, Status.EXTRAPOLATED)
            return Tally.of(found.status, found.deviance, self.spectra.freedom)


def _output(out: Singles | None, shape: tuple[int, ...], projections: Projections) -> Singles:
    if out is None:
        return np.empty(shape, np.float32)
    usable = isinstance(out, np.ndarray) and out.flags.c_contiguous and out.flags.writeable
    if not usable or out.dtype != np.float32 or out.shape != shape:
        raise ValueError(
            f"expected out as a writeable, C-contiguous float32 array of shape {shape}, "
            f"got {getattr(out, 'dtype', type(out).__name__)} of shape {np.shape(out)}"
        )
    if np.may_share_memory(out, projections.original):
        raise ValueError("out overlaps proj, and inputs are never changed")
    return out
