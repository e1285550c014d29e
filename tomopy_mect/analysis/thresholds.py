"""Choose the bin edges that minimise the Cramér-Rao bound."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Floats, Indices, as_coefficients, as_finite, brief, rising
from ..physics import Basis, Spectrum, attenuation, sensor
from ..physics.spectrum import cut_at, sample_limits
from .bound import invert

Layers = Mapping[str, float]

_EXHAUSTIVE = 50_000
_MOST_CANDIDATES = 400
_STARTS = 12
# In keV. Samples that are further apart are lines, and an edge belongs halfway between them.
_TOUCHING = 1e-6


def optimize_thresholds(
    spectrum: Spectrum,
    objects: ArrayLike | Layers | Sequence[Layers],
    bins: int,
    basis: Basis | None = None,
    *,
    limits: tuple[float, float] = (20.0, np.inf),
    criterion: str | float = "determinant",
    resolution: ArrayLike | None = None,
    response: ArrayLike | None = None,
) -> Floats:
    """The `bins + 1` edges, in keV, with the least Cramér-Rao bound for an object or a set of them.

    The candidates are the boundaries between the spectrum's samples. Every combination is tried if there
    are at most 50,000, as for three bins. Otherwise edges move one at a time, from several starts.

    Parameters
    ----------
    spectrum : Spectrum
    objects : (N,) or (N, S) array_like, dict, or list of dicts
        Line integrals, or ``{material: cm}``. For a set, the geometric mean of the bounds is minimised.
    bins : int
    basis : Basis, optional
    limits : (float, float)
        The first and the last edge.
    criterion : str or float
        What to minimise: "determinant", which no change of basis affects; "trace"; the name of a basis
        function, for its variance; or an energy in keV, for the variance of τ there.
    resolution, response
        As for `System.binned`.

    Returns
    -------
    (bins + 1,) ndarray
        The edges in keV.
    """
    basis = basis or Basis()
    if bins < len(basis):
        raise ValueError(f"expected at least {len(basis)} bins, one for each basis function, got {bins}")
    if response is None and (resolution is None or np.ndim(resolution) == 0):
        order = rising(spectrum.energies)
        spectrum = Spectrum(spectrum.energies[order], spectrum.photons[order])
    elif rising(spectrum.energies).step < 0:
        raise ValueError("with a response, or a resolution for each energy, expected a spectrum whose energies rise")
    edges = _candidates(spectrum, sensor.as_edges(limits))
    if len(edges) <= bins:
        raise ValueError(f"the spectrum has too few samples between {limits} keV for {bins} bins")
    energies = spectrum.energies
    fwhm = 0.0 if resolution is None else resolution
    if response is None:
        slices = sensor.blurred_bins(cut_at(energies), edges, fwhm)
    else:
        slices = sensor.response_bins(energies, edges, response, None, None, fwhm)
    used = (slices * spectrum.photons).any(axis=0)
    values = basis(energies[used])
    passed = spectrum.photons[used] * np.exp(-_depths(objects, basis, energies[used]))
    # For each object, the mean and its derivatives summed up to each candidate edge: (edges, S, 1 + N).
    moments = np.einsum("ek,sk,ik->esi", slices[:, used], passed, np.vstack([np.ones(used.sum()), values]))
    below = np.concatenate([np.zeros((1, *moments.shape[1:])), moments.cumsum(axis=0)])
    measure = _measure(criterion, basis)

    def cost(inner: Indices) -> Floats:
        cuts = np.pad(np.sort(inner), ((0, 0), (1, 1)), constant_values=(0, len(edges) - 1))
        total = np.zeros(len(cuts))
        for sums in below.swapaxes(0, 1):
            own = np.diff(sums[cuts], axis=1)
            whitened = own[..., 1:] / np.sqrt(np.where(own[..., :1] > 0, own[..., :1], np.inf))
            with np.errstate(all="ignore"):
                total += np.log(measure(invert(whitened.swapaxes(1, 2) @ whitened)))
        return np.where(np.isfinite(total) & (np.diff(cuts) > 0).all(axis=1), total, np.inf)

    best = _search(cost, np.arange(1, len(edges) - 1), bins - 1)
    if not np.isfinite(cost(best[None])[0]):
        raise ValueError(f"no {bins} bins between {limits} keV determine the coefficients of these objects")
    return edges[[0, *np.sort(best), -1]]


def _candidates(spectrum: Spectrum, limits: Floats) -> Floats:
    if len(limits) != 2:
        raise ValueError(f"expected limits as (first edge, last edge), got {brief(limits)}")
    start, end = sample_limits(spectrum.energies)
    inner = np.where(start[1:] > end[:-1] + _TOUCHING, (end[:-1] + start[1:]) / 2, end[:-1])
    inner = inner[(inner > limits[0]) & (inner < limits[1])]
    return np.concatenate([limits[:1], inner[:: max(1, math.ceil(len(inner) / _MOST_CANDIDATES))], limits[1:]])


def _depths(objects: Any, basis: Basis, energies: Floats) -> Floats:
    """τ(E) of each object, `(S, K)`."""
    objects = [objects] if isinstance(objects, Mapping) else objects
    if isinstance(objects, Sequence) and objects and isinstance(objects[0], Mapping):
        return np.array([sum(cm * attenuation(name, energies) for name, cm in o.items()) for o in objects])
    sino = as_coefficients(as_finite(objects, "objects"), basis.names, "objects")
    return sino.reshape(len(basis), -1).T @ basis(energies)


def _measure(criterion: str | float, basis: Basis) -> Callable[[Floats], Floats]:
    if criterion == "determinant":
        return np.linalg.det
    if criterion == "trace":
        return lambda bound: np.trace(bound, axis1=1, axis2=2)
    if isinstance(criterion, str) and criterion not in basis.names:
        raise ValueError(
            f"expected criterion 'determinant', 'trace', an energy or one of {basis.names}, got {criterion!r}"
        )
    weights = np.eye(len(basis))[basis.names.index(criterion)] if isinstance(criterion, str) else basis(criterion)
    return lambda bound: bound @ weights @ weights


def _search(cost: Callable[[Indices], Floats], candidates: Indices, count: int) -> Indices:
    if math.comb(len(candidates), count) <= _EXHAUSTIVE:
        choices = np.array(list(itertools.combinations(candidates, count)), dtype=np.intp)
        return choices[cost(choices).argmin()]
    rng = np.random.default_rng(0)
    ends = [_descend(cost, candidates, rng.choice(candidates, count, replace=False)) for _ in range(_STARTS)]
    return ends[cost(np.array(ends)).argmin()]


def _descend(cost: Callable[[Indices], Floats], candidates: Indices, cuts: Indices) -> Indices:
    """Move one edge anywhere, or two neighbours by a step each, until nothing gains."""
    least = np.inf
    while True:
        cuts = np.sort(cuts)
        moves = [np.where(np.arange(len(cuts)) == i, candidates[:, None], cuts) for i in range(len(cuts))]
        pairs = np.eye(len(cuts), dtype=np.intp) + np.eye(len(cuts), k=1, dtype=np.intp)
        choices = np.clip(np.concatenate([*moves, cuts + pairs, cuts - pairs]), candidates[0], candidates[-1])
        costs = cost(choices)
        if not costs.min() < least:
            return cuts
        least = costs.min()
        cuts = choices[costs.argmin()]
