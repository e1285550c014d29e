"""`decompose` and `estimate`: the per-ray Poisson maximum-likelihood estimate."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..physics import System
from .calibration import Calibration
from .decomposer import Estimate, Job
from .lazy import decompose_lazily, is_dask


def decompose(
    proj: ArrayLike,
    system: System | Calibration,
    flat: ArrayLike | None = None,
    dark: ArrayLike | None = None,
    *,
    air_counts: ArrayLike | None = None,
    bin_axis: int = 0,
    cumulative: bool = False,
    ncore: int | None = None,
    out: NDArray[np.float32] | None = None,
    **options: Any,
) -> NDArray[np.float32]:
    """The basis sinograms `(N, ...)` in float32: the Poisson maximum-likelihood estimate of each ray.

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
    ncore : int, optional
        Threads; by default one for each core. The result does not depend on it.
    out : ndarray, optional
        A C-contiguous float32 array for the result.
    **options
        Those of `estimate`.
    """
    options |= {"air_counts": air_counts, "bin_axis": bin_axis, "cumulative": cumulative}
    if is_dask(proj):
        if out is not None:
            raise ValueError("a Dask array gives a lazy result: leave out `out`")
        return decompose_lazily(proj, system, flat, dark, ncore, options)
    return _run(Job(proj, system, flat, dark, **options), ncore, out, details=False).sino


def estimate(
    proj: ArrayLike,
    system: System | Calibration,
    flat: ArrayLike | None = None,
    dark: ArrayLike | None = None,
    *,
    air_counts: ArrayLike | None = None,
    bin_axis: int = 0,
    cumulative: bool = False,
    ncore: int | None = None,
    out: NDArray[np.float32] | None = None,
    **options: Any,
) -> Estimate:
    """As `decompose`, and returns `.sino` with each ray's `.status`, `.deviance` and `.iterations`.

    Other Parameters
    ----------------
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
    """
    job = Job(proj, system, flat, dark, air_counts=air_counts, bin_axis=bin_axis, cumulative=cumulative, **options)
    return _run(job, ncore, out, details=True)


def _run(job: Job, ncore: int | None, out: NDArray[np.float32] | None, *, details: bool) -> Estimate:
    job.check_scale()
    result, tally = job.run(ncore, out, details=details)
    tally.warn(stacklevel=3)
    return result
