"""Run a task's chunks into an output: on threads or on a cluster, from the start or from where it stopped."""

from __future__ import annotations

import contextlib
import dataclasses
import errno
import hashlib
import itertools
import pickle
import queue
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from .._findings import warn
from .._version import __version__
from ..io.files import PathLike, check_output, destination
from ..io.partial import Block, Form, Partial, Target, claim

Done = tuple[int, int, Any]

# A cluster that has had no worker for this long is told of.
_PATIENCE_SECONDS = 5.0


class Task(Protocol):
    """Work that is the same on any machine."""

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
    """Of settings, arrays, systems and paths. A path stands for its file's place, size and time of change."""
    state = hashlib.sha256(__version__.encode())

    def add(thing: Any) -> None:
        if isinstance(thing, Path):
            stat = thing.stat()
            thing = (str(thing.resolve()), () if thing.is_dir() else (stat.st_size, stat.st_mtime_ns))
        elif hasattr(thing, "__code__"):
            thing = (thing.__qualname__, thing.__code__.co_code)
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
    task: Task,
    blocks: list[Block],
    workers: int,
    output: PathLike,
    form: Form,
    inputs: list[Path],
    settings: Any,
    run: RunOptions,
) -> list[Any]:
    """Fill `output`, and return the chunks' notes in order. `settings` must hold the role of each input."""
    path = destination(output)
    parts = {"input": digest(inputs), "settings": digest(settings)}
    identity = digest(parts)
    # Before the journal is made, which must not land in an input folder.
    check_output(path, inputs, overwrite=True, folder=path.is_dir())
    with claim(path) as partial, _needing_room(path):
        if run.resume and not partial.entries and form.finished_run(path) == identity:
            return []
        started = bool(partial.entries)
        changed = [name for name, value in parts.items() if partial.header.get(name) != value]
        if started and run.resume and changed and not run.overwrite:
            raise ValueError(
                f"cannot resume {path}: the {' and '.join(changed)} changed. Pass --overwrite to start anew."
            )
        if started and not (run.resume or run.overwrite):
            raise FileExistsError(f"{path} is unfinished: pass --resume to go on, or --overwrite to start anew")
        if partial.is_whole and not changed and path.is_dir():
            # A kill came while its files were put in place.
            partial.finish(form, path)
            return []
        resumes = started and run.resume and not changed
        overwrite = run.overwrite or (resumes and partial.header["overwrite"])
        form.check(path, inputs, overwrite=overwrite, started=started)
        if resumes:
            blocks = [Block(*map(tuple, block)) for block in partial.header["blocks"]]
        else:
            partial.start(identity, form, blocks=blocks, overwrite=overwrite, **parts)
        _fill(partial, task, blocks, workers, run)
        if digest(inputs) != parts["input"]:
            raise ValueError(f"the input changed while {path} was being written: pass --overwrite to start anew")
        # Someone may have saved something there in the meantime.
        form.check(path, inputs, overwrite=overwrite, started=True)
        notes = [partial.entries[chunk]["note"] for chunk in range(len(blocks))]
        partial.finish(form, path)
    return notes


@contextlib.contextmanager
def _needing_room(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise OSError(f"no room for {path} ({error.strerror}): make some, and pass --resume") from None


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
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for future in futures:
            future.add_done_callback(finished.put)
        try:
            yield from (_next_finished(finished, client, address).result() for _ in futures)
        except (distributed.KilledWorker, distributed.CancelledError) as error:
            raise OSError(f"the cluster lost a chunk for good ({error}): pass --resume to go on") from None


def _next_finished(finished: queue.SimpleQueue[Any], client: Any, address: str) -> Any:
    """It waits on, since the workers of a batch system may still be queued."""
    told = False
    while True:
        with contextlib.suppress(queue.Empty):
            return finished.get(timeout=_PATIENCE_SECONDS)
        if not told and not client.nthreads():
            told = True
            warn(
                [f"The scheduler at {address} has no workers, so nothing is done until one starts: see 'dask worker'."]
            )
