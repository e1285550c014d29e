"""What a counting sensor makes of a photon: absorption, Compton recoil, K-fluorescence and charge sharing.

A photon leaves deposits of energy, in its own pixel and in others. Each is a Gaussian cloud of charge, of which every
pixel collects a part. Under even light, all those parts are the counts of one pixel. docs/method.md has the formulas.
"""

import functools
from dataclasses import dataclass

import numpy as np
import scipy

from .._checks import Floats
from .materials import attenuation, composition, density_of, k_fluorescence, partial_attenuation
from .sensor import FWHM_PER_SIGMA
from .spectrum import Samples

# In cm, a pixel's side, as is usual for clinical and preclinical counters.
PITCH = 0.03
# In keV, the least FWHM that keeps the counts smooth in the thresholds.
_FINEST = 0.5
_ELECTRON_KEV = 510.999
# Points in the sums over a pixel's side, a cloud's shares, the deposits, Compton's angles and a sample's width.
_PLACES, _SHARES, _DEPOSITS, _ANGLES, _WITHIN = 96, 64, 400, 16, 4
# A cloud reaches this many σ, and a smaller share of it than the second is never counted.
_REACH, _LEAST_SHARE = 3.5, 0.02


def usual_cloud(thickness: float) -> float:
    """Charge diffuses as the root of its way: by 20 µm in 1.6 mm."""
    return float(0.005 * np.sqrt(thickness))


@dataclass(frozen=True)
class Sensor:
    """Lengths are in cm. Without a material it stops every photon, and only shares charge."""

    material: str | None
    thickness: float
    pitch: float
    charge_cloud: float
    """Its σ."""

    @property
    def usual_resolution(self) -> float:
        """The FWHM in keV. Silicon is the purer crystal."""
        return 2.0 if self.material and set(composition(self.material).fractions) == {"Si"} else 6.0

    def absorbed(self, energies: Floats) -> Floats:
        """The share of photons that leave any energy. Coherent scattering leaves none."""
        if self.material is None:
            return np.ones_like(energies)
        return -np.expm1(-self.thickness * sum(partial_attenuation(self.material, energies)))

    def bins(self, samples: Samples, edges: Floats, fwhm: Floats) -> Floats:
        """`(M, K)`: the counts from one photon of each sample. `fwhm` is the electronics' at those energies."""
        grid = np.linspace(0, samples.end.max(), _DEPOSITS)
        sigma = np.maximum(np.interp(grid, samples.energies, fwhm), _FINEST) / FWHM_PER_SIGMA
        shares, pixels = _cloud(self.charge_cloud / self.pitch)
        above = scipy.special.ndtr((grid[:, None] * shares - edges[:, None, None]) / sigma[:, None]) @ pixels

        places = (np.arange(_WITHIN)[:, None] + 0.5) / _WITHIN
        deposits, chances = self._deposits(samples.energies, samples.start + places * (samples.end - samples.start))
        counts = [
            (np.interp(deposits, grid, row).mean(axis=1) * chances).sum(axis=0) for row in -np.diff(above, axis=0)
        ]
        return np.maximum(counts, 0) * self.absorbed(samples.energies)

    def _deposits(self, energies: Floats, within: Floats) -> tuple[Floats, Floats]:
        """Their keV `(D, places, K)` for photons `within` each sample, and their chances `(D, K)`."""
        if self.material is None:
            return within[None], np.ones((1, len(energies)))
        photo, compton = partial_attenuation(self.material, energies)
        total = photo + compton
        found = []
        whole = photo / total

        for symbol, fraction in composition(self.material).fractions.items():
            own = partial_attenuation(f"{symbol}@{fraction * density_of(self.material)}", energies)[0]
            edge, lines = k_fluorescence(symbol)
            for keV, chance in lines:
                emitted = own / total * chance * (energies > edge)
                lost, beside = self._fates(total, float(attenuation(self.material, keV)))
                whole = whole - emitted * (lost + beside)
                found += [(within - keV, emitted * (lost + beside)), (np.full_like(within, keV), emitted * beside)]

        for kept, chance in zip(*_scattering(energies), strict=True):
            # The scattered photon is absorbed photoelectrically, or leaves.
            lost, beside = self._fates(total, np.interp(kept * energies, energies, photo))
            chance = chance * compton / total
            whole = whole + chance * (1 - lost - beside)
            found += [((1 - kept) * within, chance * (lost + beside)), (kept * within, chance * beside)]
        deposits, chances = zip((within, whole), *found, strict=True)
        return np.array(deposits), np.array(chances)

    def _fates(self, primary: Floats, secondary: Floats | float) -> tuple[Floats, Floats]:
        """The chances that a new photon leaves the sensor, and that it ends in another pixel, from both photons' µ."""
        # The mean of E₂(µ z) / 2 over the depth z, for both faces: a sum over directions, exact in the depth.
        cosines, weights = _directions()
        front, out = primary * self.thickness, secondary * self.thickness / cosines[:, None]
        both = scipy.special.exprel(-front - out) + np.exp(-np.minimum(front, out)) * scipy.special.exprel(
            -np.abs(front - out)
        )
        lost = weights @ both / (2 * scipy.special.exprel(-front))
        return lost, (1 - lost) / (1 + self.pitch * secondary)


@functools.cache
def _directions() -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(_ANGLES)
    return (nodes + 1) / 2, weights / 2


def _scattering(energies: Floats) -> tuple[Floats, Floats]:
    """`(angles, K)`: the share of its energy that a scattered photon keeps, and how often (Klein and Nishina)."""
    cosines, weights = (part[:, None] for part in _directions())
    cosines = 2 * cosines - 1
    kept = 1 / (1 + energies / _ELECTRON_KEV * (1 - cosines))
    chances = weights * kept**2 * (kept + 1 / kept - 1 + cosines**2)
    return kept, chances / chances.sum(axis=0)


@functools.lru_cache(maxsize=16)
def _cloud(width: float) -> tuple[Floats, Floats]:
    """Shares of a cloud of σ = `width` pixels, and how many pixels collect each, on average over where it lies."""
    if not width:
        return np.ones(1), np.ones(1)
    # Along one side: from the pixel's middle, where it collects all, to where it collects none.
    inner, outer = max(0.5 - _REACH * width, 0), 0.5 + _REACH * width
    places = np.r_[0, inner + (outer - inner) * (np.arange(_PLACES) + 0.5) / _PLACES]
    lengths = 2 * np.r_[inner, np.full(_PLACES, (outer - inner) / _PLACES)]
    side = scipy.special.ndtr((0.5 - places) / width) - scipy.special.ndtr((-0.5 - places) / width)
    shares, areas = np.outer(side, side).ravel(), np.outer(lengths, lengths).ravel()
    # Each goes to its two nearest points, which keeps the charge.
    lower, rest = np.divmod(shares * _SHARES, 1)
    pixels = np.bincount(np.r_[lower, lower + 1].astype(int), np.r_[areas * (1 - rest), areas * rest], _SHARES + 2)
    grid = np.arange(_SHARES + 2) / _SHARES
    return grid[grid > _LEAST_SHARE], pixels[grid > _LEAST_SHARE].astype(np.float64)
