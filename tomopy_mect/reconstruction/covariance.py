"""`recon_covariance`: from the noise of the rays to that of the pixels."""

from __future__ import annotations

import dataclasses
import functools
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from .._checks import Floats, Singles, as_ncore, as_real
from .._findings import warn
from ..decomposition.counts.layout import Frames, held
from .angles import as_theta
from .backprojection import BackProjector, fbp
from .cone import Fdk
from .fan import as_parallel, image_grid
from .geometry import ConeBeam, FanBeam, fan_column, in_plane, view_taps
from .images import as_shape, reconstruct
from .noise import definite
from .projections import Projections
from .tomopy_bridge import is_linear

# Where there is no formula, so many draws of noise are reconstructed, so many at a time, and their products are blurred
# over this σ in pixels.
_DRAWS, _AT_A_TIME, _BLUR = 32, 4, 2.5
# Columns that are this far apart make rings that hardly overlap.
_APART = 8


def recon_covariance(
    covariance: ArrayLike,
    theta: ArrayLike,
    *,
    from_flat: ArrayLike | None = None,
    pixel_size: float | None = None,
    center: ArrayLike | None = None,
    geometry: FanBeam | ConeBeam | None = None,
    sinogram_order: bool = False,
    ncore: int | None = None,
    **kwargs: Any,
) -> Floats:
    """The covariance of the bases in each pixel of `recon`'s images. Denoised and joint images have no such thing.

    For a parallel beam with `fbp`, and for a cone, it is a formula. Otherwise it comes from 32 draws of noise, and σ
    is good to about 3%.

    Parameters
    ----------
    covariance : (N, N, theta, y, x) array_like
        Of each ray: `ray_covariance` of a measured sinogram, or `crlb` of a true one. Where it is not finite, as at a
        dead pixel, its neighbours in the row stand in.
    theta : array_like
    from_flat : array_like, optional
        The part of `covariance` that comes from the flat's noise. It is the same error in every view, and makes rings.
        It is the covariance with the flat's frames, less that with their mean.
    pixel_size, center, geometry, sinogram_order, ncore, **kwargs
        As for `recon`, with a linear algorithm. What `pad`, `rings` and a cone's tilt do to the noise is left out.

    Returns
    -------
    (N, N, y, n, n) ndarray

    Examples
    --------
    >>> system, theta = mect.System([60], [[1e4]], ["water"]), np.radians(np.arange(180))
    >>> covariance = mect.recon_covariance(mect.crlb(np.zeros((1, 180, 1, 64)), system), theta, pixel_size=0.1)
    >>> print(f"σ is {np.sqrt(covariance[0, 0, 0, 32, 32]):.3f} g/cm³")
    σ is 0.033 g/cm³
    """
    total, lacking = filled(_as_covariance(covariance, "covariance", sinogram_order))
    common = None if from_flat is None else filled(_as_covariance(from_flat, "from_flat", sinogram_order))[0]
    if common is not None and common.shape != total.shape:
        raise ValueError(f"expected from_flat with the shape of covariance, {total.shape}, got {common.shape}")
    own, (_, _, views, rows, columns) = total if common is None else total - common, total.shape
    centers, side, cm = image_grid(geometry, pixel_size, center, rows, columns)
    shape, angles = as_shape(kwargs, side), as_theta(theta, views)
    by_center = {axis: Spreading(angles, columns, geometry, axis, cm, shape, kwargs) for axis in set(centers)}
    if isinstance(geometry, ConeBeam):
        whitening = Whitening.of(own)
        found = by_center[centers[0]].of_cone(held(whitening.packed(own)), whitening, range(rows), as_ncore(ncore))
    else:
        with ThreadPoolExecutor(as_ncore(ncore)) as pool:
            found = np.stack(list(pool.map(lambda y: by_center[centers[y]].of_row(own[:, :, :, y]), range(rows))), 2)
    for row in range(rows) if common is not None else ():
        found[:, :, row] += by_center[centers[row]].of_flat(common[:, :, :, row])  # type: ignore[index]
    if lacking:
        told = f"{lacking} of {views * rows * columns} rays have no finite covariance, so their neighbours' stands in."
        warn([f"{told} They are dead or starved. Decompose with fill=True, and trust no σ along them."])
    return found


