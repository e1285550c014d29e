"""Systems as TOML: the form that people type."""

import difflib
import json
import re
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

from ..._checks import as_energies, as_finite, brief
from ...physics import Basis, Spectrum, System, tube_spectrum
from ...physics.basis import Table, tables_of
from ..files import FORMAT_VERSION, check_version, existing
from ..tables.columns import read_basis, read_energy_table, read_profile
from ..tables.responses import read_response
from ..tables.spectra import read_spectrum
from ..tables.text import read_text

_NUMBER = (int, float)
_TEXT_OPTIONS = {"energy_unit": str, "decimal": str}
_KEYS: dict[str, dict[str, Any]] = {
    "": {
        "format_version": int,
        "basis": list,
        "basis_table": (str, dict),
        "basis_units": (str, list),
        "weights": (str, list),
        "energies": list,
        "gain": (*_NUMBER, list),
        "shared": bool,
        "exposures": list,
        "bowtie": dict,
        "source": (dict, list),
        "detector": dict,
        **_TEXT_OPTIONS,
    },
    "basis_table": {"energies": list, "values": list},
    "function": {"name": str, "units": str, "energies": list, "values": list},
    "bowtie": {"material": str, "thickness_mm": (list, str)},
    "source": {
        "spectrum": str,
        "quantity": str,
        "column": (int, str),
        "lines": (*_NUMBER, list),
        "kvp": _NUMBER,
        "anode_angle_deg": _NUMBER,
        "target": str,
        "filters_mm": dict,
        "photons": _NUMBER,
        **_TEXT_OPTIONS,
    },
    "detector": {
        "type": str,
        "edges": list,
        "resolution": _NUMBER,
        "response": str,
        "response_axes": str,
        **_TEXT_OPTIONS,
        "windows": list,
        "layers_mm": list,
        "pitch_mm": _NUMBER,
        "charge_cloud_mm": _NUMBER,
        "gain": _NUMBER,
    },
}
_TABLES = [name for name in _KEYS if name != "function"]
_DETECTORS = {
    "counting": {
        "edges",
        "resolution",
        "response",
        "response_axes",
        "layers_mm",
        "pitch_mm",
        "charge_cloud_mm",
        *_TEXT_OPTIONS,
    },
    "windows": {"windows"},
    "integrating": {"layers_mm", "gain"},
    "cix": set(),
}
_WITH_WEIGHTS = {"gain", "shared", "exposures"}
_KINDS = {
    int: "a whole number",
    float: "a number",
    str: "a string",
    list: "a list",
    dict: "a table",
    bool: "true or false",
}


def read_toml(path: Path) -> System:
    document = _load(path)
    check_version(document.get("format_version", 1), path)
    try:
        _check_keys(document, "")
        return _behind_bowtie(_build(document, path.parent), document, path.parent)
    except (ValueError, FileNotFoundError) as error:
        kind = FileNotFoundError if isinstance(error, FileNotFoundError) else ValueError
        raise kind(f"{path}: {error}") from None


def _load(path: Path) -> dict[str, Any]:
    # Word processors and web pages swap in quotes and spaces that TOML does not know.
    plain = {0x201C: '"', 0x201D: '"', 0x2018: "'", 0x2019: "'", 0xA0: " ", 0x2212: "-"}
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        try:
            return tomllib.loads(text.translate(plain))
        except tomllib.TOMLDecodeError as error:
            hint = " Write paths with / or in 'single quotes'." if "\\" in text else ""
            raise ValueError(f"{path} is not valid TOML: {error}.{hint}") from None


def _check_keys(table: dict[str, Any], section: str) -> None:
    known = _KEYS[section]
    where = f" in [{section}]" if section else ""
    for key, value in table.items():
        if key not in known:
            near = difflib.get_close_matches(key.lower(), known, n=1)
            homes = [f"under [{name}]" if name else "above the first table" for name in _TABLES if key in _KEYS[name]]
            hint = f"It belongs {homes[0]}." if homes else f"Did you mean {near[0]!r}?" if near else ""
            raise ValueError(f"unknown key {key!r}{where}. {hint or 'Expected one of ' + ', '.join(known) + '.'}")
        kinds = known[key] if isinstance(known[key], tuple) else (known[key],)
        if type(value) not in kinds:
            expected = " or ".join(_KINDS[kind] for kind in kinds if kind is not int or float not in kinds)
            raise ValueError(f"expected {expected} for {key}{where}, got {brief(value)}")
        if key in _KEYS and not isinstance(value, str):
            for inner in value if isinstance(value, list) else [value]:
                if not isinstance(inner, dict):
                    raise ValueError(f"expected tables under [[{key}]], got {brief(inner)}")
                _check_keys(inner, key)


