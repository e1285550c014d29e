"""From one row of a scan to its slice: the counts, first images, and the fit."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._checks import Bools, Floats, Singles
from ..._findings import Finding
from ...decomposition.counts.band import Band
from ...decomposition.counts.beam import Beam, Rays
from ...decomposition.counts.layout import held
from ...decomposition.counts.recording import Recording
from ...decomposition.counts.shifts import with_halo
from ...decomposition.decomposer import Decomposer, corrector_of, counted
from ...decomposition.estimates import blank_estimate, fill_rows
from ...decomposition.likelihood import Likelihood, usable_counts
from ...decomposition.status import Status, Tally
from ..covariance import filled
from ..edges import MEDIAN_SIZE
from ..geometry import FanBeam
from ..projections import find_stripes
from .fitting import fit
from .turns import Turn

# The counts' variance is taken as Poisson's unless it is further off than this factor.
_PLAUSIBLE = 1.4
# A bin's first image counts no more attenuation than leaves this many counts, or this share of its air.
_FEWEST_COUNTS, _DARKEST = 0.5, 1e-4
# The other flags mark rays that simply weigh little or nothing.
_WORTH_TELLING = {Status.EXTRAPOLATED: "lie outside the calibrated range", Status.FOLD: "lie at a fold of the system"}


class Row(NamedTuple):
    rays: Rays
    """With an entry of the beam for each."""
    sino: Singles
    """`(N, views, columns)`: ray by ray, at the first bin's angles."""
    tally: Tally


@dataclass(frozen=True, eq=False)
class Joint:
    """All that is the same for the slices of a scan. No slice depends on another."""

    recording: Recording
    decomposer: Decomposer
    angles: Sequence[tuple[Bools, Floats]]
    fan: FanBeam | None
    centers: Floats
    pixel_size: float
    """Of the images."""
    shape: tuple[int, int]
    pad: bool | float
    rings: bool
    strength: float

    def turns(self, row: int) -> list[Turn]:
        columns = self.recording.proj.shape[3]
        return [Turn(*own, columns, float(self.centers[row]), self.fan) for own in self.angles]

    def read(self, row: int) -> Row:
        _, views, _, columns = self.recording.proj.shape
        band, every = Band(self.recording, with_halo(self.recording, row, row + 1)), slice(0, views)
        together, pixels = len(self.angles) == 1, band.shape[0] * columns
        corrector = corrector_of(band if together else Band(self.recording, slice(row, row + 1)))
        with np.errstate(all="ignore"):
            whole = counted(band, band.read(every), every, slice(0, pixels), corrector if together else None)
            own = (pixels * np.arange(views)[:, None] + (row - band.rows.start) * columns + np.arange(columns)).ravel()
            rays = aligned = whole.only(own)._replace(flags=None if whole.flags is None else whole.flags[own])
            if not together:
                each = self._aligned(rays, row)
                if corrector is not None:
                    # A correction mixes the bins of one ray, which were not measured. Its factor is smooth, though.
                    before, air = each, rays.beam.for_kernels.air
                    each = [corrector.correct(counts, air, 0, 0) for counts in before]
                    factors = [after / counts for after, counts in zip(each, before, strict=True)]
                    own_factor = np.select([bins[:, None] for bins, _ in self.angles], factors)
                    rays = rays._replace(counts=rays.counts * own_factor)
                aligned = aligned._replace(counts=each[0], flags=None)
            found = blank_estimate(np.empty((len(self.recording.basis), len(own)), np.float32), len(own))
            tally = self.decomposer.solve(aligned, self.recording.spectra.freedom * together, corrector, found)
        fill_rows(found, columns)
        return Row(rays, found.sino.reshape(-1, views, columns), tally)

    def solve(self, row: int, on_step: Callable[[int], None] = lambda step: None) -> tuple[Singles, Outcome]:
        """The images `(N, *shape)`, per cm."""
        (rays, sino, tally), turns = self.read(row), self.turns(row)
        counts = usable_counts(rays)
        if np.isfinite(counts).any(axis=1).sum() < len(sino):
            return np.zeros((len(sino), *self.shape), np.float32), Outcome(blank=True)
        stripes = (
            find_stripes(held(sino[:, :, None]), turns[0].theta) if self.rings else np.zeros((1, 1, 1), np.float32)
        )
        field = turns[0].field(sino, self.shape, self.pad, self.pixel_size)
        fitted = fit(
            Likelihood.of(self.decomposer.cascade, _by_turn(rays, turns)),
            [turn.projector(field.support.shape, field.radius) for turn in turns],
            sino - stripes,
            turns[0].first_images(sino - stripes, field),
            field.support,
            stripes[:, None],
            _noise(counts.reshape(-1, *sino.shape[1:]), rays.beam.lit_air.reshape(-1, *sino.shape[1:])),
            self.strength,
            on_step,
        )
        flags = [tally.flags[status] for status in _WORTH_TELLING]
        outcome = Outcome(False, fitted.steps, fitted.unrest, tally.rays, flags, tally.deviance, tally.freedom)
        return field.cut(fitted.images, self.shape) / np.float32(self.pixel_size), outcome

    def _aligned(self, rays: Rays, row: int) -> list[Singles]:
        """For each turn, the counts `(M, R)` that all bins would have had at its angles, from an image of each bin."""
        turns, air = self.turns(row), rays.beam.lit_air
        depth = np.log(air / np.maximum(usable_counts(rays), np.minimum(_FEWEST_COUNTS, _DARKEST * air)))
        depth = filled(depth.reshape(1, 1, len(air), -1, turns[0].columns))[0][0, 0]
        field = turns[0].field(depth[turns[0].bins], self.shape, self.pad, self.pixel_size)
        images = np.empty((len(air), *field.support.shape), np.float32)
        for turn in turns:
            images[turn.bins] = turn.first_images(depth[turn.bins], field)
        each = (turn.projector(field.support.shape, field.radius).forward(images) for turn in turns)
        return [(air * np.exp(-own.reshape(air.shape))).astype(np.float32) for own in each]


