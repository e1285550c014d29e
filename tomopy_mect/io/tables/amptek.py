"""Amptek's .mca files: counts in each channel, and some channels' energies."""

import re

import numpy as np

from ..._checks import MAX_ENERGIES
from ..files import PathLike, existing
from ..units import factor
from .text import Table, read_text


def read_amptek(path: PathLike) -> Table | None:
    """As keV and counts, or None for another kind of file."""
    file, text = existing(path), read_text(path)
    if not text.lstrip().startswith("<<PMCA SPECTRUM>>"):
        return None
    parts = re.split(r"<<([^<>]+)>>", text)
    sections = dict(zip(parts[1::2], parts[2::2], strict=True))
    if "DATA" not in sections or "END" not in sections or sections["DATA"].count("\n") > 2 * MAX_ENERGIES:
        raise ValueError(f"{file} is truncated, or has over {MAX_ENERGIES} channels between <<DATA>> and <<END>>")
    label, *pairs = sections.get("CALIBRATION", "").strip().split("\n")
    try:
        counts = np.array(sections["DATA"].split(), float)
        points = np.array([pair.replace(",", ".").split() for pair in pairs if pair.strip()], float).reshape(-1, 2)
    except ValueError as error:
        raise ValueError(f"{file} has a damaged count or calibration: {error}") from None
    if len(set(points[:, 0])) < 2 or not (scale := factor("energy", label.rpartition("-")[2])):
        raise ValueError(f"{file} has no calibration of two points in keV or eV, and channel numbers are not keV")
    keV = scale * np.polyval(np.polyfit(points[:, 0], points[:, 1], 1), np.arange(len(counts)))
    return Table(file, np.column_stack([keV, counts])[keV > 1e-6], ("energy (keV)", "counts"), ())
