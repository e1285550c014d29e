"""How the kernels are compiled and cached."""

import contextlib
import functools
import inspect
import logging
import zlib
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.registry import cpu_target

from .lanes import PAIRED, SINGLES, PairedArray

# Without the runtime there is no reference counting, on which threads would otherwise contend.
_jit: Any = functools.partial(cast(Any, numba.njit), nogil=True, error_model="numpy", _nrt=False)
_CONTIGUOUS: set[type] = set()
_LOG = logging.getLogger("tomopy_mect")

Tables = TypeVar("Tables", bound=type)


def inlined(function: Callable[..., Any]) -> Any:
    """A piece of a kernel."""
    return _jit(function, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def contiguous(tables: Tables) -> Tables:
    """Promise that a named tuple's arrays are in C order, which saves the arithmetic on strides."""
    _CONTIGUOUS.add(tables)
    return tables


def size(n: int) -> tuple[int, ...]:
    """An argument whose `len` is a constant to the compiler, so that loops over the bases unroll."""
    return (0,) * n


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A compiled function that is cached on disk, and compiled once whatever its arrays' strides are.

    An argument that is a bool is a constant to the compiler: each value has its own code, without the other's branches.
    A call's keyword `width` is that of its groups of float32.
    """
    sources = _checksum(Path(inspect.getfile(function)))
    dispatchers: dict[tuple, Any] = {}
    compiled: dict[tuple, Callable[..., Any]] = {}

    @functools.wraps(function)
    def call(*arguments: Any, width: int = SINGLES) -> Any:
        key = width, *(x if isinstance(x, bool) else _kind(x) for x in arguments)
        if key not in compiled:
            array = {SINGLES: numba.types.Array, PAIRED: PairedArray}[width]
            signature = tuple(
                numba.types.literal(x) if isinstance(x, bool) else _numba_type(x, array) for x in arguments
            )
            # Threads share one dispatcher, so that one of them compiles.
            dispatcher = dispatchers.setdefault(key, _dispatcher(function, sources, width, signature))
            compiled[key] = _compile(dispatcher, signature)
        return compiled[key](*arguments)

    return call


def _dispatcher(function: Callable[..., Any], sources: int, width: int, signature: tuple) -> Any:
    """With cache files of its own, named after all that its code depends on.

    Numba would keep a kernel whose pieces have changed. It also numbers a function's versions without a lock, so two
    processes that compile at once could each get the other's code from then on.
    """
    version = f"{width} {[str(kind) for kind in signature]} {cpu_target.target_context.codegen().magic_tuple()}"
    own = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
    own.__qualname__ = f"{function.__qualname__}_{sources:08x}_{zlib.crc32(version.encode()):08x}"
    try:
        return _jit(own, cache=True)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        return _jit(own)


def _compile(dispatcher: Any, signature: tuple) -> Callable[..., Any]:
    """Through the cache, which a power cut may have damaged and a full disk may refuse."""
    cache = _CachedFiles(dispatcher.stats.cache_path, dispatcher.py_func.__qualname__)
    with event.install_listener("numba:compile", _Announcer(dispatcher)):
        for _ in range(2):
            try:
                cache.verify()
                found = dispatcher.compile(signature)
            except Exception:  # A damaged pickle fails in any way. A kernel's own fault is raised below.
                cache.clear()
            else:
                cache.sign()
                return found
    return _jit(dispatcher.py_func).compile(signature)


class _CachedFiles(NamedTuple):
    """Each file has its checksum in the name of an empty one: damaged machine code would crash the process."""

    folder: str | None
    kernel: str

    def _marks(self) -> dict[Path, Path]:
        files = Path(self.folder).glob(f"*.{self.kernel}-*.nbc") if self.folder else ()
        return {file: file.with_name(f"{file.name}.{zlib.crc32(file.read_bytes()):08x}") for file in files}

    def verify(self) -> None:
        for file, mark in self._marks().items():
            if not mark.exists():
                file.unlink()

    def sign(self) -> None:
        with contextlib.suppress(OSError):
            for mark in self._marks().values():
                mark.touch()

    def clear(self) -> None:
        with contextlib.suppress(OSError):
            for file in Path(self.folder).glob(f"*.{self.kernel}-*") if self.folder else ():
                file.unlink()


def _kind(argument: Any) -> Any:
    if isinstance(argument, np.ndarray):
        if argument.size and argument.shape[-1] > 1 and argument.strides[-1] != argument.itemsize:
            raise TypeError("kernels need arrays whose last axis is contiguous")
        return argument.dtype, argument.ndim
    return tuple(map(_kind, argument)) if isinstance(argument, tuple) else type(argument)


def _numba_type(argument: Any, array: type, layout: str = "A") -> Any:
    kinds: Any = numba.types
    if isinstance(argument, np.ndarray):
        return array(numba.from_dtype(argument.dtype), argument.ndim, layout)
    if isinstance(argument, tuple):
        items = [_numba_type(item, array, "C" if type(argument) in _CONTIGUOUS else "A") for item in argument]
        return kinds.BaseTuple.from_types(items, type(argument))
    return numba.typeof(argument)


@functools.cache
def _checksum(own: Path) -> int:
    """Of the files whose pieces a kernel may use: those beside it, and these."""
    files = sorted({*own.parent.glob("*.py"), *Path(__file__).parent.glob("*.py")})
    return zlib.crc32(b"".join(path.read_bytes() for path in files))


class _Announcer(event.Listener):
    """Says why nothing seems to happen. Numba sends no event for a kernel that it finds in the cache."""

    def __init__(self, dispatcher: Any) -> None:
        self.dispatcher = dispatcher

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"] is self.dispatcher:
            name = self.dispatcher.py_func.__name__
            _LOG.warning("tomopy_mect: compiling %s for this processor, once; it takes some seconds", name)

    def on_end(self, ended: Any) -> None:
        pass
