"""What materials are made of, and how they attenuate, from xraydb's Elam tables."""

from __future__ import annotations

import difflib
import functools
import re
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Floats, as_energies, as_finite, as_positive, brief

Material: TypeAlias = str | Mapping[str, float]

# Outside this range, in keV, xraydb repeats its last value without a word.
TABULATED = (0.1, 800.0)
_HEAVIEST = 98

# Name: (formula or mixture by mass, density in g/cm³). The tissues are those of ICRU Report 44.
_KNOWN = {
    "water": ("H2O", 1.0),
    "air": ("C:0.000124+N:0.755268+O:0.231781+Ar:0.012827", 0.001205),
    "bone": ("H:.034+C:.155+N:.042+O:.435+Na:.001+Mg:.002+P:.103+S:.003+Ca:.225", 1.92),
    "soft tissue": ("H:.102+C:.143+N:.034+O:.708+Na:.002+P:.003+S:.003+Cl:.002+K:.003", 1.06),
    "adipose": ("H:.114+C:.598+N:.007+O:.278+Na:.001+S:.001+Cl:.001", 0.95),
    "muscle": ("H:.102+C:.143+N:.034+O:.71+Na:.001+P:.002+S:.003+Cl:.001+K:.004", 1.05),
    "blood": ("H:.102+C:.11+N:.033+O:.745+Na:.001+P:.001+S:.002+Cl:.003+K:.002+Fe:.001", 1.06),
    "brain": ("H:.107+C:.145+N:.022+O:.712+Na:.002+P:.004+S:.002+Cl:.003+K:.003", 1.04),
    "hydroxyapatite": ("Ca10(PO4)6(OH)2", 3.16),
    "pmma": ("C5H8O2", 1.19),
    "delrin": ("CH2O", 1.42),
    "pvc": ("C2H3Cl", 1.406),
    "ptfe": ("C2F4", 2.2),
    "polyethylene": ("C2H4", 0.94),
    "polypropylene": ("C3H6", 0.9),
    "polystyrene": ("C8H8", 1.06),
    "polycarbonate": ("C16H14O3", 1.2),
    "nylon": ("C6H11NO", 1.14),
    "methanol": ("CH4O", 0.792),
    "ethanol": ("C2H6O", 0.789),
    "csi": ("CsI", 4.51),
    "cdte": ("CdTe", 5.85),
    "czt": ("Cd0.9Zn0.1Te", 5.78),
    "gaas": ("GaAs", 5.32),
    "gos": ("Gd2O2S", 7.32),
    "nai": ("NaI", 3.67),
    "luag": ("Lu3Al5O12", 6.73),
    "lso": ("Lu2SiO5", 7.4),
    "lyso": ("Lu1.8Y0.2SiO5", 7.1),
    "ggg": ("Gd3Ga5O12", 7.08),
    "gagg": ("Gd3Al2Ga3O12", 6.63),
    "bgo": ("Bi4Ge3O12", 7.13),
    "cwo": ("CdWO4", 7.9),
    "pwo": ("PbWO4", 8.28),
    "pet": ("C10H8O4", 1.38),
    "pla": ("C3H4O2", 1.25),
    "abs": ("C15H17N", 1.05),
    "pvdf": ("C2H2F2", 1.78),
    "pdms": ("C2H6OSi", 0.97),
    "graphite": ("C", 2.23),
    "diamond": ("C", 3.52),
    # Alloys and glasses vary. These are their nominal compositions.
    "steel": ("Fe:.99+Mn:.008+C:.002", 7.85),
    "stainless steel": ("Fe:.695+Cr:.19+Ni:.095+Mn:.02", 8.0),
    "brass": ("Cu:.63+Zn:.37", 8.44),
    "bronze": ("Cu:.88+Sn:.12", 8.78),
    "ti6al4v": ("Ti:.9+Al:.06+V:.04", 4.43),
    "inconel": ("Ni:.53+Cr:.19+Fe:.185+Nb:.05+Mo:.03+Ti:.01+Al:.005", 8.19),
    "nitinol": ("NiTi", 6.45),
    "glass": ("SiO2:.73+Na2O:.14+CaO:.09+MgO:.04", 2.5),
    "borosilicate": ("SiO2:.81+B2O3:.13+Na2O:.04+Al2O3:.02", 2.23),
    "alumina": ("Al2O3", 3.97),
    "zirconia": ("ZrO2", 5.68),
    "calcite": ("CaCO3", 2.71),
    "aragonite": ("CaCO3", 2.93),
    "dolomite": ("CaMg(CO3)2", 2.85),
    "gypsum": ("CaSO4(H2O)2", 2.32),
    "barite": ("BaSO4", 4.48),
    "apatite": ("Ca5(PO4)3F", 3.19),
    "pyrite": ("FeS2", 5.01),
    "hematite": ("Fe2O3", 5.26),
    "magnetite": ("Fe3O4", 5.17),
    "orthoclase": ("KAlSi3O8", 2.56),
    "albite": ("NaAlSi3O8", 2.62),
    "kaolinite": ("Al2Si2O5(OH)4", 2.6),
    "zircon": ("ZrSiO4", 4.65),
}
_ALIASES = {
    "h2o": "water",
    "cortical bone": "bone",
    "tissue": "soft tissue",
    "fat": "adipose",
    "acrylic": "pmma",
    "plexiglas": "pmma",
    "perspex": "pmma",
    "lucite": "pmma",
    "pom": "delrin",
    "acetal": "delrin",
    "polyvinyl chloride": "pvc",
    "teflon": "ptfe",
    "pp": "polypropylene",
    "pe": "polyethylene",
    "hdpe": "polyethylene",
    "ps": "polystyrene",
    "pc": "polycarbonate",
    "pi": "polyimide",
    "pa6": "nylon",
    "gadox": "gos",
    "cdwo4": "cwo",
    "ss": "stainless steel",
    "ss304": "stainless steel",
    "ti 6al 4v": "ti6al4v",
    "pyrex": "borosilicate",
    "halite": "salt",
    "baryte": "barite",
    "hap": "hydroxyapatite",
    "aluminium": "aluminum",
    "caesium": "cesium",
    "sulphur": "sulfur",
}


