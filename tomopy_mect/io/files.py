"""What all formats share: paths, versions, and writing that loses nothing."""

import contextlib
import os
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import TypeAlias

import numpy as np

PathLike: TypeAlias = str | os.PathLike[str]
Paths: TypeAlias = PathLike | Sequence[PathLike]

FORMAT_VERSION = 2
TIFF_SUFFIXES = (".tif", ".tiff")

_TOUCHED: ContextVar[list[Path]] = ContextVar("touched")


def as_paths(paths: Paths) -> list[PathLike]:
    listed = list(paths) if isinstance(paths, Sequence) and not isinstance(paths, str) else [paths]
    if not listed:
        raise ValueError("expected a path or a list of paths, got an empty list")
    return listed


def existing(path: PathLike) -> Path:
    """Every reader passes each of its files through here, which is how `touched` knows them."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"expected a path, got {type(path).__name__}")
    found = Path(path).expanduser()
    if not found.exists():
        raise FileNotFoundError(f"no such file: {found}")
    _TOUCHED.get([]).append(found.absolute())
    return found


@contextlib.contextmanager
def touched() -> Iterator[list[Path]]:
    """A list of the files and folders that are read within, those that only link to others too."""
    paths: list[Path] = []
    token = _TOUCHED.set(paths)
    try:
        yield paths
    finally:
        _TOUCHED.reset(token)
        paths[:] = dict.fromkeys(paths)


def check_version(version: object, path: Path) -> None:
    if not isinstance(version, int | np.integer) or isinstance(version, bool) or version < 1:
        raise ValueError(f"{path}: expected a format_version of 1 or more, got {version!r}")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this tomopy_mect reads up to {FORMAT_VERSION}: upgrade it"
        )


def destination(path: PathLike) -> Path:
    """Where an output goes. A link stays, and what it leads to is written."""
    output = Path(path).expanduser()
    output = Path(os.path.realpath(output)) if output.is_symlink() else output
    if not output.parent.is_dir():
        raise FileNotFoundError(f"no such folder: {output.parent}")
    return output


def refuse_tiff_name(output: Path) -> None:
    if output.suffix.lower() in TIFF_SUFFIXES:
        raise ValueError(
            f"{output} is named as TIFF, but would be HDF5: end it in .h5. For a folder of TIFF stacks, pass "
            "--format tiff (format='tiff') to convert or recon."
        )


def check_output(path: PathLike, inputs: Iterable[PathLike], *, overwrite: bool, folder: bool = False) -> Path:
    """The output's path, if writing there destroys no input, and nothing else without leave."""
    output = destination(path)
    if not output.exists():
        return output
    for source in map(Path, inputs):
        if output.samefile(source) or (output.is_dir() and output.resolve() in source.resolve().parents):
            raise ValueError(f"the output {path} is or holds the input {source}, and inputs are never overwritten")
    if output.is_dir() != folder or not (folder or output.is_file()):
        raise ValueError(f"expected the output to be a {'folder' if folder else 'plain file'}, but {path} is not")
    if not overwrite:
        raise FileExistsError(f"{path} exists: pass --overwrite (overwrite=True) to replace it")
    return output


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary file, which takes the place of `path` only once it is whole."""
    target = destination(path).absolute()
    temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield temporary
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
