"""TomoPy's algorithms, brought to one centre, one position and one scale."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from .._checks import Floats, Singles, as_real
from .angles import ray_weights
from .backprojection import check_finite
from .noise import noise_covariance

# TomoPy's own default is a single iteration, which is nowhere near the answer.
_ITERATIONS = {"sirt": 200, "bart": 200, "art": 10, "tv": 500, "grad": 200, "tikh": 200}
_LINEAR = ("gridrec", "sirt", "bart", "art", "FBP", "FBP_CUDA")
_POSITIVE_ONLY = ("mlem", "osem", "pml_hybrid", "pml_quad", "ospml_hybrid", "ospml_quad", "EM_CUDA")
_GRIDREC_FILTERS = ("shepp", "cosine", "hann", "hamming", "ramlak", "parzen", "butterworth")
# gridrec's gain grows towards the edge of its field, so the image must fill only the middle.
_GRIDREC_PADDING = 3


def import_tomopy(purpose: str) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ImportWarning)
            import tomopy
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs TomoPy, which is not on PyPI: conda install -c conda-forge tomopy ({error})"
        ) from None
    return tomopy


def per_bin(function: Callable[..., Any], proj: ArrayLike, *args: Any, **kwargs: Any) -> NDArray[np.float32]:
    """Run a function on `(theta, y, x)` stacks, such as TomoPy's stripe or outlier removal, bin by bin.

    Given all bins at once, TomoPy would filter across them. Each call gets a float32 copy, since some of
    its functions work in place.

    Returns
    -------
    (M, theta, y, x) ndarray
        The results, stacked, in float32.
    """
    data = as_real(proj, "proj")
    if data.ndim != 4:
        raise ValueError(f"expected proj of shape (M, theta, y, x), got {data.shape}")
    return np.stack([function(np.array(stack, np.float32), *args, **kwargs) for stack in data], dtype=np.float32)


def reconstruct(
    sino: NDArray[Any],
    theta: Floats,
    centers: Floats,
    shape: tuple[int, int],
    algorithm: str | Callable[..., Any],
    ncore: int,
    options: dict[str, Any],
) -> Singles:
    """Images `(N, y, *shape)` per pixel."""
    _refuse_unsuitable(algorithm, options)
    tomopy = import_tomopy(f"algorithm={getattr(algorithm, '__name__', algorithm)!r}")
    check_finite(sino)
    options = copy.deepcopy(options) | {"ncore": ncore, "sinogram_order": True, "algorithm": algorithm}

    # "art" fits one view after another, and converges only if they differ.
    views = np.random.default_rng(0).permutation(len(theta)) if algorithm == "art" else np.arange(len(theta))

    def run(rows: Floats, center: ArrayLike, grid: tuple[int, ...]) -> Singles:
        # TomoPy misreads a strided theta.
        data, angles = (np.array(array, np.float32, order="C") for array in (rows[:, views], theta[views]))
        images = tomopy.recon(data, angles, center=center, num_gridx=grid[0], num_gridy=grid[1], **options)
        if not np.isfinite(images).all():
            raise ValueError(f"TomoPy's {algorithm!r} diverged: try another reg_par, or fewer iterations")
        return images

    method = algorithm
    if algorithm == "gridrec":
        one_basis = _gridrec(run, theta, centers, sino.shape[-1], shape)
    elif algorithm is tomopy.astra:
        options["options"] = {"method": "FBP", "proj_type": "linear"} | options.get("options", {})
        method = options["options"]["method"]
        one_basis = _astra(run, theta, centers, sino.shape[-1], shape, weighted=method in _LINEAR)
    else:
        if algorithm in _ITERATIONS:
            options.setdefault("num_iter", _ITERATIONS[str(algorithm)])
        if algorithm in ("grad", "tikh"):
            options.setdefault("reg_par", [-1.0, 0.0])  # An automatic step: the default, 1, diverges.
        # TomoPy's iterative algorithms count columns from the detector's edge, not from its first centre.
        shifted = centers + 0.5 if isinstance(algorithm, str) else centers

        def one_basis(rows: Floats) -> Singles:
            return run(rows, shifted, shape)

    # One basis a call: gridrec takes slices in pairs, and a large one leaks into the other.
    stacks = sino.swapaxes(1, 2)
    if method in _LINEAR or len(sino) == 1:
        return np.stack([one_basis(rows) for rows in stacks])
    # The bases' noise is nearly all shared, and cancels in µ(E). It would no longer cancel if a non-linear
    # algorithm worked on each alone, so it works on combinations whose noise is independent.
    axes = np.array([np.linalg.eigh(noise_covariance(row))[1] for row in stacks.swapaxes(0, 1)], np.float32)
    images = np.stack([one_basis(rows) for rows in np.einsum("yij,iytx->jytx", axes, stacks)])
    return np.ascontiguousarray(np.einsum("yij,jyab->iyab", axes, images))


def _refuse_unsuitable(algorithm: Any, options: dict[str, Any]) -> None:
    astra = options.get("options") or {}
    if algorithm == "fbp":
        raise ValueError("TomoPy's 'fbp' applies no filter, so it is not to scale: leave out algorithm= for ours")
    if algorithm in _POSITIVE_ONLY or astra.get("method") in _POSITIVE_ONLY:
        raise ValueError(
            f"{astra.get('method', algorithm)!r} needs positive data, and basis sinograms are signed: "
            "use 'sirt', 'bart' or 'tv'"
        )
    if {"MinConstraint", "MaxConstraint"} & set(astra.get("extra_options", ())):
        raise ValueError("basis images are signed, and a MinConstraint or MaxConstraint would bias them")
    if isinstance(algorithm, str) and algorithm != "gridrec" and algorithm not in _ITERATIONS:
        raise ValueError(f"expected algorithm to be gridrec, {', '.join(_ITERATIONS)} or a callable, got {algorithm!r}")
    if algorithm == "gridrec" and options.get("filter_name", "shepp") not in _GRIDREC_FILTERS:
        raise ValueError(f"expected filter_name among {', '.join(_GRIDREC_FILTERS)}, got {options['filter_name']!r}")


def _moved(rows: Floats, theta: Floats, centers: Floats, width: int, to: Any, weighted: bool) -> Singles:
    """Sinograms `(y, theta, x)` on `width` columns, with the axis at column `to`, which may vary by angle.

    `weighted` prepares them for an algorithm that gives every angle the same weight.
    """
    length = scipy.fft.next_fast_len(width + rows.shape[-1], real=True)
    moved = np.empty((*rows.shape[:2], width), np.float32)
    for sinogram, center, target in zip(rows, centers, moved, strict=True):
        if weighted:
            sinogram = sinogram * np.outer(*ray_weights(theta, center, rows.shape[-1])) * len(theta) / np.pi
        phase = np.exp(-2j * np.pi * np.multiply.outer(to - center, np.fft.rfftfreq(length)))
        target[:] = scipy.fft.irfft(scipy.fft.rfft(sinogram, length) * phase, length)[:, :width]
    return moved


def _astra(
    run: Callable[..., Singles], theta: Floats, centers: Floats, columns: int, shape: tuple[int, int], weighted: bool
) -> Callable[[Floats], Singles]:
    """TomoPy rounds astra's centre to whole pixels, so put the axis at the detector's middle first."""
    width = columns + 2 * int(np.ceil(np.abs(centers - (columns - 1) / 2).max()))
    return lambda rows: run(_moved(rows, theta, centers, width, (width - 1) / 2, weighted), width / 2, shape)


def _gridrec(
    run: Callable[..., Singles], theta: Floats, centers: Floats, columns: int, shape: tuple[int, int]
) -> Callable[[Floats], Singles]:
    """gridrec has a gain, and an offset that goes with a slice's mass. A known blob measures both."""
    width = 2 * int(np.ceil(_GRIDREC_PADDING * max(columns, *shape) / 2))
    # On an even grid its origin is half a pixel right of and above the middle.
    grid = [side + side % 2 for side in shape]
    up, right = (0.0 if side % 2 else 0.5 for side in shape)
    crop = np.s_[:, : shape[0], grid[1] - shape[1] :]

    def raw(rows: Floats, axes: Floats) -> tuple[Singles, Floats]:
        moved = _moved(rows, theta, axes, width, width / 2 - right * np.cos(theta) - up * np.sin(theta), True)
        return run(moved, width / 2, grid)[crop], moved.sum(axis=2, dtype=np.float64).mean(axis=1)

    sigma = min(columns, *shape) / 6
    s = np.arange(2 * columns) - columns
    y, x = np.ogrid[: shape[0], : shape[1]]
    blob = np.exp(-((y - (shape[0] - 1) / 2) ** 2 + (x - (shape[1] - 1) / 2) ** 2) / (2 * sigma**2))
    profile = np.sqrt(2 * np.pi) * sigma * np.exp(-(s**2) / (2 * sigma**2))
    seen, mass = raw(np.tile(profile, (1, len(theta), 1)), np.array([float(columns)]))
    gain, offset = np.polyfit(blob.ravel(), seen.ravel(), 1)

    def one_basis(rows: Floats) -> Singles:
        images, masses = raw(rows, centers)
        return ((images - (offset * masses / mass)[:, None, None]) / gain).astype(np.float32)

    return one_basis