def _as_covariance(values: ArrayLike, name: str, sinogram_order: bool) -> NDArray[Any]:
    array = as_real(values, name)
    if array.ndim != 5 or not array.size or len(array) != array.shape[1]:
        raise ValueError(f"expected {name} of shape (N, N, theta, y, x), as crlb gives it, got {array.shape}")
    if name == "covariance" and (np.einsum("ii...->i...", array) < 0).any():
        raise ValueError(f"expected {name} to be positive definite, but it has negative variances")
    return array.swapaxes(2, 3) if sinogram_order else array


def filled(covariance: NDArray[Any]) -> tuple[NDArray[Any], int]:
    """`(N, N, ..., x)` with each ray that is not finite as the nearest one in its row that is, and their number."""
    good = np.isfinite(covariance).all(axis=(0, 1))
    if good.all():
        return covariance, 0
    columns = np.arange(good.shape[-1])
    before = np.maximum.accumulate(np.where(good, columns, -len(columns)), axis=-1)
    after = np.minimum.accumulate(np.where(good, columns, 2 * len(columns))[..., ::-1], axis=-1)[..., ::-1]
    nearest = np.clip(np.where(columns - before <= after - columns, before, after), 0, columns[-1])
    return np.take_along_axis(np.where(good, covariance, 0), nearest[None, None], axis=-1), int(np.sum(~good))


@dataclass(frozen=True, eq=False)
class Whitening:
    """The bases' noise nearly cancels in some mixes, which float32 would lose. In these coordinates none does."""

    root: Floats

    @classmethod
    def of(cls, covariance: NDArray[Any]) -> Whitening:
        matrices = covariance.reshape(*covariance.shape[:2], -1)
        typical = (matrices / np.maximum(matrices[0, 0], 1e-300)).mean(axis=2) * np.median(matrices[0, 0])
        try:
            return cls(np.linalg.cholesky(definite(typical)))
        except np.linalg.LinAlgError:
            raise ValueError("expected each ray's covariance to be positive definite") from None

    def packed(self, covariance: NDArray[Any]) -> Singles:
        """The lower triangle, from `(N, N, ...)`."""
        return _between(np.linalg.inv(self.root), covariance)[np.tril_indices(len(self.root))].astype(np.float32)

    def unpacked(self, lower: NDArray[Any]) -> Floats:
        places = np.zeros(self.root.shape, np.intp)
        places[np.tril_indices(len(places))] = np.arange(len(lower))
        return _between(self.root, lower[np.maximum(places, places.T)])


def _between(matrix: Floats, covariance: NDArray[Any]) -> Floats:
    return np.einsum("jb,ib...->ij...", matrix, np.einsum("ia,ab...->ib...", matrix, covariance))


