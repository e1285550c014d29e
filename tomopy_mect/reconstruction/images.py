"""`recon`: all basis images, per cm."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._checks import Floats, Singles, as_ncore, as_positive
from .._findings import warn
from ..decomposition.counts.layout import Frames, held
from . import tomopy_bridge
from .angles import as_sinograms, as_theta
from .backprojection import BackProjector, as_center, as_centers, check_finite, fbp
from .cone import Fdk
from .edges import Padding
from .fan import fan_to_parallel, image_grid, inspect_rebinned, parallel_width
from .geometry import ConeBeam, FanBeam, plane_row, rows_around
from .inspection import inspect_parallel
from .projections import Projections, Tilt, find_stripes

# In widths of the detector. A larger diameter is likelier to be in another unit, and would fill the memory.
_WIDEST_OBJECT = 30


def recon(
    sino: ArrayLike,
    theta: ArrayLike,
    *,
    pixel_size: float | None = None,
    center: ArrayLike | None = None,
    geometry: FanBeam | ConeBeam | None = None,
    rings: bool = False,
    algorithm: str | Callable[..., Any] | None = None,
    pad: bool | float = False,
    sinogram_order: bool = False,
    ncore: int | None = None,
    **kwargs: Any,
) -> NDArray[np.float32]:
    """The image of each basis, with the axis at its middle whichever algorithm makes it.

    The middle row is tested first. An object that is wider than the detector, or a wrong centre, gets a warning.

    Parameters
    ----------
    sino : (N, theta, y, x) array_like
        Of a parallel beam, unless there is a `geometry`.
    theta : array_like
        In radians.
    pixel_size : float
        In cm.
    center : float or (y,) array_like, optional
        The detector column of the axis; (n − 1) / 2 by default.
    geometry : FanBeam or ConeBeam, optional
        In place of `pixel_size` and `center`. The images' pixels are the detector's, as they appear at the axis. A cone
        is reconstructed by FDK, with slice k at z = k − `center_row` of those, and 0 outside the field of view.
    rings : bool
        Remove rings: what a pixel adds to every view, and its neighbours do not.
    algorithm : str or callable, optional
        By default `fbp`, which needs no TomoPy. Any other goes through `tomopy.recon`: "gridrec", "sirt",
        "bart", "art", "tv", "grad", "tikh" or `tomopy.astra`.
    pad : bool or float
        Continue each view beyond the detector, for an object that is wider than it. A number is the object's
        diameter in cm, which is otherwise guessed from each slice. Some error remains: see docs/diagnosis.md.
    sinogram_order : bool
        As in TomoPy: `sino` is `(N, y, theta, x)`.
    ncore : int, optional
    **kwargs
        For the algorithm, such as `filter_name` or `num_iter`. `num_gridx` and `num_gridy` set the
        images' height and width.

    Returns
    -------
    images : (N, y, n, n) ndarray
        Per cm, in float32.

    Examples
    --------
    >>> theta = np.radians(np.arange(180))
    >>> chords = 2 * np.sqrt(np.maximum(2.0**2 - (0.1 * np.arange(-32, 33)) ** 2, 0))  # of a disc of radius 2 cm
    >>> sino = np.broadcast_to(chords, (1, 180, 1, 65))
    >>> print(f"{mect.recon(sino, theta, pixel_size=0.1)[0, 0, 32, 32]:.2f}")
    1.00
    """
    stack = as_sinograms(sino, sinogram_order)
    _, views, rows, columns = stack.shape
    angles = as_theta(theta, views)
    centers, _, pixel_size = image_grid(geometry, pixel_size, center, rows, columns)
    stripes = find_stripes(held(stack), angles) if rings else None
    if isinstance(geometry, ConeBeam):
        kwargs["algorithm"] = None if algorithm is fbp else algorithm
        return _cone(held(stack), stripes, angles, geometry, pad, as_ncore(ncore), kwargs)
    if stripes is not None:
        stack = stack - stripes[:, None]
    if geometry is not None:
        stack, angles, _ = fan_to_parallel(stack, angles, geometry)
        columns = stack.shape[3]
        centers = as_centers(None, rows, columns)
    side = None if {"num_gridx", "num_gridy"} & set(kwargs) else columns
    findings = inspect_parallel(stack[:, :, rows // 2], angles, centers[rows // 2], padded=bool(pad), side=side)
    images = reconstruct(stack, angles, centers, pixel_size, algorithm=algorithm, pad=pad, ncore=ncore, **kwargs)
    warn(findings)
    return images


def _cone(
    source: Frames,
    stripes: Singles | None,
    theta: Floats,
    cone: ConeBeam,
    pad: bool | float,
    ncore: int,
    options: dict[str, Any],
) -> Singles:
    _, _, rows, columns = source.shape
    tilt = Tilt(cone.tilt, as_center(cone.center, columns), plane_row(cone, rows))
    scan = Projections(source, stripes, tilt if cone.tilt else None)
    shape = as_shape(options, parallel_width(cone.fan, columns)[0])
    fdk = Fdk(scan, theta, cone, shape, pad, **options)
    findings = inspect_rebinned(scan.read_rows(rows_around(cone, rows, 1)), theta, cone.fan, padded=bool(pad))
    images = fdk.slab(range(rows), ncore)
    warn(findings)
    return images


def as_shape(options: dict[str, Any], side: int) -> tuple[int, int]:
    """The images' height and width, whose keys it takes out of `options`."""
    shape = int(options.pop("num_gridx", side)), int(options.pop("num_gridy", side))
    if min(shape) < 1:
        raise ValueError(f"expected an image with a width of at least one pixel, got {shape[0]} × {shape[1]}")
    return shape


