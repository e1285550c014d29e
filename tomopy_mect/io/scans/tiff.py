"""TIFF: stacks and folders to read, and folders of stacks that ImageJ opens to scale."""

import contextlib
import json
import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..files import FORMAT_VERSION, MANIFEST, check_version, existing, replacing
from ..volumes import ALL, Bins, Series, Volume
from .contents import StoredScan

SUFFIXES = (".tif", ".tiff")
_IMAGEJ_TYPES = ("uint8", "uint16", "float32")
_FIELDS = {"flat": r"flat|white|(?<![a-z])(ff|ref|ob)(?![a-z])", "dark": r"dark|(?<![a-z])df(?![a-z])"}


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """tifffile only logs a broken chain of pages, and goes on with those before the break."""
    import tifffile

    complaints: list[str] = []

    def listen(record: logging.LogRecord) -> bool:
        complaints.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(listen)
    try:
        with tifffile.TiffFile(existing(path)) as file:
            yield file
        for complaint in complaints:
            if re.search(r"page|corrupt|failed to re|missing|truncated", complaint, re.IGNORECASE):
                raise ValueError(complaint)
    except (FileNotFoundError, PermissionError):
        raise
    except Exception as error:  # Each codec has its own.
        raise ValueError(f"{path} is truncated, damaged or no stack of grey frames: {error}") from None
    finally:
        logger.removeFilter(listen)


class Stack(Volume):
    """The frames of one file."""

    def __init__(self, path: Path) -> None:
        self.files = (path.absolute(),)
        with _opened(path) as file:
            series = file.series[0]
            page = file.pages.first
            height, width = (
                series.shape[series.axes.index(axis)] if axis in series.axes else n
                for axis, n in zip("YX", page.shaped[2:4], strict=True)
            )
            stacked = [n for n, axis in zip(series.shape, series.axes, strict=True) if n > 1 and axis not in "YX"]
            if len(stacked) > 1 or page.shaped[-1] > 1 or series.dtype.kind not in "iuf":
                raise ValueError(f"it has axes {series.axes} and shape {series.shape}")
            # A file that was written a frame at a time has a series for each.
            count = len(file.pages) if len(file.series) > 1 else series.size // (height * width)
            self.shape = (1, count, height, width)
            self.dtype = np.dtype(series.dtype)
            self.offset = series.dataoffset if len(file.series) == 1 else None
            self.stored = self.dtype.newbyteorder(file.byteorder)
            # dxchange writes three frames as the planes of one RGB page.
            self.paged = len(file.pages) == count
            if self.offset and self.offset + series.nbytes > path.stat().st_size:
                raise ValueError("its frames end beyond the file")
        self.grain = (1, 1 if self.offset else self.shape[2])

    def read(self, frames: slice = ALL, rows: slice = ALL) -> NDArray[Any]:
        out = self.allocate(frames, rows)
        wanted = zip(out[0], range(self.shape[1])[frames], strict=True)
        if self.offset:
            for frame, index in wanted:
                start = self.offset + index * self.shape[2] * self.shape[3] * self.dtype.itemsize
                frame[:] = np.memmap(self.files[0], self.stored, "r", start, self.shape[2:])[rows]
            return out
        with _opened(self.files[0]) as file:
            for frame, index in wanted:
                frame[:] = (file.pages[index].asarray() if self.paged else file.asarray()[index])[rows]
        return out


def natural_key(path: Path) -> list[Any]:
    return [int(part) if i % 2 else part.lower() for i, part in enumerate(re.split(r"(\d+)", path.name))]


def _listed(folder: Path) -> list[Path]:
    return sorted((path for path in folder.iterdir() if not path.name.startswith(".")), key=natural_key)


def read(path: Path) -> list[StoredScan]:
    """A stack, a folder of frames with any flats and darks among them, or a folder of such folders."""
    if path.is_file():
        return [StoredScan("TIFF", Stack(path))]
    if (path / MANIFEST).exists():
        return [_read_ours(path)]
    files = [file for file in _listed(path) if file.suffix.lower() in SUFFIXES]
    if files:
        return [_read_folder(files)]
    folders = [folder for folder in _listed(path) if folder.is_dir()]
    contents = [[file for file in _listed(folder) if file.suffix.lower() in SUFFIXES] for folder in folders]
    if not any(contents):
        raise ValueError(f"{path} holds no TIFF files, and no folders of them")
    if any(re.search("|".join(_FIELDS.values()), folder.name.lower()) for folder in folders):
        raise ValueError(f"{path} has folders of flats or darks: name the projections' folders, and pass flat and dark")
    return [_read_folder(files) for files in contents if files]


def _read_folder(files: list[Path]) -> StoredScan:
    fields = {name: [f for f in files if re.search(pattern, f.stem.lower())] for name, pattern in _FIELDS.items()}
    fields = {name: own if len(own) < len(files) else [] for name, own in fields.items()}
    frames = [file for file in files if not any(file in own for own in fields.values())]
    if not frames:
        raise ValueError(f"{files[0].parent} holds flats and darks, but no projections")
    _check_series(frames)
    flat, dark = (Series([Stack(file) for file in own]) if own else None for own in fields.values())
    return StoredScan("TIFF", Series([Stack(file) for file in frames]), flat, dark)


