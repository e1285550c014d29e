"""The objects that the float32 kernels are prepared for, and the limits beyond which they serve none."""

from typing import NamedTuple

import numpy as np

from ..._checks import Bools, Floats
from .normalized import NormalizedSystem

# How many likely objects the nodes and the guess are fitted to: many times the guess's terms.
SAMPLES = 1500

# The air counts that the nodes are chosen for. A flat may bring more than the system states, and beyond the
# second, float32 runs out.
_DESIGN_FLUX = 1e7, 1e8
# Objects lie between water and polyethylene, and may lack up to this share of each basis besides.
_LEAN = 0.01
# Thicknesses are drawn from this share of the greatest up to 1, held at zero and raised to this power: some rays
# are air, and thin ones, whose counts make them the most demanding, are common.
_AIR_SHARE, _THINNESS = 0.05, 1.3
# No likely object amplifies any energy: its attenuation is above this, noise and all.
_BRIGHTEST = -2.0
MOST_TRANSMISSION = float(np.exp(-_BRIGHTEST))
# Matter is not light if another basis exceeds water's by this share of the attenuation, and so much more.
_BEYOND_LIGHT = 0.4, 0.25
# A cone has its tip at this attenuation below zero.
_TIP = 0.2
# Errors are greatest at a cone's faces, so that is where most samples of it lie (the parameter of a beta law).
_TO_THE_FACES = 0.25
# No node stands for an energy below the first share of its bin. A ray is served until it would grow to the second.
_UNSEEN, _HARMLESS = 1e-7, 1e-6
# Keeps the noise finite where dark bins leave it without bound.
_RIDGE = 1e-13


class Audience(NamedTuple):
    """The objects that a tuning is made for."""

    log_shares: tuple[float, float]  # log₁₀ of each other basis's attenuation over that of light matter
    depth: float  # the greatest −ln transmission
    depth_in_hard_bins: bool = False  # whether that is taken halfway to the hardest bin, and not over the spectrum
    most: float = np.inf  # the most attenuation by which each other basis exceeds light matter's
    noise: float = 2  # in σ


# For the square kernel: up to 40 cm of tissue and plastics, of which some 4 cm may be bone.
BRIGHT = Audience(log_shares=(-2, -0.3), depth=9.5, most=0.3, noise=2.5)
# Tissue and plastics with some bone or contrast, up to about 35 cm.
LIGHT = Audience(log_shares=(-2.2, -0.35), depth=7.7)
# Heavier ones, of which the stage for light objects may still settle some.
FRINGE = Audience(log_shares=(-1, 0.3), depth=9.5)
# All else that leaves a count.
HEAVY = Audience(log_shares=(-1.5, 0.5), depth=14, depth_in_hard_bins=True, noise=8)


def design_flux(system: NormalizedSystem) -> float:
    return float(np.clip(system.air.sum(), *_DESIGN_FLUX))


def likely_objects(system: NormalizedSystem, audience: Audience) -> Floats:
    """`(N, S)` estimates that scans are likely to give: air, or light matter with some of the rest, and noise."""
    rng = np.random.default_rng(0)
    shares = 10 ** rng.uniform(*audience.log_shares, (system.bases, SAMPLES))
    shares[system.softest_basis] = 0
    light = (system.light * system.sizes)[:, None]
    shares += light + np.outer((system.lean - system.light) * system.sizes, rng.uniform(size=SAMPLES) ** 2)
    shares -= rng.uniform(0, _LEAN, shares.shape)
    objects = shares / system.sizes[:, None]
    sizes = system.sizes if audience.depth_in_hard_bins else system.typical
    objects *= audience.depth * np.maximum(rng.uniform(-_AIR_SHARE, 1, SAMPLES), 0) ** _THINNESS / (sizes @ objects)
    light = np.outer(system.light, system.sizes @ objects)
    objects = np.minimum(objects, light + audience.most / system.sizes[:, None])
    objects += system.filter_shift[:, None] * rng.uniform(0, system.thickest_filter, SAMPLES)

    total, slopes = system.transmission(objects)
    root = np.sqrt(design_flux(system) / system.air.sum() * system.air * total.T)
    noise = _least_squares(slopes / system.typical * root[..., None], rng.normal(size=(SAMPLES, system.bins, 1)))
    objects += audience.noise * noise / system.typical[:, None] / np.hypot(1, np.abs(noise).sum(axis=0))
    return _only(objects, (system.values.T @ objects).min(axis=0) > _BRIGHTEST)


