"""Effective atomic number and electron density: the element that attenuates as a pixel does."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._caching import remembered
from .._checks import Floats, Singles, as_coefficients
from .._findings import Finding, warn
from ..physics import Basis, ForwardModel
from ..physics.basis import TYPICAL_ATTENUATION
from ..physics.materials import electrons_per_gram, element, k_edges
from .energy import combine
from .signatures import Sight

# Up to zirconium, whose K-edge is still below 20 keV, in steps of this much.
_HEAVIEST = 40
_STEP = 0.05
# An element's K-edge is in the beam if more than this share of some bin's signal lies below it.
_BELOW_EDGE = 0.02
# Electron densities relative to water's: below the first a pixel is air, and no solid reaches the second.
_AIR, _DENSEST = 0.1, 20.0
# Z is determined where it moves by less than this share, or this much, if the bins' attenuations are off by this
# share against each other, the object is thinner or thicker by this much −ln transmission, or it is all
# of that element.
_RELATIVE_DOUBT, _ABSOLUTE_DOUBT = 0.1, 1.5
_MODEL_ERROR = 0.003
_THICKNESS_DOUBT = 1.0
# The electron density is determined where all that moves it by less than this share.
_DENSITY_DOUBT = 0.15
# Noise and ringing leave some pixels without a Z. They are told of if they are this share of all matter.
_STRAY = 0.05
# Behind that of a heavy element there is no noise if a pixel attenuates this many times as much as water.
_SOLID = 1.5


def electron_density(images: ArrayLike, system: ForwardModel | Basis) -> NDArray[np.float32]:
    """Electrons per volume relative to water (3.343e23 /cm³). See `effective_z`.

    Returns
    -------
    ndarray
        With the shape of one image. It is 0 in air, and NaN, with a warning, where it is not determined.
    """
    matched = match_elements(images, system)
    warn(matched.undetermined(matched.density).findings(system))
    return matched.density


def effective_z(images: ArrayLike, system: ForwardModel | Basis) -> NDArray[np.float32]:
    """The atomic number of the element that attenuates as each pixel does.

    Attenuation is matched in its two best-measured components. Their ratio gives Z, between whole numbers as a mix
    of the two neighbouring elements, and their size the electron density. The candidates are the elements up to
    Z = 40 that have no K-edge in the beam. A pixel with under a tenth of water's electrons is air.

    Returns
    -------
    ndarray
        With the shape of one image. It is NaN in air, and NaN with a warning where no element matches, where
        several do, or where the system can hardly tell Z from its neighbours.
    """
    matched = match_elements(images, system)
    warn(matched.undetermined(matched.z).findings(system))
    return matched.z


class Undetermined(NamedTuple):
    """Numbers of pixels, which add up over chunks."""

    matter: int
    lacking: int
    solid: int
    """Those without a value that noise does not explain."""

    def findings(self, system: ForwardModel | Basis) -> list[Finding]:
        if not self.solid and self.lacking <= _STRAY * self.matter:
            return []
        known = [branch.z[branch.sure] for branch in _curve(system).branches]
        reach = "no Z from its neighbours"
        if known and known[0].size:
            reach = f"Z from {known[0].min():.0f} to {known[0].max():.0f}, unless a heavier element looks the same"
        return [
            Finding(
                "effective Z",
                f"{self.lacking} of the {self.matter} pixels that hold matter are NaN: their Z is not determined.",
                f"This system tells {reach}.",
                "Denoise noisy images. Heavier matter needs harder spectra, or material_maps.",
            )
        ]


class Matched(NamedTuple):
    density: Singles
    z: Singles
    matter: NDArray[np.bool_]
    solid: NDArray[np.bool_]
    """Dense, and heavier than water."""

    def undetermined(self, values: Singles) -> Undetermined:
        lacking = self.matter & np.isnan(values)
        return Undetermined(int(self.matter.sum()), int(lacking.sum()), int((lacking & self.solid).sum()))


class _Branch(NamedTuple):
    """Elements along which the angle only rises, as it is stored, or only falls."""

    angle: Floats
    z: Floats
    size: Floats  # at water's electron density
    sure: NDArray[np.bool_]
    sure_density: NDArray[np.bool_]


class _Curve(NamedTuple):
    plane: Floats  # (N, 2): to the component along water, which is 1 for it, and to that across it
    branches: list[_Branch]


def match_elements(images: ArrayLike, system: ForwardModel | Basis) -> Matched:
    curve = _curve(system)
    names = (system if isinstance(system, Basis) else system.basis).names
    along, across = combine(curve.plane, as_coefficients(images, names, "images"))
    angle, size = np.arctan2(across, along), np.hypot(along, across)
    lightest = curve.branches[0] if curve.branches else None
    # Beyond hydrogen lies only noise. Compton scattering is all there, so the electrons may be known without Z.
    density = along / (lightest.size[0] if lightest else 1.0)
    sure_density = (angle < lightest.angle[0]) & lightest.sure_density[0] if lightest else False
    z = np.full(np.shape(angle), np.nan)
    sure = np.zeros(np.shape(angle), bool)
    matches = np.zeros(np.shape(angle), int)
    for branch in curve.branches:
        own = size / np.interp(angle, branch.angle, branch.size)
        within = (angle >= branch.angle[0]) & (angle <= branch.angle[-1])
        # A second element counts only at a density that matter can have, and then in place of one that cannot.
        possible = within & (own >= _AIR) & ((own <= _DENSEST) | (len(curve.branches) == 1))
        chosen = possible | (within & (matches == 0))
        density = np.where(chosen, own, density)
        z = np.where(chosen, np.interp(angle, branch.angle, branch.z), z)
        sure = np.where(chosen, possible & (np.interp(angle, branch.angle, branch.sure) == 1), sure)
        sure_density = np.where(
            chosen, possible & (np.interp(angle, branch.angle, branch.sure_density) == 1), sure_density
        )
        matches = matches + possible
    matter = ~(density < _AIR)
    known = matter & sure & (matches == 1)
    density = np.where(matter, np.where(sure_density & (matches <= 1), density, np.nan), 0)
    solid = (along > _SOLID) & (angle > 0)
    return Matched(density.astype(np.float32), np.where(known, z, np.nan).astype(np.float32), matter, solid)


@remembered
def _curve(system: ForwardModel | Basis) -> _Curve:
    sight = Sight(system)
    metric = sight.metric()
    water = sight.signature("water")
    metric = metric / (water @ metric @ water)
    heavier = sight.signature("Al")
    heavier = heavier - water * (water @ metric @ heavier)
    length = np.sqrt(np.abs(heavier @ metric @ heavier))
    if length < _MODEL_ERROR:
        return _Curve(np.column_stack([metric @ water, 0 * water]), [])
    plane = metric @ np.column_stack([water, heavier / length])

    lowest = sight.lowest_energy(_BELOW_EDGE)
    symbols = [element(z) for z in range(1, _HEAVIEST + 1)]
    symbols = [symbol for symbol in symbols if all(keV < lowest for _, keV in k_edges(symbol))]
    if len(symbols) < 2:
        return _Curve(plane, [])
    z = np.arange(1, len(symbols) + _STEP / 2, _STEP)
    grams = electrons_per_gram("water") / np.array([electrons_per_gram(symbol) for symbol in symbols])

    def traced(sights: list[Sight]) -> Floats:
        pure = np.array([seen.signature(symbol) for seen, symbol in zip(sights, symbols, strict=True)])
        parts = (pure @ plane * grams[:, None]).T
        along, across = (np.interp(z, np.arange(1, len(symbols) + 1), part) for part in parts)
        return np.array([np.arctan2(across, along), np.log(np.hypot(along, across))])

    # An element may lie in water, or be the whole object, whose rays cross on average half of its thickest.
    in_water = traced([sight] * len(symbols))
    alone = traced([Sight(system, TYPICAL_ATTENUATION / 2, symbol) for symbol in symbols])
    thin, thick = (
        traced([Sight(system, TYPICAL_ATTENUATION + way * _THICKNESS_DOUBT)] * len(symbols)) for way in (-1, 1)
    )
    angle, log_size = in_water
    doubt, size_doubt = np.maximum(np.abs(thick - thin) / 2, np.abs(alone - in_water))
    doubt = np.hypot(doubt, _MODEL_ERROR)
    # The slope is taken over a whole step of the tolerance: the tables are too rough for one between two elements.
    reach = np.maximum(_RELATIVE_DOUBT * z, _ABSOLUTE_DOUBT)
    ends = np.clip([z - reach, z + reach], 1, z[-1])
    slope = np.abs(np.diff(np.interp(ends, z, angle), axis=0) / np.diff(ends, axis=0))[0]
    z_doubt = doubt / np.maximum(slope, 1e-12)
    size_doubt += np.abs(np.interp([z - z_doubt, z + z_doubt], z, log_size) - log_size).max(axis=0)
    return _Curve(plane, _branches(_Branch(angle, z, np.exp(log_size), z_doubt < reach, size_doubt < _DENSITY_DOUBT)))


def _branches(whole: _Branch) -> list[_Branch]:
    """The curve up to its peak, and back from there if it turns. Small wiggles are levelled."""
    peak = int(whole.angle.argmax())
    rising = _Branch(*(part[: peak + 1] for part in whole))  # type: ignore[arg-type]
    falling = _Branch(*(part[peak:][::-1] for part in whole))  # type: ignore[arg-type]
    return [own._replace(angle=np.maximum.accumulate(own.angle)) for own in (rising, falling) if len(own.z) > 1]
