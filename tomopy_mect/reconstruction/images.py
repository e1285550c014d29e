"""`recon`: all basis images, per cm."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._checks import as_ncore, as_positive
from . import tomopy_bridge
from .angles import as_sinograms, as_theta
from .backprojection import BackProjector, as_centers, fbp, warn_if_incomplete


def recon(
    sino: ArrayLike,
    theta: ArrayLike,
    *,
    pixel_size: float,
    center: ArrayLike | None = None,
    algorithm: str | Callable[..., Any] | None = None,
    ncore: int | None = None,
    **kwargs: Any,
) -> NDArray[np.float32]:
    """The image of each basis, with the axis at its middle whichever algorithm makes it.

    Parameters
    ----------
    sino : (N, theta, y, x) array_like
        Parallel-beam sinograms; see `fan_to_parallel`.
    theta : array_like
        In radians.
    pixel_size : float
        In cm.
    center : float or (y,) array_like, optional
        The detector column of the axis; (n − 1) / 2 by default.
    algorithm : str or callable, optional
        By default `fbp`, which needs no TomoPy. Any other goes through `tomopy.recon`: "gridrec", "sirt",
        "bart", "art", "tv", "grad", "tikh" or `tomopy.astra`.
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
    stack = as_sinograms(sino)
    bases, views, rows, columns = stack.shape
    angles = as_theta(theta, views)
    centers = as_centers(center, rows, columns)
    cm = as_positive(pixel_size, "pixel_size")
    ncore = as_ncore(ncore)
    shape = int(kwargs.pop("num_gridx", columns)), int(kwargs.pop("num_gridy", columns))
    warn_if_incomplete(angles)
    if algorithm is not None and algorithm is not fbp:
        images = tomopy_bridge.reconstruct(stack, angles, centers, shape, algorithm, ncore, kwargs)
        images /= cm
        return images

    images = np.empty((bases, rows, *shape), np.float32)

    def reconstruct(slices: NDArray[np.intp]) -> None:
        projector = BackProjector(angles, columns, shape, **kwargs)
        for row, basis in zip(*np.divmod(slices, bases), strict=True):
            projector(stack[basis, :, row], centers[row], images[basis, row], 1 / cm)

    shares = np.array_split(np.arange(bases * rows), min(ncore, bases * rows))
    with ThreadPoolExecutor(len(shares)) as pool:
        list(pool.map(reconstruct, shares))
    return images