def _least_squares(designs: Floats, data: Floats) -> Floats:
    """`(N, S)`, for designs `(S, M, N)`. A decomposition of each would take a fifth of a tuning's time."""
    normal = designs.transpose(0, 2, 1) @ designs
    normal += _RIDGE * (1 + normal) * np.eye(normal.shape[1])
    return np.linalg.solve(normal, designs.transpose(0, 2, 1) @ data)[..., 0].T


def _only(objects: Floats, wanted: Bools | np.bool_) -> Floats:
    """As many as before, of those that are wanted."""
    return objects[:, np.resize(np.flatnonzero(wanted), wanted.size)] if wanted.any() else 0 * objects


def cone(system: NormalizedSystem, objects: Floats) -> tuple[list[Floats], Floats]:
    """The faces of a cone around `objects`, and samples `(N, S)` of it.

    Its axes are orthonormal over the spectrum. The first is the attenuation of light matter, and the others harden.
    """
    order = np.roll(np.arange(system.bases), -system.softest_basis)
    root = np.sqrt(system.air @ system.weights / system.air.sum())
    axes = np.linalg.qr((system.values[order] * root).T)[1][:, np.argsort(order)]
    axes[0] *= np.sign(axes[0, system.softest_basis])
    light = axes @ system.light
    axes[1:] -= np.outer(light[1:] / light[0], axes[0])
    places = axes @ objects
    low, high = np.quantile(places[1:] / (np.abs(places[0]) + _TIP), [0, 1], axis=1)
    faces = [np.r_[axes[0], places[0].max()]]
    if not len(low):
        faces.append(np.r_[-axes[0], _TIP])
    for axis, least, most in zip(axes[1:], low, high, strict=True):
        faces += [np.r_[axis - most * axes[0], most * _TIP], np.r_[least * axes[0] - axis, -least * _TIP]]
    rng = np.random.default_rng(2)
    reach = rng.uniform(0, places[0].max() + _TIP, SAMPLES)
    shares = low[:, None] + (high - low)[:, None] * rng.beta(_TO_THE_FACES, _TO_THE_FACES, (len(low), SAMPLES))
    samples = np.linalg.solve(axes, np.vstack([reach - _TIP, shares * reach])).astype(np.float64)
    for axis, own, least, most in zip(axes[1:2], places[1:], low, high, strict=False):
        # The first hardening has a bound of its own.
        sign = np.sign(least + most)
        faces.append(np.r_[sign * axis, (sign * own).max()])
    return faces, within(system, faces, samples)


def within(system: NormalizedSystem, faces: list[Floats], objects: Floats) -> Floats:
    """As many as before, of the objects inside these faces and the walls."""
    table = limits(system, faces)
    return _only(objects, (table[:, :-1] @ objects <= table[:, -1:]).all(axis=0))


def limits(system: NormalizedSystem, faces: list[Floats]) -> Floats:
    """`(L, N + 1)`: these faces and the walls, each a normal and its bound."""
    return np.reshape([*faces, *_walls(system)], (-1, system.bases + 1))


def _walls(system: NormalizedSystem) -> list[Floats]:
    """A negative coefficient brightens the faint ends of the spectra. These faces keep them faint."""
    bins, energies = np.nonzero((system.weights > 0) & (system.weights < _UNSEEN))
    rises = system.values[:, energies] - system.slopes[bins].T
    room = np.maximum(np.log(_HARMLESS) - np.log(system.weights[bins, energies]), -_BRIGHTEST)
    nearness = rises / room * (system.light @ rises > 0)
    nearest = {int(row.argmax()) for row in nearness if row.max(initial=0) > 0}
    return [np.r_[-rises[:, k], room[k]] for k in sorted(nearest)]


def bounds_of_light(system: NormalizedSystem) -> list[Floats]:
    """Faces well outside the light objects. Beyond them both sets of nodes are poor, and may agree by chance."""
    offsets = np.diag(system.sizes) - np.outer(system.light * system.sizes, system.sizes)
    share, least = _BEYOND_LIGHT
    faces = np.delete(offsets, system.softest_basis, axis=0) - share * system.sizes
    # The likely objects include the per-pixel filter, which may be far from light.
    return list(np.c_[faces, least + np.maximum(faces @ system.filter_shift, 0) * system.thickest_filter])
