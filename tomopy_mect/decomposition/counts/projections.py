"""The projections and their fields, checked and arranged so that any run of rays can be read."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._checks import Floats, as_positive, as_real
from ...physics import System
from ..calibration import Calibration
from ..solvers.cascade import Beam
from ..solvers.normalized import NormalizedSystem
from ..status import Flags
from . import layout, sanity
from .readout import Readout

_SAMPLE_VALUES = 4096


class Inputs:
    """Takes the arguments of `estimate` that describe the data."""

    def __init__(
        self,
        proj: Any,
        system: System | Calibration,
        flat: ArrayLike | None = None,
        dark: ArrayLike | None = None,
        *,
        air_counts: ArrayLike | None = None,
        bin_axis: int = 0,
        cumulative: bool = False,
        mask: ArrayLike | None = None,
        sentinel: ArrayLike | None = None,
        exposure: float = 1.0,
        flat_exposure: float | None = None,
        dead_time: float = 0.0,
        paralyzable: bool = False,
    ) -> None:
        if air_counts is not None and (flat is not None or dark is not None):
            raise ValueError("air_counts= says that proj is normalised already: leave out flat and dark")
        self.system, self.readout = system, Readout(len(system.air), cumulative, sentinel, dead_time, paralyzable)
        self.exposure = as_positive(exposure, "exposure")
        flat_exposure = self.exposure if flat_exposure is None else as_positive(flat_exposure, "flat_exposure")

        self.original = as_real(proj, "proj")
        axis = layout.find_bin_axis(self.original.shape, bin_axis, self.readout)
        data = np.moveaxis(self.original, axis, 0)
        self.shape = data.shape[1:]
        if not layout.fits(system.air.shape[1:], self.shape):
            raise ValueError(f"the system is for pixels {system.air.shape[1:]}, but proj has rays {self.shape}")
        named = {"flat": flat, "dark": dark, "air_counts": air_counts}
        fields = {k: layout.as_field(v, k, data.shape, axis, self.readout) for k, v in named.items() if v is not None}
        frame_axes = min(len(self.shape) + 1 - field.ndim for field in (*fields.values(), system.air))
        frame_axes = min(frame_axes, max(len(self.shape) - 2, 1))
        self.pixels = self.shape[frame_axes:]
        # (channels, frames, pixels)
        self.data = data.reshape(len(data), math.prod(self.shape[:frame_axes]), math.prod(self.pixels))
        self.mask = self._arrange_mask(mask, np.ma.getmaskarray(proj) if np.ma.is_masked(proj) else None, axis)
        white, self.dark, self.scale = (self._per_pixel(fields[k]) if k in fields else None for k in named)

        self.air_source, self.air = "the system", self._per_pixel(system.air)
        for source, field in (("the flat", white), ("air_counts", self.scale)):
            if field is not None:
                with np.errstate(all="ignore"):
                    signals = self.readout.signals(field, self.dark, flat_exposure)[0]
                self.air_source, self.air = source, signals * (self.exposure / flat_exposure)

    def _per_pixel(self, field: Floats) -> Floats:
        return layout.per_pixel(field, self.pixels)

    def _arrange_mask(self, mask: ArrayLike | None, own: NDArray[np.bool_] | None, axis: int) -> Any:
        """`mask`, and that of a masked array, laid out like the data."""
        shape, bad = (len(self.data), *self.shape), None
        if mask is not None:
            bad = np.asarray(mask).astype(bool, copy=False)
            if bad.shape == self.original.shape:
                bad = np.moveaxis(bad, axis, 0)
            elif bad.ndim == 3 and len(shape) == 4:
                bad = bad[:, None]
            if not layout.fits(bad.shape, shape):
                raise ValueError(
                    f"expected mask of shape (y, x), (M, y, x) or {self.original.shape}, got {np.shape(mask)}"
                )
        if own is not None:
            bad = np.moveaxis(own, axis, 0) | (False if bad is None else bad)
        if bad is None:
            return None
        # Spread over the pixels first, so that the frames need no copy.
        leading = (1,) * (len(shape) - bad.ndim) + bad.shape
        bad = np.broadcast_to(bad, leading[: len(shape) - len(self.pixels)] + self.pixels).copy()
        return np.broadcast_to(bad, shape).reshape(self.data.shape)

    def beam(self, problem: NormalizedSystem) -> Beam:
        system, lit = self.system, self.air * problem.counts_per_signal[:, None]
        if isinstance(system, Calibration):
            lit = lit * self._per_pixel(system._level / np.where(system.air > 0, system.air, np.nan))
        if self.dark is not None:
            lit = np.where(np.isfinite(self.dark).all(axis=0), lit, 0.0)
        lit = np.where((lit > 0) & (lit < 1e30), lit, 0.0)
        if isinstance(system, Calibration) or system._filtration is None:
            return Beam(lit, lit, None)
        behind = self._per_pixel(system.air)
        air = lit * system.weights.sum(axis=1)[:, None] / np.where(behind > 0, behind, np.inf)
        filter_cm = np.broadcast_to(self._per_pixel(system._filtration.thickness[None]), air[:1].shape)
        return Beam(air, np.broadcast_to(lit, air.shape), filter_cm)

    def signals(self, frames: Any, pixels: Any) -> tuple[NDArray[Any], Flags | None]:
        """`(M, rays)` and flags, for two slices or for two lists of indices."""

        def own(field: Floats) -> Floats:
            chosen = field if field.shape[1] == 1 else field[:, pixels]
            return chosen[:, None] if isinstance(pixels, slice) else chosen

        raw, mask = self.data[:, frames, pixels], None if self.mask is None else self.mask[:, frames, pixels]
        scale, dark = (None if field is None else own(field) for field in (self.scale, self.dark))
        with np.errstate(all="ignore"):
            signals, flags = self.readout.signals(raw, dark, self.exposure, mask, scale)
        return signals.reshape(len(signals), -1), None if flags is None else flags.ravel()

    def check_scale(self, problem: NormalizedSystem) -> None:
        """Raise or warn if a sample of the rays does not look like counts against this air."""
        channels, frames, pixels = self.data.shape
        rays = np.arange(min(frames * pixels, max(256, _SAMPLE_VALUES // channels)))
        if len(rays) < frames * pixels:
            # The golden ratio spreads the sample evenly over any rows and columns.
            rays = (rays * 0.6180339887 % 1 * frames * pixels).astype(np.intp)
        if rays.size:
            frame, pixel = np.divmod(rays, pixels)
            signals, air = self.signals(frame, pixel)[0], self.air[:, pixel % self.air.shape[1]]
            sanity.check_scale(problem, self.data[:, frame, pixel], signals, air, self.air_source)
