"""The real part of a type-1 non-uniform FFT.

FINUFFT spreads the points onto a grid. Its own FFT of that grid would take more than half of the time,
to compute an imaginary part and a margin that an image does not need.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

_OVERSAMPLING = 1.25
_STRIP = 64


def strips(count: int) -> Iterator[slice]:
    """Work on a strip of an image stays in the processor's cache."""
    return (slice(start, min(start + _STRIP, count)) for start in range(0, count, _STRIP))


class RealTransform:
    """Re Σ c exp(i (row · down + column · right)), with rows and columns counted from `side // 2`."""

    def __init__(self, shape: tuple[int, ...], down: NDArray[np.float32], right: NDArray[np.float32]) -> None:
        import finufft

        # The grid lies transposed, so that the last FFT runs along the rows of the image.
        shape = shape[::-1]
        grid = tuple(2 * scipy.fft.next_fast_len(max(16, int(_OVERSAMPLING * n / 2) + 1), real=True) for n in shape)
        self.grid = np.empty(grid, np.complex64)
        self.columns = np.empty((grid[0] // 2 + 1, shape[1]), np.complex64)
        # float32 positions limit the accuracy on a large grid, and FINUFFT refuses to promise more.
        eps = max(1e-4, 1.2e-7 * max(grid))
        options: dict[str, Any] = {
            "nthreads": 1,
            "upsampfac": _OVERSAMPLING,
            "spreadinterponly": 1,
            "spread_max_sp_size": 4000,
        }
        self.spreader = finufft.Plan(1, grid, eps=eps, dtype="complex64", **options)
        # One point at the origin should give 1 everywhere. What it does give is the kernel's taper.
        self.spreader.setpts(np.zeros(1, np.float32), np.zeros(1, np.float32))
        spot = self.spreader.execute(np.ones(1, np.complex64), out=self.grid).real
        tapers = [
            np.fft.ifft(spot.sum(axis=1 - i, dtype=float)).real[np.arange(n) - n // 2] for i, n in enumerate(shape)
        ]
        self.untaper = (0.5 * spot.sum(dtype=float) / tapers[0]).astype(np.float32), (1 / tapers[1]).astype(np.float32)
        self.spreader.setpts(right, down)

    def __call__(self, strengths: NDArray[np.complex64], out: NDArray[np.float32]) -> None:
        grid = self.spreader.execute(strengths, out=self.grid)
        for strip in strips(len(self.columns)):
            # The real part's spectrum is G(k) + conj G(−k), of which one half says all.
            half = grid[strip].copy()
            opposite = grid[-np.arange(strip.start, strip.stop)].conj()
            half[:, 0] += opposite[:, 0]
            half[:, 1:] += opposite[:, :0:-1]
            _centre(scipy.fft.ifft(half, overwrite_x=True), self.untaper[1], self.columns[strip])
        for strip in strips(len(out)):
            _centre(scipy.fft.irfft(self.columns[:, strip].T, len(grid)), self.untaper[0], out[strip])


def _centre(periodic: NDArray[Any], factors: NDArray[np.float32], out: NDArray[Any]) -> None:
    """From each row, the entries around entry 0, times their factors."""
    middle = len(factors) // 2
    np.multiply(periodic[:, periodic.shape[1] - middle :], factors[:middle], out=out[:, :middle])
    np.multiply(periodic[:, : len(factors) - middle], factors[middle:], out=out[:, middle:])