def reconstruct(
    stack: NDArray[Any],
    theta: Floats,
    centers: Floats,
    pixel_size: float,
    *,
    algorithm: str | Callable[..., Any] | None = None,
    pad: bool | float = False,
    ncore: int | None = None,
    **kwargs: Any,
) -> NDArray[np.float32]:
    """`recon` without its tests."""
    bases, _, rows, columns = stack.shape
    cm = as_positive(pixel_size, "pixel_size")
    ncore = as_ncore(ncore)
    shape = as_shape(kwargs, columns)
    padding = as_padding(pad, theta, cm, columns)
    images = np.empty((bases, rows, *shape), np.float32)
    if algorithm is not None and algorithm is not fbp:
        if padding is None:
            return tomopy_bridge.reconstruct(stack, theta, centers, shape, algorithm, ncore, kwargs) / np.float32(cm)
        tomopy_bridge.refuse_iterative(algorithm, kwargs)
        for row in range(rows):
            wide, axis = padding(stack[:, :, row], centers[row])
            slices = tomopy_bridge.reconstruct(
                wide[:, :, None], theta, np.array([axis]), shape, algorithm, ncore, kwargs
            )
            images[:, row] = slices[:, 0] / cm
        return images

    def backproject(slices: NDArray[np.intp]) -> None:
        projector = BackProjector(theta, shape, **kwargs)
        for row in np.unique(slices // bases):
            sinograms, axis = stack[:, :, row], float(centers[row])
            if padding is not None:
                check_finite(sinograms)
                sinograms, axis = padding(sinograms, axis)
            for basis in slices[slices // bases == row] % bases:
                projector(sinograms[basis], axis, images[basis, row], 1 / cm)

    shares = np.array_split(np.arange(bases * rows), min(ncore, bases * rows))
    with ThreadPoolExecutor(len(shares)) as pool:
        list(pool.map(backproject, shares))
    return images


def as_padding(pad: bool | float, theta: Floats, pixel_size: float, columns: int) -> Padding | None:
    if isinstance(pad, bool | np.bool_):
        return Padding(theta, None) if pad else None
    radius = as_positive(pad, "pad") / 2 / pixel_size
    if not 0.5 < 2 * radius / columns < _WIDEST_OBJECT:
        raise ValueError(
            f"expected pad as True, or as the diameter in cm of an object wider than the detector's "
            f"{columns * pixel_size:.3g} cm and up to {_WIDEST_OBJECT} times that, got {pad:g}"
        )
    return Padding(theta, radius)