# Names that are written like a formula, and are none.
_MIXED_CASE = ("LuAG", "HAp", "Ti6Al4V")
# Molecules that are written in capitals alone, and could be read as an element's symbol.
_MOLECULES = ("CO", "NO", "HF")
# Water of crystallisation, as in GdCl3.6H2O and CaSO4·0.5H2O. A full stop elsewhere is a decimal point.
_HYDRATE = re.compile(r"(.+?) ?[.·•⋅*] ?(0\.\d+|\d+(?:\.5)?)? ?H2O")


class Composition(NamedTuple):
    """Mass fractions by element symbol, and the usual density in g/cm³ where there is one."""

    fractions: Mapping[str, float]
    density: float | None


def attenuation(material: Material, energies: ArrayLike, *, density: float | None = None) -> Floats:
    """Linear attenuation coefficient µ in 1/cm, coherent scattering included.

    Parameters
    ----------
    material : str or dict
        A name ("water", "bone", "iodine"), a formula ("Gd", "CaCO3"), or ``{material: mass fraction}``.
        Wherever a material is named, a density in g/cm³ may follow it: "CaCO3@2.71".
    energies : array_like
        In keV, from 0.1 to 800.
    density : float, optional
        In g/cm³. Names and elements have a usual density; other formulas and mixtures need one.

    Returns
    -------
    ndarray
        With the shape of `energies`.

    Examples
    --------
    >>> print(f"{mect.attenuation('water', 60):.3f}")
    0.206
    """
    return density_of(material, density) * mass_attenuation(material, energies)


def mass_attenuation(material: Material, energies: ArrayLike) -> Floats:
    """µ/ρ in cm²/g, with the shape of `energies`."""
    keV = as_energies(energies)
    if keV.min() < TABULATED[0] or keV.max() > TABULATED[1]:
        raise ValueError(
            f"attenuation is tabulated from {TABULATED[0]:g} to {TABULATED[1]:g} keV, "
            f"got {keV.min():g} to {keV.max():g}"
        )
    fractions = composition(material).fractions
    total = sum(share * _element_attenuation(symbol, keV.tobytes()) for symbol, share in fractions.items())
    return np.reshape(total, keV.shape)


