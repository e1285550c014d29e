"""`decompose` and `estimate`: the per-ray Poisson maximum-likelihood estimate."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._findings import warn
from ..physics import ForwardModel
from ..physics.model import as_model
from .counts.acquisition import Acquisition
from .counts.band import Band
from .counts.inspection import mended
from .counts.layout import ALL
from .counts.recording import Recording, record_array
from .counts.shifts import measure
from .counts.statements import check_statements, with_statements
from .decomposer import Decomposer, sort_options
from .estimates import Estimate, reshaped
from .lazy import decompose_lazily, is_dask
from .scan import Scan


def decompose(
    proj: ArrayLike | Scan,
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
    exposure: ArrayLike = 1.0,
    flat_exposure: ArrayLike | None = None,
    flat_at: ArrayLike | str | None = None,
    air_margin: int | tuple[int, int] | None = None,
    shifts: ArrayLike | str | None = None,
    dead_time: float = 0.0,
    paralyzable: bool = False,
    nonnegative: bool = False,
    bias_correction: bool | None = None,
    solver: str = "tuned",
    ncore: int | None = None,
    out: NDArray[np.float32] | None = None,
) -> NDArray[np.float32]:
    """The basis sinograms: each ray's Poisson maximum likelihood, after Ding, Clarkson and Ashok, less its bias.

    Negative coefficients are right, and clipping them would bias every image. Bad rays get a finite value
    and one warning that counts them; `estimate` tells which they are. A sample of the data is tested against
    the system first, and what looks wrong gets a warning with its size and its remedy: see `diagnose`.

    Parameters
    ----------
    proj : (M, ...) array_like or Scan
        Counts, of any integer or float type. A Dask array gives a Dask array, lazily. A `Scan` brings its flat and
        dark, and all that its file states.
    system : System or Calibration
    flat, dark : (M, frames, y, x), (M, y, x) or (M,) array_like, optional
        With a flat, it sets each pixel's air counts, and the system gives only each bin's spectral shape.
        The dark is subtracted from both.
    air_counts : float, (M,) or (M, y, x) array_like, optional
        Says that `proj` is transmission, and how many counts 1.0 stands for.
    bin_axis : int
        The axis of `proj` that holds the bins.
    cumulative : bool
        Channel m counts all above threshold m. The system still describes the bins between thresholds.
    mask : (y, x), (M, y, x) or proj-shaped array_like, optional
        True or non-zero where a value is bad.
    sentinel : number or list of numbers, optional
        Values that mark a bad pixel. An integer type's maximum, and one less, always do, and for a
        counter so do −1 and −2.
    fill : bool
        Interpolate masked, dead, saturated and non-finite rays along their row. They stay flagged.
    exposure, flat_exposure : float, (M,), (theta,) or (M, theta) array_like
        Whatever the counts of a projection and of a flat frame are proportional to, such as time × ring current;
        equal by default. `flat_exposure` goes by the flat's frames. Without a flat, it is the system's.
    flat_at : (frames,) array_like, "ends" or "each", optional
        The view at which each flat frame was taken, to interpolate between them. "ends" is half before the scan
        and half after it, and "each" one for each view. By default the frames are averaged.
    air_margin : int or (int, int), optional
        So many columns at each side, or at the left and the right, are air. Each bin of each view is scaled so
        that they read 1.
    shifts : (M, 2) array_like or "auto", optional
        The rows and columns by which each bin's image of the object is shifted, as `find_shifts` gives them.
    dead_time : float
        The counter's dead time, in the unit of `exposure`, which must then be a time.
    paralyzable : bool
        Whether a photon within the dead time starts it anew.
    nonnegative : bool
        The optimum over coefficients ≥ 0, for a basis of the materials that are really there.
    bias_correction : bool, optional
        By default, unless `nonnegative`, the bias of low counts is removed and no ray runs away. Where some bias
        remains, a warning gives its size. `False` is the paper's exact maximum likelihood. Use that for mean counts
        without noise, which have no bias to remove.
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
    proj: ArrayLike | Scan,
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
    exposure: ArrayLike = 1.0,
    flat_exposure: ArrayLike | None = None,
    flat_at: ArrayLike | str | None = None,
    air_margin: int | tuple[int, int] | None = None,
    shifts: ArrayLike | str | None = None,
    dead_time: float = 0.0,
    paralyzable: bool = False,
    nonnegative: bool = False,
    bias_correction: bool | None = None,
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
    proj: ArrayLike | Scan,
    system: ForwardModel,
    ncore: int | None,
    out: NDArray[np.float32] | None,
    details: bool,
    **options: Any,
) -> Estimate:
    acquisition, method = sort_options(options)
    decomposer = Decomposer.of(system, method)
    recording = record(proj, acquisition, system)
    sino = _output(out, (len(system.basis), *recording.rays), proj.proj if isinstance(proj, Scan) else proj)
    views = slice(0, recording.proj.shape[1])
    result = decomposer.run_and_tell(Band(recording), views, ncore, sino.reshape(len(sino), sino[0].size), details)
    return dataclasses.replace(reshaped(result, recording.rays) if details else result, sino=sino)


