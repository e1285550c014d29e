"""`decompose` and `estimate`: the per-ray Poisson maximum-likelihood estimate."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..physics import ForwardModel
from .decomposer import Decomposer, sort_options
from .estimates import Estimate
from .lazy import decompose_lazily, is_dask


def decompose(
    proj: ArrayLike,
    system: ForwardModel,
    flat: ArrayLike | None = None,
    dark: ArrayLike | None = None,
    *,
    air_counts: ArrayLike | None = None,
    bin_axis: int = 0,
    cumulative: bool = False,
    mask: ArrayLike | None = None,
    sentinel: ArrayLike | None = None,
    fill: bool = False,
    exposure: float = 1.0,
    flat_exposure: float | None = None,
    dead_time: float = 0.0,
    paralyzable: bool = False,
    nonnegative: bool = False,
    bias_correction: bool = False,
    solver: str = "tuned",
    ncore: int | None = None,
    out: NDArray[np.float32] | None = None,
) -> NDArray[np.float32]:
    """The basis sinograms: the Poisson maximum-likelihood estimate of each ray, after Ding, Clarkson and Ashok.

    Negative coefficients are right, and clipping them would bias every image. Bad rays get a finite value
    and one warning that counts them; `estimate` tells which they are.

    Parameters
    ----------
    proj : (M, ...) array_like
        Counts, of any integer or float type. A Dask array gives a Dask array, lazily.
    system : System or Calibration
    flat, dark : (M, frames, y, x), (M, y, x) or (M,) array_like, optional
        With a flat, it sets each pixel's air counts, and the system gives only each bin's spectral shape.
        The dark is subtracted from both.
    air_counts : (M,) or (M, y, x) array_like, optional
        Says that `proj` is transmission, and how many counts 1.0 stands for.
    bin_axis : int
        The axis of `proj` that holds the bins.
    cumulative : bool
        Channel m counts all above threshold m. The system still describes the bins between thresholds.
    mask : (y, x), (M, y, x) or proj-shaped array_like, optional
        True or non-zero where a value is bad.
    sentinel : number or list of numbers, optional
        Values that mark a bad pixel. An integer type's maximum, and one less, always do.
    fill : bool
        Interpolate masked, dead, saturated and non-finite rays along their row. They stay flagged.
    exposure, flat_exposure : float
        The time of one projection and of one flat frame, in any one unit; equal by default.
    dead_time : float
        The counter's dead time, in the unit of `exposure`.
    paralyzable : bool
        Whether a photon within the dead time starts it anew.
    nonnegative : bool
        The optimum over coefficients ≥ 0, for a basis of the materials that are really there.
    bias_correction : bool
        Remove the bias of low counts to second order, and regularize every runaway ray.
    solver : {"tuned", "safeguarded"}
        The second is float64 on the full energy grid, and the first falls back on it.
    ncore : int, optional
        Threads; by default one for each core. The result does not depend on it.
    out : ndarray, optional
        A C-contiguous float32 array for the result.

    Returns
    -------
    sino : (N, ...) ndarray
        The line integrals of the basis coefficients, in float32.

    Examples
    --------
    >>> system = mect.System([40, 80], np.diag([1e6, 1e6]), ["water", "Al"])
    >>> counts = system.forward([10, 2])
    >>> mect.decompose(counts, system).round(2).tolist()
    [10.0, 2.0]
    """
    arguments = locals()
    if is_dask(proj):
        return decompose_lazily(**arguments)
    return _estimate(**arguments, details=False).sino


def estimate(
    proj: ArrayLike,
    system: ForwardModel,
    flat: ArrayLike | None = None,
    dark: ArrayLike | None = None,
    *,
    air_counts: ArrayLike | None = None,
    bin_axis: int = 0,
    cumulative: bool = False,
    mask: ArrayLike | None = None,
    sentinel: ArrayLike | None = None,
    fill: bool = False,
    exposure: float = 1.0,
    flat_exposure: float | None = None,
    dead_time: float = 0.0,
    paralyzable: bool = False,
    nonnegative: bool = False,
    bias_correction: bool = False,
    solver: str = "tuned",
    ncore: int | None = None,
    out: NDArray[np.float32] | None = None,
) -> Estimate:
    """As `decompose`, with the same arguments, and says more of each ray.

    Returns
    -------
    Estimate
        `.sino`, with each ray's `.status`, `.deviance` and `.iterations`.

    Examples
    --------
    >>> system = mect.System([40, 60, 80], np.diag([1e6, 1e6, 1e6]), ["water", "Al"])
    >>> mect.estimate(system.forward(np.ones((2, 100))), system)
    <Estimate: sino (2, 100), 0 rays flagged>
    """
    return _estimate(**locals(), details=True)


def _estimate(
    proj: ArrayLike,
    system: ForwardModel,
    ncore: int | None,
    out: NDArray[np.float32] | None,
    details: bool,
    **options: Any,
) -> Estimate:
    acquisition, method = sort_options(options)
    return Decomposer.of(system, method).run_and_tell(proj, acquisition, ncore, out, details=details)
