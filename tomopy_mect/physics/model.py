"""The one interface of a forward model, whether it comes from physics or from a calibration.

A model says four things beyond its signals: its `spectra`, its `pixel_filter`, its `correction` and its `rows`. The
solvers, the analysis, the maps and the pipeline need nothing else, and never ask which kind it is.
"""

from __future__ import annotations

import abc
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._checks import Bools, Floats, Singles
from .basis import Basis
from .bins import BinSpectra

_ALL = slice(None)


class PixelFilter(NamedTuple):
    """A filter that varies across the detector: µ in 1/cm at each of a system's energies, and cm at each pixel."""

    attenuation: Floats
    thickness: Floats


class Corrector(Protocol):
    """A correction at work on runs of R rays, of which the first falls on `pixel`."""

    def correct(self, counts: NDArray[Any], air: Singles, first: int, pixel: int) -> Singles:
        """The counts `(M, R)` that the reference would have seen. Their `wrapped` air starts at entry `first`."""

    def outside(self, counts: NDArray[Any], sino: Singles) -> Bools:
        """Which estimates lie beyond the correction's domain, by more than the noise of their counts."""


class Correction(Protocol):
    """Takes a detector's signals to those of a reference, which follows Beer's law."""

    @property
    def reference(self) -> ForwardModel: ...

    @property
    def level(self) -> Floats:
        """`(M, *pixels)`: the signal that it calls a transmission of 1. It is 0 at a dead pixel."""

    @property
    def domain(self) -> tuple[Floats, Floats]:
        """The least and the greatest coefficients for which it is known to hold."""

    def rows(self, rows: slice) -> Correction:
        """That of these detector rows."""

    def corrector(self, pixels: tuple[int, ...]) -> Corrector:
        """Ready for a detector of this shape."""


class Pixels(NamedTuple):
    """All of a model that may differ from pixel to pixel."""

    air: Floats
    """`(M, *pixels)`."""
    filter_cm: Floats | None
    correction: Correction | None

    def rows(self, rows: slice) -> Pixels:
        if rows == _ALL or self.air.ndim < 3 or self.air.shape[1] == 1:
            return self
        return Pixels(
            self.air[:, rows],
            None if self.filter_cm is None else self.filter_cm[rows],
            None if self.correction is None else self.correction.rows(rows),
        )


class ForwardModel(abc.ABC):
    """A map from N basis coefficients to M mean signals.

    A model that differs from pixel to pixel lines its pixel axes up with the last axes of `sino`.
    """

    basis: Basis
    spectra: BinSpectra
    """What the solvers invert, once the signals are corrected."""
    pixel_filter: PixelFilter | None
    correction: Correction | None

    @property
    @abc.abstractmethod
    def air(self) -> Floats:
        """The mean signals with no object: `(M,)`, or `(M, *pixels)`."""

    @abc.abstractmethod
    def forward(self, sino: ArrayLike) -> Floats:
        """The mean signals, `(M, ...)`."""

    @abc.abstractmethod
    def jacobian(self, sino: ArrayLike) -> Floats:
        """Their derivatives, `(M, N, ...)`."""

    @abc.abstractmethod
    def variance(self, sino: ArrayLike) -> Floats:
        """Their variances, `(M, ...)`."""

    @abc.abstractmethod
    def for_rows(self, rows: slice) -> ForwardModel:
        """The model of these rows of the detector."""

    def covariance(self, sino: ArrayLike) -> Floats:
        """The covariance of the signals behind line integrals `(N, ...)`.

        Returns
        -------
        (M, M, ...) ndarray
            It is diagonal unless the channels share photons.
        """
        return np.einsum("mn,m...->mn...", np.eye(len(self.air)), self.variance(sino))

    def rows(self, rows: slice = _ALL) -> Pixels:
        """What differs from pixel to pixel, for work on these rows of the detector.

        Returns
        -------
        Pixels
        """
        filter_cm = None if self.pixel_filter is None else self.pixel_filter.thickness
        return Pixels(self.air, filter_cm, self.correction).rows(rows)


def as_model(system: ForwardModel) -> ForwardModel:
    if not isinstance(system, ForwardModel):
        raise ValueError(f"expected a System or a Calibration, got {type(system).__name__}")
    return system
