"""Ordinary scans of many kinds, sound unless a test spoils them."""

import functools
import warnings
from dataclasses import dataclass

import numpy as np

import tomopy_mect as mect

import support

HALF_TURN, FULL_TURN = np.radians(np.arange(180.0)), np.radians(np.arange(360.0))


def tube(kvp, al_cm=0.25, photons=1e6):
    """Kramers's law behind aluminium."""
    energies = np.arange(8.5, kvp)
    return mect.Spectrum(energies, kvp / energies - 1).filtered("Al", al_cm).scaled(photons)


@functools.cache  # a system is prepared once
def counter(photons=1e6, edges=(20, 60, 120), basis=("water", "Al")):
    return mect.System.binned(tube(120, photons=photons), edges, mect.Basis(basis), resolution=6)


@functools.cache
def panel(photons=1e6, basis=("water", "Al")):
    spectra = [tube(70, photons=photons), tube(130, 1.5, photons)]
    return mect.System.integrating(spectra, mect.Basis(basis), layers=[("CsI", 0.05)], gain=0.02)


def lines(photons=1e6, basis=("water", "I")):
    return mect.System([33.1, 33.25], photons * np.eye(2), basis)


def chords(discs, theta, columns, geometry, center=None):
    """`(theta, x)` through `(value, radius, x, y)` discs. `geometry` is a pixel size or a FanBeam."""
    offsets = np.arange(columns) - ((columns - 1) / 2 if center is None else center)
    angle, s = theta[:, None], offsets * getattr(geometry, "pixel_size", geometry)
    if isinstance(geometry, mect.FanBeam):
        gamma = s / geometry.source_to_detector if geometry.curved else np.arctan(s / geometry.source_to_detector)
        angle, s = angle - gamma, geometry.source_to_axis * np.sin(gamma)
    return sum(
        2 * value * np.sqrt(np.maximum(radius**2 - (s - x * np.cos(angle) - y * np.sin(angle)) ** 2, 0))
        for value, radius, x, y in discs
    )


def cylinder(system, radius=2.0, theta=HALF_TURN, columns=96, geometry=None, center=None, rows=1):
    """Mean signals behind water with an aluminium insert, filling three quarters of a parallel beam by default."""
    geometry = geometry or radius / (0.375 * columns)
    insert = chords([(1, radius / 6, radius / 2, 0)], theta, columns, geometry, center)
    water = chords([(1, radius, 0, 0)], theta, columns, geometry, center) - insert
    return support.behind(system, {"water": water, "Al": insert})[:, :, None].repeat(rows, axis=2)


def balls(system, shifts, shape=(40, 64), views=24):
    """Mean signals behind a ball of water with a bead, which each bin sees shifted by its (rows, columns)."""
    theta = np.linspace(0, np.pi, views, endpoint=False)[:, None, None]
    signals = []
    for m, (down, right) in enumerate(shifts):
        y, x = np.ogrid[: shape[0], : shape[1]]
        y, x = 0.1 * (y - shape[0] / 2 - down), 0.1 * (x - shape[1] / 2 - right)
        water = 2 * np.sqrt(np.maximum(2.2**2 - y**2 - (x - 0.3 * np.sin(theta)) ** 2, 0))
        bead = 2 * np.sqrt(np.maximum(0.5**2 - (y - 0.4) ** 2 - (x - np.cos(theta)) ** 2, 0))
        signals.append(support.behind(system, {"water": water - bead, "Al": bead})[m])
    return np.array(signals)


def mean_at(image, pixel_size, radius, x=0.0, y=0.0):
    axis = (np.arange(image.shape[-1]) - (image.shape[-1] - 1) / 2) * pixel_size
    return np.squeeze(image[..., np.hypot(axis - x, -axis[:, None] - y) < radius].mean(axis=-1))


