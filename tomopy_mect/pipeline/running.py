"""Run a task's chunks into an output: on threads or on a cluster, from the start or from where it stopped."""

from __future__ import annotations

import contextlib
import dataclasses
import errno
import hashlib
import itertools
import pickle
from collections.abc import Generator, Iterable, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from .._version import __version__
from ..io.files import PathLike, check_output
from ..io.partial import Block, Partial, Target, claim, finished_run

Done = tuple[int, int, Any]


class Task(Protocol):
    """Work that is the same on any machine."""

    def lay_out(self, root: Any) -> list[Any]:
        """Write all of the output but its large datasets, and return those."""

    def compute(self, block: Block) -> tuple[Sequence[NDArray[Any]], Any]:
        """The block's arrays, and a note for the journal."""


@dataclasses.dataclass(frozen=True)
class RunOptions:
    """The options that all file-to-file calls share."""

    overwrite: bool = False
    resume: bool = False
    scheduler: str | None = None
    progress: bool = False


def digest(*things: Any) -> str:
    """Of settings, arrays, systems and paths. A path stands for its file's name, size and time of change."""
    state = hashlib.sha256(__version__.encode())

    def add(thing: Any) -> None:
        if isinstance(thing, Path):
            thing = (thing.name, thing.stat().st_size, thing.stat().st_mtime_ns)
        elif dataclasses.is_dataclass(thing):
            thing = [getattr(thing, f.name) for f in dataclasses.fields(thing)]
        elif isinstance(thing, Mapping):
            thing = sorted((key, value) for key, value in thing.items() if value is not None)
        if isinstance(thing, list | tuple):
            state.update(b"[")
            for item in thing:
                add(item)
        elif isinstance(thing, np.ndarray):
            state.update(f"{thing.dtype}{thing.shape}".encode() + thing.tobytes())
        else:
            state.update(repr(getattr(thing, "__qualname__", thing)).encode())
        state.update(b";")

    add(things)
    return state.hexdigest()


def execute(
    task: Task, blocks: list[Block], workers: int, output: PathLike, inputs: list[Path], settings: Any, run: RunOptions
) -> list[Any]:
    """Fill `output`, and return the chunks' notes in order."""
    path = check_output(output, inputs, overwrite=True)
    parts = {"input": digest(inputs), "settings": digest(settings)}
    identity = digest(parts)
    with claim(path) as partial:
        if run.resume and not partial.entries and finished_run(path) == identity:
            return []
        resumes = run.resume and bool(partial.entries)
        changed = [name for name, value in parts.items() if partial.header.get(name) != value]
        if resumes and changed and not run.overwrite:
            raise ValueError(
                f"cannot resume {path}: the {' and '.join(changed)} changed. Pass --overwrite to start anew."
            )
        if partial.entries and not (run.resume or run.overwrite):
            raise FileExistsError(f"{path} is unfinished: pass --resume to go on, or --overwrite to start anew")
        if resumes and not changed:
            check_output(path, inputs, overwrite=run.overwrite or partial.header["overwrite"])
            blocks = [Block(*map(tuple, block)) for block in partial.header["blocks"]]
        else:
            check_output(path, inputs, overwrite=run.overwrite)
            partial.start(identity, task.lay_out, blocks=blocks, overwrite=run.overwrite, **parts)
        try:
            _fill(partial, task, blocks, workers, run)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            raise OSError(f"no room for {path} ({error.strerror}): make some, and pass --resume") from None
        if digest(inputs) != parts["input"]:
            raise ValueError(f"the input changed while {path} was being written: pass --overwrite to start anew")
        notes = [partial.entries[chunk]["note"] for chunk in range(len(blocks))]
        partial.finish()
    return notes


def _fill(partial: Partial, task: Task, blocks: list[Block], workers: int, run: RunOptions) -> None:
    from tqdm import tqdm

    target = partial.target
    remaining = [
        (chunk, block)
        for chunk, block in enumerate(blocks)
        if chunk not in partial.entries or target.checksum(block) != partial.entries[chunk].get("checksum")
    ]
    results = (
        _on_cluster(task, target, remaining, run.scheduler)
        if run.scheduler
        else _on_threads(task, target, remaining, workers)
    )
    bar = {"total": len(blocks), "initial": len(blocks) - len(remaining), "unit": "chunk", "leave": False}
    with contextlib.closing(results):
        for chunk, checksum, note in tqdm(results, disable=None if run.progress else True, **bar):
            partial.record(chunk, checksum=checksum, note=note)


def _do(task: Task, target: Target, chunk: int, block: Block) -> Done:
    arrays, note = task.compute(block)
    return chunk, target.write(block, arrays), note


def _on_threads(
    task: Task, target: Target, chunks: Iterable[tuple[int, Block]], workers: int
) -> Generator[Done, None, None]:
    waiting = iter(chunks)
    running = set[Any]()
    with ThreadPoolExecutor(workers) as pool:
        while True:
            running |= {
                pool.submit(_do, task, target, *job) for job in itertools.islice(waiting, workers - len(running))
            }
            if not running:
                return
            done, running = wait(running, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in done)


def _on_cluster(
    task: Task, target: Target, chunks: Iterable[tuple[int, Block]], address: str
) -> Generator[Done, None, None]:
    """Workers read and write their own chunks, so they must see the same paths. Only notes come back."""
    try:
        import distributed
    except ImportError:
        raise ImportError("scheduler needs Dask, the 'cluster' extra: pip install 'dask[distributed]'") from None
    try:
        client = distributed.Client(address, timeout=15, set_as_default=False)
    except OSError as error:
        raise OSError(f"no Dask scheduler answers at {address}: {error}") from None
    with client:
        # A task's result, unlike scattered data, is made again if its worker is lost.
        shared = client.submit(pickle.loads, pickle.dumps(task), pure=False)
        futures = [client.submit(_do, shared, target, chunk, block, pure=False) for chunk, block in chunks]
        try:
            yield from (future.result() for future in distributed.as_completed(futures, loop=client.loop))
        except (distributed.KilledWorker, distributed.CancelledError) as error:
            raise OSError(f"the cluster lost a chunk for good ({error}): pass --resume to go on") from None
