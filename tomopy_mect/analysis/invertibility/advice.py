"""How well a system is conditioned, and what its owner could do about it."""

from collections.abc import Iterator

import numpy as np

from ..._checks import Floats
from ...physics import ForwardModel
from ...physics.basis import materials_of
from ...physics.materials import k_edges
from ..bound import fisher_information

# Beyond this condition number, the noisiest combination of the bases is of no use at any ordinary flux.
_ILL_CONDITIONED = 1000.0
# Bins whose spectra share more than this (Bhattacharyya's coefficient) are worth separating.
_OVERLAP = 0.05
# In keV: K-edges below the first are behind any object's own absorption, and a threshold within the second is on one.
_LOWEST_EDGE = 15
_ON_EDGE = 1.5


def condition_in_air(system: ForwardModel) -> float:
    fisher = fisher_information(np.zeros(len(system.basis)), system)
    fisher = fisher.reshape(*fisher.shape[:2], -1).mean(axis=2)
    size = np.sqrt(np.maximum(np.diag(fisher), 1e-300))
    eigenvalues = np.linalg.eigvalsh(fisher / np.outer(size, size))
    return float(np.sqrt(eigenvalues[-1] / eigenvalues[0])) if eigenvalues[0] > 1e-15 else np.inf


def advise(system: ForwardModel, verdict: str, unbounded: bool, condition: float) -> Iterator[str]:
    energies = system.spectra.energies
    weights = system.spectra.weights
    bins, bases = len(weights), len(system.basis)
    if bins < bases:
        yield f"Add {bases - bins} more bins or spectra, or leave out as many basis functions."
        return
    shapes = weights / weights.sum(axis=1, keepdims=True)
    for element, keV in _basis_edges(system):
        if not energies[0] < keV < energies[-1]:
            yield f"The {element} edge at {keV:.1f} keV is outside the measured range, so it adds no contrast."
        elif not _splits(shapes, energies, keV):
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
        else:
            yield "A smaller domain may be invertible: try thinner objects."
    if _ILL_CONDITIONED < condition < np.inf:
        yield "The basis functions look much alike to these bins, which amplifies noise: try leaving one out."


def _basis_edges(system: ForwardModel) -> list[tuple[str, float]]:
    edges = {edge for name in materials_of(system.basis) for edge in k_edges(name)}
    return sorted((edge for edge in edges if edge[1] > _LOWEST_EDGE), key=lambda edge: edge[1])


def _splits(shapes: Floats, energies: Floats, keV: float) -> bool:
    """Whether the bins that lead just below and just above an energy differ."""
    k = int(np.searchsorted(energies, keV))
    below, above = np.searchsorted(energies, [keV - _ON_EDGE, keV + _ON_EDGE])
    leaders = shapes / shapes.max(axis=1, keepdims=True)
    return bool(leaders[:, min(below, k - 1)].argmax() != leaders[:, max(above - 1, k)].argmax())
