"""`decompose` on Dask arrays."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..physics import ForwardModel
from .counts.band import Band
from .counts.inspection import mended
from .counts.layout import HeldFrames
from .counts.recording import record_array
from .decomposer import Decomposer, sort_options


def is_dask(array: object) -> bool:
    return hasattr(array, "__dask_graph__") and hasattr(array, "map_blocks")


def decompose_lazily(proj: Any, system: ForwardModel, ncore: int | None, out: object, **options: Any) -> Any:
    """Each chunk holds all bins and whole rows. It is tested, and warns, when it is computed."""
    if out is not None:
        raise ValueError("a Dask array gives a lazy result: leave out `out`")
    acquisition, method = sort_options(options)
    if isinstance(acquisition.shifts, str):
        raise ValueError("a Dask array is not read ahead: pass the shifts that find_shifts gives for some of its views")
    decomposer = Decomposer.of(system, method)
    whole = record_array(proj, acquisition, system)
    assert isinstance(whole.proj, HeldFrames)
    data: Any = whole.proj.array
    # Margins and shifts reach across the rows, and `fill` along the user's last axis.
    across_rows = whole.margins is not None or acquisition.shifts is not None
    data = data.rechunk({0: -1, 3: -1} | ({2: -1} if across_rows else {}))
    if method.fill and len(whole.rays) == 1:
        data = data.rechunk(-1)
    shape = whole.proj.shape
    fields = dataclasses.replace(whole, proj=HeldFrames(np.empty(0), shape))
    shifts = acquisition.shifts

    def solve(block: NDArray[Any], block_info: Any) -> NDArray[np.float32]:
        views, rows = (slice(*limits) for limits in block_info[0]["array-location"][1:3])
        recording = dataclasses.replace(fields, proj=HeldFrames(block, shape, (views.start, rows.start)))
        band = Band(mended(recording, shifts, [(views, rows)]), rows)
        return decomposer.run_and_tell(band, views, ncore or 1, None, False).sino.reshape(-1, *block.shape[1:])

    chunks = ((len(system.basis),), *data.chunks[1:])
    sino = data.map_blocks(solve, chunks=chunks, meta=np.empty((0,) * 4, np.float32))
    return sino.reshape(len(sino), *whole.rays)
