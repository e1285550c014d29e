"""Catch data that would converge, without complaint, to a wrong answer."""

from collections.abc import Iterator

import numpy as np

from ..._checks import Floats
from ..._findings import Finding
from ..._sampling import spread
from ...physics.bins import BinSpectra
from .beam import LEAST_FLUX
from .recording import Recording
from .sample import Sample

_SOURCES = {"system": "the system", "flat": "the flat", "air_counts": "air_counts"}
_TOO_BRIGHT = {
    "system": ("The system's spectrum has too few photons.", "Pass a flat, or scale it to the photons per ray."),
    "flat": ("Was the flat taken at another exposure?", "Then pass flat_exposure=."),
    "air_counts": ("With air_counts=, proj must be transmission:", "not raw counts, and not −log."),
}
_WAY_IN = "Pass the raw counts with their flat, or pass transmission with air_counts=."
_RAYS = 1024
# This share of the rays.
_MOSTLY = 0.9
# Brightness over air, beyond this many σ: the first is doubtful, the second is no transmission, the third no count.
_SIGMAS = 5
_DOUBTFUL, _NO_TRANSMISSION, _NO_COUNT = 1.2, 1.5, 5
# No −ln of a measured transmission is larger.
_DEEPEST_LOG = 30
# Rays that pass less than this are left out of the test of order: scatter and hardening can turn them around.
_THIN = 0.1
# Bins of one counter overlap less than this, even with a long tail.
_SEPARATE_SPECTRA = 0.75


def check_scale(recording: Recording, sample: Sample, *, in_order: bool) -> Iterator[Finding]:
    """Raise, or find, if the rays do not look like counts against their air. `in_order`: the flat vouches for that.

    A thick object with no air in view is dark too, but its counts are whole numbers or well above one, and its
    soft bins are the darkest.
    """
    spectra, source = recording.spectra, recording.source
    view, line, place = np.unravel_index(spread(sample.raw[0].size, _RAYS, evenly=False), sample.raw.shape[1:])
    raw, signals, air = (values[:, view, line, place] for values in (sample.raw, sample.signals, sample.air))
    good = np.isfinite(signals).all(axis=0) & np.isfinite(raw).all(axis=0) & (air > 0).all(axis=0)
    if not good.any():
        return
    raw, signals, air = raw[:, good], signals[:, good], air[:, good]
    level = _quantile(air.sum(axis=0), 0.5)
    noise = _SIGMAS / np.sqrt(max(level * spectra.counts_per_signal.min(), LEAST_FLUX))
    brightness = _quantile(signals.sum(axis=0) / air.sum(axis=0), 0.9)
    size = f"proj is up to {brightness:.3g} times as bright as air, going by {_SOURCES[source]} ({level:.4g} in all)."
    bright = Finding("scale", size, *_TOO_BRIGHT[source])
    if brightness > (_NO_TRANSMISSION if source == "air_counts" else _NO_COUNT) + noise:
        raise ValueError(str(bright))

    top = _quantile(raw, 0.99)
    if source != "air_counts" and level > LEAST_FLUX and top < _DEEPEST_LOG and (raw != np.round(raw)).any():
        dark = f"proj holds fractions up to about {top:.3g}, but air is {level:.4g} going by {_SOURCES[source]}"
        if top < _NO_TRANSMISSION:
            raise ValueError(f"{dark}: it looks normalised, or already −log. {_WAY_IN}")
        if top < 0.01 * level and _softest_is_larger(spectra, raw):
            # Rays through air settle it. Without any, these could be the mean counts behind a thick object.
            doubt = Finding("scale", f"{dark}, and its softest bin is the largest:", "it looks already −log.", _WAY_IN)
            if _quantile(np.abs(raw).max(axis=0), 0.02) < 0.02 * top:
                raise ValueError(str(doubt))
            if top < 1e-4 * level:
                yield doubt
                return
    if brightness > _DOUBTFUL + noise:
        yield bright
    elif not in_order:
        yield from _check_order(spectra, signals / air)


