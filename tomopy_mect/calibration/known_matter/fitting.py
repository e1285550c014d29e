"""The fit from start to end: choose rays, weigh them, solve, judge, and build the system."""

from __future__ import annotations

import dataclasses
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import scipy

from ..._checks import Floats, Indices
from ..._findings import Finding
from ..._sampling import spread
from ...physics import System, attenuation
from ...physics.model import PixelFilter
from ...physics.weights import trimmed
from . import Unknowns
from .matter import Rod, Slabs
from .problem import DENSITY, Problem, Solution
from .profile import Profile
from .quality import FittedSystem, Quality
from .spectra import Adjustable

# The fit takes at most so many rays, signals and rays times energies, and the last share more that are air.
_RAYS, _SIGNALS, _TERMS, _AIR = 16_000, 60_000, 8_000_000, 0.1
# No model is better than this share of 1 + the attenuation, in each of so many groups of rays, however many they are.
_FLOOR, _GROUPS = 3e-5, 16
# The same for a first round, before which the rims and the noise are not known.
_LOOSE = 3e-3
# In σ, a ray that is left out as a zinger or a bad pixel.
_OUTLIER = 6.0
# The χ² that a profile or scatter must explain to be kept, and another density to be told.
# That must also differ by the third share.
_KEPT, _TOLD, _OTHER_DENSITY = 20.0, 9.0, 0.02
# A model does not fit if it leaves this share of 1 + the attenuation, or needs an unknown to be the second's σ off.
_MISFIT, _STRAINED = 0.002, 4.0
# Scatter is told from this share of the primary beam on.
_HAZY = 0.01
# The unknowns that say where things are, and not what the spectra are.
_PLACES = "circle", "axis", "rim", "drift", "columns", "rows"
# An insert has this share of a typical ray's attenuation.
_INSERT = 0.15


class Measured(NamedTuple):
    """A few rows of a scan, averaged."""

    signals: Floats  # (M, views, x), NaN where they are bad
    air: Floats  # the same
    flat: Floats  # (M, y, x): the whole detector's air
    rows: slice

    @property
    def depth(self) -> Floats:
        """`(views, x)`: −ln transmission of all bins, each by its share of the air."""
        with np.errstate(all="ignore"):
            return -np.log(np.maximum(self.signals.sum(axis=0) / self.air.sum(axis=0), 1e-6))


class _Weighed(NamedTuple):
    """Some rays at some unknowns."""

    problem: Problem
    measured: Floats  # (M, R): the transmission
    model: Floats
    noise: Floats

    def sigma(self, floor: float) -> Floats:
        systematic = floor * (1 - np.log(self.model).clip(max=0)) * self.model
        return np.sqrt(self.noise**2 + systematic**2 * self.model.shape[1] / _GROUPS)

    def misfit(self, groups: Indices) -> float:
        """The RMS of the groups' mean residuals, less what noise explains, as a share of 1 + the attenuation."""
        residual, variance, depth = self.means(self.model, groups)
        weights = 1 / (variance / (1 + depth) ** 2 + _MISFIT**2)
        excess = np.average((residual**2 - 1.5 * variance) / (1 + depth) ** 2, weights=weights)
        return float(np.sqrt(max(excess, 0)))

    def means(self, model: Floats, groups: Indices) -> tuple[Floats, Floats, Floats]:
        """`(M, groups)`: measured −ln transmission less this model's, its variance, and the attenuation."""
        groups = np.unique(groups, return_inverse=True)[1]
        measured, expected, variance = (
            np.array([np.bincount(groups, row) for row in table]) for table in (self.measured, model, self.noise**2)
        )
        floor = np.sqrt(variance)
        residual = np.log((expected + floor) / np.maximum(measured + floor, floor / 2))
        return residual, variance / (expected + floor) ** 2, np.abs(np.log(expected / np.bincount(groups)))

    @property
    def by_depth(self) -> Indices:
        depth = -np.log(self.model.mean(axis=0))
        return np.round(depth / depth.max() * (_GROUPS - 1)).astype(np.intp)


def fit_known_matter(rough: System, measured: Measured, matter: Rod | Slabs) -> tuple[FittedSystem, list[Finding]]:
    spectra = Adjustable(rough, matter.materials)
    profile = Profile(rough, spectra.energies, measured.flat, measured.rows)
    problem = Problem(spectra, profile, matter, np.zeros(1, np.intp))
    z: Unknowns = defaultdict(float)
    profile.residuals(spectra.weights(z), z)
    problem.transmission(z)
    names = [name for name in z if name != "density"]

    floor = _LOOSE
    for first in (True, False, False):
        rays = _weigh(problem, measured, z, robust=not first)
        solution = rays.problem.solve(z, names, rays.measured, rays.sigma(floor))
        z = solution.z
        rays = rays._replace(model=rays.problem.transmission(z))
        floor = max(_FLOOR, rays.misfit(rays.by_depth))
    for kind in ("columns", "rows", "scatter"):
        own = [name for name in names if name.startswith(kind)]
        if own and solution.significance(own) < _KEPT:
            names = [name for name in names if name not in own]
    solution = rays.problem.solve(z, names, rays.measured, rays.sigma(floor))
    rays = rays._replace(model=rays.problem.transmission(solution.z))

    findings = _judge(rays, solution, floor, measured.signals.shape[1:])
    return FittedSystem(_system(problem, measured, solution.z), _quality(rays, solution, findings)), findings


