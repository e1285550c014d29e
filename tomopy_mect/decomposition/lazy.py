"""`decompose` on Dask arrays."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..physics import System
from .calibration import Calibration
from .counts import layout
from .counts.readout import Readout
from .decomposer import Job, prepare


def is_dask(array: object) -> bool:
    return hasattr(array, "__dask_graph__") and hasattr(array, "map_blocks")


def rows_of(field: Any, rows: slice, name: str) -> Any:
    """These detector rows of a field `(M, y, x)`, or of a mask, which may be `(y, x)`, if it has rows."""
    has_rows = np.ndim(field) > (1 if name == "mask" else 2) and np.shape(field)[-2] > 1
    return np.asarray(field)[..., rows, :] if has_rows else field


def decompose_lazily(
    proj: Any,
    system: System | Calibration,
    flat: ArrayLike | None,
    dark: ArrayLike | None,
    ncore: int | None,
    options: dict[str, Any],
) -> Any:
    """Each chunk holds all bins and whole rows. It is checked, and warns, when it is computed."""
    import dask.array as da

    readout = Readout(len(system.air), options["cumulative"], options.get("sentinel"))
    axis = layout.find_bin_axis(proj.shape, options["bin_axis"], readout)
    data = da.moveaxis(proj, axis, 0)
    data = data.rechunk({0: -1} | ({data.ndim - 1: -1} if data.ndim > 2 else {}))
    fields = {"flat": flat, "dark": dark, "air_counts": options["air_counts"]}
    for name, field in fields.items():
        if field is not None:
            fields[name] = layout.as_field(field, name, data.shape, axis, readout)
    mask = options.get("mask")
    if mask is not None:
        if np.ndim(mask) >= data.ndim:
            raise ValueError(f"with a Dask array, expected mask of shape (y, x) or (M, y, x), got {np.shape(mask)}")
        fields["mask"] = np.asarray(mask)
    if data.ndim == 2 and any(np.ndim(field) > 1 for field in (*fields.values(), system.air)):
        data = data.rechunk(-1)
    options = options | {"bin_axis": 0}
    prepare(system)

    def solve(block: NDArray[Any], block_info: Any) -> NDArray[np.float32]:
        rows = slice(*block_info[0]["array-location"][-2]) if block.ndim > 2 else slice(None)
        job = Job(block, system._rows(rows), **(options | {k: rows_of(v, rows, k) for k, v in fields.items()}))
        job.check_scale()
        result, tally = job.run(ncore or 1, details=False)
        tally.warn(stacklevel=1)
        return result.sino

    chunks = ((len(system.basis),), *data.chunks[1:])
    return data.map_blocks(solve, chunks=chunks, meta=np.empty((0,) * data.ndim, np.float32))
