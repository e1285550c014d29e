"""A fitted system, with the record of how well it fits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._checks import Floats, settle
from ...physics import System


@dataclass(frozen=True, eq=False)
class Quality:
    """What a fit found. Print it."""

    matter: str
    bases: list[str]
    """Each one's name and unit."""
    depth: Floats
    """`(groups,)`: the mean −ln transmission of groups of rays, from thin to thick."""
    before: Floats
    """`(M, groups)`: their measured −ln transmission less the rough system's."""
    after: Floats
    """The same for the fitted system."""
    scale_error: Floats
    """`(N,)`: one σ of each basis's reading in an insert, as a share of it."""
    offset_error: Floats
    """`(N,)`: one σ of each basis's reading in a typical ray, in its own unit."""
    findings: list[str]

    def __str__(self) -> str:
        before, after = (np.sqrt(np.mean(residual**2)) for residual in (self.before, self.after))
        lines = [
            f"Fitted to {self.matter}.",
            f"RMS residual of −ln transmission: {before:.2g} before, {after:.2g} after.",
        ]
        for label, scale, offset in zip(self.bases, self.scale_error, self.offset_error, strict=True):
            lines.append(f"{label}: ±{scale:.2%} of an insert, and ±{offset:.2g} in a typical ray.")
        return "\n".join(lines)


@dataclass(frozen=True, eq=False, init=False, repr=False)
class FittedSystem(System):
    """A `System` that `fit_system` made."""

    fit: Quality

    def __init__(self, system: System, fit: Quality) -> None:
        settle(self, **vars(system), fit=fit)
