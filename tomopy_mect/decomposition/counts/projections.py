"""The projections and their fields, checked and arranged so that any run of rays can be read as counts."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._checks import Bools, Floats, as_positive, as_real
from ...physics.bins import BinSpectra
from ...physics.model import Pixels
from ..status import Flags
from . import layout, sanity
from .acquisition import Acquisition
from .beam import Beam, Rays

# A sample for the checks has this many values, and at least this many rays.
_SAMPLE_VALUES, _SAMPLE_RAYS = 4096, 256
# Its multiples spread a sample evenly over any rows and columns.
_GOLDEN_RATIO = 0.6180339887
# More air counts than this would overflow float32 in the kernels.
_MOST_AIR = 1e30


class Projections:
    """A scan as `(channels, frames, pixels)`, with the beam that falls on each pixel."""

    def __init__(self, proj: Any, acquisition: Acquisition, spectra: BinSpectra, model: Pixels) -> None:
        self.spectra = spectra
        self.counts_per_signal = spectra.counts_per_signal[:, None]
        self.readout = acquisition.readout(len(model.air))
        self.exposure = as_positive(acquisition.exposure, "exposure")

        self.original = as_real(proj, "proj")
        axis = layout.find_bin_axis(self.original.shape, acquisition.bin_axis, self.readout)
        data = np.moveaxis(self.original, axis, 0)
        self.shape = data.shape[1:]
        if not layout.fits(model.air.shape[1:], self.shape):
            raise ValueError(f"the system is for pixels {model.air.shape[1:]}, but proj has rays {self.shape}")
        fields = {
            name: layout.as_field(field, name, data.shape, axis, self.readout)
            for name in ("flat", "dark", "air_counts")
            if (field := getattr(acquisition, name)) is not None
        }
        # The last axes are pixels as far as any field reaches, and the last two if there are more.
        frame_axes = min(data.ndim - field.ndim for field in (*fields.values(), model.air))
        frame_axes = min(frame_axes, max(len(self.shape) - 2, 1))
        self.pixels = self.shape[frame_axes:]
        self.data = data.reshape(len(data), math.prod(self.shape[:frame_axes]), math.prod(self.pixels))
        self.mask = self._arrange_mask(acquisition.mask, proj, axis)

        fields = {name: self._per_pixel(field) for name, field in fields.items()}
        self.dark = fields.get("dark")
        self.air_counts = fields.get("air_counts")
        self.air_source = next((name for name in ("flat", "air_counts") if name in fields), "system")
        if self.air_source == "system":
            self.air = self._per_pixel(model.air)
        else:
            self.air = self._measured_air(fields[self.air_source], acquisition.flat_exposure)
        self.beam = self._beam(model)

    def read(self, block: layout.Block) -> Rays:
        signals, flags = self._signals(block.frames, block.pixels)
        if (self.counts_per_signal != 1).any():
            signals = signals * self.counts_per_signal.astype(signals.dtype)
        return Rays(signals, flags, self.beam, block.first)

    def check_scale(self) -> None:
        """Raise or warn if a sample of the rays does not look like counts against this air."""
        channels, frames, pixels = self.data.shape
        rays = np.arange(min(frames * pixels, max(_SAMPLE_RAYS, _SAMPLE_VALUES // channels)))
        if len(rays) < frames * pixels:
            rays = (rays * _GOLDEN_RATIO % 1 * frames * pixels).astype(np.intp)
        if rays.size:
            frame, pixel = np.divmod(rays, pixels)
            signals, _ = self._signals(frame, pixel)
            air = self.air[:, pixel % self.air.shape[1]]
            sanity.check_scale(self.spectra, self.data[:, frame, pixel], signals, air, self.air_source)

    def _per_pixel(self, field: Floats) -> Floats:
        return layout.per_pixel(field, self.pixels)

    def _arrange_mask(self, mask: ArrayLike | None, proj: Any, axis: int) -> Bools | None:
        """`mask`, and that of a masked array, laid out like the data."""
        shape = (len(self.data), *self.shape)
        bad = None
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
        if np.ma.is_masked(proj):
            bad = np.moveaxis(np.ma.getmaskarray(proj), axis, 0) | (False if bad is None else bad)
        return None if bad is None else layout.arrange_mask(bad, shape, self.pixels)

    def _measured_air(self, field: Floats, flat_exposure: float | None) -> Floats:
        exposure = self.exposure if flat_exposure is None else as_positive(flat_exposure, "flat_exposure")
        with np.errstate(all="ignore"):
            signals, _ = self.readout.signals(field, self.dark, exposure)
        return signals * (self.exposure / exposure)

    def _beam(self, model: Pixels) -> Beam:
        lit = self.air * self.counts_per_signal
        if model.correction is not None:
            lit = lit * self._per_pixel(model.correction.level / np.where(model.air > 0, model.air, np.nan))
        if self.dark is not None:
            lit = np.where(np.isfinite(self.dark).all(axis=0), lit, 0.0)
        lit = np.where((lit > 0) & (lit < _MOST_AIR), lit, 0.0)
        if model.filter_cm is None:
            return Beam(lit, lit, None)
        behind = self._per_pixel(model.air)
        air = lit * self.spectra.air[:, None] / np.where(behind > 0, behind, np.inf)
        filter_cm = np.broadcast_to(self._per_pixel(model.filter_cm[None]), air[:1].shape)
        return Beam(air, np.broadcast_to(lit, air.shape), filter_cm)

    def _signals(self, frames: Any, pixels: Any) -> tuple[NDArray[Any], Flags | None]:
        """`(M, rays)` and flags, for two slices or for two lists of indices."""

        def own(field: Floats | None) -> Floats | None:
            if field is None:
                return None
            chosen = field if field.shape[1] == 1 else field[:, pixels]
            return chosen[:, None] if isinstance(pixels, slice) else chosen

        raw = self.data[:, frames, pixels]
        mask = None if self.mask is None else self.mask[:, frames, pixels]
        with np.errstate(all="ignore"):
            signals, flags = self.readout.signals(raw, own(self.dark), self.exposure, mask, own(self.air_counts))
        return signals.reshape(len(signals), -1), None if flags is None else flags.ravel()
