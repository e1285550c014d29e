"""The two forms of a large output: one HDF5 file, and a folder of TIFF stacks that ImageJ opens to scale."""

from __future__ import annotations

import contextlib
import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from . import hdf5
from .files import FORMAT_VERSION, TIFF_SUFFIXES, check_output, refuse_tiff_name
from .partial import Slot

if TYPE_CHECKING:
    import h5py

# It describes a folder, and lists the files that we wrote there and may therefore remove.
MANIFEST = "contents.json"
_IMAGEJ_TYPES = ("uint8", "uint16", "float32")


@dataclass(frozen=True)
class Hdf5File:
    """Until it is whole, it lacks the signature of HDF5."""

    structure: Callable[[h5py.File], list[h5py.Dataset]]
    """Writes all but the large datasets, and returns those."""

    def check(self, output: Path, inputs: list[Path], *, overwrite: bool, started: bool) -> None:
        refuse_tiff_name(output)
        check_output(output, inputs, overwrite=overwrite)

    def lay_out(self, staged: Path, run: str) -> list[Slot]:
        with hdf5.created(staged) as root:
            root.attrs["run"] = run
            slots = [Slot(data.id.get_offset(), data.shape, data.dtype.str) for data in self.structure(root)]
        _sign(staged, bytes(len(hdf5.SIGNATURE)))
        return slots

    def publish(self, staged: Path, output: Path) -> None:
        _sign(staged, hdf5.SIGNATURE)
        staged.replace(output)

    def finished_run(self, output: Path) -> str | None:
        with contextlib.suppress(ValueError, FileNotFoundError), hdf5.opened(output) as root:
            return hdf5.text(root.attrs.get("run"))
        return None


def _sign(path: Path, signature: bytes) -> None:
    with path.open("r+b") as file:
        file.write(signature)


class Stacks(NamedTuple):
    """What each stack of one role holds."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]


@dataclass(frozen=True)
class TiffFolder:
    """A stack for each name in each role. Whatever else the folder holds stays."""

    roles: Mapping[str, Stacks]
    names: Sequence[str]
    manifest: Mapping[str, Any]
    pixel_size: float | None = None

    @property
    def files(self) -> dict[str, list[str]]:
        """The first role's have the plain names."""
        stems = [re.sub(r"[^\w.+-]+", "_", name) for name in self.names]
        if len({stem.lower() for stem in stems}) < len(stems):
            stems = [f"{i}_{stem}" for i, stem in enumerate(stems)]
        return {role: [f"{s}_{role}.tif" if i else f"{s}.tif" for s in stems] for i, role in enumerate(self.roles)}

    def check(self, output: Path, inputs: list[Path], *, overwrite: bool, started: bool) -> None:
        check_output(output, inputs, overwrite=True, folder=True)
        present = {path.name for path in output.glob("[!.]*")}
        ours = set(_written(output)[1])
        if present & ours or (present and not started):
            check_output(output, inputs, overwrite=overwrite, folder=True)
        needed = {name.lower() for names in self.files.values() for name in names} | {MANIFEST}
        for name in sorted(present - ours):
            if name.lower() in needed or not (ours or started):
                raise ValueError(f"{output} holds {name}, which is not from an earlier export: move it or the output")

    def lay_out(self, staged: Path, run: str) -> list[Slot]:
        staged.mkdir(exist_ok=True)
        whole = {"format_version": FORMAT_VERSION, **self.manifest, "run": run, "files": self.files}
        (staged / MANIFEST).write_text(json.dumps(whole, default=lambda a: a.tolist(), indent=1), encoding="utf-8")
        return [self._reserve(staged / name, self.roles[role]) for role, names in self.files.items() for name in names]

    def _reserve(self, path: Path, stacks: Stacks) -> Slot:
        """An empty stack. ImageJ's form takes only some types."""
        import tifffile

        imagej = stacks.dtype.name in _IMAGEJ_TYPES
        options: dict[str, Any] = {"metadata": {"axes": "ZYXS", "format_version": FORMAT_VERSION}, "returnoffset": True}
        if self.pixel_size is not None:
            options["metadata"] |= {"unit": "mm", "spacing": 10 * self.pixel_size}
            options["resolution"] = (0.1 / self.pixel_size,) * 2
        with tifffile.TiffWriter(path, imagej=imagej, bigtiff=not imagej) as stack:
            place = stack.write(None, shape=(*stacks.shape, 1), dtype=stacks.dtype, photometric="minisblack", **options)
        assert place is not None
        frames, rows, columns = stacks.shape
        return Slot(place[0], (frames, rows, columns), stacks.dtype.str, path.name)

    def publish(self, staged: Path, output: Path) -> None:
        """The earlier export goes first and the manifest comes last, so that no manifest ever lists a mix of both."""
        if not output.exists():
            staged.rename(output)
        elif (staged / MANIFEST).exists():
            for name in _written(output)[1]:
                (output / name).unlink(missing_ok=True)
            for path in [*staged.glob("*.tif"), staged / MANIFEST]:
                path.replace(output / path.name)

    def finished_run(self, output: Path) -> str | None:
        run, names = _written(output)
        return run if all((output / name).is_file() for name in names) else None


def _written(folder: Path) -> tuple[str | None, list[str]]:
    """The run that wrote to a folder, and its files, the manifest last."""
    try:
        manifest = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
        names = [name for names in manifest["files"].values() for name in names]
        ours = "format_version" in manifest and all(Path(n).name == n and n.endswith(TIFF_SUFFIXES) for n in names)
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        ours = False
    return (manifest.get("run"), [*names, MANIFEST]) if ours else (None, [])
