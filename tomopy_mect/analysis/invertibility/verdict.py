"""`check_invertibility`: a proof, or a witness, or the evidence."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ..._checks import Floats
from ...physics.bins import BinSpectra
from ...physics.model import ForwardModel, as_model
from .advice import advise, condition_in_air, judge_noise, noise_behind
from .domain import Domain, ordinary_object
from .monotone import prove
from .report import Invertibility, Verdict, Wording, in_words
from .signs import best_sign_test
from .witness import Evidence, find_witness

# The cells that a proof may take, a few seconds' worth, and each of those that find how far a system is proved.
_CELLS, _REACH_CELLS = 130_000, 15_000
# Those go from this share of an ordinary object to so many of them, and halve that range so many times.
_THINNEST, _THICKEST, _HALVINGS = 1 / 64, 3.0, 6


class _Finding(NamedTuple):
    verdict: Verdict
    reason: str
    witness: tuple[Floats, Floats] | None = None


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
        ``{material: greatest cm}`` is all stacks of those, or with too few to span the basis, the box around their
        stacks. A box of coefficients may reach below zero, as noisy estimates do. By default a system is asked about
        all A ≥ 0, and a calibration about its own domain.

    Returns
    -------
    Invertibility
        The verdict with its reason, how far the system is proved, and its noise. Print it.

    Examples
    --------
    >>> tube = mect.Spectrum(np.arange(20.5, 100), np.full(80, 1000))
    >>> mect.check_invertibility(mect.System.binned(tube, [20, 40, 60, 100])).verdict
    'invertible'
    """
    correction = as_model(system).correction
    if correction is None:
        return _check(system, Domain.of(domain, system), calibrated=False)
    # Equal signals are corrected alike, so a model folds exactly where its reference does.
    own = Domain.of(correction.domain if domain is None else domain, system)
    return _check(correction.reference, own, calibrated=True)


def _check(system: ForwardModel, domain: Domain, *, calibrated: bool) -> Invertibility:
    spectra = system.spectra
    test, bins = best_sign_test(spectra.energies, spectra.values, spectra.weights)
    rank = np.linalg.matrix_rank(spectra.weights / spectra.weights.max(axis=1, keepdims=True))
    if rank < len(spectra.values):
        domain = domain.with_volume(np.abs(spectra.values).mean(axis=1))
    if test is not None and test.passed:
        finding = _Finding("invertible", f"det F · det P keeps one sign{bins}, which proves it for all coefficients.")
    else:
        finding = _beyond_signs(spectra, domain, rank)

    reach, thick = _extents(system, domain, finding.verdict != "invertible" and rank >= len(spectra.values))
    twins = finding.witness
    stacks = None if twins is None else (domain.as_stack(twins[0]), domain.as_stack(twins[1]))
    condition = condition_in_air(system)
    sigma = None if thick is None else noise_behind(system, thick.thick_end)
    reason, advice = finding.reason, list(advise(system, finding.verdict, not domain.bounded, condition))
    if calibrated:
        reason += " This is about the model fitted to the slabs, not about the detector itself."
        advice = [] if finding.verdict == "invertible" else ["Calibrate over a smaller range, or with more bins."]
    return Invertibility(
        verdict=finding.verdict,
        reason=reason,
        domain=domain.box,
        witness=None if twins is None else (twins[0] @ domain.axes, twins[1] @ domain.axes),
        sign_test=None if calibrated else test,
        condition=condition,
        advice=(*advice, *judge_noise(system, sigma, thick)),
        names=system.basis.names,
        energies=spectra.energies,
        stacks=stacks if stacks and None not in stacks else None,  # type: ignore[arg-type]
        proved=None if reach is None else reach.greatest,
        sigma=sigma,
        wording=Wording(system.basis.units, _in_words(domain), "" if thick is None else in_words(thick.greatest)),
    )


def _extents(system: ForwardModel, domain: Domain, unproved: bool) -> tuple[Domain | None, Domain | None]:
    """How far an `unproved` system is proved after all, and the objects behind which its noise is given."""
    if domain.bounded:
        return _reach(system.spectra, domain, 1.0) if unproved and domain.materials else None, domain
    ordinary = ordinary_object(system)
    reach = _reach(system.spectra, ordinary, _THICKEST) if unproved and ordinary else None
    return reach, min(filter(None, [reach, ordinary]), key=lambda own: own.greatest["water"], default=None)


def _in_words(domain: Domain) -> str:
    if not domain.materials:
        return ""
    return f"{'all' if domain.is_stacks else 'the box around all'} stacks of up to {in_words(domain.greatest)}"


def _beyond_signs(spectra: BinSpectra, domain: Domain, rank: int) -> _Finding:
    weights, bases = spectra.weights, len(spectra.values)
    if domain.bounded and rank >= bases and prove(spectra, domain, _CELLS):
        return _Finding("invertible", "A fixed mix of the log signals is strictly monotone throughout the domain.")

    # Repeated bins say nothing new, and would hide the sign of det J.
    independent = np.sort(scipy.linalg.qr((weights.T / weights.max(axis=1)), pivoting=True, mode="r")[1][:rank])
    filtered = (weights[independent] * np.exp(-spectra.filter * cm) for cm in spectra.filter_range)
    searches = [find_witness(spectra.values, own, domain) for own in filtered]
    evidence = next((found for found in searches if found.witness), searches[0])
    if evidence.witness is None:
        return _Finding("undecided", _describe(evidence, rank == bases))
    if rank >= bases:
        return _Finding("not_invertible", "The two objects below give the same signals.", evidence.witness)
    cause = "There are" if len(weights) < bases else "det P is zero everywhere: there are"
    return _Finding(
        "not_invertible", f"{cause} fewer independent bins than bases, {rank} for {bases}.", evidence.witness
    )


def _reach(spectra: BinSpectra, stacks: Domain, most: float) -> Domain | None:
    """The largest multiple of some stacks, up to `most`, that is quickly proved."""
    if most > 1 and prove(spectra, stacks.scaled(most), _REACH_CELLS):
        return stacks.scaled(most)
    low, high, proved = _THINNEST, most, None
    for _ in range(_HALVINGS):
        middle = np.sqrt(low * high)
        if prove(spectra, stacks.scaled(middle), _REACH_CELLS):
            low, proved = middle, stacks.scaled(middle)
        else:
            high = middle
    return proved


def _describe(evidence: Evidence, square: bool) -> str:
    signs = f"det J had the minority sign at {evidence.flipped}, and " if square else ""
    return (
        f"Neither a proof nor a fold was found. Among {evidence.samples} objects in the domain, {signs}"
        f"J's condition number was at most {evidence.worst_condition:.3g}."
    )
