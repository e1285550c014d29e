"""The answer of `check_invertibility`, and its words."""

from __future__ import annotations

from dataclasses import InitVar, dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from ..._checks import Floats, settle
from ..._findings import labelled
from .signs import SignTest

Verdict = Literal["invertible", "not_invertible", "undecided"]

_SIGNS = {
    frozenset(): "0 everywhere",
    frozenset({1}): "positive or 0",
    frozenset({-1}): "negative or 0",
    frozenset({-1, 1}): "of both signs",
}
_MEANING = (
    "At any N rising energies, det F is the determinant of the N basis functions, and det P that of the bins' weights. "
    "If their product keeps one sign, all objects can be told apart. Few real detectors pass."
)


class Wording(NamedTuple):
    """What only the printed report needs. A text is empty where the domain names no materials."""

    units: tuple[str, ...]
    domain: str
    thick_end: str


@dataclass(frozen=True, eq=False, repr=False)
class Invertibility:
    """Whether a system's signals determine the coefficients. Print it."""

    verdict: Verdict
    reason: str
    """The proof, or the evidence."""
    domain: tuple[Floats, Floats]
    """The least and greatest coefficients of the objects that the verdict covers."""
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
    stacks: tuple[dict[str, float], dict[str, float]] | None
    """The witness as cm of the domain's materials, if it is made of them."""
    proved: dict[str, float] | None
    """Short of "invertible": greatest cm of some materials for which the system is proved. It serves as a domain."""
    sigma: Floats | None
    """The least σ of each coefficient in one ray, at the thick end of the domain or else of an ordinary object."""
    _wording: Wording = field(init=False)
    wording: InitVar[Wording]

    def __post_init__(self, wording: Wording) -> None:
        settle(self, _wording=wording)

    def __repr__(self) -> str:
        lower, upper = self.domain
        limits = (f"{low:.4g} ≤ {name} ≤ {up:.4g}" for low, name, up in zip(lower, self.names, upper, strict=True))
        box = "all coefficients ≥ 0" if not lower.any() and np.isinf(upper).all() else ", ".join(limits)
        rows = [("Verdict", self.verdict.replace("_", " ")), ("Reason", self.reason)]
        rows.append(("Domain", self._wording.domain or box))
        if self.witness is not None:
            twins = [in_words(cm, 10) for cm in self.stacks] if self.stacks else map(self._amounts, self.witness)
            rows += zip(("Witness", ""), twins, strict=True)
        if self.proved:
            rows.append(("Proved", f"invertible up to {in_words(self.proved)}"))
        if self.sigma is not None and np.isfinite(self.sigma).all():
            where = self._wording.thick_end or "the greatest coefficients"
            rows.append(("Noise", f"behind {where}, one ray has a σ of at least {self._amounts(self.sigma, 2)}"))
        rows.append(("Condition", f"{self.condition:.3g} in air"))
        rows += self._sign_rows()
        rows.append(("Grid", f"{len(self.energies)} energies from {self.energies[0]:g} to {self.energies[-1]:g} keV"))
        rows += [("" if i else "Advice", text) for i, text in enumerate(self.advice)]
        return "\n".join(labelled(label, text) for label, text in rows)

    def _amounts(self, coefficients: Floats, digits: int = 10) -> str:
        parts = zip(coefficients, self._wording.units, self.names, strict=True)
        return ", ".join(
            f"{value:.{digits}g} {'' if unit == '1' else f'{unit} '}of {name}" for value, unit, name in parts
        )

    def _sign_rows(self) -> list[tuple[str, str]]:
        test = self.sign_test
        if test is None:
            return []
        outcome = "passes" if test.passed else "fails" if test.complete or test.wrong else "is not finished"
        signs = f"det F is {_SIGNS[test.det_f]}, det P is {_SIGNS[test.det_p]}, their product is {_SIGNS[test.product]}"
        rows = [("Sign test", f"{outcome}: {signs}"), ("", _MEANING)]
        if test.wrong:
            among = "" if test.complete else " (among those visited)"
            rows.append(("", f"Terms of the wrong sign weigh {test.wrong_share:.2g} of the rest in air{among}:"))
            rows += [("", f"  at {_vector(e, 'g')} keV, det F = {f:.3g} and det P = {p:.3g}") for e, f, p in test.wrong]
        return rows


def in_words(stack: dict[str, float], digits: int = 3) -> str:
    """Like "31 cm of water with 3 cm of bone"."""
    first, *others = [f"{cm:.{digits}g} cm of {name}" for name, cm in stack.items()] or [""]
    listed = " and ".join(filter(None, [", ".join(others[:-1]), *others[-1:]]))
    return f"{first} with {listed}" if others else first


def _vector(values: Floats | tuple[float, ...], style: str) -> str:
    return "(" + ", ".join(format(value, style) for value in values) + ")"
