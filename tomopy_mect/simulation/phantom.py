"""Objects made of discs and balls, whose chords are exact."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from .._checks import Floats, as_positive, settle
from ..physics import attenuation
from ..physics.materials import Material, density_of


@dataclass(frozen=True)
class Disc:
    """A cylinder along the axis. Lengths are in cm, with x to the right and y up."""

    material: Material
    diameter: float
    x: float = 0.0
    y: float = 0.0
    density: float | None = None

    def __post_init__(self) -> None:
        as_positive(self.diameter, "diameter")
        density_of(self.material, self.density)

    def chords(self, theta: Floats, s: Floats) -> Floats:
        """The length within it of each line x cos θ + y sin θ = s.

        Returns
        -------
        ndarray
            In cm.
        """
        distance = s - self.x * np.cos(theta) - self.y * np.sin(theta)
        return np.sqrt(np.maximum(self.diameter**2 - 4 * distance**2, 0))

    def paths(self, theta: Floats, s: Floats, height: Floats, rise: Floats) -> Floats:
        """As `chords`, for lines that pass the axis at z = `height`, and `rise` by so much for each cm in the plane.

        Returns
        -------
        ndarray
            In cm.
        """
        return self.chords(theta, s) * np.hypot(1, rise)

    def covers(self, x: Floats, y: Floats, margin: float = 0.0) -> np.ndarray:
        """Whether points lie more than `margin` inside it.

        Returns
        -------
        ndarray of bool
        """
        return np.hypot(x - self.x, y - self.y) <= self.diameter / 2 - margin

    def attenuation(self, energies: Floats | float) -> Floats:
        """Its µ at energies in keV.

        Returns
        -------
        ndarray
            In 1/cm.
        """
        return attenuation(self.material, energies, density=self.density)


@dataclass(frozen=True)
class Ball(Disc):
    """A sphere, whose centre is `z` cm off the middle plane. `chords` and `covers` are those of its equator."""

    z: float = 0.0

    def paths(self, theta: Floats, s: Floats, height: Floats, rise: Floats) -> Floats:
        """The length within it of lines that pass the axis at z = `height`, and `rise` by so much for each cm.

        Returns
        -------
        ndarray
            In cm.
        """
        above = height + rise * (self.y * np.cos(theta) - self.x * np.sin(theta)) - self.z
        return np.sqrt(np.maximum(self.chords(theta, s) ** 2 - 4 * above**2 / (1 + rise**2), 0))


def _apart(a: Disc, b: Disc) -> float:
    """Twice the distance of their centres. A cylinder is at every height."""
    return 2 * math.hypot(a.x - b.x, a.y - b.y, a.z - b.z if isinstance(a, Ball) and isinstance(b, Ball) else 0)


@dataclass(frozen=True)
class _Block(Disc):
    """A square whose side is `diameter`."""

    def chords(self, theta: Floats, s: Floats) -> Floats:
        cos, sin = np.abs(np.cos(theta)), np.abs(np.sin(theta))
        distance = np.abs(s - self.x * np.cos(theta) - self.y * np.sin(theta))
        cutting_a_corner = (self.diameter / 2 * (cos + sin) - distance) / np.maximum(cos * sin, 1e-12)
        return np.clip(cutting_a_corner, 0, self.diameter / np.maximum(cos, sin))

    def covers(self, x: Floats, y: Floats, margin: float = 0.0) -> np.ndarray:
        return np.maximum(np.abs(x - self.x), np.abs(y - self.y)) <= self.diameter / 2 - margin


@dataclass(frozen=True)
class Phantom:
    """A body with inserts, which take the place of its material."""

    body: Disc
    inserts: tuple[Disc, ...] = ()

    def __post_init__(self) -> None:
        settle(self, inserts=tuple(self.inserts))
        for insert in self.inserts:
            inside = self.body.covers(np.array(insert.x), np.array(insert.y), insert.diameter / 2)
            if isinstance(self.body, Ball):
                inside &= isinstance(insert, Ball) and _apart(insert, self.body) + insert.diameter <= self.body.diameter
            if not inside:
                raise ValueError(f"expected inserts within the body, got {insert}")
        for a, b in itertools.combinations(self.inserts, 2):
            if _apart(a, b) <= a.diameter + b.diameter - 2e-9:
                raise ValueError(f"expected inserts that do not overlap, got {a} and {b}")

    @classmethod
    def water(cls) -> Phantom:
        """The paper's 30 cm water disc.

        Returns
        -------
        Phantom
        """
        return cls(Disc("water", 30.0))

    @classmethod
    def resolution(cls) -> Phantom:
        """The paper's 20 cm Delrin block: five materials from top to bottom, 0.6 to 1.8 cm from left to right.

        Returns
        -------
        Phantom
        """
        inserts = (
            Disc(material, round(0.6 + 0.3 * column, 1), 3.5 * (column - 2), 3.5 * (2 - row))
            for row, material in enumerate(("water", "PVC", "magnesium", "acrylic", "methanol"))
            for column in range(5)
        )
        return cls(_Block("Delrin", 20.0), tuple(inserts))

    def image(self, energy: float, size: int, pixel_size: float) -> Floats:
        """The true µ in 1/cm at the pixel centres of a `size` × `size` image at z = 0, as `recon` lays them out.

        Returns
        -------
        (size, size) ndarray
        """
        x, y = pixel_centers(size, pixel_size)
        mu = np.zeros((size, size))
        for part in (self.body, *self.inserts):
            radius, z = part.diameter / 2, getattr(part, "z", 0.0)
            mu[part.covers(x, y, radius - math.sqrt(radius**2 - z**2) if abs(z) < radius else np.inf)] = (
                part.attenuation(energy)
            )
        return mu

    def insert_means(self, image: Floats, pixel_size: float) -> Floats:
        """The mean of a square image over the inner half radius of each insert.

        Returns
        -------
        (inserts,) ndarray
        """
        x, y = pixel_centers(len(image), pixel_size)
        margins = [min(part.diameter / 4, part.diameter / 2 - 0.71 * pixel_size) for part in self.inserts]
        return np.array([image[part.covers(x, y, m)].mean() for part, m in zip(self.inserts, margins, strict=True)])


def pixel_centers(size: int, pixel_size: float) -> tuple[Floats, Floats]:
    """x `(1, size)` and y `(size, 1)` in cm."""
    offsets = (np.arange(size) - (size - 1) / 2) * pixel_size
    return offsets[None], -offsets[:, None]
