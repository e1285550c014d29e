"""What a scan states about itself: as options of `decompose`, and held against the system."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._checks import Floats
from ..._findings import Finding
from ...physics.bins import BinSpectra
from ..scan import Stated
from .acquisition import Acquisition, Implied

# A threshold may differ from the system's by this many keV, beyond the width of an energy sample.
_THRESHOLD_KEV = 1.0
# The lowest threshold blurs this many keV, and the system may have this share of its first bin further below.
_BLUR_KEV, _TAIL = 4.0, 0.05
# A monochromator's stated energy may differ from the system's line by this share.
_LINE = 0.01


def with_statements(given: Acquisition, scan: Stated, *, own_flat: bool) -> Acquisition:
    """What the user says comes first. One steady exposure is only a unit, against which the scan's still vary."""
    raw = given.air_counts is None
    changes: dict[str, Any] = {"flat_at": scan.flat_at} if own_flat and given.flat_at is None else {}
    monitors = None
    if raw and _leaves_exposure_open(given, scan):
        if scan.exposure is not None:
            unit = np.reshape(given.exposure, (-1, 1))
            flat = scan.flat_exposure if own_flat else None
            usual = np.median(scan.exposure, axis=1, keepdims=True)
            one = usual[:1] if unit.size == 1 else usual
            changes["exposure"] = unit * (scan.exposure / one)
            changes["flat_exposure"] = unit * ((usual if flat is None else flat) / one)
        if scan.monitor is not None:
            known = own_flat and scan.flat_monitor is not None
            monitors = scan.monitor, scan.flat_monitor if known else scan.monitor.mean(axis=1, keepdims=True)
    implied = Implied(scan.mask, scan.saturation if raw else None, scan.ladders if scan.cumulative else None, monitors)
    return dataclasses.replace(given, cumulative=given.cumulative or scan.cumulative, implied=implied, **changes)


def _leaves_exposure_open(given: Acquisition, scan: Stated) -> bool:
    known = scan.monitor if scan.exposure is None else scan.exposure
    shapes = () if known is None else ((), (len(known),), (len(known), 1))
    return given.flat_exposure is None and np.shape(given.exposure) in shapes


def check_statements(given: Acquisition, scan: Stated, spectra: BinSpectra) -> Iterator[Finding]:
    seconds = 1.0 if scan.exposure is None else float(np.median(scan.exposure[0]))
    if given.dead_time and seconds != 1 and np.array_equal(given.exposure, 1):
        yield Finding(
            "dead time",
            f"The dead time is taken as a share of one frame, which the scan says lasts {seconds:g} s.",
            f"If it is in seconds, the correction is off by a factor of {max(seconds, 1 / seconds):.3g}.",
            f"Pass exposure={seconds:g} (--exposure) with a dead time in seconds.",
        )
    if not spectra.physical:
        return
    lines = spectra.are_lines
    if lines and scan.energy is not None and len(scan.energy) == len(spectra.weights):
        yield from _check_lines(scan.energy, spectra.energies[spectra.weights.argmax(axis=1)])
    if not lines and scan.thresholds is not None and spectra.counts_photons and not spectra.shared:
        yield from _check_thresholds(scan.thresholds, scan.ladders, spectra)


def _check_lines(stated: Floats, lines: Floats) -> Iterator[Finding]:
    swapped = np.flatnonzero(np.diff(stated) * np.diff(lines) < 0)
    for m in [*np.flatnonzero(np.abs(stated / lines - 1) > _LINE), *swapped][:1]:
        size = f"The scan says that bin {m} was taken at {stated[m]:.5g} keV, and the system has {lines[m]:.5g} keV."
        yield Finding("energy", size, "The bins are in another order, or of another set-up.", "Correct the system.")


def _check_thresholds(stated: Floats, ladders: Any, spectra: BinSpectra) -> Iterator[Finding]:
    together = spectra.counted_together() if ladders is None else ladders[: len(spectra.weights)]
    for m, keV in enumerate(stated[: len(together)]):
        ladder = np.flatnonzero(together == together[m])
        lit = spectra.weights[ladder].sum(axis=0) > 1e-4 * spectra.weights[ladder].sum(axis=0).max()
        energies, weights = spectra.energies[lit], spectra.weights[ladder][:, lit]
        if m == ladder[0]:
            # The spectrum hides where the lowest threshold is, unless the system has photons well below it.
            below = weights[0, energies < keV - _BLUR_KEV].sum() / weights[0].sum()
            wrong = f"{below:.0%} of that bin below {keV - _BLUR_KEV:.3g} keV" if below > _TAIL else None
        else:
            step = _step(energies, weights[ladder >= m].sum(axis=0) / weights.sum(axis=0), keV)
            wrong = None if step is None else f"it at about {step:.3g} keV"
        if wrong:
            size = f"The scan says that threshold {m} is at {keV:.4g} keV, but the system has {wrong}."
            yield Finding("thresholds", size, "The system is that of another setting.", "Correct its edges.")
            return


def _step(energies: Floats, share: Floats, keV: float) -> float | None:
    """Where the share of counts above a threshold rises most steeply, unless it also rises steeply at `keV`."""
    if len(energies) < 3:
        return None
    slope, middles = np.diff(share) / np.diff(energies), (energies[1:] + energies[:-1]) / 2
    near = np.abs(middles - keV) <= _THRESHOLD_KEV + np.diff(energies) / 2
    # A sensor's fluorescence makes further steps, above the threshold's own.
    peaks = (slope >= np.append(slope[1:], 0)) & (slope >= np.append(0, slope[:-1])) & (slope > slope.max() / 2)
    return None if (peaks & near).any() or not peaks.any() else float(middles[peaks][0])