def partial_attenuation(material: Material, energies: Floats) -> tuple[Floats, Floats]:
    """The photoelectric and the Compton part of µ, in 1/cm."""
    fractions, keV = composition(material).fractions, np.ascontiguousarray(energies, np.float64).tobytes()
    photo, compton = (
        density_of(material)
        * sum(share * _element_attenuation(symbol, keV, kind) for symbol, share in fractions.items())
        for kind in ("photo", "incoh")
    )
    return np.asarray(photo), np.asarray(compton)


@functools.cache
def k_fluorescence(symbol: str) -> tuple[float, list[tuple[float, float]]]:
    """An element's K-edge in keV, and for Kα and Kβ their keV and their chance after a photoabsorption above it."""
    edge, lines = _xraydb().xray_edge(symbol, "K"), _xraydb().xray_lines(symbol, "K")
    found = []
    for family in ("Ka", "Kb"):
        own = [(line.energy / 1000, line.intensity) for name, line in lines.items() if name.startswith(family)]
        if own and min(own)[0] >= 1:
            keV, shares = np.transpose(own)
            found.append(
                (float(np.average(keV, weights=shares)), shares.sum() * edge.fyield * (1 - 1 / edge.jump_ratio))
            )
    return edge.energy / 1000 if edge else 0.0, found


def density_of(material: Material, density: float | None = None) -> float:
    """`density` if given, or else the material's usual one, in g/cm³."""
    if density is not None:
        return as_positive(density, "density")
    usual = composition(material).density
    if usual is None:
        name = material_name(material)
        raise ValueError(f"{name!r} has no usual density: write its g/cm³ behind it, as in '{name}@2.5'")
    return usual


def element(atomic_number: int) -> str:
    return str(_xraydb().atomic_symbol(int(atomic_number)))


def electrons_per_gram(material: Material) -> float:
    """In moles."""
    xraydb = _xraydb()
    fractions = composition(material).fractions
    return sum(share * xraydb.atomic_number(name) / xraydb.atomic_mass(name) for name, share in fractions.items())


def k_edges(material: Material) -> list[tuple[str, float]]:
    """Each element of a material that has a K-edge, with its energy in keV."""
    edges = {symbol: _xraydb().xray_edge(symbol, "K") for symbol in composition(material).fractions}
    return [(symbol, edge.energy / 1000) for symbol, edge in edges.items() if edge]


def absorption_edges(material: Material) -> list[float]:
    """The energies in keV of all its K and L edges."""
    return [keV for symbol in composition(material).fractions for keV in _element_edges(symbol)]


@functools.cache
def _element_edges(symbol: str) -> list[float]:
    """From 1 keV on, so that a sample below one is still within the reliable part of the tables."""
    edges = (edge.energy / 1000 for name, edge in _xraydb().xray_edges(symbol).items() if name[0] in "KL")
    return [keV for keV in edges if keV >= 1]


def material_name(material: Material) -> str:
    """One string for any material. A mixture becomes "water:0.99+I:0.01", which is a material too."""
    if isinstance(material, str):
        return material.strip()
    if not isinstance(material, Mapping) or not material:
        raise ValueError(f"expected a name, a formula or {{material: mass fraction}}, got {brief(material)}")
    shares = as_finite(list(material.values()), "mass fractions", nonnegative=True)
    if shares.ndim != 1:
        raise ValueError(f"expected one mass fraction for each material, got {brief(material)}")
    return "+".join(f"{name}:{float(share)!r}" for name, share in zip(material, shares, strict=True))


def composition(material: Material) -> Composition:
    """The elements of a material."""
    return _composition(material_name(material))


@functools.cache
def _composition(name: str) -> Composition:
    if "@" in name:
        return _with_density(name)
    if ":" in name:
        return _mixture(name)
    key = " ".join(name.lower().replace("_", " ").replace("-", " ").split())
    entry = _names().get(_ALIASES.get(key, key))
    formula = _formula(name)
    # "PVC" is a name and "TiN" a formula, although each can be read as the other.
    written_as_name = name in (name.lower(), name.upper(), name.capitalize(), *_MIXED_CASE)
    if entry and (written_as_name or not formula or name == entry[0]):
        recipe, density = entry
        return Composition(_mixture(recipe).fractions if ":" in recipe else _formula(recipe), density)
    if not formula:
        near = difflib.get_close_matches(key, [*_names(), *_ALIASES], n=1)
        hint = f" Did you mean {near[0]!r}?" if near else ""
        raise ValueError(f"unknown material {name!r}: expected a name like 'water' or a formula like 'CaCO3'.{hint}")
    _refuse_ambiguous(name)
    return Composition(formula, _xraydb().atomic_density(name) if name in formula else None)


