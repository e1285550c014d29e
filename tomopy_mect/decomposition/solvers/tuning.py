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
# How many likely objects the nodes and the guess are fitted to: many times the guess's terms.
_SAMPLES = 1500
# The air counts that the nodes are chosen for. A flat may bring more than the system states, and more than the
# second would need so many nodes that the safeguarded solver is as fast.
_DESIGN_FLUX = 1e7, 1e8
# Fat and plastics are water less a little bone: up to this share of each other basis is taken away.
_LEAN = 0.03
# Thicknesses are drawn from this share of the greatest up to 1, held at zero and raised to this power: some rays
# are air, and thin ones, whose counts make them the most demanding, are common.
_AIR_SHARE, _THINNESS = 0.05, 1.3
# The guess is fitted this often, each time with less weight on objects beyond this many median errors.
_GUESS_ROUNDS, _OUTLIER = 4, 3
# Terms of the cubic that are independent by less than this are dropped.
_GUESS_CONDITION = 1e-9
# With more bins than bases a runaway ray can be an ordinary optimum, but for a coefficient far below zero.
# Ending the table at A·f̄ = −2 leaves it to the safeguarded solver, which judges it.
_MOST_NEGATIVE = 2
# No ray is near a corner whose −ln transmission is below the first in some bin, or above the second in all.
_BRIGHTEST, _DARKEST = -2.5, 25
_CORNERS_AT_ONCE = 512
# The nodes' error is smooth in the per-pixel filter, so its ends and its middle stand for all thicknesses.
_FILTER_SAMPLES = 3
# Residuals are a few σ, and wrong slopes multiply them: so the slopes may cost only this part of `_NODE_ERROR`.
_SLOPE_ERROR = _NODE_ERROR / 4
# Limits that keep the arithmetic finite, in float32 for the first two.
_TINY, _HUGE = 1e-30, 1e30
_LARGEST_EXPONENT = 150
_RIDGE, _FLOOR = 1e-13, 1e-300


class Audience(NamedTuple):
    """The objects that a tuning is made for."""

    log_shares: tuple[float, float]  # log₁₀ of each other basis's attenuation over that of light matter
    depth: float  # the greatest −ln transmission
    depth_in_hard_bins: bool  # whether that is taken halfway to the hardest bin, and not over the whole spectrum
    noise: float  # in σ
    margin: float  # by which the nodes beat `_NODE_ERROR`
    coverage: float  # behind this share of the objects


# Tissue and plastics with a little bone or contrast, up to about 35 cm, on as few nodes as will do.
LIGHT = Audience(log_shares=(-2.2, -0.35), depth=7.7, depth_in_hard_bins=False, noise=2, margin=2, coverage=0.95)
# All else that leaves a count. These rays are few, so they can afford many nodes.
HEAVY = Audience(log_shares=(-1.5, 0.5), depth=14, depth_in_hard_bins=True, noise=8, margin=20, coverage=0.99)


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


def make_tuning(system: NormalizedSystem, audience: Audience, excluded: Exclusion | None) -> Tuning | None:
    """The tuning for these objects, or None if the tuned solvers cannot serve this system.

    They vouch for no ray near coefficients `(N, S)` for which `excluded` is true.
    """
    if system.bases not in _CELLS:
        return None
    # The filter's part within the basis merely shifts the coefficients. The nodes carry the rest.
    root = np.sqrt(system.air @ system.weights)
    shift = np.linalg.lstsq((system.values * root).T, system.filter * root, rcond=None)[0]
    flux = float(np.clip(system.air.sum(), *_DESIGN_FLUX))
    objects = _likely_objects(system, audience, flux, shift * system.thickest_filter)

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
        _NODE_ERROR / np.sqrt(flux) / audience.margin,
        audience.coverage,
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
    tables = {
        "nodes": np.column_stack([np.log2(np.maximum(weights, _TINY)), rows, values[:-1].T / np.log(2)]),
        "metric": metric,
        "bends": (np.linalg.solve(metric.T, slopes.T) ** 2).sum(axis=0),
        "linear": linear,
        "cubic": cubic,
        "to_basis": to_basis,
        "filter_shift": shift,
        "sizes": system.typical,
        "cell_scale": system.typical / first,
        # A border of one cell lies at each end of an axis.
        "cell_layout": np.array([per_octave, below * per_octave + 1, (below + above) * per_octave + 2]),
        "flux_limit": _flux_limits(system, rules, shift, excluded).ravel(),
    }
    ends = np.cumsum([len(rule.weights) for rule in rules], dtype=np.int64)
    return Tuning(ends, **{name: np.ascontiguousarray(table, dtype=np.float32) for name, table in tables.items()})


