"""The views that some bins have in common, as a joint reconstruction projects and first reconstructs them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._checks import Bools, Floats, Singles, as_finite
from ..angles import SAME_ANGLE, as_theta
from ..edges import Padding, Profile, guide_weights, sides_that_count
from ..fan import as_parallel
from ..geometry import FanBeam, fan_angles
from ..images import as_padding, reconstruct
from .projector import ParallelProjector, Projector, RayProjector


def bins_by_angles(theta: Any, bins: int, views: int) -> list[tuple[Bools, Floats]]:
    """Which bins have which angles, from `(views,)` or `(bins, views)`."""
    if np.ndim(theta) != 2:
        return [(np.ones(bins, bool), as_theta(theta, views))]
    table = as_finite(theta, "theta")
    if table.shape != (bins, views):
        raise ValueError(f"expected theta of shape ({views},), or ({bins}, {views}) for each bin, got {table.shape}")
    first_alike = np.array([np.argmax(np.abs(table - own).max(axis=1) <= SAME_ANGLE) for own in table])
    return [(first_alike == first, as_theta(table[first], views)) for first in np.unique(first_alike)]


@dataclass(frozen=True, eq=False)
class Turn:
    """Lengths are in the images' pixels."""

    bins: Bools
    theta: Floats
    columns: int
    center: float
    fan: FanBeam | None

    @property
    def offsets(self) -> Floats:
        """Of each column's ray from the axis."""
        if self.fan is None:
            return np.arange(self.columns) - self.center
        return self.fan.source_to_detector / self.fan.pixel_size * np.sin(fan_angles(self.fan, self.columns))

    def projector(self, shape: tuple[int, int], radius: float) -> Projector:
        if self.fan is None:
            return ParallelProjector(shape, radius, self.theta, self.center, self.columns)
        return RayProjector(shape, radius, self.theta[:, None] - fan_angles(self.fan, self.columns), self.offsets)

    def first_images(self, sino: NDArray[Any], field: Field) -> Singles:
        """By FBP, from `(N, views, columns)`."""
        stack, theta, center = self._parallel(sino)
        if field.padding is not None:
            stack, center = field.padding._replace(theta=theta)(stack, center)
        options = {"num_gridx": field.support.shape[0], "num_gridy": field.support.shape[1], "filter_name": "hann"}
        return reconstruct(stack[:, :, None], theta, np.array([center]), 1.0, ncore=1, **options)[:, 0] * field.support

    def field(self, sino: NDArray[Any], like: tuple[int, int], pad: bool | float, pixel_size: float) -> Field:
        """All that the rays cross, on a grid whose pixels are those of an image of shape `like`."""
        stack, theta, center = self._parallel(sino)
        guide = np.tensordot(guide_weights(stack), stack, 1)
        # What lies beyond the detector must have its place, or it would be put within.
        wider = (Profile.of(guide).open_edges & sides_that_count(theta, center, guide.shape[1])).any()
        padding = as_padding(pad or bool(wider), theta, pixel_size, guide.shape[1])
        radius = np.abs(self.offsets).max() + 0.5
        if padding is not None:
            wide, axis = padding(guide[None], center)
            filled = np.flatnonzero(np.count_nonzero(wide[0], axis=0) > 0.1 * len(theta))
            radius = max(radius, np.abs(filled - axis).max(initial=0) + 2)
        down, right = (np.arange(side) - (side - 1) / 2 for side in (2 * int(radius + 0.5) + n % 2 for n in like))
        return Field(float(radius), (np.hypot(down[:, None], right) <= radius).astype(np.float32), padding)

    def _parallel(self, sino: NDArray[Any]) -> tuple[NDArray[Any], Floats, float]:
        stack, theta, center = as_parallel(sino[:, :, None], self.theta, self.center, self.fan)
        return stack[:, :, 0], theta, center


@dataclass(frozen=True, eq=False)
class Field:
    """Where a slice may hold matter."""

    radius: float
    support: Singles
    padding: Padding | None

    def cut(self, images: Singles, shape: tuple[int, int]) -> Singles:
        """`images` on this field, cropped or widened around their middle."""
        (top, left), (height, width) = np.subtract(images.shape[1:], shape) // 2, shape
        wide = np.pad(images, [(0, 0), (max(-top, 0),) * 2, (max(-left, 0),) * 2])
        return wide[:, max(top, 0) :, max(left, 0) :][:, :height, :width]
