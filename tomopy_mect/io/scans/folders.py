"""Folders of frames as scanners leave them: the projections, with flats, darks, bins and stray images among them."""

import dataclasses
import glob
import os
import re
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._findings import warn
from ..volumes import Rearranged, Series
from .contents import StoredScan
from .frames import Hints

_NUMBER = re.compile(r"([+-]?\d+(?:\.\d+)?)")
_FLAT, _DARK = r"flat|white|bright|(?<![a-z])(ff|ob|io|i0)(?![a-z])", r"dark|(?<![a-z])(df|di)(?![a-z])"
# A reference is a flat, unless its name says that it is dark.
_REFERENCE = r"(?<![a-z])ref(erence|hst)?s?(?![a-z])"
_STRAY = r"preview|thumb|overview|scout|snap|(?<![a-z])(prev|pp|arc|spr)(?![a-z])|(?<!\d)(180|360)(?!\d)"
_BIN = r"(?<![a-z])(bin|energy|th|thr|thl|threshold|ch|channel|counter)[ _-]*$"
_VOLTAGE = r"[ _]*(kev|kvp?)(?![a-z])"
_DEGREES = r"[ _]*(deg|°)"
_PART = r"(?<![a-z])(part|proj[a-z]*|frames?|block|seg[a-z]*)[ _-]*$"
# A folder may have so many images beside a series that is this many times as long.
_MOST_STRAYS, _LONGER = 4, 3
# More stacks than this are no bins.
_MOST_BINS = 8
_PATTERN = "Name one series by a quoted pattern, like '{}', which flat and dark take too."


class _Name(NamedTuple):
    """A file's name as its numbers, and the words around them."""

    path: Path
    words: tuple[str, ...]
    numbers: tuple[str, ...]

    @classmethod
    def of(cls, path: Path) -> "_Name":
        parts = _NUMBER.split(path.stem.lower())
        return cls(path, tuple(parts[::2]), tuple(parts[1::2]))


def _natural(path: Path) -> list[Any]:
    return [int(part) if i % 2 else part.lower() for i, part in enumerate(re.split(r"(\d+)", str(path)))]


def _listed(folder: Path) -> list[Path]:
    return sorted((path for path in folder.iterdir() if not path.name.startswith(".")), key=_natural)


def _frames_in(folder: Path, hints: Hints) -> list[Path]:
    files = [path for path in _listed(folder) if not path.is_dir()]
    return next((own for kind in hints.suffixes if (own := [f for f in files if f.suffix.lower() in kind])), [])


def matching(pattern: Any) -> list[Path]:
    """The files that a pattern names. A path that exists is no pattern."""
    if not isinstance(pattern, str | os.PathLike) or Path(pattern).exists() or not re.search(r"[*?[]", str(pattern)):
        return []
    return sorted(map(Path, glob.glob(str(Path(pattern).expanduser()))), key=_natural)  # noqa: PTH207


def read(folder: Path, hints: Hints, *, for_fields: bool) -> list[StoredScan]:
    """A folder of frames, or a folder of such folders."""
    files = _frames_in(folder, hints)
    inner = {path: own for path in _listed(folder) if path.is_dir() and (own := _frames_in(path, hints))}
    if files and inner and len(files) <= _MOST_STRAYS < min(map(len, inner.values())):
        if not all(re.search(_STRAY, file.stem.lower()) for file in files):
            raise ValueError(
                f"{folder} holds {files[0].name}, and frames in {next(iter(inner)).name}: either may be the scan. "
                "Pass one path for each bin."
            )
    elif files:
        return _read_folder(files, hints, for_fields)
    if not inner:
        raise ValueError(f"{folder} holds no TIFF files or other frames, and no folders of them")
    if not for_fields and any(re.search(f"{_FLAT}|{_DARK}|{_REFERENCE}", path.name.lower()) for path in inner):
        raise ValueError(
            f"{folder} has folders of flats or darks: name the projections' folders, and pass flat and dark"
        )
    return [scan for own in inner.values() for scan in _read_folder(own, hints, for_fields)]