def _by_turn(rays: Rays, turns: Sequence[Turn]) -> Rays:
    """The rays once for each turn, with the counts of its own bins alone."""
    counts = np.hstack([np.where(turn.bins[:, None], rays.counts, np.nan) for turn in turns])
    fields = (None if part is None else np.tile(part, len(turns)) for part in dataclasses.astuple(rays.beam))
    return Rays(counts, None, Beam(*fields), 0, 0, rays.integers)  # type: ignore[arg-type]


def _noise(counts: Floats, air: Floats) -> float:
    """The variance of `(M, views, columns)` over Poisson's: 1 unless it clearly is not, as with a wrong gain."""
    brightest = np.argmax(np.nansum(counts, axis=(1, 2)))
    with np.errstate(all="ignore"):
        root = 2 * np.sqrt(np.maximum(counts[brightest], 0) / air[brightest])

    def variance(order: int, reach: int) -> float:
        """From differences along the views or the columns, whichever the object adds less to."""
        found = []
        for lines, lit in (root, air[brightest]), (root.T, air[brightest].T):
            for _ in range(order):
                lines = lines[reach:] - lines[:-reach]
            sizes = np.abs(lines) * np.sqrt(lit[: len(lines)] / math.comb(2 * order, order))
            if (sizes := sizes[sizes > 0]).size:
                found.append(float(np.median(sizes) / MEDIAN_SIZE) ** 2)
        return min(found, default=1.0)

    # A detector's blur can make the first too small, and the object's texture the second too large.
    least, most = variance(8, 1), variance(2, 2)
    return least if least > _PLAUSIBLE else most if most < 1 / _PLAUSIBLE else 1.0


class Outcome(NamedTuple):
    """Of one slice, in numbers that a journal can hold."""

    blank: bool = False
    steps: int = 0
    unrest: float = 0.0
    rays: int = 0
    flags: Sequence[int] = (0,) * len(_WORTH_TELLING)
    deviance: float = 0.0
    freedom: int = 0


def findings_of(outcomes: Iterable[Outcome]) -> list[Finding]:
    """From those of all slices, in order."""
    blank, steps, unrest, rays, flags, deviance, freedom = map(np.array, zip(*outcomes, strict=True))
    found = Tally(deviance=deviance.sum(), freedom=freedom.sum()).findings()
    for count, words in zip(flags.sum(axis=0), _WORTH_TELLING.values(), strict=True):
        if count:
            size = f"{count} of {rays.sum()} rays {words}."
            found.append(Finding("rays", size, "The images may be wrong along them.", "estimate says which they are."))
    if blank.any():
        size = f"{blank.sum()} of {len(blank)} slices are left at 0, the first in row {blank.argmax()}."
        cause = "Fewer bins than bases have any ray there that is not masked or dead."
        found.append(Finding("rays", size, cause, "Leave those rows out."))
    if (late := ~(unrest <= 1)).any():
        size = (
            f"{late.sum()} of {len(late)} slices have not converged in {steps.max()} steps: row {unrest.argmax()} "
            f"still moved {unrest.max():.3g} times as much as it should."
        )
        cause = "Metal, few views or a wrong geometry leave some of the image barely determined."
        found.append(Finding("convergence", size, cause, "Check the centre, or raise strength (--strength)."))
    return found