def told(call, *args, **kwargs):
    """The result, and the text of each warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call(*args, **kwargs)
    return result, [str(warning.message) for warning in caught]


@dataclass
class Sound:
    scan: mect.Scan
    system: mect.System
    geometry: mect.FanBeam | float
    center: float
    width: int

    def run(self):
        """All that a user would do with it."""
        sino = mect.decompose(self.scan.proj, self.system, self.scan.flat, self.scan.dark)
        theta, options = self.scan.theta, {"pixel_size": self.geometry, "center": self.center}
        if isinstance(self.geometry, mect.FanBeam):
            sino, theta, pixel_size = mect.fan_to_parallel(sino, theta, self.geometry)
            options = {"pixel_size": pixel_size}
        middle = sino.shape[2] // 2
        mect.recon(sino[:, :, : 2 * middle + 1], theta, num_gridx=self.width, num_gridy=self.width, **options)
        return mect.diagnose(self.scan, self.system, self.geometry, center=self.center)


def sound_scan(seed):
    """A random scan with nothing wrong: any size, geometry and system, with noise or without."""
    rng = np.random.default_rng(seed)
    kvp, photons = rng.choice([50, 80, 120, 160]), 10 ** rng.uniform(4.7, 7)
    radius = kvp / 160 * 10 ** rng.uniform(-0.7, 1)
    source, two = tube(kvp, kvp / 500, photons), mect.Basis(["water", "Al"])
    bins = rng.integers(2, 7)
    edges = np.append(np.linspace(0.2 * kvp, 0.75 * kvp, bins + 1)[:-1], kvp)
    system = [
        lambda: mect.System.binned(source, edges, two, resolution=rng.uniform(0, 0.08 * kvp)),
        lambda: mect.System.binned(source.scaled(100 * photons), np.array([0.25, 0.4, 0.6, 1]) * kvp),
        lambda: mect.System.integrating([tube(0.6 * kvp, kvp / 900, photons), source.filtered("Al", 0.5)], two),
        lambda: mect.System.integrating(source, two, layers=[("Ge", kvp / 3000), ("CsI", 0.1)]),
        lambda: mect.System([0.3 * kvp, 0.6 * kvp], photons * np.eye(2), two),
        lambda: mect.System.binned(source, [0.2 * kvp, kvp], mect.Basis(["water"])),
    ][rng.choice(6, p=[0.35, 0.15, 0.15, 0.1, 0.15, 0.1])]()
    columns, rows, views = rng.integers(32, 400), rng.choice([1, 1, 3, 20]), rng.integers(60, 300)
    kind = rng.choice(["half", "full", "offset", "fan", "short", "offset fan"])
    center = (columns - 1) / 2 + rng.uniform(-0.03, 0.03) * columns
    field = min(center, columns - 1 - center)
    if "offset" in kind:
        center = rng.uniform(0.15, 0.3) * columns
        field = columns - 1 - center
    reach = radius / rng.uniform(0.3, 0.97)
    geometry, span = reach / field, np.pi if kind == "half" else 2 * np.pi
    if kind in ("fan", "short", "offset fan"):
        gamma, curved = rng.uniform(0.05, 0.45), bool(rng.integers(2))
        distance = reach / np.sin(gamma)
        pixel = 2 * distance * (gamma if curved else np.tan(gamma)) / field
        geometry = mect.FanBeam(distance, 2 * distance, pixel, center, curved)
        span = np.pi + 2.3 * gamma + 0.15 if kind == "short" else span
    theta = rng.choice([-1, 1]) * np.linspace(0, span, views, endpoint=False)

    at = (reach * 0.97 - radius) * rng.uniform(-0.7, 0.7, 2)
    size = radius * np.sqrt(1 - (rng.uniform(0, 0.9) * np.linspace(-1, 1, rows)) ** 2)
    insert = [(1, radius * rng.uniform(0.03, 0.15), *(at + radius * rng.uniform(-0.2, 0.2, 2))) for _ in range(2)]
    dense = chords(insert[: rng.integers(3)] or [(0, 1, 0, 0)], theta, columns, geometry, center)[:, None]
    water = np.stack([chords([(1, r, *at)], theta, columns, geometry, center) for r in size], axis=1)
    if rng.random() < 0.2:
        system = system.filtered("Al", kvp / 200 * np.linspace(-1, 1, columns) ** 2)
    bowtie = 0 if system.pixel_filter is None else system.pixel_filter.thickness
    gain = rng.uniform(0.9, 1.1, (rows, columns))
    dense = dense if len(system.basis) > 1 else 0 * dense
    proj = gain * support.behind(system, {"water": water - dense, "Al": dense + bowtie})
    flat = gain * support.behind(system, {"Al": bowtie + np.zeros((rng.choice([4, 20]), 1, columns))})
    if rng.random() < 0.7:
        unit = 1 / system.spectra.counts_per_signal[:, None, None, None]
        proj, flat = (unit * rng.poisson(signals / unit) for signals in (proj, flat))
    width = 2 * int(field) + 1 if "offset" in kind else columns
    return Sound(mect.Scan(proj, flat, None, theta), system, geometry, center, width)
