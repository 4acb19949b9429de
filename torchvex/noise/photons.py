"""Noise whose variance grows along a line with brightness, and the transform that makes it white."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchvex.noise.blocks import Blocks

# Set on the validation splits and on generated pictures.
_FEWEST_BLOCKS = 1000
_BINS = 12
_FEWEST_BINS = 5
_SMOOTH = 1.12  # a high band up to this multiple of its top shows no fine texture
_SCATTER = 0.1  # of the bins about the line, relative
_LARGEST_SCATTER = 0.12
_LEAST_GROWTH = 1.7  # of the variance from the darkest bin to the brightest; with less, white noise will do
_DARK = 0.02  # the quantile of brightness down to which the line has to hold
_PADDING = 5  # photons below the dark level, beyond which a pixel is padding or a mask
_ROOT = 1.5**0.5  # the transform of no light


class VarianceLine(NamedTuple):
    """variance = gain·x + offset. The methods take tensors of any shape, best in float64."""

    gain: float
    offset: float

    def __str__(self) -> str:
        return f"variance {self.gain:.3g}·x{self.offset:+.3g}"

    def stabilise(self, x: Tensor) -> Tensor:
        """The generalised Anscombe transform, after which the noise is white with variance 1."""
        return 2 * ((self.gain * x + self.offset) / self.gain**2 + 3 / 8).clip(min=0) ** 0.5

    def invert(self, denoised: Tensor) -> Tensor:
        """The unbiased inverse, in Mäkitalo and Foi's (2011) closed form."""
        d = denoised.clip(min=_ROOT)
        counts = d**2 / 4 + _ROOT / 4 / d - 11 / 8 / d**2 + 5 * _ROOT / 8 / d**3 - 1 / 8
        return self.gain * counts - self.offset / self.gain

    def is_padding(self, x: Tensor) -> Tensor:
        """Where pixels are too dark to be photons, so that the transform clips them."""
        dark_level = -self.offset / self.gain
        return x < dark_level - _PADDING * self.gain


class Fit(NamedTuple):
    line: VarianceLine
    matters: bool  # whether the slope is steep and sure enough to be acted on


def _flat_bins(found: Blocks) -> list[Blocks]:
    """The flattest blocks of each range of brightness, the darkest first."""
    *darker, brightest = np.array_split(np.argsort(found.mean), _BINS)
    # The bright end is often a small share of the image, and it decides the slope.
    bins = [found[index].flattest() for index in [*darker, *np.array_split(brightest, 3)]]
    # Texture that varies with brightness is not photon noise. Smooth structure spares the high band.
    return [flat for flat in bins if flat.is_plain() or flat.high.mean() < _SMOOTH * flat.top.mean()]


def fit_line(found: Blocks) -> Fit | None:
    """None if there is too little to fit it to."""
    if len(found) < _FEWEST_BLOCKS:
        return None
    bins = _flat_bins(found)
    brightness = np.array([flat.mean.mean() for flat in bins])
    variance = np.array([flat.high.mean() for flat in bins])
    if len(bins) < _FEWEST_BINS or variance.min() <= 0 or np.ptp(brightness) == 0:
        return None

    darkest = brightness[0]
    fitted = variance
    for _ in range(5):  # texture only ever adds variance, so points above the line count for less
        excess = np.maximum(variance / fitted - 1, 0)
        weights = 1 / fitted / (1 + (excess / _SCATTER) ** 2)
        slope, at_darkest = np.polyfit(brightness - darkest, variance, 1, w=weights)
        fitted = np.maximum(slope * (brightness - darkest) + at_darkest, variance.min() / 2)

    grows = fitted[-1] > _LEAST_GROWTH * fitted[0]
    is_straight = np.median(np.abs(variance / fitted - 1)) < _LARGEST_SCATTER
    covers_the_dark = slope * (np.quantile(found.mean, _DARK) - darkest) + at_darkest > -fitted[-1]
    line = VarianceLine(float(slope), float(at_darkest - slope * darkest))
    return Fit(line, bool(grows and is_straight and covers_the_dark))
