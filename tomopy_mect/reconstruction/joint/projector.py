"""Line integrals through images, and their exact adjoint, by the Fourier slice theorem.

A pixel is a sample of the object as the detector's own pixels blur it, so no further blur is modelled.

Lengths are in pixels. The images have the axis at their middle, and are empty beyond `radius` from it.
"""

from typing import Any, Protocol

import numpy as np
import scipy
from numpy.typing import NDArray

from ..._checks import Floats, Singles

# Columns, or angular harmonics, beyond those that the image fills.
_SPARE = 8


class Projector(Protocol):
    def forward(self, images: Singles) -> Singles:
        """From `(N, height, width)` to `(N, views, columns)`."""

    def adjoint(self, sinograms: Singles) -> Singles: ...


class _Series:
    """A Fourier series in two variables, at fixed points."""

    def __init__(self, modes: tuple[int, int], first: Floats, second: Floats, sign: int, oversampling: float) -> None:
        import finufft

        self.shape = first.shape
        # float32 positions limit the accuracy on a large grid, and FINUFFT refuses to promise more.
        eps = max(1e-4, 1.3e-7 * oversampling * max(modes))
        self.plan = finufft.Plan(2, modes, eps=eps, isign=sign, dtype="complex64", nthreads=1, upsampfac=oversampling)
        self.plan.setpts(*(np.ravel((x + np.pi) % (2 * np.pi) - np.pi).astype(np.float32) for x in (first, second)))

    def forward(self, modes: NDArray[Any]) -> NDArray[np.complex64]:
        return self.plan.execute(np.ascontiguousarray(modes, np.complex64)).reshape(self.shape)

    def adjoint(self, values: NDArray[Any]) -> NDArray[np.complex64]:
        return self.plan.execute_adjoint(np.ascontiguousarray(values, np.complex64).ravel())


class _Spokes:
    """An image's spectrum along each direction, as the Fourier series of a view whose `origin` is the axis."""

    def __init__(self, shape: tuple[int, int], theta: Floats, period: int, origin: float) -> None:
        frequencies = np.linspace(0, np.pi, period // 2 + 1)
        down, right = np.outer(-np.sin(theta), frequencies), np.outer(np.cos(theta), frequencies)
        self.series = _Series(shape, down, right, -1, 1.25)
        # The series' origin is a pixel, and the middle of an even side lies half a pixel before it.
        phase = (down * (1 - shape[0] % 2) + right * (1 - shape[1] % 2)) / 2 + origin * frequencies
        self.factors = np.exp(-1j * phase).astype(np.complex64)
        # The real part stands for the negative frequencies too.
        self.shares = (np.where((frequencies > 0) & (frequencies < np.pi), 2, 1) / period).astype(np.float32)
        self.returning = self.factors.conj() * self.shares

    def forward(self, image: Singles) -> NDArray[np.complex64]:
        return self.series.forward(image) * self.factors

    def adjoint(self, spectra: NDArray[np.complex64]) -> Singles:
        """Of `forward` times `shares`."""
        return self.series.adjoint(spectra * self.returning).real


def _even(least: float) -> int:
    return 2 * scipy.fft.next_fast_len(int(least + _SPARE) // 2 + 1, real=True)


class ParallelProjector:
    def __init__(self, shape: tuple[int, int], radius: float, theta: Floats, center: float, columns: int) -> None:
        self.columns = columns
        self.period = _even(max(columns, radius + max(center, columns - 1 - center)))
        self.spokes = _Spokes(shape, theta, self.period, center)

    def forward(self, images: Singles) -> Singles:
        return np.array([scipy.fft.irfft(self.spokes.forward(image))[:, : self.columns] for image in images])

    def adjoint(self, sinograms: Singles) -> Singles:
        return np.array([self.spokes.adjoint(scipy.fft.rfft(sinogram, self.period)) for sinogram in sinograms])


class RayProjector:
    """For any rays (θ, s). An image's sinogram is a Fourier series in both, since the image is of limited size."""

    def __init__(self, shape: tuple[int, int], radius: float, angles: Floats, offsets: Floats) -> None:
        period, self.half = _even(radius + np.abs(offsets).max()), _even(np.pi * radius)
        self.spokes = _Spokes(shape, np.arange(self.half) * np.pi / self.half, period, 0.0)
        count = period // 2 + 1
        angles, offsets = np.broadcast_arrays(angles, 2 * np.pi / period * offsets)
        # The strongest frequency is at the series' edge, which is accurate only on the finer grid.
        self.series = _Series((2 * self.half, count), angles, offsets, 1, 2.0)
        # The series counts its frequencies from their middle, and so must the harmonics be.
        self.carrier = np.exp(1j * (count // 2) * offsets).astype(np.complex64)
        self.signs = ((-1) ** np.arange(self.half)[:, None] / (2 * self.half)).astype(np.float32)

    def forward(self, images: Singles) -> Singles:
        def project(image: Singles) -> Singles:
            spectra = self.spokes.forward(image) * (self.spokes.shares * self.signs)
            harmonics = scipy.fft.fft(np.vstack([spectra, spectra.conj()]), axis=0, overwrite_x=True)
            return (self.series.forward(harmonics) * self.carrier).real

        return np.array([project(image) for image in images])

    def adjoint(self, sinograms: Singles) -> Singles:
        def back_project(sinogram: Singles) -> Singles:
            harmonics = self.series.adjoint(sinogram * self.carrier.conj())
            spectra = scipy.fft.ifft(harmonics, axis=0, norm="forward", overwrite_x=True)
            return self.spokes.adjoint((spectra[: self.half] + spectra[self.half :].conj()) * self.signs)

        return np.array([back_project(sinogram) for sinogram in sinograms])
