"""Files of sinograms and of images."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import Floats
from ..decomposition import Status
from ..physics import ForwardModel
from . import datasets, exchange, hdf5
from .files import PathLike, existing
from .forms import Stacks, TiffFolder
from .systems import as_hdf5
from .volumes import Bins, Volume

if TYPE_CHECKING:
    import h5py

RESULTS = ("sinograms", "images")
_AIR = "quality/air"
_QUALITY = {"status": np.uint16, "deviance": np.float32}


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `read_result` finds in a file of sinograms or images. What the file lacks is None."""

    data: NDArray[np.float32]
    """Sinograms `(N, theta, y, x)`, or basis images `(N, y, n, n)`."""
    maps: dict[str, NDArray[np.float32]]
    """The other images, `(y, n, n)`, by name."""
    units: dict[str, str]
    """By the name of a basis function or a map."""
    system: ForwardModel
    theta: Floats | None
    pixel_size: float | None
    """In cm: of the images, or for sinograms the detector's, if their scan stated it."""
    status: NDArray[np.uint16] | None
    deviance: NDArray[np.float32] | None

    def __repr__(self) -> str:
        return f"<Result: {self.data.shape}, {', '.join(self.units)}>"


class Illumination(NamedTuple):
    """What a scan's noise depends on, beside the air signals of its first view."""

    course: Floats
    """`(M, theta)`: each view's air over that."""
    flat_frames: Floats
    """`(M,)`: as how many such views the flat counts. It is infinite if the flat has no noise that is known."""
    same_flat: bool
    """Whether all views have much the same flat."""


@dataclass(frozen=True, eq=False)
class ResultFile:
    """A file of results, with its arrays not read yet."""

    path: Path
    content: str
    volume: Volume
    names: list[str]
    units: list[str]
    system: ForwardModel
    theta: Floats | None
    lengths: dict[str, Any]
    """The pixel size and the distances, as `Scan` has them."""
    quality: dict[str, Volume]
    metadata: dict[str, Any]
    illumination: Illumination | None
    """Of sinograms from format version 2 on."""

    def air(self, rows: slice) -> Floats:
        """`(M, rows, x)`, if there is an `illumination`."""
        with hdf5.opened(self.path) as root:
            return root[_AIR][:, rows]

    @property
    def pixel_size(self) -> float | None:
        return self.lengths["pixel_size"]


def content_of(path: PathLike) -> str | None:
    """What one of our HDF5 files says that it holds, or None for any other file."""
    if not hdf5.is_hdf5(file := existing(path)):
        return None
    with hdf5.opened(file) as root:
        return hdf5.text(root.attrs.get("tomopy_mect"))


def open_result(path: PathLike) -> ResultFile:
    file = existing(path)
    content = content_of(file)
    if content not in RESULTS:
        raise ValueError(
            f"expected sinograms or images from tomopy-mect, but {file} holds {content or 'something else'}"
        )
    with hdf5.opened(file) as root:
        groups = exchange.groups(root)
        return ResultFile(
            file,
            content,
            Bins([datasets.Frames(group, "data", "theta:y:x") for group in groups], "stacks"),
            [str(hdf5.text(group["name"])) for group in groups],
            [str(hdf5.text(group["data"].attrs["units"])) for group in groups],
            as_hdf5.load(root[exchange.SYSTEM]),
            datasets.angles(groups[0].get("theta"), None),
            exchange.lengths(root),
            {name: datasets.Frames(root, f"quality/{name}") for name in _QUALITY if f"quality/{name}" in root},
            {
                k: v
                for k, v in hdf5.small_items(root, "").items()
                if not exchange.is_structure(k) and k[:8] != "exchange" and not k.startswith(_AIR)
            },
            _illumination(root),
        )


def _illumination(root: h5py.File) -> Illumination | None:
    if _AIR not in root:
        return None
    stated = root[_AIR].attrs
    return Illumination(root[f"{_AIR}_course"][()], stated["flat_frames"], bool(stated["same_flat"]))


