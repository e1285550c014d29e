"""A calibration: a physical reference, and the corrections that take each pixel's signals to it."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._caching import remembered
from .._checks import Floats, as_coefficients
from ..physics import Basis, ForwardModel
from ..physics.bins import BinSpectra
from .correction import SlabCorrection


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(ForwardModel):
    """A measured forward model, which `calibrate` makes. It stands in for a `System`."""

    basis: Basis
    error: Floats
    """`(N,)`: the cross-validated RMS error of each material's thickness in cm, for the mean pixel within the slabs."""
    correction: SlabCorrection
    pixel_filter = None

    @property
    def slabs(self) -> Floats:
        """`(N, S)`: the slabs that it was fitted to, in g/cm²."""
        return self.correction.slabs

    @property
    def spectra(self) -> BinSpectra:  # type: ignore[override]
        """Those of the fitted reference, which the corrected signals follow."""
        return dataclasses.replace(self.correction.reference.spectra, physical=False)

    def __repr__(self) -> str:
        errors = ", ".join(f"{name} {cm:.2g} cm" for name, cm in zip(self.basis.names, self.error, strict=True))
        pixels = " × ".join(map(str, self.correction.level.shape[1:])) or "1"
        return (
            f"<Calibration: {len(self.correction.level)} bins, {pixels} pixels, {self.slabs.shape[1]} slabs, "
            f"cross-validated error {errors}>"
        )

    @property
    def domain(self) -> tuple[Floats, Floats]:
        """The least and the greatest coefficients among the slabs, in g/cm²."""
        return self.correction.domain

    @property
    @remembered
    def air(self) -> Floats:
        """The mean signals with no object, `(M, *pixels)`."""
        air = self.forward(np.zeros(len(self.basis)))
        return np.where(np.isnan(air), self.correction.level, air)

    def forward(self, sino: ArrayLike) -> Floats:
        """The mean signals behind line integrals `(N, ...)`. Far outside the slabs there may be none, which gives NaN.

        Returns
        -------
        (M, ...) ndarray
        """
        return self._signals(self._logs(self._aligned(sino))[0])

    def jacobian(self, sino: ArrayLike) -> Floats:
        """The derivatives of the mean signals by the line integrals.

        Returns
        -------
        (M, N, ...) ndarray
        """
        rays = self._aligned(sino)
        logs = self._logs(rays)
        slopes: Floats = self.correction.reference.jacobian(rays) / self.correction.reference.forward(rays)[:, None]
        slopes = np.moveaxis(slopes, (0, 1), (-2, -1))
        for stage, y in reversed(list(zip(self.correction.stages, logs, strict=False))):
            slopes = np.linalg.solve(stage.derivative(y), slopes)
        return np.moveaxis(slopes, (-2, -1), (0, 1)) * self._signals(logs[0])[:, None]

    def variance(self, sino: ArrayLike) -> Floats:
        """The variance of each signal. For a counter it is the mean.

        Returns
        -------
        (M, ...) ndarray
        """
        return (self.forward(sino).T * self.correction.reference.gain.max(axis=1)).T

    def for_rows(self, rows: slice) -> Calibration:
        """The calibration of these rows of the detector.

        Returns
        -------
        Calibration
        """
        return dataclasses.replace(self, correction=self.rows(rows).correction)  # type: ignore[arg-type]

    def _aligned(self, sino: ArrayLike) -> Floats:
        rays = as_coefficients(sino, self.basis.names)
        try:
            return np.array(np.broadcast_arrays(*rays, self.correction.level[0])[:-1], dtype=np.float64)
        except ValueError:
            raise ValueError(
                f"expected sino to end in the calibration's pixels {self.correction.level.shape[1:]}, got {rays.shape}"
            ) from None

    def _logs(self, rays: Floats) -> list[Floats]:
        """−ln transmission before each correction, and after the last."""
        logs = [-np.log((self.correction.reference.forward(rays).T / self.correction.reference.air).T)]
        for stage in reversed(self.correction.stages):
            logs.insert(0, stage.invert(logs[0]))
        return logs

    def _signals(self, y: Floats) -> Floats:
        return np.array([level * np.exp(-row) for level, row in zip(self.correction.level, y, strict=True)])
