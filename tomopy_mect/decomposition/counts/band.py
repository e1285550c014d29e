"""Some rows of a recording, ready to turn any of their rays into counts."""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._checks import Floats, Indices
from ..status import Flags
from . import layout
from .beam import Beam, Rays
from .recording import Recording

# Consecutive views or pixels, or any.
Choice = slice | Indices

# More air counts than this would overflow float32 in the kernels.
_MOST_AIR = 1e30
# A view lies between two flats, and threads may be at work on both sides of a third.
_FLATS_KEPT = 3


class Band:
    """Its fields are `(bins, P)` over its pixels, or `(bins, 1)` where all are alike."""

    def __init__(self, recording: Recording, rows: slice = layout.ALL) -> None:
        self.recording = recording
        self.rows = rows
        self.shape = len(range(recording.proj.shape[2])[rows]), recording.proj.shape[3]
        self.model = recording.pixels.rows(rows)
        self.model_air = self._per_pixel(self.model.air)
        self.dark = None if recording.dark is None else self._mean(recording.dark, range(recording.dark.shape[1]))
        self.air_counts = None
        if recording.flats is not None and recording.source == "air_counts":
            self.air_counts = self._mean(recording.flats.frames, recording.flats.groups[0])
        self.mask = None
        if recording.mask is not None and (own := layout.rows_of(recording.mask, rows)).any():
            self.mask = np.broadcast_to(own, (*own.shape[:2], *self.shape)).reshape(*own.shape[:2], -1)
        self._flats: dict[int, Floats] = {}

    def read(self, views: slice) -> NDArray[Any]:
        """What the detector stored, `(channels, views, P)`."""
        raw = self.recording.proj.read(views, self.rows)
        return raw.reshape(*raw.shape[:2], self.shape[0] * self.shape[1])

    def signals(self, raw: NDArray[Any], views: Choice, pixels: Choice) -> tuple[NDArray[Any], Flags | None]:
        """Each bin's signal `(M, views, pixels)`, and any flags, from what is stored for those."""
        dark, scale = (None if f is None else _chosen(f, pixels)[:, None] for f in (self.dark, self.air_counts))
        exposure = _chosen(self.recording.exposure, views)[..., None]
        mask = None if self.mask is None else _chosen(self.mask, views)[..., pixels]
        with np.errstate(all="ignore"):
            signals, flags = self.recording.readout.signals(raw, dark, exposure, mask, scale)
        return signals, None if flags is None else np.broadcast_to(flags, signals.shape[1:])

    def air(self, views: Choice, pixels: Choice) -> NDArray[Any]:
        """The air signals that go with those. They have 1 along an axis that they do not depend on."""
        recording = self.recording
        if recording.steady:
            return _chosen(self._steady_air, pixels)[:, None]
        numbers = np.arange(recording.proj.shape[1])[views]
        gain = recording.readout.bin_exposure(_chosen(recording.exposure, views))
        if recording.drift is not None:
            gain = gain * recording.drift[:, views]
        gain = np.broadcast_to(gain, (len(gain), len(numbers))).astype(np.float32)[..., None]
        if recording.flats is None or len(recording.flats.at) == 1:
            return _chosen(self._flat(0), pixels)[:, None] * gain
        place = np.interp(numbers, recording.flats.at, np.arange(len(recording.flats.at)))
        return np.stack([self._between_flats(at, pixels) for at in place], axis=1) * gain

    def rays(self, raw: NDArray[Any], views: slice, pixels: slice) -> Rays:
        """For the solvers: whole frames, or part of one."""
        signals, flags = self.signals(raw, views, pixels)
        scale = self.recording.spectra.counts_per_signal[:, None]
        counts = signals.reshape(len(signals), -1)
        if (scale != 1).any():
            counts = counts * scale.astype(counts.dtype)
        flags = None if flags is None else flags.ravel()
        if self.recording.steady:
            beam, first = self._steady_beam, pixels.start
        else:
            beam, first = self._beam(np.broadcast_to(self.air(views, pixels), signals.shape), pixels), 0
        return Rays(counts, flags, beam, first, pixels.start, raw.dtype.kind in "iu")

    def _per_pixel(self, field: Floats) -> Floats:
        return layout.per_pixel(field, self.shape)

    def _mean(self, frames: layout.Frames, numbers: Iterable[int]) -> Floats:
        rows = layout.ALL if frames.shape[2] == 1 else self.rows
        each = (frames.read(slice(i, i + 1), rows)[:, 0] for i in numbers)
        return self._per_pixel(self.recording.readout.mean_frame(each))

    def _air_at(self, group: int, exposure: Floats | float) -> Floats:
        """The air signals of one group of flats, or of the system, at this exposure of each bin."""
        readout, flats = self.recording.readout, self.recording.flats
        if flats is None:
            return self.model_air * (exposure / readout.bin_exposure(self.recording.system_exposure))
        own = flats.exposure[:, group, None]
        with np.errstate(all="ignore"):
            signals, _ = readout.signals(self._mean(flats.frames, flats.groups[group]), self.dark, own)
        return signals * (exposure / readout.bin_exposure(own))

    @functools.cached_property
    def _steady_air(self) -> Floats:
        return self._air_at(0, self.recording.readout.bin_exposure(self.recording.exposure))

    @functools.cached_property
    def _steady_beam(self) -> Beam:
        return self._beam(self._steady_air[:, None], layout.ALL)

    def _flat(self, group: int) -> NDArray[Any]:
        """For one unit of exposure, in float32, and NaN at dead pixels."""
        flat = self._flats.get(group)
        if flat is None:
            air = self._air_at(group, 1.0)
            flat = np.where((air > 0) & (air < _MOST_AIR), air, np.nan).astype(np.float32)
            self._flats = dict([*self._flats.items(), (group, flat)][-_FLATS_KEPT:])
        return flat

    def _between_flats(self, place: float, pixels: Choice) -> NDArray[Any]:
        group, share = divmod(place, 1)
        before = _chosen(self._flat(int(group)), pixels)
        if not share:
            return before
        return before + np.float32(share) * (_chosen(self._flat(int(group) + 1), pixels) - before)

    @functools.cached_property
    def _counts_per_signal(self) -> Floats:
        """For the air: a correction has its own level, and a pixel without a dark is dead."""
        scale = self.recording.spectra.counts_per_signal[:, None]
        if self.model.correction is not None:
            air = self.model.air
            scale = scale * self._per_pixel(self.model.correction.level / np.where(air > 0, air, np.nan))
        return scale if self.dark is None else np.where(np.isfinite(self.dark).all(axis=0), scale, 0.0)

    def _beam(self, signals: NDArray[Any], pixels: slice) -> Beam:
        """From air signals `(M, views, pixels)`."""

        def own(field: Floats) -> NDArray[Any]:
            return _chosen(field, pixels)[:, None].astype(signals.dtype, copy=False)

        with np.errstate(all="ignore"):
            lit = signals * own(self._counts_per_signal)
        if not (lit.min(initial=1) > 0 and lit.max(initial=1) < _MOST_AIR):
            lit = np.where((lit > 0) & (lit < _MOST_AIR), lit, 0)
        if self.model.filter_cm is None:
            return Beam(lit.reshape(len(lit), -1), lit.reshape(len(lit), -1), None)
        air = lit * own(self.recording.spectra.air[:, None] / np.where(self.model_air > 0, self.model_air, np.inf))
        filter_cm = np.broadcast_to(own(self._per_pixel(self.model.filter_cm[None])), air[:1].shape)
        return Beam(*(part.reshape(len(part), -1) for part in (air, np.broadcast_to(lit, air.shape), filter_cm)))


def _chosen(field: NDArray[Any], choice: Choice) -> NDArray[Any]:
    """Along the second axis, unless the field does not depend on it."""
    return field if field.shape[1] == 1 else field[:, choice]
