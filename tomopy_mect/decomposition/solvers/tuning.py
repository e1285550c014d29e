"""Prepare the float32 kernels for a system: coordinates, nodes, a first guess, and the limits within which they hold.

Everything here follows from the system alone, never from the data, so that no ray's result depends on
what else is in the array.
"""

from typing import NamedTuple

import numpy as np

from ..._checks import Floats, Singles
from .anchor import WIDTH
from .anchor_lanes import Prior
from .audiences import (
    BRIGHT,
    FRINGE,
    HEAVY,
    LIGHT,
    SAMPLES,
    bounds_of_light,
    cone,
    design_flux,
    likely_objects,
    limits,
    within,
)
from .bounded_kernel import Starts
from .folds import Folding
from .guess import fit_guess, fit_paths
from .lanewise import Tuning
from .likelihood_lanes import FINE, ROUGH
from .nodes import Demand, Nodes, attenuated, choose_nodes, joined
from .normalized import NormalizedSystem, node_grid, with_products
from .safeguarded import suspicious_cost
from .safeguarded_kernel import Grid
from .search_lanes import AGREEMENT, Search
from .valleys import Valleys

# In σ: what the nodes may cost a ray of the square kernel at worst, in a flat that is brighter by the second.
_NODE_ERROR, _HEADROOM = 0.006, 1.2
# A Newton step on −log is exact but for the variance of f, and a third-order term that this share of its mean bounds.
_THIRD_ORDER = 0.1
# Every so many samples of the cone are enough to bound that variance.
_THINNING = 8
# In median errors. The square kernel's objects are few enough for one cubic, and the general kernel's are not.
_SQUARE_OUTLIER, _GENERAL_OUTLIER = 20, 2
# The attenuation at which the general kernel's coordinates are exact.
_TYPICAL_DEPTH = 4.0
# The fine nodes beat the rough ones by this factor.
_FINER = 50
# Nodes hold behind this share of the objects. The quick stage's rough ones may fail more often: each ray tests them.
_COVERAGE, _QUICK_COVERAGE = 0.99, 0.95
# In σ: what the fine nodes may cost a ray at the fringe of light matter. The second is for a fold, which magnifies it.
_FRINGE_ERROR = 0.01, 0.0025
# Heavy objects are few, so their rays can afford to be held this many times more strictly.
_STRICTER = 4
# In σ: a long step of noise.
_LONG_STEP = 3
# The least weight of a node, which keeps its logarithm finite.
_TINY = 1e-30


class SquareTuning(NamedTuple):
    tuning: Tuning
    bends: Singles
    most_flux: float


class GeneralTuning(NamedTuple):
    tuning: Tuning
    prior: Prior
    search: Search
    guessed: bool
    can_fold: bool


class PairTuning(NamedTuple):
    """What the kernel for two bins needs of the light objects' `GeneralTuning`, and of the heavy ones'."""

    light: Tuning
    heavy: Tuning
    prior: Prior
    search: Search


class BoundedTuning(NamedTuple):
    """A `GeneralTuning` whose nodes give slopes by the coefficients themselves."""

    tuning: Tuning
    prior: Prior
    search: Search
    starts: Starts


def tune_square(system: NormalizedSystem) -> SquareTuning:
    """In its coordinates the Jacobian in air is the identity. Its nodes hold throughout a cone of light objects."""
    to_basis = np.linalg.inv(system.slopes).astype(np.float64)
    objects = likely_objects(system, BRIGHT)
    faces, samples = cone(system, objects)
    most_flux = _HEADROOM * design_flux(system)
    rules = _nodes(system, samples, [Demand(_NODE_ERROR / np.sqrt(most_flux), 1.0)])
    values = to_basis.T @ system.values
    in_air = _curvatures(system, values, np.zeros((system.bases, 1))).sum(axis=(0, 1))
    whiten = np.linalg.inv(np.linalg.cholesky(in_air))
    bends = (
        np.linalg.eigvalsh(_curvatures(system, whiten @ values, samples[:, ::_THINNING])).max(axis=(1, 2)) / 2
    ) ** 2
    guess = fit_guess(system, objects, to_basis, np.eye(system.bases), _SQUARE_OUTLIER)
    return SquareTuning(_tuning(system, rules, guess, to_basis, in_air, faces), bends.astype(np.float32), most_flux)


