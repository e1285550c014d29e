"""What can be wrong with a ray, and the warnings that sum it up."""

from __future__ import annotations

import enum
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from .._checks import Floats, Indices
from .._findings import Finding

Flags = NDArray[np.uint16]


class Status(enum.IntFlag):
    """The flags of one ray. A sound ray has none, and every ray's value is finite.

    The value is the estimate that was asked for, unless `REGULARIZED` or `FILLED` is set.
    """

    ZERO_COUNT = 1
    """A bin counted nothing although it should have, or the ray has too few counts without it."""
    NEGATIVE_COUNT = 2
    """A bin is below its dark field, or the next cumulative counter, and that matters as a zero does."""
    NOT_FINITE = 4
    """A bin is NaN or infinite, and is left out."""
    DEAD_PIXEL = 8
    """A bin has no usable flat field or calibration at this pixel, and is left out."""
    MASKED = 16
    """A bin is masked or holds a sentinel value, and is left out."""
    SATURATED = 32
    """A bin is at its integer type's limit, beyond dead-time correction or absurdly bright, and is left out."""
    RUNAWAY = 64
    """The counts bound no estimate: too few bins are lit, or the optimum lies far out on a plateau or at a fold."""
    REGULARIZED = 128
    """The value is a bounded estimate under a prior around light matter."""
    FILLED = 256
    """The value is interpolated from the neighbours in its row."""
    FOLD = 512
    """Another object gives nearly the same signals: the system folds near here."""
    EXTRAPOLATED = 1024
    """The ray lies outside the calibrated range."""


LEFT_OUT = Status.NOT_FINITE | Status.DEAD_PIXEL | Status.MASKED | Status.SATURATED
_EMPTY, _UNMATCHED = Status.ZERO_COUNT | Status.NEGATIVE_COUNT, Status.FOLD | Status.RUNAWAY

_WORDS = {
    Status.ZERO_COUNT: "have a zero count",
    Status.NEGATIVE_COUNT: "have a negative count",
    Status.NOT_FINITE: "have a NaN or infinite count",
    Status.DEAD_PIXEL: "fall on dead pixels of the flat field",
    Status.MASKED: "are masked",
    Status.SATURATED: "are saturated",
    Status.RUNAWAY: "are starved and have a runaway optimum",
    Status.REGULARIZED: "were given a regularized value",
    Status.FILLED: "were filled from their neighbours",
    Status.FOLD: "lie at a fold, where the system is not invertible",
    Status.EXTRAPOLATED: "lie outside the calibrated range",
}
_REMEDIES = [
    (Status.RUNAWAY, "Starved rays need more photons, binned pixels or fewer bases."),
    (Status.FOLD, "See check_invertibility for the fold."),
    (Status.EXTRAPOLATED, "Calibrate with slabs that cover the object."),
]
# A single noisy flat frame already doubles the deviance of rays through air.
_MISFIT = 3.0
# And a few rays may exceed that by chance, by up to this many σ of χ².
_MISFIT_SIGMAS = 8
# A ray is an outlier if its deviance is over so many times 2 more than its degrees of freedom.
_OUTLYING = 10
# Outliers alone are to blame if they are under this share of the rays, and the others have under so many times χ².
_FEW, _OTHERS_FIT = 0.03, 1.5


def flag(condition: NDArray[np.bool_] | np.bool_, status: Status) -> Flags:
    return np.multiply(condition, np.uint16(status))


def flagged(status: Flags, marks: int = 0xFFFF) -> Indices:
    """The rays that have any of these. Mostly none has, which the maximum tells soonest."""
    lowest = marks & -marks
    return np.flatnonzero(status & np.uint16(marks) != 0) if status.max(initial=0) >= lowest else np.empty(0, np.intp)


@dataclass(frozen=True)
class Tally:
    """Counts over some rays. Tallies of chunks add up to that of the whole."""

    rays: int = 0
    flagged: int = 0
    flags: Counter[Status] = field(default_factory=Counter)
    deviance: float = 0.0
    freedom: int = 0
    """The degrees of freedom in `deviance`, which is then also its expected value."""
    typical: Floats | float = 0.0
    """The `typical_sums`, for the default estimate."""
    outlying_deviance: float = 0.0
    outlying_freedom: int = 0
    """The parts of `deviance` and `freedom` that are those of outliers."""

    @classmethod
    def of(cls, status: Flags, deviance: NDArray[np.float32], freedom: int, typical: Floats | float = 0.0) -> Tally:
        """From per-ray results, with `freedom` more bins than bases."""
        raised = status.take(flagged(status))
        flags = Counter({s: int(np.count_nonzero(raised & np.uint16(s))) for s in Status if raised.size})
        if flags[Status.FOLD]:
            # Counts that no object gives run away at a fold however many they are, so they are not told as starved.
            flags[Status.RUNAWAY] -= int(np.count_nonzero(raised & np.uint16(_UNMATCHED | _EMPTY) == _UNMATCHED))
        if not freedom:
            return cls(status.size, raised.size, +flags, typical=typical)
        fitted = deviance[status <= Status.ZERO_COUNT] if raised.size else deviance
        limit = _OUTLYING * (freedom + 2)
        outliers = fitted[fitted > limit] if fitted.max(initial=0) > limit else fitted[:0]
        whole, outlying = ((float(part.sum()), freedom * part.size) for part in (fitted, outliers))
        return cls(status.size, raised.size, +flags, *whole, typical, *outlying)

    def __add__(self, other: Tally) -> Tally:
        return Tally(**{name: value + vars(other)[name] for name, value in vars(self).items()})

    def findings(self) -> list[Finding]:
        """One for all flagged rays, and one if the model does not fit."""
        found = []
        if self.flagged:
            causes = "; ".join(f"{self.flags[s]} {words}" for s, words in _WORDS.items() if self.flags[s])
            remedies = [words for statuses, words in _REMEDIES if any(self.flags[s] for s in statuses)]
            if self.flags[Status.FILLED] or not any(self.flags[s] for s in LEFT_OUT):
                remedy = " ".join(remedies) or "Their status says which they are."
            else:
                remedy = " ".join(["fill=True (--fill) interpolates rays that lack a bin.", *remedies])
            size = f"{self.flagged} of {self.rays} rays are flagged in their status:"
            found.append(Finding("rays", size, f"{causes}.", remedy))
        if self.freedom and self.deviance > _MISFIT * self.freedom + _MISFIT_SIGMAS * np.sqrt(2 * self.freedom):
            found.append(self._misfit())
        return found

    def _misfit(self) -> Finding:
        share = self.outlying_freedom / self.freedom
        others = self.deviance - self.outlying_deviance
        if share < _FEW and others < _OTHERS_FIT * (self.freedom - self.outlying_freedom):
            times = f"{self.outlying_deviance / self.outlying_freedom:,.0f} times what noise gives"
            size = f"The model does not fit {100 * share:.2g}% of the rays: their deviance is {times}."
            cause = "The others fit, so those have spikes or hot pixels, or cross matter that the basis lacks."
            remedy = "Their deviance says which they are. Mask them, remove outliers with per_bin, or add a basis."
        else:
            size = f"The model does not fit: the deviance is {self.deviance / self.freedom:.3g} times what noise gives."
            cause = "The spectra, the basis or the gain are not those of the scan."
            remedy = "Correct the system, fit it to a rod (fit_system, tomopy-mect fit), or use calibrate."
        return Finding("misfit", size, cause, remedy)
