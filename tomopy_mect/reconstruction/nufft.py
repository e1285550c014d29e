"""The real part of a type-1 non-uniform FFT.

FINUFFT spreads the points onto a grid. Its own FFT of that grid would take more than half of the time,
to compute an imaginary part and a margin that an image does not need.
"""

import numpy as np
import scipy
from numpy.typing import NDArray

_OVERSAMPLING = 1.25


class RealTransform:
    """Re Σ c exp(i (row · down + column · right)), with rows and columns counted from `side // 2`."""

    def __init__(self, shape: tuple[int, ...], down: NDArray[np.float32], right: NDArray[np.float32]) -> None:
        import finufft

        self.grid = [
            2 * scipy.fft.next_fast_len(max(16, int(_OVERSAMPLING * n / 2) + 1), real=True) for n in shape
        ]
        self.wanted = [np.arange(n) - n // 2 for n in shape]
        # float32 positions limit the accuracy on a large grid, and FINUFFT refuses to promise more.
        eps = max(1e-4, 1.2e-7 * max(self.grid))
        self.spreader = finufft.Plan(
            1,
            tuple(self.grid),
            eps=eps,
            dtype="complex64",
            nthreads=1,
            upsampfac=_OVERSAMPLING,
            spreadinterponly=1,
        )
        # One point at the origin should give 1 everywhere. What it does give is the kernel's taper.
        self.spreader.setpts(np.zeros(1, np.float32), np.zeros(1, np.float32))
        self.untaper = 1 / self._unscaled(np.ones(1, np.complex64))
        self.spreader.setpts(down, right)

    def __call__(self, strengths: NDArray[np.complex64]) -> NDArray[np.float32]:
        return self._unscaled(strengths) * self.untaper

    def _unscaled(self, strengths: NDArray[np.complex64]) -> NDArray[np.float32]:
        height = self.grid[0]
        rows = scipy.fft.ifft(self.spreader.execute(strengths), overwrite_x=True).take(self.wanted[1], axis=1)
        hermitian = rows[-np.arange(height // 2 + 1)].conj()
        hermitian += rows[: height // 2 + 1]
        return scipy.fft.irfft(hermitian, height, axis=0, overwrite_x=True)[self.wanted[0]]