def tune_general(system: NormalizedSystem, *, heavy: bool, folding: Folding, valleys: Valleys) -> GeneralTuning:
    """In its coordinates the Fisher matrix of one count behind a typical object is I, and the prior diagonal."""
    typical = _TYPICAL_DEPTH * system.light[:, None]
    total, slopes = system.transmission(typical)
    root = np.sqrt(system.air[:, None] * total / (system.air @ total))
    tight = np.where(np.arange(system.bases) == system.softest_basis, WIDTH * system.sizes, system.firmness)
    mixes, strengths, axes = np.linalg.svd(slopes[0] * root / tight, full_matrices=False)
    to_basis = axes.T / strengths / tight[:, None]
    linear = mixes * root

    objects = likely_objects(system, HEAVY if heavy else LIGHT)
    agreement = AGREEMENT / _STRICTER if heavy else AGREEMENT
    tolerance = (agreement / _FINER if heavy else agreement) / np.sqrt(design_flux(system))
    rough = Demand(tolerance, _COVERAGE if heavy else _QUICK_COVERAGE)
    rules = _nodes(system, objects, [rough, Demand(tolerance / _FINER, _COVERAGE)])
    faces = [] if heavy else bounds_of_light(system)
    if not heavy:
        rules[FINE] = _extended_to_fringe(system, rules[FINE], faces, folding)

    values = to_basis.T @ system.values
    spectra = system.air @ system.weights * attenuated(system.values, typical * [0, 1]).T
    in_air, metric = (values * spectrum @ values.T / spectrum.sum() for spectrum in spectra)
    prior = Prior(
        sizes=_singles(system.sizes),
        firmness=_singles(system.firmness),
        light=_singles(system.light),
        softest=system.softest_basis,
        floor=_singles(system.floor),
        outer=_singles([np.outer(row, row).ravel() for row in to_basis]),
        bounds=_singles((to_basis.T * system.sizes**2 @ to_basis).ravel()),
    )
    search = Search(
        linear=_singles(linear),
        paths=_singles(fit_paths(system, objects, to_basis, linear)),
        faint=_singles(strengths**-2),
        levers=_singles(np.diag(metric) * _LONG_STEP**2),
        softness=_singles(system.slopes @ system.light),
        thin=float(np.linalg.eigvals(np.linalg.solve(metric, in_air)).real.max() - 1),
        agreement=agreement,
        negative_twins=folding.negative_twins,
        valleys=valleys,
        unfold=_singles(np.linalg.inv(system.slopes @ to_basis).T if folding.possible else np.eye(system.bases)),
    )
    guess = fit_guess(system, objects, to_basis, linear, _GENERAL_OUTLIER)
    return GeneralTuning(
        _tuning(system, rules, guess, to_basis, metric, faces), prior, search, not heavy, folding.possible
    )


def confined(tuning: Tuning, faces: list[Floats]) -> Tuning:
    """It serves nothing beyond these further faces."""
    return tuning._replace(limits=_singles(np.vstack([tuning.limits, *faces])))


def tune_bounded(system: NormalizedSystem, general: GeneralTuning) -> BoundedTuning:
    tuning = general.tuning
    _, rest, values = _unpacked(tuning)
    nodes = _singles(np.hstack([tuning.nodes[:, : 2 + system.bases], with_products(rest, values)[:, 1:]]))
    starts = Starts(_singles(system.starts), suspicious_cost(system))
    return BoundedTuning(tuning._replace(nodes=nodes), general.prior, general.search, starts)


