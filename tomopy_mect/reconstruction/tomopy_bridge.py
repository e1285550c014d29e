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
# astra's SART and ART count one view and one ray as an iteration.
_ASTRA_ITERATIONS = {"CGLS": 30, "SART": 2000, "ART": 200_000}
_ASTRA_FILTERS = {"ramlak": "ram-lak", "shepp": "shepp-logan"} | {n: n for n in ("cosine", "hamming", "hann", "parzen")}
_ANALYTIC = ("FBP", "FBP_CUDA")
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
    its functions work in place. Other arguments that have the bins first, such as a flat `(M, frames, y, x)` or
    `(M, y, x)`, are split in the same way.

    Returns
    -------
    (M, theta, y, x) ndarray
        The results, stacked, in float32.
    """
    data = as_real(proj, "proj")
    if data.ndim != 4:
        raise ValueError(f"expected proj of shape (M, theta, y, x), got {data.shape}")

    def own(argument: Any, m: int) -> Any:
        shape: Any = getattr(argument, "shape", ())
        if len(shape) not in (3, 4) or shape[0] != len(data) or shape[-2:] != data.shape[2:]:
            return argument
        return np.array(argument[m], np.float32, ndmin=3)

    results = (
        function(own(data, m), *(own(a, m) for a in args), **{key: own(a, m) for key, a in kwargs.items()})
        for m in range(len(data))
    )
    return np.stack(list(results), dtype=np.float32)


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
        options["options"] = _astra_options(options)
        method = options["options"]["method"]
        one_basis = _astra(run, theta, centers, sino.shape[-1], shape, weighted=method in _ANALYTIC)
    else:
        if algorithm in _ITERATIONS:
            options.setdefault("num_iter", _ITERATIONS[str(algorithm)])
        if algorithm in ("grad", "tikh"):
            options.setdefault("reg_par", [-1.0, 0.0])  # An automatic step: the default, 1, diverges.
        # TomoPy's iterative algorithms count columns from the detector's edge, not from its first centre.
        shifted = centers + 0.5 if isinstance(algorithm, str) else centers

        def one_basis(rows: Floats) -> Singles:
            return run(rows, shifted, shape)

    if method in _ITERATIONS or (algorithm is tomopy.astra and method not in _ANALYTIC):
        one_basis = _at_unit_size(one_basis)
    # One basis a call: gridrec takes slices in pairs, and a large one leaks into the other.
    stacks = sino.swapaxes(1, 2)
    if method in _LINEAR or len(sino) == 1:
        return np.stack([one_basis(rows) for rows in stacks])
    # The bases' noise is nearly all shared, and cancels in µ(E). It would no longer cancel if a non-linear
    # algorithm worked on each alone, so it works on combinations whose noise is independent.
    axes = np.array([np.linalg.eigh(noise_covariance(row))[1] for row in stacks.swapaxes(0, 1)], np.float32)
    images = np.stack([one_basis(rows) for rows in np.einsum("yij,iytx->jytx", axes, stacks)])
    return np.ascontiguousarray(np.einsum("yij,jyab->iyab", axes, images))


def _at_unit_size(one_basis: Callable[[Floats], Singles]) -> Callable[[Floats], Singles]:
    """TomoPy's first guess and its weights of regularization are absolute, and suit pixels of about 1."""

    def scaled(rows: Floats) -> Singles:
        size = np.sqrt(np.mean(np.square(rows, dtype=np.float64), axis=(1, 2), keepdims=True)) / (rows.shape[2] / 2)
        size = np.where(size > 0, size, 1.0)
        return (one_basis(rows / size) * size).astype(np.float32)

    return scaled


def _astra_options(options: dict[str, Any]) -> dict[str, Any]:
    """TomoPy hands astra nothing but `options`, so the usual keywords are moved there."""
    own: dict[str, Any] = {"method": "FBP", "proj_type": "linear"} | (options.get("options") or {})
    if own["method"] in _ANALYTIC:
        if "num_iter" in options:
            raise ValueError("astra's FBP has no num_iter: choose a method, as in options={'method': 'SIRT'}")
        if (name := options.pop("filter_name", None)) is not None:
            if name not in _ASTRA_FILTERS:
                raise ValueError(f"expected filter_name among {', '.join(_ASTRA_FILTERS)}, got {name!r}")
            own["extra_options"] = own.get("extra_options", {}) | {"FilterType": _ASTRA_FILTERS[name]}
    else:
        sweeps = _ASTRA_ITERATIONS.get(own["method"].removesuffix("_CUDA"), _ITERATIONS["sirt"])
        own["num_iter"] = options.pop("num_iter", own.get("num_iter", sweeps))
    if unused := sorted(set(options) - {"options", "ncore", "sinogram_order", "algorithm", "init_recon", "nchunk"}):
        raise ValueError(f"astra's {own['method']} would ignore {', '.join(unused)}")
    return own


def refuse_iterative(algorithm: Any, options: dict[str, Any]) -> None:
    """An iterative algorithm would press all that lies beyond the image into it."""
    method = (options.get("options") or {}).get("method", "FBP")
    if algorithm != "gridrec" and (getattr(algorithm, "__name__", "") != "astra" or method not in _ANALYTIC):
        raise ValueError("pad goes with filtered back-projection. Give an iterative algorithm a larger image instead.")


def is_linear(algorithm: Any, options: dict[str, Any]) -> bool:
    is_astra = getattr(algorithm, "__name__", "") == "astra"
    return ((options.get("options") or {}).get("method", "FBP") if is_astra else algorithm) in _LINEAR


def _refuse_unsuitable(algorithm: Any, options: dict[str, Any]) -> None:
    astra = options.get("options") or {}
    if min(options.get("num_iter", 1), astra.get("num_iter", 1)) < 1:
        raise ValueError("expected num_iter of at least 1: with none, the image would be the first guess")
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
