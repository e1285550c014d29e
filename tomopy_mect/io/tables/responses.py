"""A detector's response matrix, from text, `.npy`, `.npz` or `.mat`, with any energies that it has for its axes."""

import itertools
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy

from ..._checks import Floats
from .columns import energy_factor
from .text import read_table

_DETECTED = r"(?i)det|dvec|dep|out|meas|rec|puls|thr"
_INCIDENT = r"(?i)inc|evec|(?<![a-z])e?_?in(?![a-z])|true|photon"
_NAMED = r"(?i)^e|energ|ev|vec|axis|det|inc"
_ORIENTATIONS = ("detected:incident", "incident:detected")
_LARGEST = 25_000_000
# A photon loses energy in a detector at least this many times as often as it gains any.
_TAIL = 5


class _Axis(NamedTuple):
    keV: Floats
    name: str = ""
    place: int | None = None
    """0 for the rows and 1 for the columns, if the file says."""


def read_response(path: Path, spectrum: Floats, options: dict[str, Any]) -> dict[str, Any]:
    """The keywords for `System.binned`. `options` may have response_axes, energy_unit and decimal."""
    read = _read_arrays if path.suffix.lower() in (".npy", ".npz", ".mat") else _read_text
    matrix, axes = read(path, options)
    axes = _without_counters(path, axes, spectrum)
    stated = options.get("response_axes")
    if not axes or stated not in (None, *_ORIENTATIONS):
        return {"response": matrix, "response_axes": stated}
    readings = [
        (turned[np.argsort(detected)][:, np.argsort(incident)], np.sort(detected), np.sort(incident))
        for way, turned in zip(_ORIENTATIONS, (matrix, matrix.T), strict=True)
        if stated in (None, way)
        for detected, incident in _grids(axes, turned.shape, _ORIENTATIONS.index(way), spectrum)
    ]
    response, detected, incident = _likeliest(path, readings)
    found = {"response": response[detected > 0], "response_axes": _ORIENTATIONS[0]}
    return found | {"detected_energies": detected[detected > 0], "incident_energies": incident}


def _without_counters(path: Path, axes: list[_Axis], spectrum: Floats) -> list[_Axis]:
    """A spreadsheet or a data frame labels a matrix from 0 or from 1, and then its grid is the spectrum's."""

    def count_from(first: int, axis: _Axis) -> bool:
        whole = np.array_equal(axis.keV, first + np.arange(len(axis.keV)))
        return whole and axis.place is not None and not re.search("(?i)ev|energ", axis.name)

    axes = [a for a in axes if not (re.search("(?i)chan|index", a.name) and (count_from(0, a) or count_from(1, a)))]
    fitting = [len(axis.keV) == len(spectrum) for axis in axes]
    if all(count_from(0, axis) for axis in axes) and any(fitting):
        return []
    if axes and all(fitting) and all(count_from(1, a) and not np.allclose(a.keV, spectrum) for a in axes):
        raise ValueError(f"{path}: its labels from 1 on may be keV or only count: write 'keV' above them, or drop them")
    return axes


def _grids(
    axes: list[_Axis], shape: tuple[int, ...], detected_place: int, spectrum: Floats
) -> list[tuple[Floats, ...]]:
    """Each way to give the detected and the incident energies of a `(detected, incident)` matrix their axes."""

    def fitting(side: int, own: str, other: str) -> list[Floats]:
        return [
            axis.keV
            for axis in axes
            if len(axis.keV) == shape[side]
            and axis.place in (None, side ^ detected_place)
            and (re.search(own, axis.name) or not re.search(other, axis.name))
        ]

    detected, incident = fitting(0, _DETECTED, _INCIDENT), fitting(1, _INCIDENT, _DETECTED)
    if len(axes) > 1 or (detected and incident):
        return list(itertools.product(detected, incident))
    if not (detected or incident):
        return []
    # The other axis is the same, or the spectrum's, or goes on in the same steps.
    own, count = axes[0].keV, shape[1 if detected else 0]
    if count != len(own) and detected and count == len(spectrum):
        return [(own, spectrum)]
    if count != len(own) and np.ptp(np.diff(own)) > 1e-6 * abs(own[1] - own[0]):
        return []
    other = own if count == len(own) else own[0] + (own[1] - own[0]) * np.arange(count)
    return [(own, other) if detected else (other, own)]


