"""From what a detector stores to the signal in each bin."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from ..._checks import Bools, Floats, Indices, as_finite, as_real, brief
from ...physics.bins import BinSpectra
from ...simd.arithmetic import approximation
from ..status import Flags, Status, flag
from .acquisition import Acquisition


class Counter(NamedTuple):
    """Channels that one pixel counted together, and how they add up to the photons that kept it busy."""

    channels: Indices
    tally: Floats


@dataclass(frozen=True, eq=False)
class Readout:
    """How to read a detector's channels. `decompose` describes the options."""

    bins: int
    cumulative: bool = False
    sentinel: ArrayLike | None = None
    dead_time: float = 0.0
    paralyzable: bool = False
    counts_photons: bool = False
    ladders: Indices | None = None
    """`(M,)`: the same number for cumulative channels that count the same beam. All do by default."""
    counters: tuple[Counter, ...] = ()
    saturation: Floats | None = None

    def __post_init__(self) -> None:
        if as_finite(self.dead_time, "dead_time", nonnegative=True).ndim:
            raise ValueError(f"expected one number for dead_time, got {brief(self.dead_time)}")
        if self.sentinel is not None:
            as_real(self.sentinel, "sentinel")

    @classmethod
    def of(cls, spectra: BinSpectra, given: Acquisition) -> Readout:
        together = spectra.counted_together()
        # Thresholds that were scanned one after another are one ladder, although no two were counted together.
        one_by_one = together.max() == len(together) - 1
        if (stated := given.implied.ladders) is not None and len(stated) == len(together):
            if spectra.exposures is None or one_by_one:
                together, one_by_one = stated, False
            elif len({*zip(together, stated, strict=True)}) > together.max() + 1:
                raise ValueError(
                    f"the scan's thresholds are those of {stated.max() + 1} exposures, {brief(stated)}, but the "
                    f"system counts its bins together as {brief(together)}: see System.stacked"
                )
        elif given.cumulative and spectra.exposures is None:
            together = np.zeros_like(together)
        groups = (np.flatnonzero(together == label) for label in range(together.max() + 1))
        return cls(
            bins=len(together),
            cumulative=given.cumulative,
            sentinel=given.sentinel,
            dead_time=given.dead_time,
            paralyzable=given.paralyzable,
            counts_photons=spectra.counts_photons,
            ladders=None if one_by_one or not together.any() else together,
            counters=tuple(_counter(spectra, own, given.cumulative) for own in groups if np.any(given.dead_time)),
            saturation=given.implied.saturation,
        )

    def accepts(self, channels: int) -> bool:
        """One ladder of cumulative counters may have a threshold more, which closes the last bin."""
        return channels == self.bins or (self.cumulative and self.ladders is None and channels == self.bins + 1)

    def signals(
        self,
        raw: NDArray[Any],
        dark: Floats | None = None,
        exposure: Floats | None = None,
        mask: Bools | None = None,
        scale: Floats | None = None,
    ) -> tuple[NDArray[Any], Flags | None]:
        """Each bin's signal, NaN where it must be left out, and the rays' flags that say why, if any.

        `scale` turns transmission into counts. `exposure` has a row for each channel, and the signals are
        those of `bin_exposure`. Clean float32 data is not copied.
        """
        signals, flags = self.valid(raw, mask)
        if scale is not None:
            signals = signals * scale.astype(signals.dtype)
        if dark is not None:
            signals = signals - dark.astype(signals.dtype)
        if self.dead_time:
            assert exposure is not None
            factor = self._dead_time_factor(signals, exposure)
            beyond = flag(np.isnan(factor).any(axis=0) & np.isfinite(signals).all(axis=0), Status.SATURATED)
            signals = signals * factor
            flags = beyond if flags is None else flags | beyond
        if self.cumulative and exposure is not None and np.ptp(exposure, axis=0).any():
            signals = signals * (exposure[self.lowest(len(signals))] / exposure).astype(signals.dtype)
        return self.differences(signals), flags

    def bin_exposure(self, exposure: Floats) -> Floats:
        """Each bin's, from each channel's. A ladder of counters is brought to the exposure of its lowest."""
        return exposure[self.lowest(self.bins)] if self.cumulative else exposure

    def lowest(self, channels: int) -> Indices:
        """For each channel, the first of its ladder."""
        if self.ladders is None:
            return np.zeros(channels, np.intp)
        return np.unique(self.ladders, return_index=True)[1][self.ladders]

    def valid(self, raw: NDArray[Any], mask: Bools | None = None) -> tuple[NDArray[Any], Flags | None]:
        """`raw` as floats, with NaN for what is masked or saturated."""
        # float32 rounds even the largest 32-bit count by under 0.004 σ.
        values = raw.astype(np.float32 if raw.dtype.itemsize <= 4 else np.float64, copy=False)
        faults = []
        if mask is not None:
            faults.append((mask, Status.MASKED))
        if self.sentinel is not None:
            faults.append((np.isin(raw, self.sentinel), Status.MASKED))
        # Detectors mark gaps and bad pixels with the type's maximum, or with one less. In a signed type
        # the same bits are −1 and −2, which no counter can have counted.
        if raw.dtype.kind != "f" and raw.max(initial=0) >= (top := np.iinfo(raw.dtype).max - 1):
            faults.append((raw >= top, Status.SATURATED))
        if self.saturation is not None and not raw.max(initial=0) <= self.saturation.min():
            faults.append(((self.saturation < raw.T).T, Status.SATURATED))
        if raw.dtype.kind == "i" and self.counts_photons and raw.min(initial=0) < 0:
            faults.append(((raw == -1) | (raw == -2) | (raw == np.iinfo(raw.dtype).min), Status.MASKED))
        flags = None
        for where, status in faults:
            values = np.where(where, values.dtype.type(np.nan), values)
            raised = flag(np.asarray(where.any(axis=0)), status)
            flags = raised if flags is None else flags | raised
        return values, flags

    def differences(self, signals: NDArray[Any]) -> NDArray[Any]:
        """The bins between cumulative thresholds. As floats: an unsigned upper counter can exceed the lower."""
        if not self.cumulative:
            return signals
        bins = signals[: self.bins].copy()
        ladders = self.lowest(len(signals))
        for m in range(len(signals) - 1):
            if (above := np.flatnonzero(ladders[m + 1 :] == ladders[m])).size:
                bins[m] -= signals[m + 1 + above[0]]
        return bins

    def _dead_time_factor(self, signals: NDArray[Any], exposure: Floats) -> NDArray[Any]:
        """True over recorded counts, from each counter's recorded total. NaN beyond what it can record."""
        factor = np.empty_like(signals)
        lost = (self.dead_time / exposure).astype(signals.dtype)
        for channels, tally in self.counters:
            # Summed one by one: NumPy's own order would depend on the array's shape.
            terms = (signals[m] * (float(share) * lost[m]) for m, share in zip(channels, tally, strict=True) if share)
            busy = np.maximum(sum(terms), 0)
            if self.paralyzable:
                factor[channels] = _paralyzed(busy)
            else:
                factor[channels] = 1 / np.where(busy < 1, 1 - busy, np.nan)
        factor[self.bins :] = factor[self.bins - 1]  # The threshold that closes the last bin.
        return factor

    def mean_frame(self, frames: Iterable[NDArray[Any]]) -> Floats:
        """The mean of `(M, ...)` frames, one at a time. A pixel that is bad in any frame is NaN."""
        total: Any = 0.0
        for count, frame in enumerate(frames, 1):  # noqa: B007
            total = total + self.valid(frame)[0].astype(np.float64)
        return total / count