def _coordinates(system: NormalizedSystem) -> Floats:
    """A = T z, such that in air the Jacobian is the identity, or with more bins the Fisher matrix is."""
    if system.bins == system.bases:
        return np.linalg.inv(system.slopes).astype(np.float64)
    shares = np.sqrt(system.air / system.air.sum())
    return np.linalg.inv(np.linalg.qr(system.slopes * shares[:, None])[1])


def _likely_objects(system: NormalizedSystem, audience: Audience, flux: float, filter_shift: Floats) -> Floats:
    """`(N, S)` estimates that scans are likely to give: air, or light matter with some of the rest, and noise."""
    rng = np.random.default_rng(0)
    shares = 10 ** rng.uniform(*audience.log_shares, (system.bases, _SAMPLES))
    shares -= rng.uniform(0, _LEAN, shares.shape)
    shares[system.softest_basis] = 1
    objects = shares / system.typical[:, None]
    sizes = np.sqrt(system.typical * system.hardest) if audience.depth_in_hard_bins else system.typical
    objects *= audience.depth * np.maximum(rng.uniform(-_AIR_SHARE, 1, _SAMPLES), 0) ** _THINNESS / (sizes @ objects)
    objects += filter_shift[:, None] * rng.uniform(size=_SAMPLES)

    total, slopes = system.transmission(objects)
    root = np.sqrt(flux / system.air.sum() * system.air * total.T)
    noise = np.linalg.pinv(slopes * root[..., None]) @ rng.normal(size=(_SAMPLES, system.bins, 1))
    size = np.abs(noise[..., 0]) @ system.typical
    return objects + audience.noise * noise[..., 0].T / np.hypot(1, size)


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
    design = np.transpose(terms)
    z = np.linalg.solve(to_basis, objects).T
    # What one Newton step leaves, in σ, is √counts times the square of the guess's error.
    weight = importance = counts.sum(axis=0) ** 0.25
    for _ in range(_GUESS_ROUNDS):
        cubic = np.linalg.lstsq(design * weight[:, None], z * weight[:, None], rcond=_GUESS_CONDITION)[0]
        # Give up on the outliers, rather than let them cost every other ray a second step.
        error = np.linalg.norm(design @ cubic - z, axis=1) * importance
        weight = importance / np.hypot(1, error / (_OUTLIER * np.median(error) + _FLOOR))
    return linear, to_basis @ cubic.T


def _cells(system: NormalizedSystem) -> _Cells:
    cells = _CELLS[system.bases]
    if system.bins == system.bases:
        return cells
    return cells._replace(octaves_below=min(cells.octaves_below, round(np.log2(_MOST_NEGATIVE / cells.first_octave))))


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
    depth = system.slopes @ points
    wanted = np.flatnonzero((depth.min(axis=0) > _BRIGHTEST) & (system.hardest @ points < _DARKEST))
    for part in np.array_split(wanted, len(wanted) // _CORNERS_AT_ONCE + 1):
        error[part] = np.max(
            [
                _node_error(system, rules, points[:, part] - t * shift[:, None], t)
                for t in np.unique(np.linspace(0, system.thickest_filter, _FILTER_SAMPLES))
            ],
            axis=0,
        )
    if excluded is not None:
        error[wanted[excluded(points[:, wanted])]] = np.inf
    ends = itertools.product((slice(None, -1), slice(1, None)), repeat=system.bases)
    worst = np.max([error.reshape(corners.shape[1:])[corner] for corner in ends], axis=0)
    # A border of zeros catches every ray beyond the table.
    return np.pad(np.minimum((_NODE_ERROR / worst) ** 2, _HUGE), 1)


def _node_error(system: NormalizedSystem, rules: list[Nodes], points: Floats, thickness: float) -> Floats:
    """At each point, how far the nodes move an estimate: in σ, for one count in air."""
    full = np.vstack([points, np.full(points.shape[1], thickness)])

    def moments(weights: Floats, values: Floats) -> Floats:
        passed = np.exp(np.clip(-values.T @ full, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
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
    fisher += _RIDGE * fisher * np.eye(system.bases)
    relative = np.trace(np.linalg.solve(fisher + _FLOOR * np.eye(system.bases), spoilt), axis1=1, axis2=2)
    return np.where(np.abs(relative) < _SLOPE_ERROR**2, error, np.inf)
