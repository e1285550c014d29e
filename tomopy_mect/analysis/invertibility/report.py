"""The answer of `check_invertibility`, and its words."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..._checks import Floats
from .signs import SignTest

Verdict = Literal["invertible", "not_invertible", "undecided"]

_SIGNS = {
    frozenset(): "0 everywhere",
    frozenset({1}): "positive or 0",
    frozenset({-1}): "negative or 0",
    frozenset({-1, 1}): "of both signs",
}


@dataclass(frozen=True, eq=False, repr=False)
class Invertibility:
    """Whether a system's signals determine the coefficients. Print it."""

    verdict: Verdict
    reason: str
    """The proof, or the evidence."""
    domain: tuple[Floats, Floats]
    """The least and greatest coefficients that the verdict covers."""
    witness: tuple[Floats, Floats] | None
    """Two coefficient vectors in the domain with equal signals."""
    sign_test: SignTest | None
    """The paper's test, for N bins or N sums of bins; None if there are fewer."""
    condition: float
    """The condition number of the noise-weighted Jacobian in air, its columns scaled alike."""
    advice: tuple[str, ...]
    names: tuple[str, ...]
    energies: Floats
    """The grid that the verdict holds on, in keV."""

    def __repr__(self) -> str:
        lower, upper = self.domain
        limits = (f"{low:.4g} ≤ {name} ≤ {up:.4g}" for low, name, up in zip(lower, self.names, upper, strict=True))
        rows = [
            ("Verdict", self.verdict.replace("_", " ")),
            ("Reason", self.reason),
            ("Domain", "all coefficients ≥ 0" if not lower.any() and np.isinf(upper).all() else ", ".join(limits)),
            ("Grid", f"{len(self.energies)} energies from {self.energies[0]:g} to {self.energies[-1]:g} keV"),
            *self._sign_rows(),
        ]
        if self.witness is not None:
            rows += [(label, _vector(a, ".10g")) for label, a in zip(("Witness", ""), self.witness, strict=True)]
        rows.append(("Condition", f"{self.condition:.3g} in air"))
        rows += [("" if i else "Advice", text) for i, text in enumerate(self.advice)]
        return "\n".join(
            textwrap.fill(text, 100, initial_indent=f"{label:11}", subsequent_indent=" " * 11) for label, text in rows
        )

    def _sign_rows(self) -> list[tuple[str, str]]:
        test = self.sign_test
        if test is None:
            return []
        outcome = "passes" if test.passed else "fails" if test.complete or test.wrong else "is not finished"
        signs = f"det F is {_SIGNS[test.det_f]}, det P is {_SIGNS[test.det_p]}, their product is {_SIGNS[test.product]}"
        rows = [("Sign test", f"{outcome}: {signs}")]
        if test.wrong:
            among = "" if test.complete else " (among those visited)"
            rows.append(("", f"terms of the wrong sign weigh {test.wrong_share:.2g} of the rest in air{among}:"))
            rows += [("", f"  at {_vector(e, 'g')} keV, det F = {f:.3g} and det P = {p:.3g}") for e, f, p in test.wrong]
        return rows


def _vector(values: Floats | tuple[float, ...], style: str) -> str:
    return "(" + ", ".join(format(value, style) for value in values) + ")"
