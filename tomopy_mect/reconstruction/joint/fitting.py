"""One slice, from first images to those that fit its counts. Lengths are in pixels."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from ..._checks import Floats, Singles
from ...decomposition.likelihood import Likelihood
from ..edges import MEDIAN_SIZE
from ..noise import definite
from .descent import Data, descend, dot
from .prior import Prior
from .projector import Projector

# In pixels: the blur of the first images, where they stand in for the object.
_ROUGH = 2.0
# A ray crosses the object if it has less than this share of the counts of the brightest tenth.
_SHADED = 0.5
# No ray weighs more than this many typical ones. Air would otherwise set the pace of the descent.
_BRIGHTEST = 1.5
# A typical ray's weight is at most that of so many counts. No model is truer than they would be.
_MOST_COUNTS = 1e6
# Pixels cannot follow a ray along an edge: its error is this share of the view's curvature.
_PIXEL_ERROR = 0.08
# Up to this many times the noise's variance, a sinogram has no texture.
_CHANCE = 1.05
_CLIPPINGS = 4
# The fit ends when so many steps together move the images by less than these shares of their noise and their size.
_WINDOW, _OF_NOISE, _OF_SIZE = 5, 0.015, 3e-4
MOST_STEPS = 300


class Fitted(NamedTuple):
    images: Singles
    steps: int
    unrest: float
    """How far the last steps moved the images, over what counts as converged."""


def fit(
    likelihood: Likelihood,
    projectors: Sequence[Projector],
    sino: Singles,
    start: Singles,
    support: Singles,
    stripes: Singles | float,
    noise: float,
    strength: float,
    on_step: Callable[[int], None],
) -> Fitted:
    """The rays are `(projectors, views, columns)`, and each has `stripes` beside its line integrals.

    `start` is the FBP of `sino`, which has the first projector's rays. `noise` is the counts' variance over Poisson's.
    """

    def project(images: Singles) -> Singles:
        return np.stack([projector.forward(images) for projector in projectors], axis=1)

    counts, fisher = likelihood.moments(project(scipy.ndimage.gaussian_filter(start, _ROUGH, axes=(1, 2))))
    typical, information = zip(*map(_typical_ray, counts, np.moveaxis(fisher, 2, 0)), strict=True)
    scale = min(1 / noise, _MOST_COUNTS / sum(typical)) / strength**2
    to_basis = _whitening(definite(scale * np.sum(information, axis=0)), start)
    images = _mixed(np.linalg.inv(to_basis), start)

    quiet, relative = project(images[:1])[0], counts / np.reshape(typical, (-1, 1, 1))
    bends = scipy.ndimage.maximum_filter1d(np.abs(np.gradient(np.gradient(quiet, axis=2), axis=2)), 3)
    weights = 1 / np.maximum(1, relative / _BRIGHTEST)
    weighted = likelihood.weighted(scale * weights / (1 + weights * relative * (_PIXEL_ERROR * bends) ** 2))

    def back_project(rays: Singles) -> Singles:
        return _mixed(to_basis.T, np.sum([own.adjoint(rays[:, i]) for i, own in enumerate(projectors)], axis=0))

    data = Data(lambda z: project(_mixed(to_basis, z)), back_project, lambda rays: weighted.gradient(rays + stripes))
    texture = _texture(_mixed(np.linalg.inv(to_basis), sino)[0], relative[0], scale * noise)
    prior = Prior(support, len(sino), sino.shape[1], texture)
    settled = _OF_NOISE * prior.noise + _OF_SIZE * _size(images, support)
    recent = deque([images], maxlen=_WINDOW + 1)
    for step, better in enumerate(descend(data, prior, images), 1):
        on_step(step)
        recent.append(better)
        unrest = _size(better - recent[0], support) / settled
        if (unrest <= 1 and step >= _WINDOW) or step == MOST_STEPS:
            break
    return Fitted(_mixed(to_basis, better), step, float(unrest))


def _texture(sinogram: Singles, relative: Floats, variance: float) -> float:
    """As `Prior` takes it, from each ray's counts `relative` to a typical one, whose noise has this `variance`.

    Texture is in every ray, and edges are in few. In an image, streaks could pass for it.
    """
    ordinary = ((relative > 1 / _BRIGHTEST) & (relative < _BRIGHTEST))[:, 2:-2]
    if not ordinary.any():
        return 0.0
    bends = (np.diff(sinogram, 4) * np.sqrt(relative[:, 2:-2] / 70))[ordinary]
    for _ in range(_CLIPPINGS):
        sigma = np.median(np.abs(bends)) / MEDIAN_SIZE
        bends = bends[np.abs(bends) <= 3 * sigma]
    excess = sigma**2 - _CHANCE * variance
    width = np.count_nonzero(np.abs(sinogram) > 0.1 * np.quantile(np.abs(sinogram), 0.9)) or sinogram.size
    return max(0.0, float(excess)) * len(sinogram) ** 2 / width


def _size(images: Singles, support: Singles) -> float:
    """The root of a mean of fourth powers, so that a small region that still moves is not lost in the rest."""
    squares = np.einsum("nyx,nyx->yx", images, images)
    return (dot(squares, squares) / np.count_nonzero(support)) ** 0.25


def _typical_ray(counts: Singles, fisher: Singles) -> tuple[float, Floats]:
    """The median counts of the rays through the object, and the Fisher matrix that goes with them."""
    lit = counts > 0
    if not lit.any():
        return 1.0, np.zeros(fisher.shape[:2])
    shaded = lit & (counts < _SHADED * np.quantile(counts[lit], 0.9))
    # A few dark rays, as through a wire, do not stand for a faint object.
    chosen = shaded if shaded.sum() > 0.1 * lit.sum() else lit
    typical = float(np.median(counts[chosen]))
    return typical, typical * (fisher[..., chosen] / counts[chosen]).mean(axis=2, dtype=np.float64)


def _whitening(information: Floats, images: Singles) -> Floats:
    """The matrix from combinations with independent noise of 1, the one with the most signal first, to the bases."""
    root = np.linalg.cholesky(information)
    power = np.einsum("iyx,jyx->ij", images, images, dtype=np.float64)
    return np.linalg.solve(root.T, np.linalg.eigh(root.T @ power @ root)[1][:, ::-1])


def _mixed(matrix: Floats, images: Singles) -> Singles:
    return np.einsum("ij,jyx->iyx", matrix.astype(np.float32), images)
