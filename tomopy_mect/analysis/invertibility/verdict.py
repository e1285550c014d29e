"""`check_invertibility`: a proof, or a witness, or the evidence."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ..._checks import Floats, as_positive, as_real, brief
from ...physics.bins import BinSpectra
from ...physics.model import ForwardModel, as_model
from . import proofs
from .advice import advise, condition_in_air
from .report import Invertibility, Verdict
from .signs import SignTest, sign_test
from .witness import Evidence, find_witness

Box = tuple[Floats, Floats]

# Terms of det J that one step of the check may visit: a few seconds' worth.
_BUDGET = 4e7
# Of the ways to make N bins out of more: how many are ranked, how many get the sign test, and how many a proof.
_RANKED_CHOICES = 2000
_MOST_CHOICES = 30
_PROVED_CHOICES = 4
# A margin above 1 is a proof. This much more leaves rounding no say.
_SAFE_MARGIN = 1.001


class _Finding(NamedTuple):
    verdict: Verdict
    reason: str
    witness: Box | None = None


def check_invertibility(
    system: ForwardModel, domain: tuple[ArrayLike, ArrayLike] | Mapping[str, float] | None = None
) -> Invertibility:
    """Whether two different objects can give the same mean signals.

    "invertible" comes only with a proof, and "not_invertible" with a witness. Otherwise the verdict is
    "undecided". All hold on the system's own energy grid.

    Parameters
    ----------
    system : System or Calibration
    domain : (lower, upper) or dict, optional
        A box of coefficients, which may reach below zero as noisy estimates do. ``{material: greatest
        cm}`` is the box around all stacks of those. By default a system is asked about all A ≥ 0, and a
        calibration about its own domain.

    Returns
    -------
    Invertibility
        The verdict with its reason. Print it.

    Examples
    --------
    >>> tube = mect.Spectrum(np.arange(20.5, 100), np.full(80, 1000))
    >>> mect.check_invertibility(mect.System.binned(tube, [20, 40, 60, 100])).verdict
    'invertible'
    """
    correction = as_model(system).correction
    if correction is None:
        return _check(system, _as_box(domain, system))
    # Equal signals are corrected alike, so a model folds exactly where its reference does.
    report = _check(correction.reference, _as_box(correction.domain if domain is None else domain, system))
    caveat = "This is about the model fitted to the slabs, not about the detector itself."
    advice = () if report.verdict == "invertible" else ("Calibrate over a smaller range, or with more bins.",)
    return dataclasses.replace(report, reason=f"{report.reason} {caveat}", sign_test=None, advice=advice)


def _check(system: ForwardModel, box: Box) -> Invertibility:
    energies = system.spectra.energies
    weights = system.spectra.weights
    values = system.spectra.values
    choices = _square_choices(weights, values)
    tests: list[SignTest] = []
    budget = _BUDGET
    for name, square in choices:
        used = square.any(axis=0)
        test, visited = sign_test(
            energies[used], values[:, used], square[:, used], budget / min(len(choices), _PROVED_CHOICES)
        )
        tests.append(test)
        budget -= visited
        if test.passed:
            reason = f"det F · det P keeps one sign{name}, which proves it for all coefficients."
            finding = _Finding("invertible", reason)
            break
        if budget <= 0:
            break
    if not (tests and tests[-1].passed):
        finding = _beyond_signs(system.spectra, box, [c for c, t in zip(choices, tests, strict=False) if t.complete])
    condition = condition_in_air(system)
    return Invertibility(
        finding.verdict,
        finding.reason,
        box,
        finding.witness,
        min(tests, key=lambda test: (not test.passed, test.wrong_share), default=None),
        condition,
        tuple(advise(system, finding.verdict, not np.isfinite(box).all(), condition)),
        system.basis.names,
        energies,
    )


def _beyond_signs(spectra: BinSpectra, box: Box, choices: list[tuple[str, Floats]]) -> _Finding:
    weights = spectra.weights
    values = spectra.values
    bins, bases = len(weights), len(values)
    mu = spectra.filter
    depths = spectra.filter_range
    rank = np.linalg.matrix_rank(weights / weights.max(axis=1, keepdims=True))

    if np.isfinite(box).all() and rank >= bases:
        extended = np.vstack([values, mu]), np.append(box[0], depths[0]), np.append(box[1], depths[-1])
        if reason := _prove(weights, *extended, choices):
            return _Finding("invertible", reason)

    # Repeated bins say nothing new, and would hide the sign of det J.
    independent = np.sort(scipy.linalg.qr((weights.T / weights.max(axis=1)), pivoting=True, mode="r")[1][:rank])
    searches = [find_witness(values, weights[independent] * np.exp(-mu * cm), *box) for cm in depths]
    evidence = next((found for found in searches if found.witness), searches[0])
    if rank < bases:
        cause = f"{bins} bins" if bins < bases else f"det P is zero everywhere: {rank} independent bins"
        return _Finding("not_invertible", f"{cause} cannot determine {bases} coefficients.", evidence.witness)
    if evidence.witness:
        return _Finding("not_invertible", "The two objects below give the same signals.", evidence.witness)
    return _Finding("undecided", _describe(evidence, rank == bases))


def _prove(weights: Floats, values: Floats, lower: Floats, upper: Floats, choices: list[tuple[str, Floats]]) -> str:
    for name, square in choices[:_PROVED_CHOICES]:
        used = square.any(axis=0)
        margin = proofs.dominance_margin(
            values[:, used], square[:, used], lower, upper, _BUDGET / min(len(choices), _PROVED_CHOICES)
        )
        if margin > _SAFE_MARGIN:
            return (
                f"Between any two objects in the domain{name}, the terms of one sign outweigh the others "
                f"at least {margin:.3g} times."
            )
    bases = len(values) - 1  # The last function is the per-pixel filter's.
    merged = choices[: _PROVED_CHOICES - 1] if len(weights) > bases else []
    for name, rows in [("", weights), *merged]:
        margin = proofs.interval_margin(values, rows, bases, lower, upper)
        if margin > _SAFE_MARGIN:
            return f"Over the domain{name}, the Jacobian's bounds hold no singular matrix, by a margin of {margin:.3g}."
    return ""


def _describe(evidence: Evidence, square: bool) -> str:
    signs = f"det J had the minority sign at {evidence.flipped}, and " if square else ""
    return (
        f"Neither a proof nor a fold was found. Among {evidence.samples} objects in the domain, {signs}"
        f"J's condition number was at most {evidence.worst_condition:.3g}."
    )


def _square_choices(weights: Floats, values: Floats) -> list[tuple[str, Floats]]:
    """N bins, or N sums of neighbouring bins, the best conditioned first. One invertible choice is enough."""
    bins, bases = len(weights), len(values)
    if bins < bases:
        return []
    if bins == bases:
        return [("", weights)]
    order = np.argsort(weights @ np.arange(weights.shape[1]) / weights.sum(axis=1), kind="stable")
    groupings: list[list[np.ndarray]] = []
    for cuts in _some_combinations(bins - 1, bases - 1):
        groupings.append(np.split(order, [cut + 1 for cut in cuts]))
    groupings += [[order[[m]] for m in chosen] for chosen in _some_combinations(bins, bases)]
    slopes = weights @ values.T
    air = weights.sum(axis=1)

    def volume(groups: list[np.ndarray]) -> float:
        return abs(np.linalg.det([slopes[group].sum(axis=0) / air[group].sum() for group in groups]))

    def describe(group: np.ndarray) -> str:
        return "+".join(map(str, group)) if len(group) < 4 else f"{group[0]}+…+{group[-1]}"

    return [
        (f" for bins {', '.join(map(describe, groups))}", np.array([weights[g].sum(axis=0) for g in groups]))
        for groups in sorted(groupings, key=volume, reverse=True)[:_MOST_CHOICES]
    ]


def _some_combinations(count: int, size: int) -> list[tuple[int, ...]]:
    if math.comb(count, size) <= _RANKED_CHOICES:
        return list(itertools.combinations(range(count), size))
    rng = np.random.default_rng(0)
    return [tuple(np.sort(rng.choice(count, size, replace=False))) for _ in range(_RANKED_CHOICES)]


def _as_box(domain: Any, system: ForwardModel) -> Box:
    n = len(system.basis)
    if domain is None:
        return np.zeros(n), np.full(n, np.inf)
    if isinstance(domain, Mapping) and domain:
        pieces = np.array([as_positive(cm, name) * _coefficients(system, name) for name, cm in domain.items()])
        return np.minimum(pieces, 0).sum(axis=0), np.maximum(pieces, 0).sum(axis=0)
    box = as_real(domain, "domain").astype(np.float64)
    box = np.repeat(box[:, None], n, axis=1) if box.shape == (2,) else box
    if box.shape != (2, n) or not (box[0] <= box[1]).all() or (box[0] == box[1]).all():
        raise ValueError(
            f"expected domain as (lower, upper) with {n} coefficients each and lower below upper, "
            f"or as {{material: cm}}, got {brief(box)}"
        )
    return box[0], box[1]


def _coefficients(system: ForwardModel, material: str) -> Floats:
    """As the system sees the material, unless that fails, as it may for a system that folds or lacks bins."""
    try:
        return system.basis.fit(material, system=system)
    except ValueError:
        return system.basis.fit(material)
