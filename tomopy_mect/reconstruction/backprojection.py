"""Filtered back-projection that is to scale: a spatial Ram-Lak kernel, and one non-uniform FFT a slice."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from .._checks import Floats, Singles, as_finite, brief
from .._findings import Finding, warn
from .angles import as_theta, missing_wedge, ray_weights
from .nufft import RealTransform, strips

# Of f, in cycles per column up to 0.5, under TomoPy's names.
_WINDOWS: dict[str, Callable[[Floats], Any]] = {
    "ramlak": np.ones_like,
    "shepp": np.sinc,
    "cosine": lambda f: np.cos(np.pi * f),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(2 * np.pi * f),
    "hann": lambda f: np.cos(np.pi * f) ** 2,
    "parzen": lambda f: np.where(f < 0.25, 1 - 24 * f**2 * (1 - 2 * f), 2 * (1 - 2 * f) ** 3),
}
FILTERS = (*_WINDOWS, "butterworth")
_BUTTERWORTH = (0.25, 2.0)
# A detector is offset if it reaches further from the axis than this share of its width.
_OFFSET = 0.55


def fbp(tomo: Singles, center: ArrayLike, recon: Singles, theta: ArrayLike, **kwargs: Any) -> None:
    """An ``algorithm=`` for `tomopy.recon`, whose values are per pixel as TomoPy's own are.

    It takes any centre, half and full turns, an axis near the detector's edge, and uneven or repeated
    angles. The axis is at the image's middle, (n − 1) / 2.

    Parameters
    ----------
    tomo : (rows, theta, x) ndarray
    center : (rows,) array_like
        The detector column of the axis.
    recon : (rows, height, width) ndarray
        Receives the result.
    theta : array_like
        In radians.
    filter_name : {"ramlak", "shepp", "cosine", "hamming", "hann", "parzen", "butterworth"}, optional
    filter_par : (cutoff, order), optional
        For "butterworth", with the cutoff in cycles per column; (0.25, 2) by default.
    """
    options = {**(kwargs.pop("options", None) or {}), **kwargs}
    for name in ("num_gridx", "num_gridy"):  # They are in the shape of `recon`.
        options.pop(name, None)
    if np.ndim(tomo) != 3 or np.ndim(recon) != 3 or len(tomo) != len(recon):
        raise ValueError(
            f"expected tomo (rows, theta, x) and recon (rows, height, width), got {np.shape(tomo)} "
            f"and {np.shape(recon)}"
        )
    angles = as_theta(theta, tomo.shape[1])
    warn(check_wedge(angles))
    projector = BackProjector(angles, recon.shape[1:], **options)
    for sinogram, axis, image in zip(tomo, as_centers(center, len(tomo), tomo.shape[2]), recon, strict=True):
        projector(sinogram, axis, image)


def as_centers(center: ArrayLike | None, rows: int, columns: int) -> Floats:
    centers = as_finite((columns - 1) / 2 if center is None else center, "center")
    if centers.size not in (1, rows) or centers.min() < -0.5 or centers.max() > columns - 0.5:
        raise ValueError(
            f"expected center as one column from 0 to {columns - 1}, or {rows} of them, got {brief(center)}"
        )
    return np.broadcast_to(centers.ravel(), rows)


def as_center(center: ArrayLike | None, columns: int) -> float:
    return float(as_centers(center, 1, columns)[0])


def field_width(radius: float, columns: int) -> int:
    """The pixels that hold a field of this radius: the detector's own, unless it is clearly offset."""
    return 2 * int(radius) + 1 if radius > _OFFSET * columns else columns


def full_turn_width(center: float, columns: int) -> int:
    """That of a parallel beam's full turn, whose field reaches the detector's farther end."""
    return field_width(max(center, columns - 1 - center), columns)


def check_wedge(theta: Floats) -> list[Finding]:
    if not (wedge := missing_wedge(theta)):
        return []
    size = f"theta misses {np.degrees(wedge):.0f}° of a half turn: the image is not to scale."
    return [Finding("wedge", size, "Views are missing, or the angles are in another unit.", "Scan at least 180°.")]


def check_finite(sinogram: NDArray[Any]) -> None:
    if not np.isfinite(sinogram).all():
        bad = np.count_nonzero(~np.isfinite(sinogram))
        raise ValueError(f"the sinogram has {bad} NaN or infinite values, and one would spoil its whole slice")