def _with_density(name: str) -> Composition:
    material, _, density = name.rpartition("@")
    try:
        value = float(density)
    except ValueError:
        raise ValueError(f"expected a density in g/cm³ behind @, as in 'CaCO3@2.71', got {name!r}") from None
    return Composition(composition(material).fractions, as_positive(value, f"the density of {material}"))


def _refuse_ambiguous(formula: str) -> None:
    """Some words parse as a formula, and were hardly meant as one."""
    if re.fullmatch(r"[A-Z]{2}", formula) and formula not in _MOLECULES and _formula(formula.capitalize()):
        meaning = f"the element {formula.capitalize()}"
    elif re.fullmatch(r"P[A-Z]+", formula):
        meaning = "a plastic that has no entry here"
    elif re.search(r"\d\.\d+(H2O|NH3|HCl|SiO2|Al2O3|CO2)", _hydrated(formula)):
        raise ValueError(f"{formula!r} is ambiguous: its dot may be a decimal point. Write 'Al2O3(SiO2)2' or the like.")
    else:
        return
    counted = "".join(f"{letter}1" for letter in formula)
    raise ValueError(f"{formula!r} is ambiguous: it may be {meaning}. For the compound, write {counted!r}.")


def _hydrated(formula: str) -> str:
    hydrate = _HYDRATE.fullmatch(formula)
    return f"{hydrate[1]}(H2O){hydrate[2] or 1}" if hydrate else formula


def _mixture(recipe: str) -> Composition:
    try:
        parts = [(name, float(share)) for name, share in (part.split(":") for part in recipe.split("+"))]
    except ValueError:
        raise ValueError(f"expected a mixture like 'water:0.99+I:0.01', got {recipe!r}") from None
    total = as_finite([share for _, share in parts], "mass fractions", nonnegative=True).sum()
    if abs(total - 1) > 0.005:
        raise ValueError(f"expected mass fractions that sum to 1, got {total:g} in {recipe!r}")
    fractions: dict[str, float] = {}
    for name, share in parts:
        for symbol, fraction in composition(name).fractions.items():
            fractions[symbol] = fractions.get(symbol, 0.0) + fraction * share / total
    return Composition(fractions, composition(parts[0][0]).density if len(parts) == 1 else None)


def _formula(text: str) -> dict[str, float]:
    """Mass fractions of a chemical formula, or nothing if `text` is none."""
    xraydb = _xraydb()
    try:
        masses = {symbol: n * xraydb.atomic_mass(symbol) for symbol, n in xraydb.chemparse(_hydrated(text)).items()}
    except ValueError:
        return {}
    total = sum(masses.values())
    if total <= 0 or any(xraydb.atomic_number(symbol) > _HEAVIEST for symbol in masses):
        return {}
    return {symbol: mass / total for symbol, mass in masses.items()}


@functools.cache
def _names() -> dict[str, tuple[str, float]]:
    xraydb = _xraydb()
    theirs = {name.lower(): (entry.formula, entry.density) for name, entry in xraydb.get_materials().items()}
    elements = {
        xraydb.atomic_name(z).lower(): (xraydb.atomic_symbol(z), xraydb.atomic_density(z))
        for z in range(1, _HEAVIEST + 1)
    }
    return theirs | elements | _KNOWN


@functools.lru_cache(maxsize=256)
def _element_attenuation(symbol: str, keV: bytes, kind: str = "total") -> Floats:
    return np.asarray(_xraydb().mu_elam(symbol, 1000 * np.frombuffer(keV), kind), dtype=np.float64)


@functools.cache
def _xraydb() -> Any:
    """xraydb takes a second to import, and the photoelectric, Compton and Rayleigh basis never needs it."""
    # Its import would set every warning in the process to show only once.
    with warnings.catch_warnings():
        import xraydb

    return xraydb


def light_matter(energies: Floats) -> tuple[Floats, Floats]:
    """µ/ρ of water and of polyethylene from 6 to 500 keV, to a few percent. The tables would take a second to load."""
    scattering, absorption = 0.231 / np.sqrt(1 + energies / 110), 5.09 * (10 / energies) ** 3.09
    return scattering + absorption, scattering + 0.35 * absorption
