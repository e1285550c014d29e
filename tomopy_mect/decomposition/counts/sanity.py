"""Catch data that would converge, without complaint, to a wrong answer."""

import warnings

import numpy as np

from ..._checks import Floats
from ...physics.bins import BinSpectra
from .beam import LEAST_FLUX

_SOURCES = {"system": "the system", "flat": "the flat", "air_counts": "air_counts"}
_WAY_IN = "Pass the raw counts with their flat, or pass transmission with air_counts=."


def check_scale(spectra: BinSpectra, raw: Floats, signals: Floats, air: Floats, source: str) -> None:
    """Compare a sample of rays `(M, S)` with their air signals, which come from `source`.

    `raw` is what `proj` holds. A thick object with no air in view is dark too, but its counts are whole
    numbers or well above one, and its soft bins are the darkest.
    """
    good = np.isfinite(signals).all(axis=0) & np.isfinite(raw).all(axis=0) & (air > 0).all(axis=0)
    if not good.any():
        return
    raw, signals, air = raw[:, good], signals[:, good], air[:, good]
    level = float(np.median(air.sum(axis=0)))
    noise = 5 / np.sqrt(max(level * spectra.counts_per_signal.min(), LEAST_FLUX))
    brightness = np.quantile(signals.sum(axis=0) / air.sum(axis=0), 0.9, method="lower")
    bright = (
        f"proj is up to {brightness:.3g} times as bright as air, going by {_SOURCES[source]} ({level:.4g} in all). "
    )
    bright += {
        "system": "Pass a flat, or scale the spectrum to the photons per ray.",
        "flat": "Was the flat taken at another exposure? Then pass flat_exposure=.",
        "air_counts": "With air_counts=, proj must be transmission: not raw counts, and not −log.",
    }[source]
    if brightness > (1.5 if source == "air_counts" else 5) + noise:
        raise ValueError(bright)

    top = np.quantile(raw, 0.99)
    if source != "air_counts" and level > LEAST_FLUX and (raw != np.round(raw)).any():
        dark = f"proj holds fractions up to about {top:.3g}, but air is {level:.4g} going by {_SOURCES[source]}"
        if top < 1.5:
            raise ValueError(f"{dark}: it looks normalised, or already −log. {_WAY_IN}")
        if top < min(30, 0.01 * level) and _softest_is_larger(spectra, raw):
            # Rays through air settle it. Without any, these could be the mean counts behind a thick object.
            doubt = f"{dark}, and its softest bin is the largest: it looks already −log. {_WAY_IN}"
            if np.quantile(np.abs(raw).max(axis=0), 0.02) < 0.02 * top:
                raise ValueError(doubt)
            if top < 1e-4 * level:
                warnings.warn(doubt, UserWarning, stacklevel=6)
    if brightness > 1.2 + noise:
        warnings.warn(bright, UserWarning, stacklevel=6)
    elif _softest_is_larger(spectra, signals / air):
        warnings.warn(
            "the softest bin passes more than the hardest in most rays, which no object does. "
            "Is proj already −log, or are its bins in another order than the system's?",
            UserWarning,
            stacklevel=6,
        )


def _softest_is_larger(spectra: BinSpectra, values: Floats) -> bool:
    """Whether, beyond chance, the bin that every basis attenuates most has larger values than the hardest.

    Where no bin is the softest for every basis, as with K-edges, nothing can be said.
    """
    soft, hard = spectra.slopes.argmax(axis=0), spectra.slopes.argmin(axis=0)
    if np.ptp(soft) or np.ptp(hard):
        return False
    difference = values[soft[0]] - values[hard[0]]
    clear = np.abs(difference) > 0.05 * np.abs(values[hard[0]]) + 0.01 * np.quantile(np.abs(values), 0.99)
    larger, smaller = np.count_nonzero(clear & (difference > 0)), np.count_nonzero(clear & (difference < 0))
    return bool(larger > 0.1 * len(difference) and larger > 3 * smaller + 8)