def record(proj: ArrayLike | Scan, given: Acquisition, system: ForwardModel) -> Recording:
    """Of counts in memory, with all that a `Scan` states."""
    if isinstance(proj, Scan):
        warn(check_statements(given, proj, system.spectra))
    proj, acquisition = _unpacked(proj, given)
    recording = record_array(np.asanyarray(proj) if is_dask(proj) else proj, acquisition, system)
    return mended(recording, acquisition.shifts, [(ALL, ALL)])


def _unpacked(proj: ArrayLike | Scan, given: Acquisition) -> tuple[ArrayLike, Acquisition]:
    if not isinstance(proj, Scan):
        return proj, given
    if given.bin_axis:
        raise ValueError("a Scan has its bins along the first axis: leave out bin_axis")
    own = {name: getattr(proj, name) for name in ("flat", "dark") if getattr(given, name) is None}
    return proj.proj, with_statements(dataclasses.replace(given, **own), proj, own_flat="flat" in own)


def _output(out: NDArray[np.float32] | None, shape: tuple[int, ...], proj: ArrayLike) -> NDArray[np.float32]:
    if out is None:
        return np.empty(shape, np.float32)
    usable = isinstance(out, np.ndarray) and out.flags.c_contiguous and out.flags.writeable
    if not usable or out.dtype != np.float32 or out.shape != shape:
        raise ValueError(
            f"expected out as a writeable, C-contiguous float32 array of shape {shape}, "
            f"got {getattr(out, 'dtype', type(out).__name__)} of shape {np.shape(out)}"
        )
    if np.may_share_memory(out, proj):
        raise ValueError("out overlaps proj, and inputs are never changed")
    return out


def find_shifts(
    proj: ArrayLike | Scan,
    system: ForwardModel,
    flat: ArrayLike | None = None,
    dark: ArrayLike | None = None,
    *,
    air_counts: ArrayLike | None = None,
    bin_axis: int = 0,
    cumulative: bool = False,
    mask: ArrayLike | None = None,
    sentinel: ArrayLike | None = None,
) -> NDArray[np.float64]:
    """How far each bin's image of the object lies from the first bin's. The arguments are those of `decompose`.

    It matches edges in twelve views of the middle 64 rows, and finds shifts of up to 45% of that height and of
    the width.

    Returns
    -------
    (M, 2) ndarray
        In rows and columns, for `decompose`'s `shifts`. Along an axis in which the object has no edge, or that has
        under 16 pixels, the shift is 0.
    """
    proj, given = _unpacked(proj, Acquisition(flat, dark, air_counts, bin_axis, cumulative, mask, sentinel))
    found = measure(record_array(np.asanyarray(proj), given, as_model(system)), ALL, ALL)
    if (unknown := np.flatnonzero(np.isinf(found.errors).all(axis=1))).size:
        warn([f"Bin {unknown[0]} and bin 0 show no clear edge in common, so the shift is unknown and given as 0."])
    return np.array(found.values, np.float64)
