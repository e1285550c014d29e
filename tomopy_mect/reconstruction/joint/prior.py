"""The prior that lets the images share their edges, and a preconditioner that follows it.

It is the total variation of all images together, less that of the same images blurred. Noise does not survive the
blur, and pays in full. A clear edge or slope does, and pays next to nothing, so it keeps its contrast.

The images are combinations of the bases, in which a typical ray's noise is 1 and independent. Lengths are in pixels.
The first has the most signal. If it has texture all over, it counts less, so that its texture is kept.
"""

import numpy as np
import scipy

from ..._checks import Singles

# The weight of the variation, over √views.
_WEIGHT = 7.0
# In 1 / √views, about a pixel's noise in FBP: the slopes at which the two variations turn from squares to lengths.
_SHARP_KNEE, _BLURRED_KNEE = 0.03, 0.1
# How fast the first image counts less with its texture, and the least that it counts. With less, the pixels' own
# errors along sharp edges would ring through it.
_YIELDING, _LEAST_SCALE = 30.0, 0.3
# In pixels.
_BLUR = 1.0
# The preconditioner has a filter for so many stiffnesses, of which the least is this share of the number of views.
_LEVELS, _SOFTEST = 3, 0.1


class Prior:
    def __init__(self, support: Singles, bases: int, views: int, texture: float) -> None:
        """`texture` is about the power of the first image's fine detail, over that of its noise in FBP."""
        self.scales = np.ones((bases, 1, 1), np.float32)
        self.scales[0] = max(_LEAST_SCALE, (1 + _YIELDING * texture) ** -0.5)
        self.support = support
        self.noise = views**-0.5
        self.weight = _WEIGHT / self.noise
        self.grid = tuple(scipy.fft.next_fast_len(side, real=True) for side in support.shape)
        down, right = np.fft.fftfreq(self.grid[0])[:, None], np.fft.rfftfreq(self.grid[1])
        # The curvatures, at each frequency, of the likelihood and of a squared slope.
        projected = 1 / np.maximum(np.hypot(down, right), 0.5 / max(self.grid))
        bent = 4 * (np.sin(np.pi * down) ** 2 + np.sin(np.pi * right) ** 2)
        self.levels = np.geomspace(_SOFTEST * views, self.weight / (_SHARP_KNEE * self.noise), _LEVELS)
        self.filters = [
            (1 / (views / np.pi * projected + level * self.scales**2 * bent)).astype(np.float32)
            for level in self.levels
        ]

    def gradient(self, images: Singles) -> Singles:
        scaled = self.scales * images
        return self.scales * (self._pull(scaled, _SHARP_KNEE) - _blurred(self._pull(_blurred(scaled), _BLURRED_KNEE)))

    def shares(self, images: Singles) -> list[Singles]:
        """For `precondition`: each pixel's share of each filter. The prior is stiff where the images are flat."""
        own = self._stiffness(_slopes(self.scales * images), _SHARP_KNEE)
        around = 2 * own + np.roll(own, 1, axis=0) + np.roll(own, 1, axis=1)
        place = np.log(around / float(4 * self.levels[0])) / float(np.log(self.levels[1] / self.levels[0]))
        place = np.clip(place, 0, _LEVELS - 1)
        return [np.sqrt(np.maximum(1 - np.abs(place - level), 0)) * self.support for level in range(_LEVELS)]

    def precondition(self, shares: list[Singles], gradient: Singles) -> Singles:
        """Roughly, the inverse of the Hessian of the likelihood and the prior, times `gradient`."""
        total, (height, width) = np.zeros_like(gradient), self.support.shape
        for share, response in zip(shares, self.filters, strict=True):
            spectrum = scipy.fft.rfft2(gradient * share, self.grid)
            spectrum *= response
            total += share * scipy.fft.irfft2(spectrum, self.grid, overwrite_x=True)[:, :height, :width]
        return total

    def _stiffness(self, slopes: Singles, knee: float) -> Singles:
        return self.weight / np.sqrt(np.einsum("anyx,anyx->yx", slopes, slopes) + (knee * self.noise) ** 2)

    def _pull(self, images: Singles, knee: float) -> Singles:
        """The gradient of one total variation."""
        down, right = slopes = _slopes(images)
        slopes *= self._stiffness(slopes, knee)
        pull = -down - right
        pull[:, 1:] += down[:, :-1]
        pull[:, :, 1:] += right[:, :, :-1]
        return pull


def _slopes(images: Singles) -> Singles:
    """`(2, N, height, width)`: the steps to the next row and column."""
    slopes = np.zeros((2, *images.shape), np.float32)
    np.subtract(images[:, 1:], images[:, :-1], out=slopes[0, :, :-1])
    np.subtract(images[:, :, 1:], images[:, :, :-1], out=slopes[1, :, :, :-1])
    return slopes


def _blurred(images: Singles) -> Singles:
    """It is its own adjoint."""
    return scipy.ndimage.gaussian_filter(images, _BLUR, radius=3, axes=(1, 2))