def _likeliest(path: Path, readings: list[tuple[Floats, Floats, Floats]]) -> tuple[Floats, Floats, Floats]:
    def same(a: tuple[Floats, ...], b: tuple[Floats, ...]) -> bool:
        return all(x.shape == y.shape and np.allclose(x, y, 1e-6, 1e-9 * x.max()) for x, y in zip(a, b, strict=True))

    def has_tail(response: Floats, detected: Floats, incident: Floats) -> bool:
        lost = response * (incident - detected[:, None])
        return bool(lost[lost > 0].sum() > -_TAIL * lost[lost < 0].sum())

    for found in (readings, [reading for reading in readings if has_tail(*reading)]):
        if found and all(same(found[0], other) for other in found):
            return found[0]
    raise ValueError(
        f"{path}: its shape, its energies and its low-energy tail do not tell which axis is which: pass "
        "response_axes = 'detected:incident' or 'incident:detected', and name its axes 'detected' and 'incident'"
    )


def _is_axis(values: Floats, rest: Floats) -> bool:
    steps = np.diff(values)
    if len(values) < 3 or values.min() < 0 or not ((steps > 0).all() or (steps < 0).all()):
        return False
    return bool(np.ptp(steps) < 0.02 * np.abs(steps).max() or values.max() > 3 * rest.max())


def _read_text(path: Path, options: dict[str, Any]) -> tuple[Floats, list[_Axis]]:
    table = read_table(path, decimal=options.get("decimal"), matrix=True)
    matrix, remarks = table.values, table.preamble + table.notes
    above = table.preamble[-1] if table.preamble else ""
    number = rf"(?<![\d./])\d+(?:{re.escape(table.decimal)}\d*)?(?:[eE][+-]?\d+)?"
    top = np.array([text.replace(",", ".") for text in re.findall(number, above)], float)
    if len(top) not in (matrix.shape[1], matrix.shape[1] - 1) or not _is_axis(top[1:], matrix[:, 1:]):
        if len(top) >= max(matrix.shape[1] - 2, 4):
            raise ValueError(f"{path}: the line above the matrix is a damaged row, or damaged energies: {above[:60]!r}")
        top = np.empty(0)
        if min(matrix.shape) > 3 and _is_axis(matrix[0, 1:], matrix[1:, 1:]):
            top, matrix = matrix[0], matrix[1:]
    found = []
    if 0 < len(top) < matrix.shape[1] or (min(matrix.shape) > 2 and _is_axis(matrix[:, 0], matrix[:, 1:])):
        found, matrix = [(matrix[:, 0], 0)], matrix[:, 1:]
    if len(top):
        found.append((top[-matrix.shape[1] :], 1))
    # A corner like "detected\incident" names the rows and then the columns.
    corner = re.split(r"[\\/]", re.split(r"[,;\t\d]", above)[0], maxsplit=1)
    unit = " keV" if re.search(r"(?i)ev\b", " ".join(remarks)) else ""
    return matrix, [
        _Axis(
            values * energy_factor(path, values, options.get("energy_unit"), "", remarks),
            (corner[place] if len(corner) > 1 else corner[0] if len(found) == 1 else "") + unit,
            place,
        )
        for values, place in found
    ]


def _read_arrays(path: Path, options: dict[str, Any]) -> tuple[Floats, list[_Axis]]:
    try:
        if path.suffix.lower() == ".mat":
            sizes = [int(np.prod(shape)) for _, shape, _ in scipy.io.whosmat(path)]
            contents = scipy.io.loadmat(path) if max(sizes) <= _LARGEST else None
        else:
            loaded = np.load(path, mmap_mode="r")
            contents = {"": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    except Exception as error:  # Both fail in many ways on a damaged file.
        raise ValueError(f"{path} cannot be read: {error}") from None
    arrays = {k: v for k, v in (contents or {}).items() if isinstance(v, np.ndarray) and v.dtype.kind in "iuf"}
    if contents is None or any(array.size > _LARGEST for array in arrays.values()):
        raise ValueError(f"{path} has more than {_LARGEST} values, which is the limit for a response")
    matrices = [np.array(array, float) for array in arrays.values() if array.ndim == 2 and min(array.shape) > 1]
    if len(matrices) != 1:
        raise ValueError(f"expected one matrix in {path}, got {len(matrices)}")
    lists = {name: np.array(a, float).ravel() for name, a in arrays.items() if a.size in matrices[0].shape}
    return matrices[0], [
        _Axis(values * energy_factor(path, values, options.get("energy_unit"), name, ()), name)
        for name, values in lists.items()
        if _is_axis(values, np.full(1, np.inf)) or (_is_axis(values, np.zeros(1)) and re.search(_NAMED, name))
    ]
