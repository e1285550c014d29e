"""The bins' shares of the air signal, against what the system says of them."""

from typing import NamedTuple

import numpy as np

from ..._checks import Floats
from ..._findings import Finding
from ...physics.bins import BinSpectra
from .recording import Recording
from .sample import Sample

# Shares are wrong from this difference of their logarithms on, if that changes a result by this much.
_LEAST_MISMATCH = 0.03
_LEAST_EFFECT = 0.01
_SIGMAS = 6
# Another reading of the channels explains a mismatch if it leaves less than this share of it.
_EXPLAINED = 0.25
# Neighbouring channels are merged into this many, so that noise in a faint one is not taken for a fault.
_MOST_BINS = 8
# This share of the photons, the softest, is on the flank that moves with the lowest threshold.
_FLANK = 0.1


class Shares(NamedTuple):
    finding: Finding | None = None
    in_order: bool = False
    """Whether they show that the bins are not reversed."""


def check_shares(recording: Recording, sample: Sample, offset: Floats | None) -> Shares:
    """Of the flat or, without one, of margins whose −ln transmission is `offset`.

    Only bins that were counted together have shares: separate exposures may each have any flux.
    """
    spectra = recording.spectra
    if not spectra.counts_photons or (recording.source != "flat" and (offset is None or recording.source != "system")):
        return Shares()
    air = sample.air[:, 0]
    lit = ((air > 0) & (sample.model_air > 0)).all(axis=0)
    seen, stated = (values[:, lit].sum(axis=1) for values in (air, sample.model_air))
    if recording.source == "system":
        assert offset is not None
        seen = seen * np.exp(-offset)
    else:
        exposure = recording.readout.bin_exposure(recording.exposure)[:, 0]
        seen = seen * exposure.min() / exposure
    together = spectra.counted_together()
    ladders = [np.flatnonzero(together == label) for label in np.flatnonzero(np.bincount(together) > 1)]
    found = [_check_counter(recording, own, seen[own], stated[own]) for own in ladders if lit.any()]
    finding = next((shares.finding for shares in found if shares.finding), None)
    return Shares(finding, bool(found) and all(shares.in_order for shares in found))


def _check_counter(recording: Recording, bins: np.ndarray, seen: Floats, stated: Floats) -> Shares:
    spectra = recording.spectra
    starts = np.unique(np.arange(_MOST_BINS) * len(bins) // _MOST_BINS)
    merged = np.add.reduceat(seen, starts)
    noise = _SIGMAS / np.sqrt(merged.min())

    def mismatch(expected: Floats) -> float:
        return float(np.ptp(np.log(merged / np.add.reduceat(expected, starts))))

    direct, backwards = mismatch(stated), mismatch(stated[::-1])
    in_order = direct + noise < backwards / 2
    # Bare weights may each have been given any scale, so they must match another reading closely.
    bare = spectra.exposures is None
    if direct < _LEAST_MISMATCH + noise or (bare and np.ptp(stated) < 1e-3 * stated.max()):
        return Shares(None, in_order)
    explained = min(_EXPLAINED * direct, _LEAST_MISMATCH if bare else np.inf) + noise / 2
    size = f"The bins' shares of the air signal are {_percent(merged)}, and the system's "
    size += f"{_percent(np.add.reduceat(stated, starts))}"
    if not recording.readout.cumulative and not spectra.shared and mismatch(stated[::-1].cumsum()[::-1]) < explained:
        weights = spectra.weights.copy()
        weights[bins] = weights[bins][::-1].cumsum(axis=0)[::-1]
        cause = "They are those of cumulative counters, each of which counts all above its threshold."
        return Shares(
            Finding("shares", size + _effect(recording, weights)[1], cause, "Pass cumulative=True (--cumulative).")
        )
    if backwards < explained:
        cause = "The bins are in another order than the system's: they match it backwards."
        return Shares(Finding("shares", f"{size}, which makes every result meaningless.", cause, "Reverse them."))
    if bare or not spectra.physical or spectra.shared:
        return Shares(None, in_order)
    keV, weights = _moved_thresholds(spectra, bins, seen / stated)
    error, words = _effect(recording, weights)
    if error < _LEAST_EFFECT:
        return Shares(None, in_order)
    cause = f"It is as if the thresholds were {abs(keV):.2g} keV {'higher' if keV > 0 else 'lower'} than stated; "
    cause += "another filtration, charge sharing or pile-up would do the same."
    if recording.readout.cumulative:
        cause += " So would separate bins that are taken as cumulative."
    return Shares(
        Finding(
            "shares",
            size + words,
            cause,
            "Correct the system, fit it to a rod (fit_system, tomopy-mect fit), or use calibrate.",
        ),
        in_order,
    )


def _percent(values: Floats) -> str:
    return ", ".join(f"{share:.1%}" for share in values / values.sum())


def _moved_thresholds(spectra: BinSpectra, bins: np.ndarray, ratio: Floats) -> tuple[float, Floats]:
    """The keV by which thresholds must move to change the bins by `ratio`, and the weights after a rise of that size.

    A fall has about the opposite effect, but lets in photons that the system does not list.
    """
    energies, own = spectra.energies, spectra.weights[bins]
    total = own.sum(axis=0)
    below = (total.cumsum() - total / 2) / total.sum()
    places = [np.interp(air.cumsum()[:-1] / air.sum(), below, energies) for air in (own.sum(1) * ratio, own.sum(1))]
    moves = places[0] - places[1]
    keV = float(moves[np.abs(moves).argmax()])
    seen = total > 0
    weights = spectra.weights.copy()
    lowered = energies - abs(keV)
    counted = np.where(below < _FLANK, np.minimum(total, np.interp(lowered, energies, total, left=0)), total)
    weights[bins] = [counted * np.interp(lowered, energies[seen], row[seen] / total[seen]) for row in own]
    return keV, np.where(weights.any(axis=1, keepdims=True), weights, spectra.weights)


def _effect(recording: Recording, weights: Floats) -> tuple[float, str]:
    """How light matter is misread if the bins really have these weights: relative to it, and in words."""
    spectra, light = recording.spectra, recording.spectra.lightest
    error = spectra.misread(weights @ spectra.values[light] / weights.sum(axis=1) - spectra.slopes[:, light])
    relative = np.abs(error * spectra.slopes).max(axis=0) / np.abs(spectra.slopes[:, light]).max()
    worst = recording.basis.names[relative.argmax()]
    size = float(relative.max())
    return size, f", which misreads about {size:.0%} of a thin object's attenuation in {worst}."
