"""Fit the mean pixel: a physical reference with a polynomial on top, chosen by cross-validation.

Spectra fitted to the slabs use every photon well and extrapolate sanely, but a real detector is not
exactly a sum of exponentials. A polynomial from −log signal to thickness fits anything, within the slabs.
Here the polynomial corrects the signals for the reference. With one monochromatic line in each bin as the
reference, that is the plain polynomial, so it competes too.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy

from .._checks import Floats, Indices
from .._nonnegative import nonnegative_fit
from ..physics import Basis, ForwardModel, System
from .polynomial import Polynomial, monomials, recipe, variables

_ENERGIES = np.geomspace(5, 400, 140)
# Scatter and offsets pass through anything. They stand as one more energy, at which nothing attenuates.
_UNATTENUATED_KEV = 1000.0
_FOLDS = 15
_MOST_DEGREE = 5
_RIDGES = (1e-3, 1e-5, 1e-7, 1e-12)
# A later, less physical or more elaborate candidate must cut the error to this share to win.
_PARSIMONY = 0.9
# The error is that of at least so many slabs, which lie inside by the second share of the range.
_FEWEST, _APART = 4, 0.02


class Spectra(NamedTuple):
    energies: Floats  # (K,)
    weights: Floats  # (M, K)
    values: Floats  # (N, K)

    def logs(self, slabs: Floats) -> tuple[Floats, Floats]:
        """−ln signal `(M, S)`, and the map `(S, N, M)` from an error in it to one in the coefficients."""
        passed = np.exp(-self.values.T @ slabs)
        mean = np.maximum(self.weights @ passed, 1e-300)
        slopes = np.stack([self.weights * row @ passed / mean for row in self.values]).T
        root = np.sqrt(mean.T)
        return -np.log(mean), np.linalg.pinv(slopes * root[..., None]) * root[:, None]


class MeanPixel(NamedTuple):
    reference: System
    correction: Polynomial
    error: Floats  # (N,), cross-validated RMS within the slabs, in the slabs' unit


Fitter = Callable[[Floats, Floats], Spectra]


def fit_mean_pixel(
    signals: Floats, slabs: Floats, basis: Basis, prior: ForwardModel | None, gain: Floats, pixels: int
) -> MeanPixel:
    """From `signals` `(M, S)`, the mean of so many `pixels`, behind `slabs` `(N, S)`."""
    y = -np.log(signals)
    count = slabs.shape[1]
    projection = find_projection(y, slabs, signals)
    design = monomials(variables(projection, y), _MOST_DEGREE).T
    degrees = [d for d in range(_MOST_DEGREE + 1) if len(recipe(len(slabs), d)) <= max(1, 0.8 * (count - 1))]
    # Equal weights suit systematic errors, and Poisson weights suit noise.
    weightings = np.ones_like(y), np.sqrt(signals / signals.mean(axis=1, keepdims=True))
    fold = np.random.default_rng(0).permutation(count) % _FOLDS

    best_score, best = np.inf, None
    for fitter in _fitters(basis, prior):
        trials = [(fold != f, *fitter(signals[:, fold != f], slabs[:, fold != f]).logs(slabs)) for f in set(fold)]
        for degree in degrees:
            terms = design[:, : len(recipe(len(slabs), degree))]
            scored = []
            for ridge, weights in itertools.product(_RIDGES, weightings):
                errors = np.empty(slabs.shape)
                for seen, model, to_slabs in trials:
                    coefficients = _ridge(terms[seen], (model - y)[:, seen], weights[:, seen], ridge)
                    misfit = y + coefficients @ terms.T - model
                    errors[:, ~seen] = np.einsum("snm,ms->ns", to_slabs[~seen], misfit[:, ~seen])
                # The mean, not the RMS: a corner slab left out is an extrapolation, and would decide alone.
                score = float((np.abs(errors).mean(axis=1) / np.ptp(slabs, axis=1)).sum())
                scored.append((score, ridge, weights, errors))
            score, ridge, weights, errors = min(scored, key=lambda entry: entry[0])
            if score < _PARSIMONY * best_score:
                best_score, best = score, (fitter, degree, terms, ridge, weights, errors)
    assert best is not None
    fitter, degree, terms, ridge, weights, errors = best

    spectra = fitter(signals, slabs)
    model, to_slabs = spectra.logs(slabs)
    coefficients = _ridge(terms, model - y, weights, ridge)
    # A slab's own noise is in its error but not in the calibration's. It is no more than Poisson's, since frames
    # may have been averaged, and no more than what the fit to all slabs leaves.
    left = np.einsum("snm,ms->ns", to_slabs, y + coefficients @ terms.T - model)
    poisson = np.einsum("snm,ms->ns", to_slabs**2, np.reshape(gain, (-1, 1)) / signals / pixels)
    whole, *noise = (part[:, _innermost(slabs)].mean(axis=1) for part in (errors**2, errors * left, poisson))
    error = np.sqrt(whole - np.clip(np.minimum(*noise), 0, whole * (1 - len(slabs) / count)))
    table = Basis.from_table(spectra.energies, spectra.values, basis.names, units=basis.units)
    exposures = None if prior is None else prior.spectra.counted_together()
    reference = System(spectra.energies, spectra.weights, table, gain=gain, exposures=exposures)
    # From here on y is −ln of transmission, and no longer of the signal.
    projection[:, 0] -= projection[:, 1:] @ np.log(reference.air)
    return MeanPixel(reference, Polynomial(projection, degree, coefficients), error)


def _innermost(slabs: Floats) -> Indices:
    """The slabs that others surround. One at the rim, left out, is an extrapolation, which no ray inside is."""
    scaled = (slabs.T - slabs.min(axis=1)) / np.ptp(slabs, axis=1)
    if len(slabs) == 1:
        depth, corners = np.minimum(scaled, 1 - scaled)[:, 0], [scaled.argmin(), scaled.argmax()]
    else:
        hull = scipy.spatial.ConvexHull(scaled)
        depth, corners = -(scaled @ hull.equations[:, :-1].T + hull.equations[:, -1]).max(axis=1), hull.vertices
    no_corner = np.abs(scaled[:, None] - scaled[corners]).max(axis=2).min(axis=1) > _APART
    choices = (np.flatnonzero(choice) for choice in (depth > _APART, no_corner))
    return next((choice for choice in choices if len(choice) >= _FEWEST), np.arange(len(scaled)))


def find_projection(y: Floats, slabs: Floats, signals: Floats) -> Floats:
    """`(N, 1 + M)`: a linear estimate of the thicknesses from 1 and `y`, running from −1 to 1."""
    slopes = np.linalg.lstsq(_with_ones(slabs), y.T, rcond=None)[0][1:].T
    root = np.sqrt(np.median(signals, axis=1))
    linear = np.linalg.pinv(slopes * root[:, None]) * root
    return spanning(np.column_stack([np.zeros(len(slabs)), linear]), y)


def spanning(projection: Floats, y: Floats) -> Floats:
    """`projection`, shifted and scaled to run from −1 to 1 over `y` `(M, S)`."""
    u = projection[:, 1:] @ y
    low, high = u.min(axis=1), u.max(axis=1)
    return np.column_stack([-(low + high), 2 * projection[:, 1:]]) / (high - low)[:, None]


def _with_ones(slabs: Floats) -> Floats:
    return np.column_stack([np.ones(slabs.shape[1]), slabs.T])


def _ridge(terms: Floats, targets: Floats, weights: Floats, ridge: float) -> Floats:
    """`(M, T)`: for each bin, the weighted least-squares coefficients, all but the constant shrunk."""
    weighted = terms * weights[..., None] ** 2
    penalty = ridge * len(terms) * np.diag(np.arange(terms.shape[1]) > 0)
    normal = weighted.swapaxes(1, 2) @ terms + penalty
    return np.linalg.solve(normal, weighted.swapaxes(1, 2) @ targets[..., None])[..., 0]


def _fitters(basis: Basis, prior: ForwardModel | None) -> Iterator[Fitter]:
    """The candidate references, the most physical first."""
    if prior is not None:
        known = Spectra(prior.spectra.energies, prior.spectra.weights, basis(prior.spectra.energies))
        yield lambda signals, slabs: _rescaled(known, signals, slabs)
    grid = _ENERGIES if prior is None else prior.spectra.energies
    free = np.append(grid, _UNATTENUATED_KEV), np.column_stack([basis(grid), np.zeros(len(basis))])
    yield lambda signals, slabs: _nonnegative(*free, signals, slabs)
    yield _lines


def _rescaled(known: Spectra, signals: Floats, slabs: Floats) -> Spectra:
    factor = np.exp((np.log(signals) + known.logs(slabs)[0]).mean(axis=1))
    return known._replace(weights=known.weights * factor[:, None])


def _nonnegative(energies: Floats, values: Floats, signals: Floats, slabs: Floats) -> Spectra:
    passed = np.exp(-slabs.T @ values)
    # An energy that barely reaches the detector behind the thinnest slab could hold any amount of air.
    seen = passed.max(axis=0)
    seen = np.where(seen > 0.02 * np.median(seen[len(seen) // 2 :]), seen, np.inf)
    weights = np.empty((len(signals), len(energies)))
    for row, signal in zip(weights, signals, strict=True):
        relative = passed / seen * (signal.max() / signal)[:, None]
        row[:] = nonnegative_fit(relative, np.ones(len(signal))) * signal.max() / seen
    used = weights.any(axis=0)
    return Spectra(energies[used], weights[:, used], values[:, used])


def _lines(signals: Floats, slabs: Floats) -> Spectra:
    """One line for each bin. Their energies are mere labels."""
    plane = np.linalg.lstsq(_with_ones(slabs), -np.log(signals).T, rcond=None)[0]
    return Spectra(1.0 + np.arange(len(signals)), np.diag(np.exp(-plane[0])), plane[1:])
