"""Prepare the tuned solvers for a system: coordinates, nodes, a first guess, and where the nodes hold.

Everything here follows from the system alone, never from the data, so that no ray's result depends on
what else is in the array.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import Floats
from .nodes import Nodes, choose_nodes, joined
from .normalized import NormalizedSystem, with_products
from .tuned_kernel import Tuning

# In σ: what the nodes and float32 rounding together may cost a ray.
_NODE_ERROR = 0.005
# The relative error of a float32 transmission, and what each unit of |A·f| adds to it.
_ROUNDING = 1.5e-7, 0.6e-7
_SAMPLES = 1500


class _Cells(NamedTuple):
    """How the table divides each axis of A·f̄. Cells double in size every octave away from zero."""

    first_octave: float
    octaves_below: int
    octaves_above: int
    per_octave: float


# By the number of bases. With more than five, a table of a useful resolution would take seconds.
_CELLS = {
    1: _Cells(1 / 4, 4, 8, 4),
    2: _Cells(1 / 4, 4, 8, 4),
    3: _Cells(1 / 4, 6, 8, 2),
    4: _Cells(1 / 16, 5, 8, 1),
    5: _Cells(1 / 16, 4, 8, 0.75),
}

Exclusion = Callable[[Floats], NDArray[np.bool_]]


def make_tuning(system: NormalizedSystem, heavy: bool, excluded: Exclusion | None) -> Tuning | None:
    """The tuning for light or for `heavy` objects, or None if the tuned solvers cannot serve this system.

    They vouch for no ray near coefficients `(N, S)` for which `excluded` is true.
    """
    if system.bases not in _CELLS:
        return None
    # The filter's part within the basis merely shifts the coefficients. The nodes carry the rest.
    root = np.sqrt(system.air @ system.weights)
    shift = np.linalg.lstsq((system.values * root).T, system.filter * root, rcond=None)[0]
    flux = float(np.clip(system.air.sum(), 1e7, 1e8))
    objects = _likely_objects(system, heavy, flux, shift * system.thickest_filter)

    rng = np.random.default_rng(1)
    filters = rng.uniform(0, system.thickest_filter, (1, _SAMPLES))
    # The nodes are judged at the corners of the cells, so they are chosen there.
    ticks = _ticks(system)
    corners = [
        row[np.clip(np.searchsorted(row, a) - rng.integers(2, size=_SAMPLES), 0, len(row) - 1)]
        for row, a in zip(ticks, objects, strict=True)
    ]
    rules = choose_nodes(
        system.energies,
        system.weights,
        np.vstack([system.values, system.filter]),
        np.vstack([corners - shift[:, None] * filters, filters]),
        _NODE_ERROR / np.sqrt(flux) / (20 if heavy else 2),
        0.99 if heavy else 0.95,
    )
    weights, values = joined(rules)
    to_basis = _coordinates(system)
    linear, cubic = _fit_guess(system, objects, to_basis)
    rest = (values[-1] - shift @ values[:-1]) / np.log(2)
    rows = with_products(rest, to_basis.T @ values[:-1] / np.log(2))
    slopes = rows[:, 1 : 1 + system.bases]
    # Lower triangular, with metricᵀ metric the second moments of f in air: there the bound is tightest.
    metric = np.linalg.cholesky((slopes.T * weights @ slopes)[::-1, ::-1]).T[::-1, ::-1]
    first, below, above, per_octave = _cells(system)
    tables = (
        np.column_stack([np.log2(np.maximum(weights, 1e-30)), rows, values[:-1].T / np.log(2)]),
        metric,
        (np.linalg.solve(metric.T, slopes.T) ** 2).sum(axis=0),
        linear,
        cubic,
        to_basis,
        shift,
        system.typical,
        system.typical / first,
        np.array([1, below, below + above]) * per_octave + [0, 1, 2],
        _flux_limits(system, rules, shift, excluded).ravel(),
    )
    ends = np.cumsum([len(rule.weights) for rule in rules], dtype=np.int64)
    return Tuning(ends, *(np.ascontiguousarray(table, dtype=np.float32) for table in tables))


def _coordinates(system: NormalizedSystem) -> Floats:
    """A = T z, such that in air the Jacobian is the identity, or with more bins the Fisher matrix is."""
    if system.bins == system.bases:
        return np.linalg.inv(system.slopes).astype(np.float64)
    shares = np.sqrt(system.air / system.air.sum())
    return np.linalg.inv(np.linalg.qr(system.slopes * shares[:, None])[1])


def _likely_objects(system: NormalizedSystem, heavy: bool, flux: float, filter_shift: Floats) -> Floats:
    """`(N, S)` estimates that scans are likely to give: air, or light matter with some of the rest, and noise."""
    rng = np.random.default_rng(0)
    shares = 10 ** rng.uniform(*((-1.5, 0.5) if heavy else (-2.2, -0.35)), (system.bases, _SAMPLES))
    shares -= rng.uniform(0, 0.03, shares.shape)  # Fat and plastics are water less a little bone.
    shares[system.softest_basis] = 1
    objects = shares / system.typical[:, None]
    sizes = np.sqrt(system.typical * system.hardest) if heavy else system.typical
    objects *= (14 if heavy else 7.7) * np.maximum(rng.uniform(-0.05, 1, _SAMPLES), 0) ** 1.3 / (sizes @ objects)
    objects += filter_shift[:, None] * rng.uniform(size=_SAMPLES)

    total, slopes = system.transmission(objects)
    root = np.sqrt(flux / system.air.sum() * system.air * total.T)
    noise = np.linalg.pinv(slopes * root[..., None]) @ rng.normal(size=(_SAMPLES, system.bins, 1))
    size = np.abs(noise[..., 0]) @ system.typical
    return objects + (8 if heavy else 2) * noise[..., 0].T / np.hypot(1, size)


def _fit_guess(system: NormalizedSystem, objects: Floats, to_basis: Floats) -> tuple[Floats, Floats]:
    """A cubic from N combinations of log₂ transmission to A, most accurate where there are most counts."""
    total, slopes = system.transmission(objects)
    counts = system.air[:, None] * total
    linear = np.eye(system.bases)
    if system.bins > system.bases:
        root = np.sqrt(np.median(counts, axis=1))
        linear = (np.linalg.pinv(np.median(slopes, axis=0) @ to_basis * root[:, None]) * root).T
    u = linear.T @ np.log2(total)
    terms = [np.ones(_SAMPLES)]
    for i in range(system.bases):
        terms.append(u[i])
        for j in range(i + 1):
            terms += [u[i] * u[j], *(u[i] * u[j] * u[: j + 1])]
    design, z = np.transpose(terms), np.linalg.solve(to_basis, objects).T
    # What one Newton step leaves, in σ, is √counts times the square of the guess's error.
    weight = importance = counts.sum(axis=0) ** 0.25
    for _ in range(4):
        cubic = np.linalg.lstsq(design * weight[:, None], z * weight[:, None], rcond=1e-9)[0]
        # Give up on the outliers, rather than let them cost every other ray a second step.
        error = np.linalg.norm(design @ cubic - z, axis=1) * importance
        weight = importance / np.hypot(1, error / (3 * np.median(error) + 1e-300))
    return linear, to_basis @ cubic.T


def _cells(system: NormalizedSystem) -> _Cells:
    cells = _CELLS[system.bases]
    if system.bins == system.bases:
        return cells
    # With more bins than bases a runaway ray can be an ordinary optimum, but for a coefficient far below
    # zero. Ending the table at A·f̄ = −2 leaves it to the safeguarded solver, which judges it.
    return cells._replace(octaves_below=min(cells.octaves_below, round(np.log2(2 / cells.first_octave))))


def _ticks(system: NormalizedSystem) -> Floats:
    """`(N, cells + 1)`: the edges of the cells along each axis."""
    first, below, above, per_octave = _cells(system)
    octaves = np.arange(-below * per_octave, above * per_octave + 1) / per_octave
    whole, part = np.divmod(np.abs(octaves), 1)
    return np.sign(octaves) * (2**whole * (1 + part) - 1) * first / system.typical[:, None]


def _flux_limits(system: NormalizedSystem, rules: list[Nodes], shift: Floats, excluded: Exclusion | None) -> Floats:
    """For each cell, the air counts up to which the nodes cost less than `_NODE_ERROR` at all its corners."""
    corners = np.stack(np.meshgrid(*_ticks(system), indexing="ij"))
    points = corners.reshape(system.bases, -1)

    error = np.full(points.shape[1], np.inf)
    # Skip the corners that no ray can be near: those much brighter than air, or far too dark to count.
    depth = system.slopes @ points
    wanted = np.flatnonzero((depth.min(axis=0) > -2.5) & (system.hardest @ points < 25))
    for part in np.array_split(wanted, len(wanted) // 512 + 1):
        error[part] = np.max(
            [
                _node_error(system, rules, points[:, part] - t * shift[:, None], t)
                for t in np.unique(np.linspace(0, system.thickest_filter, 3))
            ],
            axis=0,
        )
    if excluded is not None:
        error[wanted[excluded(points[:, wanted])]] = np.inf
    ends = itertools.product((slice(None, -1), slice(1, None)), repeat=system.bases)
    worst = np.max([error.reshape(corners.shape[1:])[corner] for corner in ends], axis=0)
    # A border of zeros catches every ray beyond the table.
    return np.pad(np.minimum((_NODE_ERROR / worst) ** 2, 1e30), 1)


def _node_error(system: NormalizedSystem, rules: list[Nodes], points: Floats, thickness: float) -> Floats:
    """At each point, how far the nodes move an estimate: in σ, for one count in air."""
    full = np.vstack([points, np.full(points.shape[1], thickness)])

    def moments(weights: Floats, values: Floats) -> Floats:
        passed = np.exp(np.clip(-values.T @ full, -150, 150))
        return (weights[..., None, :] * np.vstack([np.ones(values.shape[1]), values[:-1]])) @ passed

    exact = moments(system.weights, np.vstack([system.values, system.filter]))
    approximate = np.array([moments(*rule) for rule in rules])
    total = exact[:, 0]
    rounding = _ROUNDING[0] + _ROUNDING[1] * (np.abs(system.slopes) @ np.abs(points))
    error = ((np.abs(approximate[:, 0] / total - 1) + rounding) * np.sqrt(total)).max(axis=0)
    if system.bins == system.bases:
        return error
    # With more bins than bases the slopes weigh the residuals, so they must be right too, at any flux.
    root = np.sqrt(system.air[:, None] * total)[:, None]
    slopes = exact[:, 1:] / total[:, None] * root
    wrong = approximate[:, 1:] / approximate[:, :1] * root - slopes
    fisher, spoilt = (a.transpose(2, 1, 0) @ a.transpose(2, 0, 1) for a in (slopes, wrong))
    fisher += 1e-13 * fisher * np.eye(system.bases)
    relative = np.trace(np.linalg.solve(fisher + 1e-300 * np.eye(system.bases), spoilt), axis1=1, axis2=2)
    return np.where(np.abs(relative) < (_NODE_ERROR / 4) ** 2, error, np.inf)
