"""One decomposition: its arguments checked and arranged, and its blocks spread over threads."""

from __future__ import annotations

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..physics import System
from ..physics.checks import Floats, as_ncore, as_positive, as_real
from . import layout, sanity
from .calibration import Calibration
from .kernels.tuned import Singles
from .readout import Readout
from .solver import Beam, Method, Results, Solver
from .status import LEFT_OUT, Flags, Status, Tally, flag

_SAMPLE_VALUES = 4096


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
    return Solver.of(system.reference if isinstance(system, Calibration) else system)


class Job:
    """Takes the arguments of `estimate`, and neither warns about rays nor judges the data unless asked."""

    def __init__(
        self,
        proj: ArrayLike,
        system: System | Calibration,
        flat: ArrayLike | None = None,
        dark: ArrayLike | None = None,
        *,
        air_counts: ArrayLike | None = None,
        bin_axis: int = 0,
        cumulative: bool = False,
        mask: ArrayLike | None = None,
        sentinel: ArrayLike | None = None,
        fill: bool = False,
        exposure: float = 1.0,
        flat_exposure: float | None = None,
        dead_time: float = 0.0,
        paralyzable: bool = False,
        nonnegative: bool = False,
        bias_correction: bool = False,
        solver: str = "tuned",
    ) -> None:
        self.method, self.solver = Method(solver, nonnegative, bias_correction), prepare(system)
        if air_counts is not None and (flat is not None or dark is not None):
            raise ValueError("air_counts= says that proj is normalised already: leave out flat and dark")
        self.calibration = system if isinstance(system, Calibration) else None
        self.physics = system.reference if isinstance(system, Calibration) else system
        self.readout = Readout(self.solver.problem.bins, cumulative, sentinel, dead_time, paralyzable)
        self.exposure, self.fill = as_positive(exposure, "exposure"), fill
        flat_exposure = (
            self.exposure if flat_exposure is None else as_positive(flat_exposure, "flat_exposure")
        )

        self.source = source = as_real(proj, "proj")
        axis = layout.find_bin_axis(source.shape, bin_axis, self.readout)
        data = np.moveaxis(source, axis, 0)
        self.shape = data.shape[1:]
        if not layout.fits(system.air.shape[1:], self.shape):
            raise ValueError(
                f"the system is for pixels {system.air.shape[1:]}, but proj has rays {self.shape}"
            )
        with np.errstate(all="ignore"):
            white, black, scale = (
                None if field is None else layout.as_field(field, name, data.shape, axis, self.readout)
                for name, field in (("flat", flat), ("dark", dark), ("air_counts", air_counts))
            )
            known = [field.ndim - 1 for field in (white, black, scale, system.air) if field is not None]
            pixel_axes = max(*known, min(2, len(self.shape) - 1))
            self.pixels = self.shape[len(self.shape) - pixel_axes :]
            self.data = data.reshape(len(data), *self._frames_and_pixels())
            self.mask = self._arrange_mask(mask, proj, axis)
            self.dark, self.scale = self._per_pixel(black), self._per_pixel(scale)

            self.air_source, self.air = "the system", layout.per_pixel(system.air, self.pixels)
            if scale is not None:
                self.air_source = "air_counts"
                self.air = self.readout.signals(self._per_pixel(scale), None, flat_exposure)[0]
            elif white is not None:
                self.air_source = "the flat"
                self.air = self.readout.signals(self._per_pixel(white), self.dark, flat_exposure)[0]
            if self.air_source != "the system":
                self.air = self.air * (self.exposure / flat_exposure)
            self.beam = self._make_beam()

    def _frames_and_pixels(self) -> tuple[int, int]:
        return math.prod(self.shape[: len(self.shape) - len(self.pixels)]), math.prod(self.pixels)

    def _per_pixel(self, field: Floats | None) -> Any:
        return None if field is None else layout.per_pixel(field, self.pixels)

    def _arrange_mask(self, mask: ArrayLike | None, proj: ArrayLike, axis: int) -> NDArray[np.bool_] | None:
        shape, bad = (len(self.data), *self.shape), None
        if mask is not None:
            bad = np.asarray(mask).astype(bool, copy=False)
            if bad.shape == self.source.shape:
                bad = np.moveaxis(bad, axis, 0)
            elif bad.ndim == 3 and len(shape) == 4:
                bad = bad[:, None]
            if not layout.fits(bad.shape, shape):
                raise ValueError(
                    f"expected mask of shape (y, x), (M, y, x) or {self.source.shape}, got {np.shape(mask)}"
                )
        if np.ma.is_masked(proj):
            bad = np.moveaxis(np.ma.getmaskarray(proj), axis, 0) | (False if bad is None else bad)
        if bad is None:
            return None
        # Spread over the pixels first, so that the frames need no copy.
        leading = (1,) * (len(shape) - bad.ndim) + bad.shape
        bad = np.broadcast_to(bad, leading[: len(shape) - len(self.pixels)] + self.pixels).copy()
        return np.broadcast_to(bad, shape).reshape(self.data.shape)

    def _make_beam(self) -> Beam:
        lit = self.air * self.solver.problem.counts_per_signal[:, None]
        if self.calibration is not None:
            lit = lit * self._per_pixel(self.calibration.level / self.calibration.air)
        if self.dark is not None:
            lit = lit + 0 * self.readout.differences(self.dark)  # A bad dark pixel is a dead one.
        lit = np.where((lit > 0) & (lit < 1e30), lit, 0.0)
        if not lit.any() and lit.size and self.air_source != "the system" and lit.shape[1] == 1:
            raise ValueError(
                f"expected air signals above the dark field, got {self.air.ravel()} from {self.air_source}"
            )
        if self.physics._filtration is None:
            return Beam(lit, lit, None)
        air = lit * self.physics.weights.sum(axis=1)[:, None] / self._per_pixel(self.physics.air)
        filter_cm = np.broadcast_to(self._per_pixel(self.physics._filtration.thickness[None]), air[:1].shape)
        return Beam(np.nan_to_num(air, posinf=0.0), np.broadcast_to(lit, air.shape), filter_cm)

    def _signals(self, frames: Any, pixels: Any) -> tuple[NDArray[Any], Flags | None]:
        """`(M, rays)` and flags, for two slices or for two lists of indices."""

        def field(values: Floats) -> Floats:
            chosen = values if values.shape[1] == 1 else values[:, pixels]
            return chosen[:, None] if isinstance(pixels, slice) else chosen

        raw = self.data[:, frames, pixels]
        mask = None if self.mask is None else self.mask[:, frames, pixels]
        if self.scale is not None:
            raw = raw * field(self.scale).astype(np.result_type(raw, np.float32))
        signals, flags = self.readout.signals(
            raw, None if self.dark is None else field(self.dark), self.exposure, mask
        )
        return signals.reshape(len(signals), -1), None if flags is None else flags.ravel()

    def check_scale(self) -> None:
        """Raise or warn if a sample of the rays does not look like counts against this air."""
        channels, frames, pixels = self.data.shape
        count = min(frames * pixels, max(256, _SAMPLE_VALUES // channels))
        # The golden ratio spreads the sample evenly over any rows and columns.
        rays = (
            np.arange(count)
            if count == frames * pixels
            else np.arange(count) * 0.6180339887 % 1 * frames * pixels
        )
        frame, pixel = np.divmod(rays.astype(np.intp), max(pixels, 1))
        if count:
            with np.errstate(all="ignore"):
                signals = self._signals(frame, pixel)[0]
            air = self.air[:, pixel % self.air.shape[1]]
            sanity.check_scale(self.solver.problem, self.data[:, frame, pixel], signals, air, self.air_source)

    def run(self, ncore: int | None, out: Singles | None = None, *, details: bool) -> tuple[Estimate, Tally]:
        """Solve every ray. Without `details`, only the result's `sino` is filled."""
        ncore, problem, rays = as_ncore(ncore), self.solver.problem, math.prod(self.shape)
        sino = self._output(out, (problem.bases, *self.shape))
        details = details or self.fill
        whole = Results(sino.reshape(problem.bases, rays), *_ray_results(rays if details else 0))
        freedom = 0 if self.physics.shared else problem.bins - problem.bases
        prepared = None if self.calibration is None else self.calibration._prepare(self.pixels)
        scale = problem.counts_per_signal[:, None]

        def solve(block: tuple[slice, slice]) -> Tally:
            with np.errstate(all="ignore"):
                counts, flags = self._signals(*block)
                first = block[0].start * self.data.shape[2] + block[1].start
                span = slice(first, first + counts.shape[1])
                rest = [part[span] for part in whole[1:]] if details else _ray_results(counts.shape[1])
                results = Results(whole.sino[:, span], *rest)  # type: ignore[arg-type]
                if flags is not None:
                    results.status[:] = flags
                if (scale != 1).any():
                    counts = counts * scale.astype(counts.dtype)
                if prepared is not None:
                    counts = prepared.correct(counts, self.beam, first)
                self.solver.solve(counts, self.beam, first, self.method, results)
                if prepared is not None:
                    prepared.flag_outside(counts, results)
            return Tally.of(results.status, results.deviance, freedom)

        blocks = list(layout.blocks(*self.data.shape, ncore)) if rays else []
        if ncore == 1 or len(blocks) < 2:
            tally = sum(map(solve, blocks), Tally())
        else:
            with ThreadPoolExecutor(ncore) as pool:
                tally = sum(pool.map(solve, blocks), Tally())
        if self.fill and self.shape and rays:
            width = self.shape[-1]
            _fill_rows(whole.sino.reshape(problem.bases, -1, width), whole.status.reshape(-1, width))
            tally = Tally.of(whole.status, whole.deviance, freedom)
        shape = self.shape if details else (0,)
        parts = whole.status.reshape(shape), whole.deviance.reshape(shape), whole.iterations.reshape(shape)
        return Estimate(sino, *parts), tally

    def _output(self, out: Singles | None, shape: tuple[int, ...]) -> Singles:
        if out is None:
            return np.empty(shape, np.float32)
        usable = isinstance(out, np.ndarray) and out.flags.c_contiguous and out.flags.writeable
        if not usable or out.dtype != np.float32 or out.shape != shape:
            raise ValueError(
                f"expected out as a writeable, C-contiguous float32 array of shape {shape}, "
                f"got {getattr(out, 'dtype', type(out).__name__)} of shape {np.shape(out)}"
            )
        if np.may_share_memory(out, self.source):
            raise ValueError("out overlaps proj, and inputs are never changed")
        return out


def _ray_results(rays: int) -> tuple[Flags, Singles, NDArray[np.uint8]]:
    return np.zeros(rays, np.uint16), np.zeros(rays, np.float32), np.zeros(rays, np.uint8)


def _fill_rows(sino: Singles, status: Flags) -> None:
    """Interpolate along each row over the rays that lack a bin. One row needs no other, so chunks agree."""
    lacking = (status & np.uint16(LEFT_OUT)) != 0
    columns = np.arange(status.shape[1])
    for row in np.flatnonzero(lacking.any(axis=1) & ~lacking.all(axis=1)):
        bad = lacking[row]
        for values in sino[:, row]:
            values[bad] = np.interp(columns[bad], columns[~bad], values[~bad])
        status[row] |= flag(bad, Status.FILLED)
