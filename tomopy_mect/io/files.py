"""What all formats share: paths, versions, and writing that loses nothing."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np

PathLike: TypeAlias = str | os.PathLike[str]
Paths: TypeAlias = PathLike | Sequence[PathLike]

FORMAT_VERSION = 2
# Marks a folder as one that we wrote, and may therefore replace.
MANIFEST = "contents.json"


def as_paths(paths: Paths) -> list[PathLike]:
    listed = list(paths) if isinstance(paths, Sequence) and not isinstance(paths, str) else [paths]
    if not listed:
        raise ValueError("expected a path or a list of paths, got an empty list")
    return listed


def existing(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"expected a path, got {type(path).__name__}")
    found = Path(path).expanduser()
    if not found.exists():
        raise FileNotFoundError(f"no such file: {found}")
    return found


def check_version(version: object, path: Path) -> None:
    if not isinstance(version, int | np.integer) or isinstance(version, bool) or version < 1:
        raise ValueError(f"{path}: expected a format_version of 1 or more, got {version!r}")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this tomopy_mect reads up to {FORMAT_VERSION}: upgrade it"
        )


def check_output(path: PathLike, inputs: Iterable[PathLike], *, overwrite: bool, folder: bool = False) -> Path:
    """The output's path, if writing there destroys no input, and nothing else without leave."""
    output = Path(path).expanduser()
    if not output.parent.is_dir():
        raise FileNotFoundError(f"no such folder: {output.parent}")
    if not output.exists():
        return output
    for source in map(Path, inputs):
        if output.samefile(source) or output.resolve() in source.resolve().parents:
            raise ValueError(f"the output {output} is or holds the input {source}, and inputs are never overwritten")
    if output.is_dir() != folder or not (folder or output.is_file()):
        raise ValueError(f"expected the output to be a {'folder' if folder else 'plain file'}, but {output} is not")
    if folder and not any(output.iterdir()):
        return output
    if not overwrite:
        raise FileExistsError(f"{output} exists: pass --overwrite (overwrite=True) to replace it")
    return output


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary path for a file or a folder, which takes the place of `path` only once it is whole."""
    target = Path(path).expanduser().absolute()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"no such folder: {target.parent}")
    temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield temporary
        if temporary.is_dir() and target.is_dir():
            former = target.rename(temporary.with_suffix(".former"))
            temporary.rename(target)
            shutil.rmtree(former)
        else:
            temporary.replace(target)
    finally:
        shutil.rmtree(temporary) if temporary.is_dir() else temporary.unlink(missing_ok=True)