def write_illumination(root: h5py.File, bands: Iterable[Floats], illumination: Illumination) -> None:
    """Into a file of sinograms, with the air signals `(M, rows, x)` of one band of rows after another."""
    shape, row = (len(illumination.course), *root["quality/status"].shape[1:]), 0
    air = root.create_dataset(_AIR, shape, np.float32)
    for band in bands:
        air[:, row : row + band.shape[1]] = band
        row += band.shape[1]
    air.attrs.update(axes="bin:y:x", flat_frames=illumination.flat_frames, same_flat=illumination.same_flat)
    root[f"{_AIR}_course"] = illumination.course


def findings_in(result: ResultFile) -> list[str]:
    """What the steps that made a file found wrong, as they told it."""
    steps = ("decompose", "recon", "joint")
    return [line for step in steps for line in result.metadata.get(f"process/{step}/findings", "").splitlines()]


def read_result(path: PathLike, *, rows: tuple[int, int] | None = None) -> Result:
    """Sinograms or images as `decompose_file` and `recon_file` write them, or `(start, stop)` rows of them.

    Returns
    -------
    Result
    """
    stored = open_result(path)
    cut = slice(*(rows or (None,)))
    stacks = stored.volume.read(cut) if stored.content == "images" else stored.volume.read(rows=cut)
    bases = len(stored.system.basis)
    status, deviance = (stored.quality[name].read(rows=cut)[0] if name in stored.quality else None for name in _QUALITY)
    maps = dict(zip(stored.names[bases:], stacks[bases:], strict=True))
    units = dict(zip(stored.names, stored.units, strict=True))
    return Result(stacks[:bases], maps, units, stored.system, stored.theta, stored.pixel_size, status, deviance)


def _lay_out(
    root: h5py.File, units: Mapping[str, str], shape: tuple[int, ...], system: ForwardModel, **attributes: Any
) -> list[h5py.Dataset]:
    as_hdf5.store(root.create_group(exchange.SYSTEM), system)
    reserved = []
    for index, (name, unit) in enumerate(units.items()):
        group = root[exchange.group_name(index)]
        group["name"] = group.attrs["name"] = name
        reserved.append(exchange.reserve(group, "data", shape, np.float32, units=unit, description=name, **attributes))
    return reserved


def quality_names(system: ForwardModel) -> list[str]:
    """With as many bins as bases every ray is fitted exactly, and there is no deviance to keep."""
    return list(_QUALITY) if len(system.air) > len(system.basis) else ["status"]


def lay_out_sinograms(
    root: h5py.File, shape: tuple[int, ...], theta: Floats | None, system: ForwardModel
) -> list[h5py.Dataset]:
    """Returns the datasets to fill: each basis, the status, and with more bins than bases the deviance."""
    basis = system.basis
    exchange.stamp(root, "sinograms", len(basis), ["quality"])
    reserved = _lay_out(root, dict(zip(basis.names, basis.units, strict=True)), shape, system, axes="theta:y:x")
    for dataset in reserved:
        exchange.write_theta(dataset.parent, theta)
    for name in quality_names(system):
        reserved.append(exchange.reserve(root["quality"], name, shape, _QUALITY[name], axes="theta:y:x"))
    root["quality/status"].attrs.update(flag_masks=[int(s) for s in Status], flag_meanings=" ".join(Status.__members__))
    return reserved


def lay_out_images(
    root: h5py.File, units: Mapping[str, str], shape: Sequence[int], pixel_size: float, system: ForwardModel
) -> list[h5py.Dataset]:
    """Returns a dataset to fill for each name in `units`."""
    exchange.stamp(root, "images", len(units))
    root.attrs["pixel_size"] = pixel_size
    # Fiji's HDF5 plugin takes its scale from element_size_um.
    return _lay_out(root, units, tuple(shape), system, axes="z:y:x", element_size_um=[1e4 * pixel_size] * 3)


def as_tiff_folder(
    content: str,
    units: Mapping[str, str],
    shape: tuple[int, ...],
    theta: Floats | None,
    pixel_size: float | None,
    metadata: Mapping[str, Any],
) -> TiffFolder:
    """Sinograms or images, with a stack of this shape for each name in `units`."""
    manifest: dict[str, Any] = {"content": content, "names": list(units), "units": list(units.values())}
    manifest |= {"theta_deg": None if theta is None else np.degrees(theta), "pixel_size": pixel_size}
    stacks = {"data": Stacks(shape, np.dtype(np.float32))}
    return TiffFolder(stacks, list(units), manifest | {"metadata": metadata}, pixel_size)