def _weigh(problem: Problem, measured: Measured, z: Unknowns, *, robust: bool) -> _Weighed:
    """A sample of the rays, with a noise that is measured on them: a detector's unit is seldom known."""
    signals, air = (part.reshape(len(part), -1) for part in (measured.signals, measured.air))
    usable = np.flatnonzero(problem.matter.usable(z) & np.isfinite(signals + air).all(axis=0))
    crossing = problem.matter.paths(z, usable).any(axis=0)
    if not crossing.any():
        raise ValueError(f"no sound ray crosses {problem.matter.describe(z)}")
    most = np.clip(min(_SIGNALS // len(signals), _TERMS // len(problem.spectra.energies)), _RAYS // 8, _RAYS)
    chosen = [
        own[spread(len(own), int(count), evenly=False)]
        for own, count in ((usable[crossing], most), (usable[~crossing], _AIR * most))
    ]
    problem = dataclasses.replace(problem, rays=np.sort(np.concatenate(chosen)))
    air = air[:, problem.rays]
    transmission, model = signals[:, problem.rays] / air, np.maximum(problem.transmission(z), 1e-30)

    root = np.sqrt(model / air)
    scaled = (transmission - model) / root
    # Neighbours share the model's error and not their noise. Starved rays would make a median of 0.
    bright = (model > np.median(model, axis=1, keepdims=True) / 2)[:, 1:]
    unit = [
        scipy.stats.median_abs_deviation(row[own], scale="normal")
        for row, own in zip(np.diff(scaled), bright, strict=True)
    ]
    noise = root * np.array(unit)[:, None] / np.sqrt(2)
    if robust:
        allowed = np.hypot(
            noise + noise**2 / model, np.quantile(np.abs(transmission / model - 1), 0.9) * model + _FLOOR * model
        )
        sound = (np.abs(transmission - model) < _OUTLIER * allowed).all(axis=0)
        problem = dataclasses.replace(problem, rays=problem.rays[sound])
        transmission, model, noise = (part[:, sound] for part in (transmission, model, noise))
    return _Weighed(problem, transmission, model, noise + 1e-9 * model)


def _judge(rays: _Weighed, solution: Solution, floor: float, shape: tuple[int, ...]) -> list[Finding]:
    problem, matter = rays.problem, " and ".join(rays.problem.matter.materials)
    # From the rough system again: the way back from the fitted one is a long, narrow valley.
    start = defaultdict(float, {name: value for name, value in solution.z.items() if name.startswith(_PLACES)})
    for own in (_LOOSE, floor):
        freer = problem.solve(start, [*solution.names, "density"], rays.measured, rays.sigma(own))
        start = freer.z
    ratio = np.exp(DENSITY * freer.z["density"])
    if solution.chi2 - freer.chi2 > _TOLD and abs(ratio - 1) > _OTHER_DENSITY:
        size = f"The scan fits better if its matter attenuates {ratio:.3f} times as much as {matter}."
        cause = "It is another material or density, or a length is wrong. Images may be off by more than that."
        return [
            Finding("matter", size, cause, "Check the material, as in PMMA@1.18, the pixel size and the distances.")
        ]

    view, column = np.divmod(problem.rays, shape[1])
    # Patches of the sinogram show what is not round or not even.
    misfit = max(rays.misfit(rays.by_depth), rays.misfit(view * 8 // shape[0] * _GROUPS + column * _GROUPS // shape[1]))
    remedy = "Check the rough system and the geometry, state the sensor, collimate the beam, or use calibrate."
    if misfit > _MISFIT:
        size = f"The model does not fit: {misfit:.2%} of the attenuation remains, and images may be off by more."
        cause = f"The matter is not even {matter} of a plain shape, or there is scatter or pile-up."
        return [Finding("fit", size, cause, remedy)]
    name = max(
        (name for name in solution.names if not name.startswith((*_PLACES, "scatter"))),
        key=lambda n: abs(solution.z[n]),
    )
    if abs(solution.z[name]) > _STRAINED:
        size = f"The model fits only with its {name!r} {abs(solution.z[name]):.0f} σ from the rough system."
        cause = f"That is far off, or the matter is not {matter}, so the fit may not hold for other matter."
        return [Finding("fit", size, cause, remedy)]
    if (haze := problem.scatter(solution.z).mean()) > _HAZY:
        low = np.log1p(haze) / -np.log(rays.model.mean(axis=0).min())
        size = f"Scatter is {haze:.1%} of the primary beam behind the rod, so that such rays read {low:.1%} low."
        cause = "The fit has set it apart, but decompose does not remove it."
        return [Finding("scatter", size, cause, "Collimate the beam, move the detector back, or use calibrate.")]
    return []


def _system(problem: Problem, measured: Measured, z: Unknowns) -> System:
    """With the flat's own air signals, on average."""
    spectra, profile, rough = problem.spectra, problem.profile, problem.spectra.system
    cm = profile.thickness(z)
    least = cm.min()
    weights = spectra.weights(z) * np.exp(-np.maximum(profile.mu * least, -30))
    cm = cm - least
    air = weights @ np.exp(-np.outer(profile.mu, profile.at_columns(z) - least))
    scale = np.nanmean(measured.flat[:, measured.rows] / air[:, None], axis=(1, 2))
    weights = trimmed(weights * (scale.mean() if rough.shared else scale[:, None]))
    used = weights.any(axis=0)
    return System(
        spectra.energies[used],
        weights[:, used],
        rough.basis,
        gain=spectra.whole.gain[:, used],
        shared=rough.shared,
        exposures=rough.exposures,
        pixel_filter=PixelFilter(profile.mu[used], cm[0] if len(cm) == 1 else cm) if cm.any() else None,
    )


def _quality(rays: _Weighed, solution: Solution, findings: list[Finding]) -> Quality:
    problem, rough = rays.problem, rays.problem.spectra.system
    paths = problem.paths(solution.z)
    stated = problem.profile.at_columns(defaultdict(float))
    mu = np.array([attenuation(name, rough.spectra.energies) for name in problem.matter.materials])
    lit = np.exp(-np.outer(rough.spectra.filter, stated[problem.rays % len(stated)]))
    old = rough.spectra.weights @ (lit * np.exp(-mu.T @ paths[1:])) / (rough.spectra.weights @ lit)
    (before, _, _), (after, _, depth) = (rays.means(model, rays.by_depth) for model in (old, rays.model))
    typical = np.average(paths, axis=1, weights=paths[1:].sum(axis=0).clip(0))
    labels = [
        name if unit == "1" else f"{name} ({unit})"
        for name, unit in zip(rough.basis.names, rough.basis.units, strict=True)
    ]
    errors = _errors(problem, solution, typical)
    return Quality(
        problem.matter.describe(solution.z),
        labels,
        depth.mean(axis=0),
        before,
        after,
        *errors,
        list(map(str, findings)),
    )


def _errors(problem: Problem, solution: Solution, typical: Floats) -> tuple[Floats, Floats]:
    """What the fit's covariance makes of the reading of an insert of each basis, and of the `typical` paths."""
    spectra, z = problem.spectra, solution.z
    lit = np.exp(-problem.profile.mu * typical[0])
    weights = spectra.weights(z) * lit
    seen = trimmed(weights).any(axis=0)
    values = spectra.system.basis(spectra.energies[seen])
    tau = typical[1:] @ [attenuation(name, spectra.energies[seen]) for name in problem.matter.materials]
    passed = weights[:, seen] * np.exp(-tau)
    depth = np.log(weights.sum() / passed.sum())
    inserts = _INSERT * depth / (np.abs(values) @ passed.sum(axis=0) / passed.sum())
    objects = np.exp(-np.vstack([tau, tau + inserts[:, None] * values]))

    def logs(unknowns: Unknowns) -> Floats:
        own = (spectra.weights(unknowns) * lit)[:, seen]
        return np.log(objects @ own.T / own.sum(axis=1))

    step, here = 1e-3, logs(z)
    changes = np.array([logs(defaultdict(float, z | {name: z[name] + step})) - here for name in solution.names]) / step
    readings = []
    for own, change in zip(objects, changes.swapaxes(0, 1), strict=True):
        mean = weights[:, seen] @ own
        root = np.sqrt(
            mean / weights.sum(axis=1) * spectra.system.spectra.air * spectra.system.spectra.counts_per_signal
        )
        slopes = weights[:, seen] * own @ values.T / mean[:, None]
        readings.append(np.linalg.pinv(slopes * root[:, None] * inserts) * root @ change.T)
    scale = np.array([readings[1 + i][i] - readings[0][i] for i in range(len(values))])
    scale, offset = (np.sqrt((table @ solution.covariance * table).sum(axis=1)) for table in (scale, readings[0]))
    return scale, offset * inserts