def _read_folder(files: list[Path], hints: Hints, for_fields: bool) -> list[StoredScan]:
    roles = _sort_out(files, for_fields)
    bins = read_series(roles.pop("proj"), hints)
    for role, own in roles.items():
        names = [_Name.of(file) for file in own]
        fields = [_joined([name.path for name in part], hints) for part in _split_into_bins(names, len(bins) > 1)]
        if len(fields) != len(bins) and (len(fields) > 1 or role == "flat"):
            raise ValueError(f"{files[0].parent} has {len(bins)} bins, and a {role} for {len(fields)}: pass {role}")
        for m, field in enumerate(fields * (len(bins) // len(fields))):
            stated = {"flat_exposure": field.exposure, "flat_at": None} if role == "flat" else {}
            bins[m] = dataclasses.replace(bins[m], **{role: field.proj}, **stated)  # type: ignore[arg-type]
    return bins


def _sort_out(files: list[Path], for_fields: bool) -> dict[str, list[Path]]:
    """The projections, and any flats and darks. A word that all names share, like the sample's, says nothing."""
    series = _alike(files)
    shared = re.sub(r"[a-z\d]+$", "", os.path.commonprefix([file.stem.lower() for file in files]))  # noqa: RUF071
    longest = max(series, key=len)
    roles, others = defaultdict(list), []
    for own in series:
        role = _role(own[0], shared, whole_words=own is longest) if len(series) > 1 else None
        roles[role].extend(own) if role else others.append(own)
    if not others:
        # It may be given as the flat or the dark.
        if not for_fields:
            raise ValueError(f"{files[0].parent} holds flats and darks, but no projections. " + _pattern_for(files))
        return {"proj": files[:1], **roles}
    main, *rest = sorted(others, key=len, reverse=True)
    strays = [file for own in rest for file in own]
    if len(strays) > _MOST_STRAYS or _LONGER * len(strays) > len(main):
        raise ValueError(
            f"{files[0].parent} mixes series, such as {main[0].name} and {strays[0].name}. " + _pattern_for(main)
        )
    if unknown := [file.name for file in strays if not re.search(_STRAY, file.stem.lower().removeprefix(shared))]:
        warn(
            [f"{files[0].parent}: left out {', '.join(unknown)}, as no part of the series. If it is a flat, pass flat."]
        )
    return {"proj": main, **roles}


def _alike(files: list[Path]) -> list[list[Path]]:
    """By the words in their names. A lone frame at 180° may differ from the 180th only by its leading zeros."""
    series = defaultdict(list)
    for name in map(_Name.of, files):
        series[name.words].append(name.path)
    found = list(series.values())
    for own in series.values():
        shortest, *rest = sorted(own, key=lambda file: len(file.stem))
        padded = len({len(file.stem) for file in rest}) == 1 and len(rest[0].stem) > len(shortest.stem)
        if padded and re.search(r"(?<!\d)(180|360)$", shortest.stem):
            found.append([own.pop(own.index(shortest))])
    return found


def _role(file: Path, shared: str, *, whole_words: bool) -> str | None:
    stem = file.stem.lower().removeprefix(shared)
    end = r"(s|fields?)?(?![a-z])" if whole_words else ""
    flat, dark, reference = (re.search(f"(?:{pattern}){end}", stem) for pattern in (_FLAT, _DARK, _REFERENCE))
    if flat and dark:
        raise ValueError(f"{file} is named both as a flat and as a dark. " + _pattern_for([file]))
    return "dark" if dark else "flat" if flat or reference else None


def _pattern_for(files: list[Path]) -> str:
    return _PATTERN.format(files[0].parent / (re.sub(r"[+-]?\d[\d.]*", "*", files[0].stem) + files[0].suffix))


def read_series(files: list[Path], hints: Hints) -> list[StoredScan]:
    """Numbered files, as one scan for each bin that their names tell apart."""
    if len(files) == 1:
        return [hints.open(files[0])]
    names = [_Name.of(file) for file in files]
    for name in (name for name in names if name.words != names[0].words):
        raise ValueError(
            f"{files[0].parent} mixes series, such as {files[0].name} and {name.path.name}. " + _pattern_for(files)
        )
    counts = {hints.open(file, alone=False).proj.shape[1] for file in (files[0], files[-1])}
    varying = _varying(names)
    bins = _split_into_bins(names, min(counts) > 1 or len(varying) > 1)
    parts = any(re.search(_PART, names[0].words[column]) for column in varying)
    if len(bins) == 1 and min(counts) == max(counts) > 1 and len(files) <= _MOST_BINS and not parts:
        doubt = f"{files[0].parent}: its {len(files)} stacks are read one after another, as one bin."
        warn([f"{doubt} If each is a bin, pass one path for each; if not, end their names in part0, part1 and so on."])
    return [_in_order(own, hints) for own in bins]


def _varying(names: list[_Name]) -> dict[int, Any]:
    """Each number that differs between the names. A minus before all of them is a hyphen."""
    columns = []
    for texts, after in zip(zip(*(name.numbers for name in names), strict=True), names[0].words[1:], strict=True):
        wholes, _, fractions = zip(*(text.partition(".") for text in texts), strict=True)
        # In "v1.9" and "v1.10" the dot only comes before the counter.
        counts = len(set(wholes)) == 1 and all(fractions) and not re.match(_DEGREES, after)
        columns.append(np.array(fractions if counts else texts, float))
    signed = {i: np.abs(c) if np.signbit(c).all() else c for i, c in enumerate(columns)}
    return {i: column for i, column in signed.items() if np.ptp(column)}


def _split_into_bins(names: list[_Name], may_be: bool) -> list[list[_Name]]:
    words = names[0].words
    if may_be and all(name.words == words for name in names):
        for i, column in _varying(names).items():
            labelled = re.search(_BIN, words[i]) or re.match(_VOLTAGE, words[i + 1])
            if labelled and len(values := np.unique(column)) <= max(_MOST_BINS, len(names) // 2):
                return [[name for name, own in zip(names, column, strict=True) if own == value] for value in values]
    return [names]


def _in_order(names: list[_Name], hints: Hints) -> StoredScan:
    """By the first number that varies, which must have no gap. One that is followed by "deg" is the angle."""
    if len(names) == 1:
        return hints.open(names[0].path)
    folder, varying = names[0].path.parent, _varying(names)
    counter = next(iter(varying.values()), np.zeros(len(names)))
    order = np.argsort(counter, kind="stable")
    files, steps = [names[i].path for i in order], np.diff(counter[order])
    if not steps.all():
        raise ValueError(f"{folder} mixes series: two numbers vary in its names. " + _pattern_for(files))
    # Angles in names are rounded.
    for i in np.flatnonzero(steps > steps.min() * (1.5 if (counter % 1).any() else 1)):
        missing = counter[order[i]] + steps.min()
        raise FileNotFoundError(f"{folder} has a gap: number {missing:.10g} is missing after {files[i].name}")
    scan = _joined(files, hints)
    angles = [column for i, column in varying.items() if re.match(_DEGREES, names[0].words[i + 1])]
    if scan.theta is None and len(angles) == 1 and scan.proj.shape[1] == len(files):
        return dataclasses.replace(scan, theta=np.radians(angles[0][order]))
    return scan


def _joined(files: list[Path], hints: Hints) -> StoredScan:
    """One after another. With `axes` like "y:theta:x", each holds the sinograms of some rows."""
    parts = [hints.open(file, alone=False) for file in files]
    proj = Series([part.proj for part in parts])
    if hints.axes and hints.shape is None:
        return StoredScan(parts[0].format, Rearranged(proj, hints.axes))
    tables = {name: [getattr(part, name) for part in parts] for name in ("theta", "exposure")}
    joined = {name: None if any(t is None for t in own) else np.concatenate(own, -1) for name, own in tables.items()}
    return dataclasses.replace(parts[0], proj=proj, **joined)  # type: ignore[arg-type]
