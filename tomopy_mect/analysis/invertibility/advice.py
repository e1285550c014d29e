"""How well a system is conditioned, and what its owner could do about it."""

from collections.abc import Iterator

import numpy as np

from ..._checks import Floats
from ...physics import ForwardModel, System
from ...physics.basis import materials_of
from ...physics.materials import k_edges
from ..bound import crlb, fisher_information
from .domain import LOWEST_EDGE, Domain

# Beyond this condition number, the noisiest combination of the bases is of no use at any ordinary flux.
_ILL_CONDITIONED = 1000.0
# Bins whose spectra share more than this (Bhattacharyya's coefficient) are worth separating.
_OVERLAP = 0.05
# In keV: a threshold this near to a K-edge is on it.
_ON_EDGE = 1.5
# A ray with so many times more noise than signal hardly makes an image.
_USELESS = 3


def condition_in_air(system: ForwardModel) -> float:
    fisher = fisher_information(np.zeros(len(system.basis)), system)
    fisher = fisher.reshape(*fisher.shape[:2], -1).mean(axis=2)
    size = np.sqrt(np.maximum(np.diag(fisher), 1e-300))
    eigenvalues = np.linalg.eigvalsh(fisher / np.outer(size, size))
    return float(np.sqrt(eigenvalues[-1] / eigenvalues[0])) if eigenvalues[0] > 1e-15 else np.inf


def noise_behind(system: ForwardModel, coefficients: Floats) -> Floats:
    """The least σ of each coefficient, in the darkest pixel."""
    spectra = system.spectra
    if len(spectra.weights) < len(coefficients):
        return np.full(len(coefficients), np.inf)
    weights = spectra.weights * np.exp(-spectra.filter * spectra.filter_range[-1])
    pixel = System(spectra.energies, weights, system.basis, gain=spectra.gain, shared=spectra.shared)
    return np.sqrt(np.nan_to_num(np.diag(crlb(coefficients, pixel)), nan=np.inf, posinf=np.inf))


def judge_noise(system: ForwardModel, sigma: Floats | None, domain: Domain | None) -> Iterator[str]:
    """Invertible is not usable."""
    if sigma is None or domain is None or len(system.air) < len(sigma):
        return
    # In attenuation, so that a basis that is absent from the domain is judged too.
    sizes = np.abs(system.spectra.slopes).min(axis=0)
    whole = np.maximum(*np.abs(domain.box)) @ sizes
    if sigma[worst := np.argmax(sigma * sizes)] * sizes[worst] > _USELESS * max(whole, 1):
        yield (
            f"At the thick end, one ray's noise in {system.basis.names[worst]} is over {_USELESS} times the whole "
            "object. Use more photons, binned pixels or fewer bases."
        )


def advise(system: ForwardModel, verdict: str, unbounded: bool, condition: float) -> Iterator[str]:
    energies = system.spectra.energies
    weights = system.spectra.weights
    bins, bases = len(weights), len(system.basis)
    if bins < bases:
        yield f"Add bins or spectra until there are {bases}, or leave out basis functions."
        return
    shapes = weights / weights.sum(axis=1, keepdims=True)
    for element, keV in _basis_edges(system):
        if not energies[0] < keV < energies[-1]:
            yield f"The {element} edge at {keV:.1f} keV is outside the measured range, so it adds no contrast."
        elif not (_splits(shapes, energies, keV) or _steps(weights, energies, keV)):
            remedy = "Move a threshold to" if system.spectra.has_thresholds else "Choose spectra that part at"
            yield f"{remedy} the {element} edge at {keV:.1f} keV."
    if verdict != "invertible":
        overlap = system.spectra.overlap
        a, b = np.unravel_index(overlap.argmax(), overlap.shape)
        if overlap[a, b] > _OVERLAP:
            remedy = "separate them further, or add a bin"
            if not system.spectra.has_thresholds:
                remedy = "filter the harder spectrum more, or add a spectrum"
            yield (
                f"Bins {a} and {b} overlap by {overlap[a, b]:.0%}. Behind a thick object they see the same "
                f"hard photons: {remedy}."
            )
        if unbounded:
            yield "Ask about your own objects: give a domain, such as {'water': 30, 'Al': 2} in cm."
    if _ILL_CONDITIONED < condition < np.inf:
        yield "The basis functions look much alike to these bins, which amplifies noise: try leaving one out."


def _basis_edges(system: ForwardModel) -> list[tuple[str, float]]:
    edges = {edge for name in materials_of(system.basis) for edge in k_edges(name)}
    return sorted((edge for edge in edges if edge[1] > LOWEST_EDGE), key=lambda edge: edge[1])


def _splits(shapes: Floats, energies: Floats, keV: float) -> bool:
    """Whether the bins that lead just below and just above an energy differ."""
    k = int(np.searchsorted(energies, keV))
    below, above = np.searchsorted(energies, [keV - _ON_EDGE, keV + _ON_EDGE])
    leaders = shapes / shapes.max(axis=1, keepdims=True)
    return bool(leaders[:, min(below, k - 1)].argmax() != leaders[:, max(above - 1, k)].argmax())


def _steps(weights: Floats, energies: Floats, keV: float) -> bool:
    """Whether the upper bins' share rises most steeply at an energy. Behind a sensor, a low bin may lead beyond it."""
    above = np.cumsum(weights[::-1], axis=0)[:-1] / weights.sum(axis=0)
    near = np.linspace(0.7 * keV, 1.3 * keV, 121)
    rises = (np.interp(near + _ON_EDGE, energies, row) - np.interp(near - _ON_EDGE, energies, row) for row in above)
    return any(rise.max() > 0.1 and rise[60] > 0.9 * rise.max() for rise in rises)