def refuse_falling_thresholds(recording: Recording, sample: Sample) -> None:
    """A cumulative counter counts no more than the one before it."""
    readout = recording.readout
    if not readout.cumulative or recording.source == "air_counts":
        return
    values, _ = readout.valid(sample.raw.reshape(len(sample.raw), -1))
    valid = np.isfinite(values).all(axis=0)
    rates = values[:, valid] / recording.exposure.mean(axis=1, keepdims=True)
    ladders = readout.lowest(len(rates))
    for ladder in (rates[ladders == label] for label in np.unique(ladders)):
        if len(ladder) > 1 and valid.any() and (ladder[1:] > ladder[:-1]).mean(axis=1).min() > _MOSTLY:
            raise ValueError(
                "each channel counts more than the one before it, so as cumulative counters their thresholds are in "
                "falling order: give the lowest first, or leave out cumulative if they are separate bins"
            )


def check_dead_time(recording: Recording) -> Iterator[Finding]:
    """Bare weights do not say which bins kept a pixel busy together."""
    spectra = recording.spectra
    unsaid = spectra.exposures is None and spectra.physical and not (spectra.shared or recording.readout.cumulative)
    if recording.readout.dead_time and unsaid and (overlap := spectra.overlap.max()) > _SEPARATE_SPECTRA:
        yield Finding(
            "dead time",
            f"The dead time is taken from the sum of all {len(spectra.air)} bins, but two overlap by {overlap:.0%}.",
            "They look like separate exposures, for which that corrects too much.",
            "Give the system its exposures.",
        )


def _check_order(spectra: BinSpectra, transmission: Floats) -> Iterator[Finding]:
    if not (ends := _softest_and_hardest(spectra)):
        return
    thin = transmission[:, transmission.max(axis=0) > _THIN]
    transmission = thin if thin.shape[1] > 0.25 * transmission.shape[1] else transmission
    if not _softest_is_larger(spectra, transmission):
        return
    soft, hard = -np.log(np.maximum(transmission[list(ends)], 1e-9)).sum(axis=1)
    # Swapped bins turn the lightest matter's ratio upside down. Scatter and pile-up get less than halfway there.
    if soft < hard * np.sqrt(np.divide(*spectra.slopes[ends[::-1], spectra.lightest])):
        yield Finding(
            "order",
            f"The softest bin is attenuated {soft / hard:.2g} times as much as the hardest, which the basis cannot do.",
            "Is proj already −log, are its bins in another order than the system's, or has the object a K-edge?",
            "Pass counts in the system's order, and put any element with an edge into the basis.",
        )


def _softest_and_hardest(spectra: BinSpectra) -> tuple[int, int] | None:
    """The bins that every basis attenuates most and least. With K-edges there may be none."""
    slopes = spectra.slopes
    soft, hard = slopes.argmax(axis=0), slopes.argmin(axis=0)
    return None if np.ptp(soft) or np.ptp(hard) or slopes.min() <= 0 else (soft[0], hard[0])


def _softest_is_larger(spectra: BinSpectra, values: Floats) -> bool:
    """Whether, beyond chance, the softest bin has larger values than the hardest."""
    if not (ends := _softest_and_hardest(spectra)):
        return False
    soft, hard = values[list(ends)]
    clear = np.abs(soft - hard) > 0.05 * np.abs(hard) + 0.01 * _quantile(np.abs(values), 0.99)
    larger, smaller = np.count_nonzero(clear & (soft > hard)), np.count_nonzero(clear & (soft < hard))
    return bool(larger > 0.1 * len(soft) and larger > 3 * smaller + 8)


def _quantile(values: Floats, share: float) -> float:
    """NumPy's takes ten times as long on so few values."""
    place = int(share * (values.size - 1))
    return float(np.partition(values, place, axis=None)[place])
