"""`recon_joint`: images straight from counts."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._checks import as_ncore, as_positive
from ..._findings import Finding, warn
from ...decomposition.counts.acquisition import Acquisition
from ...decomposition.counts.inspection import inspect_stored
from ...decomposition.counts.recording import Recording
from ...decomposition.decomposer import OPTIONS, Decomposer
from ...decomposition.estimator import record
from ...decomposition.method import Method
from ...decomposition.scan import Scan
from ...physics import ForwardModel
from ..fan import image_grid, inspect_rebinned
from ..geometry import ConeBeam, FanBeam
from ..images import as_shape
from ..inspection import check_cone_angle, inspect_parallel
from .slices import Joint, Outcome, findings_of
from .turns import bins_by_angles

_DETECTOR = OPTIONS - {"solver", "nonnegative", "bias_correction"}
_FEWEST = 9


def recon_joint(
    proj: ArrayLike | Scan,
    system: ForwardModel,
    theta: ArrayLike | None = None,
    flat: ArrayLike | None = None,
    dark: ArrayLike | None = None,
    *,
    strength: float = 1.0,
    pixel_size: float | None = None,
    center: ArrayLike | None = None,
    geometry: FanBeam | None = None,
    rings: bool = False,
    pad: bool | float = False,
    ncore: int | None = None,
    progress: bool = True,
    **options: Any,
) -> NDArray[np.float32]:
    """The basis images that fit the counts, under a prior that lets them share their edges. It is for low doses.

    It stops by itself, and warns if a slice has not converged. Masked and starved rays weigh nothing or little. These
    images have no error bar, and lose some of what is both small and faint: see docs/joint.md.

    Parameters
    ----------
    proj : (M, theta, y, x) array_like or Scan
    system : System or Calibration
    theta : (theta,) or (M, theta) array_like
        In radians, and by default a `Scan`'s own. Each bin may have its own, as with voltage switching or two sources.
    flat, dark : array_like, optional
        As for `decompose`.
    strength : float
        The prior is that for so many times the scan's noise. More is smoother.
    pixel_size, center, geometry, rings, pad, ncore
        As for `recon`. The beam is parallel or a fan, and each thread takes a slice.
    progress : bool
        Show a progress bar on a terminal.
    **options
        The detector's, as for `decompose`, such as `mask`; and `num_gridx` and `num_gridy`, as for `recon`.

    Returns
    -------
    images : (N, y, n, n) ndarray
        Per cm, in float32, and 0 beyond the field of view.

    Examples
    --------
    >>> system, theta = mect.System([40, 80], np.diag([1e4, 1e4]), ["water", "Al"]), np.radians(np.arange(0, 180, 3))
    >>> proj = mect.simulate(mect.Phantom(mect.Disc("water", 8)), system, theta, 0.25, 40, seed=0)
    >>> print(f"{mect.recon_joint(proj, system, theta, pixel_size=0.25)[0, 0, 20, 20]:.1f} g/cm³")
    1.0 g/cm³
    """
    from tqdm import tqdm

    grid: dict[str, Any] = {name: options.pop(name) for name in ("num_gridx", "num_gridy") if name in options}
    refuse_other_options(options)
    options.pop("fill", None)
    theta = proj.theta if theta is None and isinstance(proj, Scan) else theta
    refuse_found_shifts(theta, options)
    decomposer = Decomposer.of(system, Method())
    recording = record(proj, Acquisition(flat, dark, **options), system)
    if len(recording.rays) != 3 or not all(recording.rays):
        raise ValueError(f"expected proj of shape (M, theta, y, x), got rays {recording.rays}")
    joint = prepare(recording, decomposer, theta, pixel_size, center, geometry, grid, pad, rings, strength)
    warn(inspect_counts(joint) + inspect_geometry(joint))
    rows = recording.proj.shape[2]
    images = np.empty((len(system.basis), rows, *joint.shape), np.float32)

    def solve(row: int) -> Outcome:
        images[:, row], outcome = joint.solve(row, lambda step: bar.set_postfix_str(f"row {row}, step {step}"))
        bar.update()
        return outcome

    with tqdm(total=rows, unit="slice", leave=False, disable=None if progress else True) as bar:
        pool = ThreadPoolExecutor(as_ncore(ncore))
        try:
            outcomes = list(pool.map(solve, range(rows)))
        finally:
            pool.shutdown(cancel_futures=True)
    warn(findings_of(outcomes))
    return images


def refuse_other_options(options: dict[str, Any]) -> None:
    if other := sorted(options.keys() - _DETECTOR):
        raise ValueError(
            f"a joint reconstruction has no use for {', '.join(other)}: it takes the detector's options of decompose, "
            "and the geometry of recon"
        )


def refuse_found_shifts(theta: Any, options: dict[str, Any]) -> None:
    if isinstance(options.get("shifts"), str) and np.ndim(theta) == 2:
        raise ValueError("shifts cannot be found between bins that have their own angles: pass them as numbers")


def prepare(
    recording: Recording,
    decomposer: Decomposer,
    theta: ArrayLike | None,
    pixel_size: float | None,
    center: ArrayLike | None,
    geometry: FanBeam | None,
    grid: dict[str, Any],
    pad: bool | float,
    rings: bool,
    strength: float,
) -> Joint:
    """`recon_joint` describes the arguments."""
    _, views, rows, columns = recording.proj.shape
    if isinstance(geometry, ConeBeam):
        raise ValueError("a joint reconstruction takes each row alone: for a narrow cone, pass its fan as the geometry")
    centers, side, cm = image_grid(geometry, pixel_size, center, rows, columns)
    if min(views, columns) < _FEWEST:
        raise ValueError(f"expected at least {_FEWEST} views and columns, got {views} and {columns}")
    angles, strength = bins_by_angles(theta, recording.readout.bins, views), as_positive(strength, "strength")
    return Joint(recording, decomposer, angles, geometry, centers, cm, as_shape(grid, side), pad, rings, strength)


def inspect_counts(joint: Joint) -> list[Finding]:
    """The quick tests of `decompose`. Bins at their own angles may well look shifted."""
    return [found for found in inspect_stored(joint.recording) if found.name != "shifts" or len(joint.angles) == 1]


def inspect_geometry(joint: Joint) -> list[Finding]:
    """Those of `recon`, on the middle row."""
    _, _, rows, columns = joint.recording.proj.shape
    sino, theta, padded = joint.read(rows // 2).sino, joint.angles[0][1], bool(joint.pad)
    if joint.fan is not None:
        return inspect_rebinned(sino[:, :, None], theta, joint.fan, padded=padded) + list(
            check_cone_angle(joint.fan, rows, columns)
        )
    side = columns if joint.shape == (columns, columns) else None
    return inspect_parallel(sino, theta, joint.centers[rows // 2], padded=padded, side=side)
