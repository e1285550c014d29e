"""The noise of sinograms on disk: what `decompose_file` notes for it, and what `recon_file` makes of that."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from .._checks import Floats, Singles
from .._findings import Finding
from .._sampling import spread
from ..analysis.bound import measured_frames, ray_noise, relative_flux
from ..decomposition.counts.band import Band
from ..decomposition.counts.recording import Recording
from ..decomposition.covariance import default_noise
from ..io.results import Illumination, ResultFile
from ..reconstruction import ConeBeam
from ..reconstruction.covariance import Spreading, Whitening, filled

# So many rays are worked on at a time.
_VALUES = 1 << 17
# The air's course over the views is taken from so many pixels.
_PIXELS = 16
# With flats from more times than this, their noise differs from view to view.
_FEW_GROUPS = 2
# Where a file of sinograms notes the options that made it.
_SETUP = "process/decompose/setup"


def air_by_rows(recording: Recording, bands: Iterable[tuple[int, int]]) -> Iterator[Floats]:
    """`(M, rows, x)`, for each band of rows: the air signals of the first view."""
    for band in (Band(recording, slice(*rows)) for rows in bands):
        air = band.air(slice(0, 1), slice(None))[:, 0]
        yield np.broadcast_to(air, (len(air), band.shape[0] * band.shape[1])).reshape(-1, *band.shape)


def illumination_of(recording: Recording) -> Illumination:
    _, views, height, columns = recording.proj.shape
    middle = slice(height // 2, height // 2 + 1)
    air = Band(recording, middle).air(slice(None), spread(columns, _PIXELS))
    sums = np.where(air[:, :1] > 0, air, 0).sum(axis=2)
    course = np.broadcast_to(
        np.divide(sums, sums[:, :1], out=np.ones(sums.shape), where=sums[:, :1] > 0), (len(air), views)
    )
    flats, frames = recording.flats, np.full(len(air), np.inf)
    if flats is None or recording.source != "flat":
        return Illumination(course, frames, True)
    rings = len(flats.groups) <= _FEW_GROUPS
    count = measured_frames(flats.frames.read(slice(None), middle if flats.frames.shape[2] > 1 else slice(None)))
    longer = recording.readout.bin_exposure(flats.exposure.mean(axis=1, keepdims=True) / recording.exposure[:, :1])
    frames[:] = count / (1 if rings else len(flats.groups)) * longer[: len(air), 0]
    return Illumination(course, frames, rings)


@dataclass(frozen=True, eq=False)
class StoredNoise:
    """The covariance of the images from a file of sinograms."""

    sino: ResultFile
    spreading: Spreading

    def findings(self) -> list[Finding]:
        if self.sino.illumination is not None:
            return []
        size = "σ is that for the system's own air, and goes with the root of the true one."
        return [Finding("flux", size, "These sinograms do not hold their flat field.", "Decompose the scan again.")]

    @property
    def debiased(self) -> bool:
        """Whether they are the default estimate. The first release, which stored no illumination, gave exact ML."""
        stated = self.sino.metadata.get
        exact = stated(f"{_SETUP}/nonnegative") or not stated(f"{_SETUP}/bias_correction", True)
        return self.sino.illumination is not None and not exact

    def of_slices(self, slices: range, ncore: int) -> Floats:
        """`(N, N, slices, height, width)`."""
        found = None
        if isinstance(self.spreading.geometry, ConeBeam):
            middle = self.sino.volume.shape[2] // 2
            whitening = Whitening.of(self.of_rays(slice(0, 1), slice(middle, middle + 1))[0])
            found = self.spreading.of_cone(_Packed(self, whitening), whitening, slices, ncore)
        rows = []
        for i, row in enumerate(slices):
            own, common = (part[:, :, :, 0] for part in self.of_rays(slice(None), slice(row, row + 1)))
            image = self.spreading.of_row(own) if found is None else found[:, :, i]
            rows.append(image + self.spreading.of_flat(common) if common.any() else image)
        return np.stack(rows, axis=2)

    def of_rays(self, frames: slice, rows: slice) -> tuple[Floats, Floats]:
        """`(N, N, frames, rows, x)`: what is independent from view to view, and what is not."""
        rays, light = self.sino.volume.read(frames, rows), self.sino.illumination
        system = self.sino.system.for_rows(rows)
        course: Floats = np.ones((rays.shape[1], 1, 1, 1))
        counts: Floats = np.full(len(system.air), np.inf)
        flux = relative_flux(system, None if light is None else self.sino.air(rows))
        if light is not None:
            course, counts = light.course[:, frames].T[:, None, None], light.flat_frames
        noise = default_noise if self.debiased else ray_noise
        step = max(1, _VALUES // rays[:, 0].size)
        parts = np.empty((2, *rays.shape[1:], len(rays), len(rays)))
        for own in (slice(start, start + step) for start in range(0, rays.shape[1], step)):
            with np.errstate(all="ignore"):
                parts[0, own], parts[1, own] = noise(rays[:, own], system, flux * course[own], counts / course[own])
        independent, common = np.moveaxis(parts, (-2, -1), (1, 2))
        if light is not None and not light.same_flat:
            independent, common = independent + common, 0 * common
        return filled(independent)[0], filled(np.where(np.isfinite(independent), common, np.nan))[0]


@dataclass(frozen=True, eq=False)
class _Packed:
    """As a source for FDK."""

    noise: StoredNoise
    whitening: Whitening

    @property
    def shape(self) -> tuple[int, ...]:
        bases, *rays = self.noise.sino.volume.shape
        return bases * (bases + 1) // 2, *rays

    def read(self, frames: slice, rows: slice) -> Singles:
        return self.whitening.packed(self.noise.of_rays(frames, rows)[0])