@dataclass(eq=False)
class Spreading:
    """How one reconstruction spreads the noise of its rays. A row's covariance is `(N, N, theta, x)`."""

    theta: Floats
    columns: int
    geometry: FanBeam | ConeBeam | None
    center: float
    pixel_size: float
    """Of the images."""
    shape: tuple[int, int]
    options: dict[str, Any]

    def __post_init__(self) -> None:
        self.options = {key: value for key, value in self.options.items() if key not in ("pad", "rings")}
        if self.options.get("algorithm") in (None, fbp):
            self.options.pop("algorithm", None)
        elif not is_linear(self.options["algorithm"], self.options):
            raise ValueError("only a linear algorithm has a covariance: fbp, gridrec, sirt, bart, art or astra's FBP")

    def of_row(self, covariance: NDArray[Any]) -> Floats:
        """`(N, N, *shape)`, from rays that are independent."""
        whitening = Whitening.of(covariance)
        if self.geometry is not None or "algorithm" in self.options:
            return _between(whitening.root, self._by_drawing(_between(np.linalg.inv(whitening.root), covariance)))
        projector, packed = BackProjector(self.theta, self.shape, True, **self.options), whitening.packed(covariance)
        found = np.empty((len(packed), *self.shape), np.float32)
        for sinogram, image in zip(packed, found, strict=True):
            projector(sinogram, self.center, image)
        return whitening.unpacked(found) / self.pixel_size**2

    def of_cone(self, packed: Frames, whitening: Whitening, slices: range, ncore: int) -> Floats:
        """`(N, N, slices, *shape)`, from independent rays as `whitening` packs them."""
        assert isinstance(self.geometry, ConeBeam)
        fdk = Fdk(Projections(packed), self.theta, self.geometry, self.shape, variances=True, **self.options)
        return whitening.unpacked(fdk.slab(slices, ncore))

    def of_flat(self, covariance: NDArray[Any]) -> Floats:
        """`(N, N, *shape)`, from errors that a column has in every view. A ring is made by the rays that touch it."""
        rays, shares = self._tangents
        touching = covariance.reshape(*covariance.shape[:2], -1)[:, :, rays]
        return (touching * shares).sum(axis=2) * self._rings

    def _images(self, sinograms: NDArray[Any]) -> Singles:
        stack = sinograms[:, :, None].astype(np.float32)
        if isinstance(self.geometry, ConeBeam):
            flat = dataclasses.replace(self.geometry, center_row=0.0)
            return Fdk(Projections(held(stack)), self.theta, flat, self.shape, **self.options).slab(range(1))[:, 0]
        stack, theta, center = as_parallel(stack, self.theta, self.center, self.geometry)
        options: dict[str, Any] = self.options | {"ncore": 1, "num_gridx": self.shape[0], "num_gridy": self.shape[1]}
        return reconstruct(stack, theta, np.array([center]), self.pixel_size, **options)[:, 0]

    def _by_drawing(self, covariance: Floats) -> Floats:
        matrices, rng = np.moveaxis(covariance, (0, 1), (-2, -1)), np.random.default_rng(0)
        powers, axes = np.linalg.eigh(matrices)
        roots = np.moveaxis(axes * np.sqrt(np.maximum(powers, 0))[..., None, :], (-2, -1), (0, 1)).astype(np.float32)
        total = np.zeros((*covariance.shape[:2], *self.shape))
        for _ in range(_DRAWS // _AT_A_TIME):
            signs = rng.choice(np.array([-1, 1], np.float32), (_AT_A_TIME, *roots.shape[1:]))
            noise = np.einsum("ijtx,kjtx->kitx", roots, signs)
            images = self._images(noise.reshape(-1, *noise.shape[2:])).reshape(_AT_A_TIME, -1, *self.shape)
            total += np.einsum("kiyx,kjyx->ijyx", images, images, dtype=np.float64)
        return scipy.ndimage.gaussian_filter(total / _DRAWS, _BLUR, axes=(2, 3))

    @functools.cached_property
    def _rings(self) -> Floats:
        """Each pixel's variance from independent errors of 1 in the columns, a comb of them at a time."""
        columns, total = np.arange(self.columns), np.zeros(self.shape)
        signs = np.random.default_rng(0).choice([-1, 1], self.columns)
        # The two sides of the axis make the same rings.
        combs = columns % _APART + _APART * (columns > self.center)
        for comb in range(2 * _APART):
            total += self._images(np.broadcast_to(signs * (combs == comb), (1, len(self.theta), self.columns)))[0] ** 2
        return total

    @functools.cached_property
    def _tangents(self) -> tuple[NDArray[np.intp], Floats]:
        """`(2, *shape)`: the rays that touch each pixel's circle there, in either sense, and their shares."""
        down, right = (np.arange(side) - (side - 1) / 2 for side in self.shape)
        place = right - 1j * down[:, None]
        theta, offset = np.angle([place, -place]), np.abs(place) * np.reshape([1, -1], (2, 1, 1))
        column = self.center + offset
        if self.geometry is not None:
            fan = in_plane(self.geometry)
            gamma = np.arcsin(np.clip(offset * self.pixel_size / fan.source_to_axis, -0.99, 0.99))
            theta, column = theta + gamma, fan_column(fan, gamma, self.columns)
        views, weights, seen = view_taps(self.theta, theta)
        nearest = np.clip(column.round(), 0, self.columns - 1).astype(np.intp)
        shares = (seen + 1e-3) / (1 + np.abs(column - nearest) ** 2)
        return np.where(weights[0] > 0.5, *views) * self.columns + nearest, shares / shares.sum(axis=0)
