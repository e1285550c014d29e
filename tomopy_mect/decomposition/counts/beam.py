"""Counts as the solvers take them, with the air counts that go with them."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import Bools, Floats, Indices, Singles
from ...simd.groups import columns, wrapped, wrapping
from ..status import Flags

# With less than this in air, signals are in some unit of their own, unless they are whole numbers.
LEAST_FLUX = 30.0
# If no bin has more than this in air, even whole numbers are transmission.
_TRANSMISSION_AIR = 2.0
# A bin that is this many times as bright as its air holds a mark or a fault, and no count.
ABSURD_TRANSMISSION = 1e3
# A bin that expects this many counts has none about once in a billion rays.
SURELY_LIT = 21.0
# A bin with fewer counts than that, but some, does this share of the work of a well-lit one.
FAINT_SHARE = 0.5


def usable(counts: Floats, air: Floats) -> Bools:
    """Which bins have a say. The others are left out."""
    return np.isfinite(counts) & (air > 0) & (counts <= ABSURD_TRANSMISSION * air)


def may_be_counts(air: Floats) -> Bools:
    """For air `(M, P)`: whether signals against it can be counts at all."""
    return (air.sum(axis=0, dtype=np.float64) >= LEAST_FLUX) | (air.max(axis=0) > _TRANSMISSION_AIR)


class Fields(NamedTuple):
    """A beam as the float32 kernels read it. Without a per-pixel filter, there is only `air`."""

    air: Singles
    lit_air: Singles | None
    filter_cm: Singles | None

    def only(self, entries: Indices) -> "Fields":
        index = wrapping(entries)
        behind_filter = (None if field is None else field.take(index, axis=1) for field in self[1:])
        return Fields(self.air.take(index, axis=1), *behind_filter)


@dataclass(frozen=True, eq=False)
class Beam:
    """What falls on each of P pixels or rays, in counts. A dead bin has no air."""

    air: Floats  # (M, P), before the per-pixel filter
    lit_air: Floats  # (M, P), behind it
    filter_cm: Floats | None  # (1, P)

    @functools.cached_property
    def faint(self) -> Bools:
        """`(P,)`: where the signals are not sure to be counts."""
        flux = self.air.sum(axis=0, dtype=np.float64)
        return (flux > 0) & (flux < LEAST_FLUX)

    @functools.cached_property
    def for_kernels(self) -> Fields:
        if self.filter_cm is None:
            return Fields(wrapped(self.air), None, None)
        return Fields(*map(wrapped, (self.air, self.lit_air, self.filter_cm)))


class Rays(NamedTuple):
    """A run of R consecutive rays."""

    counts: NDArray[Any]  # (M, R), NaN where a bin is left out
    flags: Flags | None  # (R,): why, if any is
    beam: Beam
    first: int  # ray r has the beam's entry (first + r) mod P
    pixel: int  # the detector's pixel of the first ray. It differs where the beam has an entry for each ray.
    integers: bool = False  # whether the detector stored such, which no transmission is

    def entries(self, index: Indices) -> Indices:
        return (self.first + index) % self.beam.air.shape[1]

    def uncounted(self) -> Indices:
        """The rays whose signals are no counts. Each is judged alone, so that no chunk of a scan differs."""
        if self.integers or not self.beam.faint.any():
            return np.empty(0, np.intp)
        uncounted = self.per_ray(self.beam.faint)
        index = np.flatnonzero(self.per_ray(self.beam.faint & may_be_counts(self.beam.air)))
        counts, air = columns(self.counts, index), self.beam.lit_air.take(self.entries(index), axis=1)
        # Air without noise is whole too, if its unit is round.
        noiseless = (counts.astype(np.float32) == air.astype(np.float32)).all(axis=0)
        uncounted[index] = noiseless | (usable(counts, air) & (counts != np.rint(counts))).any(axis=0)
        return np.flatnonzero(uncounted)

    def per_ray(self, field: NDArray[Any]) -> NDArray[Any]:
        """`(R,)`, from a value for each of the beam's entries."""
        count = self.counts.shape[1]
        return np.tile(np.roll(field, -self.first), -(-count // len(field)))[:count]

    def trimmed(self) -> "Rays":
        """Part of a large frame, with no more of the beam than falls on it."""
        beam, own = self.beam, slice(self.first, self.first + self.counts.shape[1])
        if own.stop > beam.air.shape[1]:
            return self
        filter_cm = None if beam.filter_cm is None else beam.filter_cm[:, own]
        return self._replace(beam=Beam(beam.air[:, own], beam.lit_air[:, own], filter_cm), first=0)

    def times(self, factor: Floats) -> "Rays":
        """With the air of each of the beam's entries, and the counts that go with it, times its `factor`."""
        beam, air = self.beam, self.beam.air * factor
        brighter = Beam(air, air if beam.filter_cm is None else beam.lit_air * factor, beam.filter_cm)
        return self._replace(counts=self.counts * self.per_ray(factor), beam=brighter)

    def only(self, index: Indices) -> "Rays":
        """These rays as a run of their own."""
        beam, pixel = self.beam, self.entries(index)
        air = columns(beam.air, pixel)
        if beam.filter_cm is None:
            own = Beam(air, air, None)
        else:
            own = Beam(air, columns(beam.lit_air, pixel), columns(beam.filter_cm, pixel))
        return Rays(columns(self.counts, index), None, own, 0, 0, self.integers)
