"""X-ray source spectra."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Floats, Indices, as_finite, as_grid, as_positive, rising, settle
from .materials import Material, absorption_edges, attenuation, material_name

# A sample further than this from its neighbours, in keV, is a line and not a piece of a continuum.
_LINE_GAP = 10.0
# In keV, the narrowest part that a sample is cut into: xraydb's jumps lie up to 3 eV from its edges.
_SLIVER = 0.01


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Spectrum:
    """Photons per ray and exposure, at each of K energies.

    Parameters
    ----------
    energies : (K,) array_like
        Rising or falling, in keV. Each sample reaches halfway to its neighbours. One that has no neighbour within
        10 keV is a monochromatic line.
    photons : (K,) array_like
        The photons in each sample, not a density.
    filters : sequence of (material, cm), optional
        What those have passed already, as `filtered` notes it. `fit_system` may adjust the thicknesses.
    """

    energies: Floats
    photons: Floats
    filters: tuple[tuple[str, float], ...]

    def __init__(self, energies: ArrayLike, photons: ArrayLike, *, filters: Iterable[tuple[str, float]] = ()) -> None:
        settle(self, filters=tuple(filters))
        settle(self, energies=as_grid(energies), photons=as_finite(photons, "photons", nonnegative=True))
        if self.photons.shape != self.energies.shape:
            raise ValueError(
                f"expected photons of shape {self.energies.shape}, like energies, got {self.photons.shape}"
            )
        if not self.photons.any():
            raise ValueError("expected some photons in the spectrum, got only zeros")

    def __repr__(self) -> str:
        return (
            f"<Spectrum: {self.photons.sum():.4g} photons, {len(self.energies)} samples from "
            f"{self.energies[0]:g} to {self.energies[-1]:g} keV, mean {self.mean_energy:.1f} keV>"
        )

    @property
    def mean_energy(self) -> float:
        """The mean photon energy in keV."""
        return float(np.average(self.energies, weights=self.photons))

    def filtered(self, material: Material, thickness: float, *, density: float | None = None) -> Spectrum:
        """What is left behind `thickness` cm of a material.

        Returns
        -------
        Spectrum
        """
        cm = as_finite(thickness, "thickness", nonnegative=True)
        if cm.ndim:
            raise ValueError(f"expected one thickness, got shape {cm.shape}. System.filtered takes one for each pixel.")
        parts = cut_at(self.energies, absorption_edges(material))
        passed = parts.share * np.exp(-attenuation(material, parts.energies, density=density) * cm)
        name = material_name(material) if density is None else f"{material_name(material).partition('@')[0]}@{density}"
        photons = self.photons * np.bincount(parts.owner, passed)
        return Spectrum(self.energies, photons, filters=[*self.filters, (name, float(cm))])

    def scaled(self, photons: float) -> Spectrum:
        """The same shape with `photons` photons in all.

        Returns
        -------
        Spectrum
        """
        factor = as_positive(photons, "photons") / self.photons.sum()
        return Spectrum(self.energies, self.photons * factor, filters=self.filters)


def sample_limits(energies: Floats) -> tuple[Floats, Floats]:
    """Where each sample starts and ends, in keV. A line starts and ends at its own energy."""
    gaps = np.concatenate([[np.inf], np.abs(np.diff(energies)), [np.inf]])
    below, above = (gaps[:-1], gaps[1:])[rising(energies)]
    nearest = np.minimum(below, above)
    own = np.where(nearest > _LINE_GAP, 0.0, nearest)
    below, above = (np.where(gap > _LINE_GAP, own, gap) for gap in (below, above))
    return energies - below / 2, energies + above / 2


class Samples(NamedTuple):
    """Pieces of a spectrum's samples, in rising order. All but the last two are in keV."""

    energies: Floats
    start: Floats
    end: Floats
    owner: Indices
    """The sample that each is a piece of."""
    share: Floats
    """Its part of that sample."""


def cut_at(energies: Floats, edges: Iterable[float] = ()) -> Samples:
    """The samples at these energies, with each that holds an absorption edge cut in two there.

    Whole, it would take the attenuation of one side for the photons of both.
    """
    owner = np.arange(len(energies))[rising(energies)]
    start, end = (limit[owner] for limit in sample_limits(energies))
    table = np.array([energies[owner], start, end, np.ones(len(owner))])
    for edge in sorted(set(edges)):
        for k in np.flatnonzero((table[1] + _SLIVER < edge) & (edge < table[2] - _SLIVER)):
            _, low, high, share = table[:, k]
            pieces = [[(a + b) / 2, a, b, share * (b - a) / (high - low)] for a, b in ((low, edge), (edge, high))]
            table = np.hstack([table[:, :k], np.transpose(pieces), table[:, k + 1 :]])
            owner = np.insert(owner, k, owner[k])
    return Samples(table[0], table[1], table[2], owner, table[3])


def tube_spectrum(
    kvp: float,
    *,
    filters_mm: Mapping[str, float] | None = None,
    anode_angle_deg: float = 12.0,
    target: str = "W",
    photons: float = 1.0,
    step: float = 1.0,
) -> Spectrum:
    """The spectrum of an X-ray tube, from SpekPy (the `tube` extra).

    Parameters
    ----------
    kvp : float
        The tube voltage in kV.
    filters_mm : dict, optional
        Millimetres of each material, such as ``{"Al": 2.5}``. No filter is assumed.
    anode_angle_deg, target
        The anode's angle and element.
    photons : float
        The total behind the filters.
    step : float
        The width of a sample in keV.

    Returns
    -------
    Spectrum
    """
    try:
        import spekpy
    except ImportError:
        raise ImportError("tube_spectrum needs SpekPy, the 'tube' extra: pip install spekpy") from None
    kvp = as_positive(kvp, "kvp")
    step = as_positive(step, "step")
    angle = as_positive(anode_angle_deg, "anode_angle_deg")
    try:
        with warnings.catch_warnings():  # SpekPy changes the filters.
            energies, per_keV = spekpy.Spek(kvp=kvp, th=angle, dk=step, targ=target).get_spectrum()
    except Exception as error:  # SpekPy raises nothing narrower.
        raise ValueError(f"SpekPy has no spectrum for kvp={kvp:g} and target={target!r}: {error}") from None
    spectrum = Spectrum(energies, per_keV * step)
    for material, mm in (filters_mm or {}).items():
        spectrum = spectrum.filtered(material, mm / 10)
    return spectrum.scaled(photons)