def _sources(document: dict[str, Any]) -> list[dict[str, Any]]:
    sources = document.get("source", [])
    return sources if isinstance(sources, list) else [sources]


def _beside(folder: Path, name: str) -> Path:
    return existing(folder / Path(name.strip().replace("\\", "/")).expanduser())


def _refuse(table: dict[str, Any], keys: set[str], reason: str) -> None:
    if extra := sorted(keys & set(table)):
        raise ValueError(f"{', '.join(extra)} cannot be used {reason}")


def _build(document: dict[str, Any], folder: Path) -> System:
    basis = _basis(document, folder)
    text = [document.get(key) for key in _TEXT_OPTIONS]
    if "weights" in document:
        _refuse(document, {"source", "detector"}, "with weights, which stand for both tables")
        energies, weights = document.get("energies", []), document["weights"]
        if isinstance(weights, str):
            _refuse(document, {"energies"}, "with a file of weights")
            energies, weights = read_energy_table(_beside(folder, weights), *text)[1:3]
            energies, weights = energies[energies != 0], weights[:, energies != 0]
        return System(energies, weights, basis, **{key: document[key] for key in _WITH_WEIGHTS & set(document)})
    _refuse(document, {"energies", *_WITH_WEIGHTS}, "above the tables without weights")
    if all("lines" in source for source in _sources(document)):
        # A line's detector changes no spectrum.
        document = {"detector": {"edges": [0, np.inf]}} | document
    if not _sources(document) or "detector" not in document:
        raise ValueError("expected [source] and [detector], or weights")
    defaults = {key: document[key] for key in _TEXT_OPTIONS if key in document}
    spectra = [spectrum for source in _sources(document) for spectrum in _spectra(source, defaults, folder)]
    systems = [_detector(document["detector"], spectrum, basis, folder) for spectrum in spectra]
    return systems[0] if len(systems) == 1 else System.stacked(systems)


def _basis(document: dict[str, Any], folder: Path) -> Basis:
    table = document.get("basis_table")
    units = document.get("basis_units")
    if table is None:
        _refuse(document, {"basis_units"}, "without basis_table")
        return Basis(_functions(document)) if "basis" in document else Basis()
    if isinstance(table, str):
        tabulated = read_basis(_beside(folder, table), document.get("energy_unit"), document.get("decimal"), units)
        return Basis([*_functions(document), tabulated])
    names = document.get("basis", [])
    return Basis.from_table(table.get("energies", []), table.get("values", []), names, units=units or "a.u.")


def _functions(document: dict[str, Any]) -> list[Any]:
    """The entries of `basis`: names, mixtures, and tables that are written out."""
    functions = []
    for entry in document.get("basis", []):
        if isinstance(entry, dict) and "values" in entry:
            _check_keys(entry, "function")
            name, units = entry.get("name", "table"), entry.get("units", "a.u.")
            entry = Basis.from_table(entry.get("energies", []), [entry["values"]], name, units=units)
        functions.append(entry)
    return functions


def _behind_bowtie(system: System, document: dict[str, Any], folder: Path) -> System:
    if "bowtie" not in document:
        return system
    if set(document["bowtie"]) != set(_KEYS["bowtie"]):
        raise ValueError("expected material and thickness_mm in [bowtie]")
    mm = document["bowtie"]["thickness_mm"]
    if isinstance(mm, str):
        mm = read_profile(_beside(folder, mm), document.get("decimal"))
    return system.filtered(document["bowtie"]["material"], as_finite(mm, "thickness_mm", nonnegative=True) / 10)


def _spectra(source: dict[str, Any], defaults: dict[str, str], folder: Path) -> list[Spectrum]:
    """One spectrum, or one for each monochromatic line."""
    if "lines" not in source:
        return [_finished(_spectrum(source, defaults, folder), source)]
    _refuse(source, set(source) - {"lines", "photons", "filters_mm"}, "with lines")
    return [_finished(Spectrum([keV], [1.0]), source) for keV in np.ravel(as_energies(source["lines"], "lines"))]