def _extended_to_fringe(
    system: NormalizedSystem, fine: list[Nodes], faces: list[Floats], folding: Folding
) -> list[Nodes]:
    """Behind heavier matter the rough nodes can agree with the fine ones while both are wrong."""
    tolerance = _FRINGE_ERROR[folding.possible] / np.sqrt(system.air.sum())
    (needed,) = _nodes(system, within(system, faces, likely_objects(system, FRINGE)), [Demand(tolerance, _COVERAGE)])
    return [max(pair, key=lambda rule: len(rule.weights)) for pair in zip(fine, needed, strict=True)]


def _tuning(
    system: NormalizedSystem,
    rules: list[list[Nodes]],
    guess: Floats,
    to_basis: Floats,
    metric: Floats,
    faces: list[Floats],
) -> Tuning:
    weights, values = joined([own for rule in rules for own in rule])
    shift = system.filter_shift
    rest = values[-1] - shift @ values[:-1]
    exponents = np.vstack([np.log(np.maximum(weights, _TINY)), rest, values[:-1]]).T / np.log(2)
    ends = np.cumsum([0] + [len(own.weights) for rule in rules for own in rule])
    return Tuning(
        starts=ends[system.bins * np.arange(len(rules))[:, None] + np.arange(system.bins + 1)].astype(np.uint32),
        nodes=_singles(np.hstack([exponents, with_products(rest, to_basis.T @ values[:-1])[:, 1:]])),
        guess=_singles(guess),
        to_basis=_singles(to_basis),
        metric=_singles(np.linalg.cholesky(metric[::-1, ::-1]).T[::-1, ::-1]),
        filter_shift=_singles(shift),
        limits=_singles(limits(system, faces)),
    )


def rough_grid(tuning: Tuning) -> Grid:
    """The rough nodes for float64, with the very values that float32 has."""
    starts = tuning.starts[ROUGH]
    weights, rest, values = (part[..., : starts[-1]] for part in _unpacked(tuning))
    return node_grid(np.diff(starts).tolist(), weights, rest + tuning.filter_shift @ values, values)


def precise_grid(system: NormalizedSystem) -> Grid:
    """Nodes that beat the heavy objects' fine ones, in float64."""
    tolerance = AGREEMENT / _STRICTER / np.sqrt(design_flux(system))
    demands = [Demand(tolerance / _FINER**power, _COVERAGE) for power in (1, 2, 3)]
    *_, rules = _nodes(system, likely_objects(system, HEAVY), demands)
    weights, values = joined(rules)
    return node_grid([len(rule.weights) for rule in rules], weights, values[-1], values[:-1])


def _unpacked(tuning: Tuning) -> tuple[Floats, Floats, Floats]:
    """The nodes' weights, the part of the filter that lies outside the basis, and f."""
    exponents = np.log(2) * tuning.nodes[:, : 2 + len(tuning.guess)].T.astype(np.float64)
    return np.exp(exponents[0]), exponents[1], exponents[2:]


def _singles(table: Floats | list[Floats]) -> Singles:
    return np.ascontiguousarray(table, dtype=np.float32)


def _nodes(system: NormalizedSystem, objects: Floats, demands: list[Demand]) -> list[list[Nodes]]:
    """For these coefficients, of which any thickness of the per-pixel filter may be a part."""
    filters = np.random.default_rng(1).uniform(0, system.thickest_filter, (1, SAMPLES))
    behind = np.vstack([objects - system.filter_shift[:, None] * filters, filters])
    values = np.vstack([system.values, system.filter])
    return choose_nodes(system.energies, system.weights, values, behind, demands)


def _curvatures(system: NormalizedSystem, values: Floats, objects: Floats) -> Floats:
    """`(M, S, N, N)`: the second derivatives of each bin's −log, for functions `values`, and the third-order term."""
    passed = attenuated(system.values, objects).T
    total = (passed @ system.weights.T).T[..., None]
    terms = with_products(system.filter, values)[:, 1:]
    moments = np.array([passed * row @ terms for row in system.weights]) / total
    mean, second = moments[..., : system.bases], moments[..., system.bases :]
    return second.reshape(*mean.shape, -1) - (1 - _THIRD_ORDER) * mean[..., None] * mean[..., None, :]