def _check_series(files: list[Path]) -> None:
    keys = [natural_key(file) for file in files]
    folder = files[0].parent
    for file, key in zip(files, keys, strict=True):
        if key[:-1:2] != keys[0][:-1:2]:
            raise ValueError(f"{folder} mixes series, such as {files[0].name} and {file.name}: keep one in a folder")
    counters = np.array([key[1::2] for key in keys], dtype=object).T
    varying = [counter for counter in counters if len(set(counter)) > 1]
    if not varying:
        return
    if len(set(varying[0])) < len(files):
        raise ValueError(f"{folder} mixes series: two numbers vary in its names. Keep one bin in a folder.")
    steps = np.diff(varying[0])
    for i in np.flatnonzero(steps != steps.min()):
        missing = varying[0][i] + steps.min()
        raise FileNotFoundError(f"{folder} has a gap: number {missing} is missing after {files[i].name}")


def _read_ours(folder: Path) -> StoredScan:
    try:
        manifest = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
        check_version(manifest["format_version"], folder)
        if manifest["content"] != "scan":
            raise ValueError(f"{folder} holds {manifest['content']}, not a scan")
        parts = {
            role: Bins([Stack(folder / name) for name in names], role) for role, names in manifest["files"].items()
        }
        theta, thresholds = (
            None if manifest[k] is None else np.array(manifest[k]) for k in ("theta_deg", "thresholds")
        )
        return StoredScan(
            "TIFF",
            parts["proj"],
            parts.get("flat"),
            parts.get("dark"),
            None if theta is None else np.radians(theta),
            manifest["cumulative"],
            thresholds,
            parts["mask"].read()[:, 0] != 0 if "mask" in parts else None,
            manifest["metadata"],
            flat_at=None if manifest.get("flat_at") is None else np.array(manifest["flat_at"]),
        )
    except (KeyError, TypeError, AttributeError, json.JSONDecodeError, UnicodeError) as error:
        raise ValueError(f"{folder / MANIFEST} is damaged: {error!r}") from None


def check_replaceable(folder: Path) -> None:
    """Only a folder that holds nothing but what we wrote may be replaced."""
    if not folder.is_dir() or not _listed(folder):
        return
    try:
        listed = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))["files"].values()
    except (OSError, ValueError, KeyError):
        listed = [[]]
    known = {name for names in listed for name in names}
    for path in folder.iterdir():
        if path.name not in known and not (known and path.name == MANIFEST):
            raise ValueError(f"{folder} holds {path.name}, which is not from an earlier export: choose another folder")


def write(
    folder: Path,
    volumes: Mapping[str, Volume],
    names: Sequence[str],
    manifest: Mapping[str, Any],
    pixel_size: float | None,
    memory: float,
) -> None:
    """One stack for each channel of each volume. The first volume's get the plain `names`."""
    stems = [re.sub(r"[^\w.+-]+", "_", name) for name in names]
    stems = stems if len({stem.lower() for stem in stems}) == len(stems) else [f"{i}_{s}" for i, s in enumerate(stems)]
    files: dict[str, list[str]] = {}
    with replacing(folder) as temporary:
        temporary.mkdir()
        for role, volume in volumes.items():
            files[role] = [f"{stem}_{role}.tif" if files else f"{stem}.tif" for stem in stems]
            paths = [temporary / name for name in files[role]]
            _fill(paths, [_reserve(path, volume, pixel_size) for path in paths], volume, memory)
        whole = {"format_version": FORMAT_VERSION, **manifest, "files": files}
        (temporary / MANIFEST).write_text(json.dumps(whole, default=lambda a: a.tolist(), indent=1), encoding="utf-8")


def _reserve(path: Path, volume: Volume, pixel_size: float | None) -> int:
    """Write an empty stack, and return where its frames start. ImageJ's form takes only some types."""
    import tifffile

    imagej = volume.dtype.name in _IMAGEJ_TYPES
    options: dict[str, Any] = {"metadata": {"axes": "ZYXS", "format_version": FORMAT_VERSION}, "returnoffset": True}
    if pixel_size is not None:
        options["metadata"] |= {"unit": "mm", "spacing": 10 * pixel_size}
        options["resolution"] = (0.1 / pixel_size,) * 2
    with tifffile.TiffWriter(path, imagej=imagej, bigtiff=not imagej) as stack:
        place = stack.write(None, shape=(*volume.shape[1:], 1), dtype=volume.dtype, photometric="minisblack", **options)
    assert place is not None
    return place[0]


def _fill(paths: list[Path], offsets: list[int], volume: Volume, memory: float) -> None:
    channels, count, height, width = volume.shape
    frame_bytes = height * width * volume.dtype.itemsize
    step = max(1, int(memory / (channels * frame_bytes * volume.overhead)))
    for start in range(0, count, step):
        for path, offset, frames in zip(paths, offsets, volume.read(slice(start, start + step)), strict=True):
            with path.open("r+b") as file:
                file.seek(offset + start * frame_bytes)
                file.write(np.ascontiguousarray(frames).data)