def _spectrum(source: dict[str, Any], defaults: dict[str, str], folder: Path) -> Spectrum:
    tube_keys = {"kvp", "anode_angle_deg", "target"}
    file_keys = {"quantity", "column", *_TEXT_OPTIONS}
    if "spectrum" in source:
        _refuse(source, tube_keys, "with a spectrum file")
        options = defaults | {key: source[key] for key in file_keys & set(source)}
        return read_spectrum(_beside(folder, source["spectrum"]), **options)
    if "kvp" not in source:
        raise ValueError("expected spectrum, kvp or lines in [source]")
    _refuse(source, file_keys, "with kvp")
    return tube_spectrum(**{key: source[key] for key in tube_keys & set(source)})


def _finished(spectrum: Spectrum, source: dict[str, Any]) -> Spectrum:
    for material, mm in source.get("filters_mm", {}).items():
        spectrum = spectrum.filtered(material, float(as_finite(mm, f"filters_mm.{material}").sum()) / 10)
    return spectrum.scaled(source["photons"]) if "photons" in source else spectrum


def _detector(detector: dict[str, Any], spectrum: Spectrum, basis: Basis, folder: Path) -> System:
    kind = detector.get("type", "windows" if "windows" in detector else "counting")
    if kind not in _DETECTORS:
        raise ValueError(f"expected a detector type among {', '.join(_DETECTORS)}, got {kind!r}")
    _refuse(detector, set(detector) - _DETECTORS[kind] - {"type"}, f"with a detector of type {kind!r}")
    if kind == "cix":
        return System.cix(spectrum, basis)
    if kind == "windows":
        return System.windows(spectrum, detector.get("windows", []), basis)
    if kind == "integrating":
        return System.integrating(spectrum, basis, layers=_layers(detector), gain=detector.get("gain", 1.0))
    if "edges" not in detector:
        raise ValueError("expected edges in [detector]")
    response = {"response_axes": detector.get("response_axes")}
    if "response" in detector:
        response = read_response(_beside(folder, detector["response"]), spectrum.energies, detector)
    sensor = {key: detector[f"{key}_mm"] / 10 for key in ("pitch", "charge_cloud") if f"{key}_mm" in detector}
    sensor |= {"layers": _layers(detector), "resolution": detector.get("resolution")}
    return System.binned(spectrum, detector["edges"], basis, **sensor, **response)


def _layers(detector: dict[str, Any]) -> list[Any] | None:
    layers = detector.get("layers_mm")
    if layers is None:
        return None
    if not all(isinstance(pair, list) and len(pair) in (2, 3) and type(pair[1]) in _NUMBER for pair in layers):
        raise ValueError(f'expected layers_mm like [["CsI", 0.6]], perhaps with a density, got {brief(layers)}')
    return [(material, mm / 10, *density) for material, mm, *density in layers]


def as_toml(system: System) -> str:
    """The whole system in one file, its weights written out."""

    def line(key: str, value: Any) -> str:
        text = json.dumps(value.tolist() if isinstance(value, np.ndarray) else value, ensure_ascii=False)
        return f"{key} = " + (re.sub(r"(?<=\],) (?=\[)", "\n  ", text) if isinstance(value, np.ndarray) else text)

    def function(name: str, table: Table | None) -> str:
        if table is None:
            return json.dumps(name, ensure_ascii=False)
        parts = {"name": name, "units": table.unit, "energies": table.energies, "values": table.values}
        return "{ " + ", ".join(line(key, value) for key, value in parts.items()) + " }"

    entries: dict[str, Any] = {"shared": system.shared, "exposures": system.exposures}
    entries |= {"energies": system.energies, "weights": system.weights}
    if (system.gain[system.weights > 0] != 1).any():
        entries["gain"] = system.gain
    basis = ", ".join(map(function, system.basis.names, tables_of(system.basis)))
    lines = [line(key, value) for key, value in entries.items() if value is not None]
    return "\n".join([line("format_version", FORMAT_VERSION), f"basis = [{basis}]", *lines, ""])
