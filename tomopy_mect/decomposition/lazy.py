"""`decompose` on Dask arrays."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..physics import ForwardModel
from .counts import layout
from .decomposer import Decomposer, sort_options


def is_dask(array: object) -> bool:
    return hasattr(array, "__dask_graph__") and hasattr(array, "map_blocks")


def decompose_lazily(proj: Any, system: ForwardModel, ncore: int | None, out: object, **options: Any) -> Any:
    """Each chunk holds all bins and whole rows. It is checked, and warns, when it is computed."""
    import dask.array as da

    if out is not None:
        raise ValueError("a Dask array gives a lazy result: leave out `out`")
    acquisition, method = sort_options(options)
    decomposer = Decomposer.of(system, method)
    readout = acquisition.readout(len(system.air))
    axis = layout.find_bin_axis(proj.shape, acquisition.bin_axis, readout)
    data = da.moveaxis(proj, axis, 0)
    data = data.rechunk({0: -1} | ({data.ndim - 1: -1} if data.ndim > 2 else {}))
    fields: dict[str, Any] = {
        name: layout.as_field(field, name, data.shape, axis, readout)
        for name in ("flat", "dark", "air_counts")
        if (field := getattr(acquisition, name)) is not None
    }
    if (mask := acquisition.mask) is not None:
        if np.ndim(mask) >= data.ndim:
            raise ValueError(f"with a Dask array, expected mask of shape (y, x) or (M, y, x), got {np.shape(mask)}")
        fields["mask"] = np.asarray(mask)
    if data.ndim == 2 and any(np.ndim(field) > 1 for field in (*fields.values(), system.air)):
        data = data.rechunk(-1)
    acquisition = dataclasses.replace(acquisition, bin_axis=0, **fields)

    def solve(block: NDArray[Any], block_info: Any) -> NDArray[np.float32]:
        rows = slice(*block_info[0]["array-location"][-2]) if block.ndim > 2 else slice(None)
        own = dataclasses.replace(acquisition, **{name: layout.rows_of(fields[name], rows, name) for name in fields})
        return decomposer.rows(rows).run_and_tell(block, own, ncore or 1, details=False).sino

    chunks = ((len(system.basis),), *data.chunks[1:])
    return data.map_blocks(solve, chunks=chunks, meta=np.empty((0,) * data.ndim, np.float32))
