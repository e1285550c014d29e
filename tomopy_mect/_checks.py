"""The one place where arguments become checked arrays and numbers."""

import os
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
# Limits well above real use: they turn a transposed or garbled table into an error at once.
MAX_BINS = 4096
MAX_BASES = 16
MAX_ENERGIES = 100_000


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
        raise ValueError(f"expected one positive number for {name}, got {value!r}")
    return float(number)


def as_energies(energies: ArrayLike, name: str = "energies") -> Floats:
    """Photon energies in keV, of any shape."""
    array = as_finite(energies, name)
    if array.size == 0:
        raise ValueError(f"expected at least one value for {name}, got none")
    if array.min() <= 0:
        raise ValueError(f"expected positive {name}, got {array.min():g}")
    if array.max() > MAX_ENERGY:
        raise ValueError(
            f"expected {name} in keV, up to {MAX_ENERGY:g}, got up to {array.max():g}. "
            "If they are in eV, divide them by 1000."
        )
    if array.max() < 1:
        raise ValueError(
            f"expected {name} in keV, got nothing above {array.max():g}. If they are in MeV, multiply them by 1000."
        )
    return array


def as_grid(energies: ArrayLike, *, repeats: bool = False) -> Floats:
    """A rising list of energies in keV. `repeats` admits one energy twice, as tables do at an edge."""
    grid = as_energies(energies)
    if grid.ndim != 1 or grid.size > MAX_ENERGIES:
        raise ValueError(f"expected a list of at most {MAX_ENERGIES} energies, got shape {grid.shape}")
    steps = np.diff(grid)
    falls = np.flatnonzero(steps < 0 if repeats else steps <= 0)
    if falls.size:
        raise ValueError(f"expected rising energies, got {grid[falls[0] + 1]:g} after {grid[falls[0]]:g}")
    return grid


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
