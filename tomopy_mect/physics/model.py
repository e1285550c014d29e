"""What every forward model offers, whether it comes from physics or from a calibration."""

from typing import Protocol

from numpy.typing import ArrayLike

from .._checks import Floats
from .basis import Basis


class ForwardModel(Protocol):
    """A map from N basis coefficients to M mean signals.

    A model that differs from pixel to pixel lines its pixel axes up with the last axes of `sino`.
    """

    @property
    def basis(self) -> Basis: ...

    @property
    def air(self) -> Floats:
        """The mean signals with no object: `(M,)`, or `(M, *pixels)`."""

    def __hash__(self) -> int: ...

    def forward(self, sino: ArrayLike) -> Floats:
        """Mean signals, `(M, ...)`."""

    def jacobian(self, sino: ArrayLike) -> Floats:
        """Their derivatives, `(M, N, ...)`."""

    def variance(self, sino: ArrayLike) -> Floats:
        """Their variances, `(M, ...)`."""
