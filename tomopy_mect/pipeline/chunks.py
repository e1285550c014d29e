"""Cut a volume into chunks that follow the file's own and fit a memory budget."""

import re

from ..io.partial import Block
from ..io.volumes import Volume

DEFAULT_MEMORY = "512MB"
# Larger chunks are no faster, and lose more to a kill.
_LARGEST = 64e6
# So many frames share the preparation of their pixels' flat field, where the file allows it.
_FRAMES = 32


def as_bytes(memory: float | str) -> float:
    match = re.fullmatch(r"(?i)\s*([\d.]+(?:e\+?\d+)?)\s*([kmgt]?)(i?)b?\s*", str(memory))
    try:
        size = float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2].lower() or " ") if match else 0
    except ValueError:
        size = 0
    if size < 1e4:
        raise ValueError(f"expected memory in bytes or like '2GB', at least 10 kB, got {memory!r}")
    return size


def budget_for(memory: float | str, least: float) -> float:
    """In bytes. The default grows to the `least` that the work needs; one that the user chose is kept to."""
    return max(as_bytes(memory), least) if memory == DEFAULT_MEMORY else as_bytes(memory)


def piece(memory: float | str) -> float:
    """The bytes for a chunk that runs alone."""
    return min(_LARGEST, as_bytes(memory))


def share_of(memory: float | str, workers: int, least: float, what: str) -> tuple[float, int]:
    """The bytes for each chunk, and how many chunks may run at once, if each needs at least `least`."""
    budget = as_bytes(memory)
    if least > budget:
        raise ValueError(f"{what} needs {least / 1e6:.3g} MB, and the budget is {budget / 1e6:.3g} MB: raise memory")
    workers = min(workers, int(budget // least))
    return max(least, min(_LARGEST, budget / workers)), workers


def cut(
    volume: Volume, slots: tuple[int, int], size: float, per_ray: float, per_pixel: float = 0.0, spare_rows: int = 0
) -> list[Block]:
    """Blocks of at most `size` bytes, band of rows by band of rows, with room for `spare_rows` on both sides."""
    _, frames, height, width = volume.shape
    frame_grain, row_grain = min(volume.grain[0], frames), volume.grain[1]

    def rows_for(count: int) -> int:
        return int(size // (width * (count * per_ray + per_pixel))) - 2 * spare_rows

    rows = rows_for(min(frames, max(frame_grain, _FRAMES if per_pixel else 1)))
    # Whole pieces of the file come first: a piece that two chunks share is decompressed twice.
    rows = max(rows // row_grain * row_grain, min(row_grain, rows_for(frame_grain)), 1)
    rows = min(rows, height)
    step = max(1, int((size / ((rows + 2 * spare_rows) * width) - per_pixel) // per_ray))
    step = step // frame_grain * frame_grain or step
    return [
        Block(slots, (frame, min(frame + step, frames)), (row, min(row + rows, height)))
        for row in range(0, height, rows)
        for frame in range(0, frames, step)
    ]
