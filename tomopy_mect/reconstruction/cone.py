"""Feldkamp, Davis and Kress's reconstruction of a cone beam, slab by slab."""

from __future__ import annotations

import dataclasses
import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import scipy

from .._checks import Floats, Singles, as_positive
from ..simd.groups import aligned
from ..simd.lanes import SINGLES
from . import cone_kernel
from .angles import gaps_of_turn, is_one_sided
from .backprojection import as_center, as_window, check_finite, ramp, squared_response
from .edges import continuation, guide_weights, sides_that_count
from .geometry import ConeBeam, fan_angles, plane_row, refuse_unmeasured, rows_around
from .projections import Projections

# So many views are read and filtered at a time.
_VIEWS = 8
# A short scan's views fade out over this angle, and an offset detector's short side over so many columns.
_FADING_ANGLE, _FADING_COLUMNS = np.radians(20), 32
# No object is continued beyond this fan angle.
_WIDEST = np.radians(60)
# Entries in the kernel's table of columns.
_ENTRIES = 1024


class Fdk:
    """All that is prepared for one scan. A slice's bits do not depend on its slab."""

    def __init__(
        self,
        scan: Projections,
        theta: Floats,
        cone: ConeBeam,
        shape: tuple[int, int],
        pad: bool | float = False,
        *,
        variances: bool = False,
        **options: Any,
    ) -> None:
        """`scan` is upright already. With `variances`, it holds those of independent rays, and so do the voxels."""
        if options.pop("algorithm", None) is not None:
            raise ValueError("a cone beam has no algorithm but FDK: TomoPy's take each row on its own")
        _, _, rows, columns = scan.shape
        self.scan, self.theta, self.shape, self.power = scan, theta, shape, 1 + variances
        self.center, self.center_row = as_center(cone.center, columns), plane_row(cone, rows)
        self.cone = dataclasses.replace(cone, center=self.center)
        self.distance = cone.source_to_axis / cone.voxel_size
        refuse_unmeasured(theta, fan_angles(self.cone.fan, columns))
        reach = max(self.center, columns - 1 - self.center)
        self.widest = float(self._gamma(reach))
        self.radius = self.distance * np.sin(self.widest)

        # The filtered views reach equally far on both sides of the axis.
        self.first = int(np.floor(self.center - reach)) - 1
        self.count = int(np.ceil(self.center + reach)) + 3 - self.first
        self.beyond = self._continuations(pad)
        self.offsets = np.arange(-len(self.beyond[0]), columns + len(self.beyond[1])) - self.center
        self.length = 2 * scipy.fft.next_fast_len(int(reach + np.abs(self.offsets).max()) + 4, real=True)
        self.response = self._response(as_window(**options))
        self.weights = self._weights()

    def rows_for(self, slices: range) -> slice:
        """The detector rows that these slices need."""
        z = np.array([slices[0], slices[-1]]) - self.center_row
        rows = self.center_row + np.outer(z, self.distance / (self.distance + np.array([-self.radius, self.radius])))
        height = self.scan.shape[2]
        return slice(int(np.clip(rows.min() - 2, 0, height - 1)), int(np.clip(rows.max() + 4, 1, height)))

    def bytes_for(self, slices: range) -> float:
        """What `slab` takes at most, with its result."""
        bases, rows = self.scan.shape[0], self.rows_for(slices)
        voxels = 4 * math.prod(self.shape) * -(-len(slices) // SINGLES) * SINGLES
        filtering = (rows.stop - rows.start + cone_kernel.SPARE_ROWS) * (8 * _VIEWS * self.count + 24 * self.length)
        working = max(filtering + _VIEWS * self.scan.bytes_for(rows), 4 * bases * len(slices) * math.prod(self.shape))
        return bases * voxels + working + self.weights.nbytes

    def slab(self, slices: range, ncore: int = 1) -> Singles:
        """`(N, slices, height, width)`, per cm."""
        volumes = self._back_projected(slices, ncore)
        images = np.empty((len(volumes), len(slices), *self.shape), np.float32)
        for own in images:
            # Row by row, which the cache can turn.
            for row, lines in enumerate(volumes.pop(0).reshape(*self.shape, -1)):
                own[:, row] = lines[:, : len(slices)].T
        return images

    def _back_projected(self, slices: range, ncore: int) -> list[Singles]:
        """Each basis's voxels, in the kernel's form."""
        rows, groups = self.rows_for(slices), -(-len(slices) // SINGLES)
        heights = (slices.start + np.arange(groups * SINGLES)[None] - self.center_row).astype(np.float32)
        volumes = [
            aligned((math.prod(self.shape), groups)).reshape(-1, heights.size) for _ in range(self.scan.shape[0])
        ]
        for voxels in volumes:
            voxels[:] = 0
        cone, cosines = self._for_kernel(), self._cosines(rows)
        directions = np.column_stack([np.cos(self.theta), np.sin(self.theta)])
        with ThreadPoolExecutor(ncore) as pool:
            for chosen in (slice(start, start + _VIEWS) for start in range(0, len(self.theta), _VIEWS)):
                for stack, voxels in zip(self.scan.read(chosen, rows), volumes, strict=True):
                    filtered = self._filtered(stack, self.weights[chosen], cosines, ncore)
                    views = cone_kernel.Views(filtered, directions[chosen], rows.start)
                    slab = cone_kernel.Slab(voxels, heights, self.shape[1])
                    for job in [
                        pool.submit(cone_kernel.back_project, cone, views, slab, i, ncore) for i in range(ncore)
                    ]:
                        job.result()
        return volumes

    def _gamma(self, offsets: Floats | float) -> Floats:
        """The fan angle so many columns from the axis."""
        across = np.asarray(offsets) / self.distance
        return across if self.cone.curved else np.arctan(across)

    def _continuations(self, pad: bool | float) -> list[Singles]:
        """How a cylinder's chords go on beyond the first and the last column, as shares of those."""
        if not pad:
            return [np.empty(0, np.float32)] * 2
        _, _, rows, columns = self.scan.shape
        reaches = np.array([self.center, columns - 1 - self.center])
        edges = self.distance * np.sin(self._gamma(reaches))
        counted = sides_that_count(self.theta, self.center, columns)
        if isinstance(pad, bool | np.bool_):
            middle = self.scan.read_rows(rows_around(self.cone, rows, 1))[:, :, 0]
            guide = np.tensordot(guide_weights(middle), middle, 1)
            sides = (guide[:, ::-1], guide)
            more = [
                np.count_nonzero(continuation(sides[i], reaches[i], 4 * columns)) / len(guide)
                for i in np.flatnonzero(counted)
            ]
            radius = float(np.mean(self.distance * np.sin(self._gamma(reaches[counted] + more))))
        else:
            radius = as_positive(pad, "pad") / 2 / self.cone.voxel_size
            if not self.radius / 2 < radius < self.distance:
                raise ValueError(
                    f"expected pad as True, or as the diameter in cm of an object wider than the field, got {pad:g}"
                )
        found = []
        for reach, edge, counts in zip(reaches, edges, counted, strict=True):
            gamma = self._gamma(reach + np.arange(1, 4 * columns * counts))
            squares = radius**2 - (self.distance * np.sin(gamma[gamma < _WIDEST])) ** 2
            found.append(np.sqrt(squares[squares > 0] / max(radius**2 - edge**2, 1e-9)).astype(np.float32))
        return found

    def _response(self, window: Any) -> Any:
        """The ramp per cm. It also moves the filtered view's first column to the start."""
        spatial = np.fft.irfft(ramp(self.length))
        if self.cone.curved:
            angle = np.abs(np.fft.fftfreq(self.length, 1 / self.length)) / self.distance
            spatial /= np.sinc(np.minimum(angle / np.pi, 0.9)) ** 2
        frequencies = np.fft.rfftfreq(self.length)
        shift = np.exp(2j * np.pi * frequencies * (self.first + len(self.beyond[0])))
        response = np.fft.rfft(spatial).real * window(frequencies) / self.cone.voxel_size
        if self.power == 2:
            # Linear interpolation between columns passes this share of the power, on average.
            response = squared_response(response * np.sqrt((2 + np.cos(2 * np.pi * frequencies)) / 3))
        return (response * shift).astype(np.complex64)

    def _cosines(self, rows: slice) -> Singles:
        """`(rows, columns)`: of each ray's angle to the central one."""
        v = (np.arange(rows.start, rows.stop)[:, None] - self.center_row) / self.distance
        gamma = self._gamma(self.offsets)
        return (np.cos(gamma) / np.hypot(1, v if self.cone.curved else v * np.cos(gamma))).astype(np.float32)

    def _weights(self) -> Singles:
        """`(views, columns)`: each ray's share of the turn, and of its line beside the opposite ray."""
        order, after, missing = gaps_of_turn(self.theta)
        usual, columns = np.median(after[after > 1e-5]), self.scan.shape[3]
        steps, shares = np.where(missing, usual, after), np.empty(len(order))
        shares[order] = (steps + np.roll(steps, 1)) / 2

        def confidence(beta: Floats, offsets: Floats) -> Floats:
            found = np.ones((len(beta), len(offsets)))
            for start, width in zip(self.theta[order][missing], after[missing], strict=True):
                outside = np.abs((beta - start - width / 2 + np.pi) % (2 * np.pi) - np.pi) - (width - usual) / 2
                found *= _faded(outside / _FADING_ANGLE)
            if is_one_sided(self.theta, self.center, columns):
                sides = np.array([self.center, columns - 1 - self.center]) + 0.5
                inwards = sides.min() + offsets * (1 if sides[0] < sides[1] else -1)
                found *= _faded(inwards / min(2 * sides.min() + 1e-6, _FADING_COLUMNS))
            return found

        beta = self.theta[:, None]
        own = confidence(beta, self.offsets)
        opposite = confidence(beta + np.pi - 2 * self._gamma(self.offsets), -self.offsets)
        return (shares[:, None] * own / np.maximum(own + opposite, 1e-30)).astype(np.float32)

    def _filtered(self, stack: Singles, weights: Singles, cosines: Singles, ncore: int) -> Singles:
        """From `(views, rows, columns)` to the kernel's form."""
        check_finite(stack)
        rows, (left, right) = stack.shape[1], self.beyond
        found = np.zeros((len(stack), self.count, rows + cone_kernel.SPARE_ROWS), np.float32)
        for view, own, out in zip(stack, weights, found, strict=True):
            wide = np.hstack([view[:, :1] * left[::-1], view, view[:, -1:] * right])
            spectrum = scipy.fft.rfft(wide * (own * cosines) ** self.power, self.length, workers=ncore)
            spectrum *= self.response
            out[:, :rows] = scipy.fft.irfft(spectrum, overwrite_x=True, workers=ncore)[:, : self.count].T
        if self.cone.curved:
            # On an arc the weight goes with the distance from the source, and the kernel's is along the central ray.
            found *= np.cos(
                self._gamma(self.first + np.arange(self.count)[:, None] - self.center), dtype=np.float32
            ) ** (2 * self.power)
        return found.reshape(-1, found.shape[2])

    def _for_kernel(self) -> cone_kernel.Cone:
        widest = float(np.tan(self.widest)) * (1 + 1e-9)
        tangents = (np.arange(_ENTRIES + 1) * 2 / (_ENTRIES - 1) - 1) * widest
        across, steps = (
            (np.arctan(tangents), 1 / np.hypot(1, tangents)) if self.cone.curved else (tangents, 1 + 0 * tangents)
        )
        table = np.column_stack([self.center - self.first + self.distance * across, steps])
        return cone_kernel.Cone(
            float(self.distance), float(self.radius), self.center_row, table, widest, self.power == 2
        )


def _faded(share: Floats) -> Floats:
    return np.sin(np.pi / 2 * np.clip(share, 0, 1)) ** 2
