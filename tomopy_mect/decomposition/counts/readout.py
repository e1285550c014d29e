"""From what a detector stores to the signal in each bin."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from ..._checks import Floats, as_finite, as_positive, as_real, brief
from ..status import Flags, Status, flag


@dataclass(frozen=True)
class Readout:
    """How to read a detector's channels. `estimate` describes the options."""

    bins: int
    cumulative: bool = False
    sentinel: ArrayLike | None = None
    dead_time: float = 0.0
    paralyzable: bool = False

    def __post_init__(self) -> None:
        if as_finite(self.dead_time, "dead_time", nonnegative=True).ndim:
            raise ValueError(f"expected one number for dead_time, got {brief(self.dead_time)}")
        if self.sentinel is not None:
            as_real(self.sentinel, "sentinel")

    def accepts(self, channels: int) -> bool:
        """Cumulative counters may have one threshold more, which closes the last bin."""
        return channels == self.bins or (self.cumulative and channels == self.bins + 1)

    def signals(
        self,
        raw: NDArray[Any],
        dark: Floats | None,
        exposure: float,
        mask: NDArray[np.bool_] | None = None,
        scale: Floats | None = None,
    ) -> tuple[NDArray[Any], Flags | None]:
        """Each bin's signal, NaN where it must be left out, and the rays' flags that say why, if any.

        `scale` turns transmission into counts. Clean float32 data is not copied.
        """
        signals, flags = self.valid(raw, mask)
        if scale is not None:
            signals = signals * scale.astype(signals.dtype)
        if dark is not None:
            signals = signals - dark.astype(signals.dtype)
        if self.dead_time:
            factor = self._dead_time_factor(signals[0] if self.cumulative else _sum(signals), exposure)
            beyond = flag(np.isnan(factor) & np.isfinite(signals).all(axis=0), Status.SATURATED)
            signals = signals * factor
            flags = beyond if flags is None else flags | beyond
        return self.differences(signals), flags

    def valid(self, raw: NDArray[Any], mask: NDArray[np.bool_] | None = None) -> tuple[NDArray[Any], Flags | None]:
        """`raw` as floats, with NaN for what is masked or saturated."""
        # float32 rounds even the largest 32-bit count by under 0.004 σ.
        values = raw.astype(np.float32 if raw.dtype.itemsize <= 4 else np.float64, copy=False)
        faults = []
        if mask is not None:
            faults.append((mask, Status.MASKED))
        if self.sentinel is not None:
            faults.append((np.isin(raw, self.sentinel), Status.MASKED))
        # Detectors mark gaps and bad pixels with the type's maximum, or with one less.
        if raw.dtype.kind != "f" and raw.max(initial=0) >= (top := np.iinfo(raw.dtype).max - 1):
            faults.append((raw >= top, Status.SATURATED))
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
        bins[: len(signals) - 1] -= signals[1:]
        return bins

    def _dead_time_factor(self, total: NDArray[Any], exposure: float) -> NDArray[Any]:
        """True over recorded counts, from a pixel's recorded total. NaN beyond what the counter can record."""
        busy = np.maximum(total * (self.dead_time / as_positive(exposure, "exposure")), 0)
        if not self.paralyzable:
            return 1 / np.where(busy < 1, 1 - busy, np.nan)
        # Recorded = true · exp(−true · τ), on its rising branch.
        true = -scipy.special.lambertw(-np.where(busy < 1 / np.e, busy, np.nan)).real
        return np.exp(true).astype(total.dtype)

    def mean_frame(self, frames: Iterable[NDArray[Any]]) -> Floats:
        """The mean of `(M, ...)` frames, one at a time. A pixel that is bad in any frame is NaN."""
        total: Any = 0.0
        for count, frame in enumerate(frames, 1):  # noqa: B007
            total = total + self.valid(frame)[0].astype(np.float64)
        return total / count


def _sum(signals: NDArray[Any]) -> NDArray[Any]:
    """Over the bins, in an order that does not depend on the array's shape, as NumPy's own does."""
    return sum(signals[1:], signals[0])
