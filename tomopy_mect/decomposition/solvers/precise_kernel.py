"""The default estimate from an anchor that float32 has found, in float64 on energy nodes.

It serves the rays that take the whole step or none. `debiased` has all the others.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import Floats, Indices, Singles
from ...simd.arithmetic import at_least, at_most, log
from ...simd.compiling import contiguous, inlined, kernel
from ...simd.lanes import DOUBLES, Vector, full, load, some, store, vector, where
from ..counts.beam import ABSURD_TRANSMISSION
from ..status import Status
from .anchor import ANCHORED, FAR, HALF_COUNT, LEAST_WIDTH, MOST_CORRECTION, REACH, WIDTH
from .debiased_kernel import QUICK_MOVES, Steps, polish_and_step
from .folds import ASTRAY, DEVIANCE_SHARE, DOUBTFUL, STRANDED, WILD
from .safeguarded import MOST_FLUX, WELL_LIT
from .safeguarded_kernel import Grid, Penalty, Signals

# These nodes are trusted if their anchor is near float32's: within this, in the least σ² that so many counts allow.
_AGREE = 0.02
# Both sets can miss the tail that lights a faint bin, if the anchor's parts attenuate by more than this in all.
_MOST_PARTS = 30.0

_HELD = int(Status.REGULARIZED | Status.RUNAWAY)
_UNMATCHED = _HELD | int(Status.FOLD)


@contiguous
class Scales(NamedTuple):
    """`NormalizedSystem` describes them."""

    sizes: Floats
    firmness: Floats
    light: Floats
    softest: int


class Found(NamedTuple):
    """The `Estimate` of a whole run. An `ANCHORED` ray has its anchor for a value."""

    sino: Singles
    status: NDArray[np.uint16]
    deviance: Singles
    iterations: NDArray[np.uint8]


class Room(NamedTuple):
    """For one group."""

    signals: Signals
    prior: Penalty
    bounds: Floats
    steps: Steps
    passed: Floats
    kept: Floats


@inlined
def _take_in(n: int, scales: Scales, given: Signals, lit_air: Floats, r: int, room: Room) -> tuple[Vector, ...]:
    """As `make_batch` and `debiased` prepare a ray. Returns who can be served, is starved, and has an empty bin."""
    thickness = load(given.filter, 0, r)
    store(room.signals.filter, 0, 0, thickness)
    total = flux = lit_flux = lit = full(thickness, 0.0)
    empty = lit > 0.0
    for m in range(len(lit_air)):
        counts, air = load(given.counts, m, r), load(given.air, m, r)
        used = (counts <= ABSURD_TRANSMISSION * air) & (counts > -np.inf) & (air > 0.0)
        counts, air = where(used, at_least(counts, 0.0), 0.0), where(used, air, 0.0)
        store(room.signals.counts, m, 0, counts)
        store(room.signals.air, m, 0, air)
        total, flux, lit = total + counts, flux + air, lit + at_most(counts, 1.0)
        empty |= used & (counts <= 0.0)
        lit_flux += where(used, load(lit_air, m, r), 0.0)
    depth = log((lit_flux + HALF_COUNT) / (total + HALF_COUNT))
    wide, narrow = 1.0 / (abs(depth) + 1.0), 1.0 / (WIDTH * abs(depth) + LEAST_WIDTH)
    for i in range(n):
        loose = wide * scales.sizes[i]
        own = loose if i == scales.softest else narrow * scales.firmness[i]
        store(room.prior.mean, i, 0, depth * scales.light[i])
        store(room.prior.precision, i, 0, own * own)
        store(room.bounds, i, 0, loose * loose * REACH**-2)
    starved = lit <= n - 1.0
    for m in range(len(lit_air) if some(starved) else 0):
        counts, used = load(room.signals.counts, m, 0), load(room.signals.air, m, 0) > 0.0
        store(room.signals.counts, m, 0, where(starved & used, counts + HALF_COUNT * n / len(lit_air), counts))
    return ((lit >= n) | starved) & (flux <= MOST_FLUX), starved, empty


@inlined
def _nodes_hold(n: int, scales: Scales, start: Vector, room: Room) -> Vector:
    """At the anchor, which float32's nodes have put at `start`."""
    total = length = parts = full(start[0], 0.0)
    least = total + np.inf
    for m in range(len(room.signals.counts)):
        counts = load(room.signals.counts, m, 0)
        total, least = total + counts, at_most(counts, least)
    for i in range(n):
        move = (load(room.steps.anchor, i, 0) - start[i]) * scales.sizes[i]
        length += move * move
        parts += abs(start[i]) * scales.sizes[i]
    return (total * length < _AGREE) & ((parts < _MOST_PARTS) | (least >= WELL_LIT))