def ramp(length: int) -> Floats:
    """The spectrum of the spatial Ram-Lak kernel. Samples of the ramp itself would offset the image."""
    distance = np.abs(np.fft.fftfreq(length, 1 / length)).round()
    kernel = np.where(distance % 2, -1 / (np.pi * np.maximum(distance, 1)) ** 2, np.where(distance, 0.0, 0.25))
    return np.fft.rfft(kernel).real


def squared_response(response: Floats) -> Floats:
    """The spectrum of a filter's kernel squared, which takes independent variances to those of the filtered view.

    What a column's variance does within less than two columns is left out, and tapered so that nothing rings.
    """
    halves = np.fft.irfft(np.append(response[:-1], response[-1] / 2), 4 * (len(response) - 1))
    return 2 * np.fft.rfft(halves**2).real[: len(response)] * _WINDOWS["hann"](np.linspace(0, 0.5, len(response)))


def as_window(
    filter_name: str = "ramlak", filter_par: Sequence[float] = _BUTTERWORTH, **unknown: Any
) -> Callable[[Floats], Any]:
    if unknown:
        raise ValueError(f"fbp takes filter_name and filter_par, got {', '.join(unknown)}")
    if filter_name not in FILTERS:
        raise ValueError(f"expected filter_name to be one of {', '.join(FILTERS)}, got {filter_name!r}")
    cutoff, order = filter_par
    return _WINDOWS.get(filter_name, lambda f: 1 / (1 + (f / cutoff) ** (2 * order)))


class BackProjector:
    """Reconstructs slices of one geometry, on one thread, with one FINUFFT plan for them all."""

    def __init__(self, theta: Floats, shape: tuple[int, ...], variances: bool = False, /, **options: Any) -> None:
        """With `variances`, it takes those of independent rays to those of the pixels."""
        self.theta, self.variances = theta, variances
        self.window = as_window(**options)
        self._plan(shape)

    def __call__(self, sinogram: NDArray[Any], center: float, out: Singles, scale: float = 1.0) -> None:
        check_finite(sinogram)
        shares, blend = ray_weights(self.theta, center, sinogram.shape[1])
        shares, blend = (part.astype(np.float32) ** (1 + self.variances) for part in (scale * shares, blend))
        # The filtered views are needed only across the image's diagonal. Fewer samples, fewer points.
        period = self.period
        first = round(center) - self.period // 2
        # Long enough that no column wraps around onto a pixel within the image's circle.
        reach = max(center, sinogram.shape[1] - 1 - center) + max(out.shape) / 2
        length = 2 * scipy.fft.next_fast_len(int(max(sinogram.shape[1], np.ceil(reach), period / 2)), real=True)
        response = ramp(length) * self.window(np.fft.rfftfreq(length))
        response = squared_response(response) if self.variances else response
        response = (response * np.exp(2j * np.pi * np.fft.rfftfreq(length) * first)).astype(np.complex64)
        # The real part stands for the negative frequencies too.
        both_signs = np.where((self.frequencies > 0) & (self.frequencies < np.pi), 2, 1)
        to_axis = (both_signs / period * np.exp(1j * self.frequencies * (center - first))).astype(np.complex64)
        for views in strips(len(sinogram)):
            weighted = np.multiply(sinogram[views], shares[views, None], dtype=np.float32)
            weighted *= blend
            spectrum = scipy.fft.rfft(weighted, length)
            spectrum *= response
            filtered = scipy.fft.irfft(spectrum, overwrite_x=True)[:, :period]
            np.multiply(scipy.fft.rfft(filtered), to_axis, out=self.spectrum[views])
            if self.recentre is not None:
                self.spectrum[views] *= self.recentre[views]
        self.transform(self.spectrum.ravel(), out)

    def _plan(self, shape: tuple[int, ...]) -> None:
        self.period = 2 * scipy.fft.next_fast_len(int(np.linalg.norm(shape) / 2) + 8, real=True)
        self.frequencies = np.linspace(0, np.pi, self.period // 2 + 1)
        down, right = (
            np.outer(direction.astype(np.float32), self.frequencies.astype(np.float32))
            for direction in (-np.sin(self.theta), np.cos(self.theta))
        )
        self.transform = RealTransform(shape, down.ravel(), right.ravel())
        self.spectrum = np.empty(down.shape, np.complex64)
        # The transform's origin is a pixel, and the middle of an even side lies half a pixel before it.
        shift = [0.0 if side % 2 else 0.5 for side in shape]
        self.recentre = None
        if any(shift):
            phase = shift[0] * down + shift[1] * right
            self.recentre = np.empty(phase.shape, np.complex64)
            self.recentre.real, self.recentre.imag = np.cos(phase), np.sin(phase)