def _paralyzed(busy: NDArray[Any]) -> NDArray[Any]:
    """True over recorded, where recorded = true · exp(−true · τ) on its rising branch, and `busy` is recorded · τ."""
    root = np.sqrt(np.where(busy < 1 / np.e, np.maximum(1 - np.e * busy, 0), np.nan))
    return np.exp(busy / np.polyval(_recorded_share().astype(busy.dtype), root))


@functools.cache
def _recorded_share() -> Floats:
    """Recorded over true, to 1e-9, as a polynomial in √(1 − e · busy). Lambert's W itself is slow."""
    return np.array(approximation(lambda root: np.exp(scipy.special.lambertw((root**2 - 1) / np.e).real), 8, 0, 1))


def _counter(spectra: BinSpectra, channels: Indices, cumulative: bool) -> Counter:
    if cumulative:
        return Counter(channels, np.eye(len(channels))[0])
    if not spectra.shared:
        return Counter(channels, np.ones(len(channels)))
    # Windows that overlap count some photons twice. Take the sum that comes closest to counting each once.
    gain = spectra.gain[channels]
    photons = (spectra.weights[channels] / np.where(gain > 0, gain, 1)).max(axis=0)
    root = np.sqrt(photons)
    tally = np.linalg.lstsq((gain * root).T, root, rcond=None)[0]
    return Counter(channels, tally * photons.sum() / (tally @ gain @ photons))
