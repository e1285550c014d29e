"""Slices of round and of smooth features, whose line integrals and pixel means are known without a projector."""

from typing import NamedTuple

import numpy as np

import support


class Spot(NamedTuple):
    """A disc, or a Gaussian whose σ is the radius. Lengths are in cm."""

    densities: tuple
    radius: float
    x: float = 0.0
    y: float = 0.0
    smooth: bool = False


def parallel_rays(theta, columns, pixel, center=None):
    return np.asarray(theta)[..., None], (
        np.arange(columns) - ((columns - 1) / 2 if center is None else center)
    ) * pixel


def fan_rays(theta, columns, fan):
    beta, across = parallel_rays(theta, columns, fan.pixel_size / fan.source_to_detector, fan.center)
    gamma = across if fan.curved else np.arctan(across)
    return beta - gamma, fan.source_to_axis * np.sin(gamma)


def integrals(spots, rays):
    """`(N, theta, 1, x)`."""
    angle, offset = rays
    total = 0.0
    for spot in spots:
        miss = (offset - spot.x * np.cos(angle) - spot.y * np.sin(angle)) / spot.radius
        shape = np.sqrt(2 * np.pi) * np.exp(-(miss**2) / 2) if spot.smooth else 2 * np.sqrt(np.maximum(1 - miss**2, 0))
        total = total + np.multiply.outer(spot.densities, spot.radius * shape)
    return total[:, :, None]


def distances(spot, side, pixel):
    axis = (np.arange(side) - (side - 1) / 2) * pixel
    return np.hypot(axis - spot.x, -axis[:, None] - spot.y)


def picture(spots, side, pixel):
    """`(N, side, side)`: each pixel's mean."""
    total = 0.0
    for spot in spots:
        r = distances(spot, 4 * side, pixel / 4) / spot.radius
        shape = np.exp(-(r**2) / 2) if spot.smooth else r < 1
        total = total + np.multiply.outer(spot.densities, shape.reshape(side, 4, side, 4).mean(axis=(1, 3)))
    return total


def within(spot, side, pixel, margin=2):
    """The pixels that lie `margin` pixels inside a spot."""
    return distances(spot, side, pixel) < spot.radius - margin * pixel


def body(kind, bases=3):
    """18 cm of water, in the basis water, iodine and perhaps bone. The spots that follow it are inserts of iodine."""
    rng = np.random.default_rng(5)
    spots = [
        Spot((1, 0, 0), 9),
        Spot((0, 0.01, 0), 1.5, -4, 3),
        Spot((0, 0.005, 0), 1, 4, 4),
        Spot((0, 0.01, 0), 0.6, 1, -5),
    ]
    if bases == 3:
        spots.append(Spot((-1, 0, 1.8), 1, -5, -3))
    if kind == "textured":
        for radius, angle in zip(8 * np.sqrt(rng.random(150)), 2 * np.pi * rng.random(150), strict=True):
            at = radius * np.cos(angle), radius * np.sin(angle)
            spots.append(Spot((rng.normal(0, 0.06), 0, 0), rng.uniform(0.15, 0.5), *at, smooth=rng.random() < 0.7))
    if kind == "smooth":
        spots += [
            Spot((0, 0.008, 0), 1.5, 3, -1, True),
            Spot((0.3, 0, 0), 2, -1, 1, True),
            Spot((-0.4, 0, 0), 1, 0, 5, True),
        ]
    return [spot._replace(densities=spot.densities[:bases]) for spot in spots]


class Squares:
    """The benchmark of Mory et al. (2018): 10 mg/ml of iodine and of gadolinium in 19.2 cm of water, with five bins.

    `coarse` times larger pixels, and as many times fewer views, make it quicker.
    """

    # Side, x and y in cm, and density.
    squares = (3.2, -4.8, 4.8, 0.01), (3.2, 4.8, -1.6, 0.01), (19.2, 0, 0, 1.0)

    def __init__(self, data, coarse=1):
        self.system = support.realistic(data, basis=["I", "Gd", "water"])
        self.pixel, self.side, views = 0.1 * coarse, 256 // coarse, 725 // coarse
        self.theta = np.arange(views) * np.pi / views
        self.image = {"pixel_size": self.pixel, "num_gridx": self.side, "num_gridy": self.side}
        angle, offset = parallel_rays(self.theta, 362 // coarse, self.pixel)
        cos, sin, paths = np.abs(np.cos(angle)) + 1e-9, np.abs(np.sin(angle)) + 1e-9, []
        for side, x, y, density in self.squares:
            # A square's shadow is a trapezoid.
            miss = np.abs(offset - x * np.cos(angle) - y * np.sin(angle))
            paths.append(
                density * np.clip((side * (cos + sin) / 2 - miss) / (cos * sin), 0, side / np.maximum(cos, sin))
            )
        self.counts = support.noisy(self.system.forward(np.array(paths)[:, :, None]), seed=1)

    def _inside(self, square, margin):
        axis = (np.arange(self.side) - (self.side - 1) / 2) * self.pixel
        return (
            np.maximum(np.abs(axis - square[1]), np.abs(axis[:, None] + square[2]))
            < square[0] / 2 - margin * self.pixel
        )

    def score(self, images):
        """Over each density: its mean two pixels inside its square, and its RMS error two pixels inside the water."""
        means, errors = [], []
        for image, square in zip(images.reshape(3, self.side, self.side), self.squares, strict=True):
            means.append(image[self._inside(square, 2)].mean() / square[3])
            error = (image / square[3] - self._inside(square, 0))[self._inside(self.squares[2], 2)]
            errors.append(np.sqrt(np.mean(error**2)))
        return np.array(means), np.array(errors)