@inlined
def _verdict(steps: Steps, square: bool, can_fold: np.bool_) -> tuple[Vector, Vector]:
    """Who takes the whole step with no flag, and who stays at the anchor since it is `folds.unmatched`."""
    gain, misfit, bend = load(steps.gain, 0, 0), load(steps.deviance, 0, 0), load(steps.bend, 0, 0)
    overdone = (load(steps.correction, 0, 0) > MOST_CORRECTION) & (load(steps.correction, 1, 0) * REACH**2 > 1.0)
    unmatched = overdone & (gain < 2.0 * FAR)
    if can_fold:
        astray = (at_least(gain, DEVIANCE_SHARE * misfit) > ASTRAY) | (bend > WILD)
        unmatched = overdone | (astray & (2.0 * bend > gain))
    plain = ~unmatched & (gain <= FAR) & (misfit - gain <= (STRANDED if square else np.inf))
    return plain, unmatched


@inlined
def _hand_out(n: int, steps: Steps, lane: int, whole: bool, found: Found, ray: int) -> None:
    for i in range(n):
        found.sino[i, ray] = steps.anchor[i, lane] + (steps.step[i, lane] if whole else 0.0)
    found.deviance[ray] = max(steps.deviance[0, lane] - (steps.gain[0, lane] if whole else 0.0), 0.0)
    found.iterations[ray] = steps.moves[0, lane]


@kernel
def finish_anchored(
    bases: tuple,
    nodes: Grid,
    scales: Scales,
    can_fold: np.bool_,
    given: Signals,
    lit_air: Floats,
    index: Indices,
    found: Found,
    room: Room,
) -> None:
    """For the rays of `index`, whose signals are `given`. Each that is served loses its mark."""
    n, steps = len(bases), room.steps
    start = vector(bases, load(lit_air, 0, 0))
    for r in range(0, len(index), DOUBLES):
        served, starved, empty = _take_in(n, scales, given, lit_air, r, room)
        for lane in range(DOUBLES):
            for i in range(n):
                steps.anchor[i, lane] = found.sino[i, index[r + lane]]
        for i in range(n):
            start[i] = load(steps.anchor, i, 0)
        polish_and_step(bases, nodes, room.signals, room.prior, room.bounds, np.intp(0), QUICK_MOVES, *room[3:])
        served &= (load(steps.arrived, 0, 0) > 0.0) & _nodes_hold(n, scales, start, room)
        plain, unmatched = _verdict(steps, len(lit_air) == n, can_fold)
        plain, unmatched, starved = served & ~starved & plain, served & ~starved & unmatched, served & starved
        for lane in range(DOUBLES):
            ray, bit = index[r + lane], 1 << lane
            status, whole = found.status[ray] & ~ANCHORED, some(plain) & bit != 0
            # The flags of an empty bin, or of too few, hold only if float32 has found the same.
            agrees = whole == (status & _HELD == 0) or not some(empty | starved) & bit
            if agrees and some(plain | unmatched | starved) & bit:
                if some(unmatched) & bit:
                    status = status & ~DOUBTFUL | _UNMATCHED
                found.status[ray] = status & ~_HELD if whole else status
                _hand_out(n, steps, lane, whole, found, ray)
