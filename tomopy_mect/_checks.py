"""The one place where arguments become checked arrays and numbers."""

import os
import reprlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

# Always float64, which NumPy's annotations lose track of in arithmetic.
Floats = NDArray[np.floating[Any]]
Singles = NDArray[np.float32]
Indices = NDArray[np.intp]
Bools = NDArray[np.bool_]

# Pair production starts just above this, and no basis here describes it.
MAX_ENERGY = 1000.0
# In keV: hardly any tomography uses a beam whose highest energy is lower.
_SOFTEST_BEAM = 5.0
# Limits well above real use: they turn a transposed or garbled table into an error at once.
MAX_BINS = 4096
MAX_BASES = 16
MAX_ENERGIES = 100_000


def brief(value: Any) -> str:
    """`value` for a message, in which a long list or array shows only its start."""
    return reprlib.repr(value.tolist() if isinstance(value, np.ndarray | np.generic) and value.size < 1e4 else value)


def as_real(values: ArrayLike, name: str) -> NDArray[Any]:
    """`values` as an integer or float array, not copied if it is one already."""
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"expected a regular array of numbers for {name}: {error}") from None
    if array.dtype.kind not in "iuf":
        raise ValueError(f"expected integers or floats for {name}, got {array.dtype}")
    return array


def as_finite(values: ArrayLike, name: str, *, nonnegative: bool = False) -> Floats:
    """A read-only float64 copy of `values`, which must be finite."""
    array = np.array(as_real(values, name), dtype=np.float64, order="C")
    bad = ~np.isfinite(array) | (nonnegative & (array < 0))
    if bad.any():
        where = f" at index {np.argwhere(bad)[0].tolist()}" if array.ndim else ""
        kind = "finite, non-negative" if nonnegative else "finite"
        raise ValueError(f"expected {kind} values for {name}, got {array[bad][0]}{where}")
    array.flags.writeable = False
    return array


def as_positive(value: ArrayLike, name: str) -> float:
    """`value` as one finite number above zero."""
    number = as_finite(value, name)
    if number.ndim or number <= 0:
        raise ValueError(f"expected one positive number for {name}, got {brief(value)}")
    return float(number)


def as_energies(energies: ArrayLike, name: str = "energies") -> Floats:
    """Photon energies in keV, of any shape."""
    array = as_finite(energies, name)
    if array.size == 0:
        raise ValueError(f"expected at least one value for {name}, got none")
    if array.min() <= 0:
        raise ValueError(f"expected positive {name}, got {array.min():g}")
    refuse_other_units(array.max(), name)
    return array


def refuse_other_units(highest: float, name: str) -> None:
    """Another unit is suggested only if it would make X-rays of these energies."""
    if highest > MAX_ENERGY:
        hint = "Pair production starts there, and no basis describes it."
        if highest / 1000 >= _SOFTEST_BEAM:
            hint = "If they are in eV, divide them by 1000."
        raise ValueError(f"expected {name} in keV, up to {MAX_ENERGY:g}, got up to {highest:g}. {hint}")
    if highest < 1:
        hint = " If they are in MeV, multiply them by 1000." if highest * 1000 >= _SOFTEST_BEAM else ""
        raise ValueError(f"expected {name} in keV, reaching above 1, got nothing above {highest:g}.{hint}")


def as_grid(energies: ArrayLike, *, repeats: bool = False) -> Floats:
    """A rising or falling list of energies in keV. `repeats` admits one energy twice, as tables do at an edge."""
    grid = as_energies(energies)
    if grid.ndim != 1 or grid.size > MAX_ENERGIES:
        raise ValueError(f"expected a list of at most {MAX_ENERGIES} energies, got shape {grid.shape}")
    steps = np.diff(grid) * np.sign(grid[-1] - grid[0])
    turns = np.flatnonzero(steps < 0 if repeats else steps <= 0)
    if turns.size:
        raise ValueError(f"expected rising or falling energies, got {grid[turns[0] + 1]:g} after {grid[turns[0]]:g}")
    return grid


def rising(grid: Floats) -> slice:
    """The slice that puts a grid, and what goes with it, in rising order."""
    return slice(None, None, -1 if grid[0] > grid[-1] else 1)


def as_coefficients(values: ArrayLike, names: tuple[str, ...], name: str = "sino") -> NDArray[Any]:
    """An `(N, ...)` array with one entry along its first axis for each basis function in `names`."""
    array = as_real(values, name)
    if array.shape[:1] != (len(names),):
        raise ValueError(
            f"expected {name} of shape ({len(names)}, ...), one entry for each of "
            f"{', '.join(names)}, got shape {array.shape}"
        )
    return array


def as_ncore(ncore: int | None) -> int:
    """The number of threads to use: by default, one for each core that this process may run on."""
    if ncore is None:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if not isinstance(ncore, int | np.integer) or ncore < 1:
        raise ValueError(f"expected a whole number of at least 1 for ncore, got {ncore!r}")
    return int(ncore)


def settle(value: object, **fields: Any) -> None:
    """Give a frozen value its checked fields. Only its own constructor calls this."""
    for name, field in fields.items():
        object.__setattr__(value, name, field)
