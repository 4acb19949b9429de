"""Noise whose variance grows along a line with brightness, and the transform that makes it white."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from torch import Tensor

from torchvex.noise.measure.block_dct import Blocks
from torchvex.noise.statistics import gaussian_in_planes
from torchvex.noise.variance.model import VarianceModel

# Set on the validation splits and on generated pictures.
_FEWEST_BLOCKS = 1000
_BINS = 12
_FEWEST_BINS = 5
_SMOOTH = 1.12  # a high band up to this multiple of its top shows no fine texture
_EDGE = 2.5  # a block whose lower bands are this multiple of its high one holds more than noise
_WHITE = 1.08  # the same for the mean of the others
_NOTHING = 1e-12  # of the largest variance; the rounding of a constant block
_BLOCK_SIDE = 8
_SCATTER = 0.1  # of the bins about the line, relative
_LARGEST_SCATTER = 0.12
_LEAST_GROWTH = 1.7  # of the variance from the darkest bin to the brightest; with less, white noise will do
_DARK = 0.02  # the quantile of brightness down to which the line has to hold
_PADDING = 5  # photons below the dark level, beyond which a pixel is padding or a mask
_SMOOTHING = 3.0  # pixels; the width of the Gaussian that gives a pixel's light
_LEAST_LIGHT = 0.02  # photons; two under that Gaussian
UNEVEN_PULSES = 1.5  # the skew of exponential pulses, over that of equal ones with the same variance
_NO_SHIFT = 0.03  # of what is removed
_MOST_LIGHT = 1.25  # the largest factor by which the light is corrected
_ROOT = 1.5**0.5  # the transform of no light


@dataclass(frozen=True)
class PoissonGaussian(VarianceModel):
    """Noise with the variance gain·x + offset."""

    gain: float
    offset: float
    mean_factor: float = 1.0  # a correction to the inverse
    is_stabilising = True

    def describe(self, sigma: float) -> str:
        return f"variance {self.gain:.3g}·x{self.offset:+.3g}"

    def dark_level(self) -> float:
        return -self.offset / self.gain

    def event_size(self) -> float:
        return self.gain

    def forward(self, x: Tensor) -> Tensor:
        """Return the generalised Anscombe transform, after which the noise has variance 1."""
        return 2 * ((self.gain * x + self.offset) / self.gain**2 + 3 / 8).clip(min=0) ** 0.5

    def inverse(self, denoised: Tensor) -> Tensor:
        """Return the unbiased inverse, in Mäkitalo and Foi's (2011) closed form."""
        d = denoised.clip(min=_ROOT)
        counts = d**2 / 4 + _ROOT / 4 / d - 11 / 8 / d**2 + 5 * _ROOT / 8 / d**3 - 1 / 8
        return self.mean_factor * self.gain * counts + self.dark_level()

    def relative_sigma(self, x: Tensor) -> Tensor:
        photons = gaussian_in_planes(((x - self.dark_level()) / self.gain)[None, None].float(), _SMOOTHING)[
            0, 0
        ]
        return self.gain * photons.clamp(min=_LEAST_LIGHT).sqrt().to(x.dtype)

    def skew(self, sigma: Tensor) -> Tensor:
        return UNEVEN_PULSES * self.gain / sigma

    def with_mean_restored(self, noisy: Tensor, result: Tensor, known: Tensor) -> Self:
        """Correct the mean, which the transform lowers if the pulses are unequal."""
        removed = (noisy - result)[known]
        if abs(removed.mean()) <= _NO_SHIFT * removed.std():
            return self
        dark = self.dark_level()
        factor = float((noisy[known].mean() - dark) / (result[known].mean() - dark))
        is_credible = 1 / _MOST_LIGHT < factor < _MOST_LIGHT
        return replace(self, mean_factor=self.mean_factor * factor) if is_credible else self

    def is_padding(self, x: Tensor) -> Tensor:
        """Return where pixels are too dark to be photons, so that the transform clips them."""
        return x < self.dark_level() - _PADDING * self.gain


@dataclass(frozen=True)
class WithPhotonTails(VarianceModel):
    """A map of σ for noise that photons explain too. In dark regions they set its tails."""

    other: VarianceModel
    sigma: float  # by which its map is multiplied
    line: PoissonGaussian
    has_map = True

    def describe(self, sigma: float) -> str:
        return self.other.describe(sigma)

    def level_map(self, x: Tensor) -> Tensor:
        return self.other.level_map(x)

    def relative_sigma(self, x: Tensor) -> Tensor:
        return self.other.relative_sigma(x).maximum(self.line.relative_sigma(x) / self.sigma)

    def skew(self, sigma: Tensor) -> Tensor:
        return self.line.skew(sigma)


class LineFit(NamedTuple):
    line: PoissonGaussian
    is_significant: bool  # whether the slope is steep and sure enough to be acted on


def _noise_alone(group: Blocks) -> Blocks | None:
    """Return the blocks that hold only noise, or None if all have texture.

    Choosing the flattest blocks would leave out the largest pulses, so that is the second choice.
    """
    without_edges = group[group.structure() <= _EDGE * group.high]
    is_most = len(without_edges) > len(group) / 2
    if is_most and without_edges.structure().mean() <= _WHITE * without_edges.high.mean():
        return without_edges
    flat = group.flattest()
    # Texture that varies with brightness is not photon noise. Smooth structure spares the high band.
    return flat if flat.is_texture_free() or flat.high.mean() < _SMOOTH * flat.top.mean() else None


def fit_line(channel: Blocks) -> LineFit | None:
    """Fit the variance as a line over the brightness. Return None if there are too few blocks."""
    found = channel.with_black_blocks()
    if len(found) < _FEWEST_BLOCKS:
        return None
    bins = [flat for flat in map(_noise_alone, found.by_brightness(_BINS)) if flat is not None]
    brightness = np.array([flat.mean.mean() for flat in bins])
    variance = np.array([flat.high.mean() for flat in bins])
    if len(bins) < _FEWEST_BINS or variance.max() <= 0 or np.ptp(brightness) == 0:
        return None

    darkest = brightness[0]
    unit = variance.max()
    height = (brightness - darkest) / np.ptp(brightness)
    variance = variance / unit
    least = variance[variance > _NOTHING].min()
    # A dark block's mean is mostly its own read noise, which a steep line would take for light.
    blur = variance.min() ** 0.5 * unit**0.5 / _BLOCK_SIDE / np.ptp(brightness)
    fitted = np.maximum(variance, least / 10)
    slope = 1.0
    for _ in range(5):  # texture only ever adds variance, so points above the line count for less
        spread = np.hypot(fitted, slope * blur / _SCATTER)
        excess = np.maximum(variance - fitted, 0) / spread
        slope, at_darkest = np.polyfit(height, variance, 1, w=1 / spread / (1 + (excess / _SCATTER) ** 2))
        fitted = np.maximum(slope * height + at_darkest, max(variance.min() / 2, least / 10))

    grows = fitted[-1] > _LEAST_GROWTH * fitted[0]
    is_straight = np.median(np.abs(variance - fitted) / spread) < _LARGEST_SCATTER
    gain = float(slope * unit / np.ptp(brightness))
    line = PoissonGaussian(gain, float(at_darkest * unit - gain * darkest))
    covers_the_dark = line.gain * np.quantile(found.mean, _DARK) + line.offset > -fitted[-1] * unit
    return LineFit(line, bool(grows and is_straight and covers_the_dark))
