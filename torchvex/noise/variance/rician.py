"""The magnitude of a complex image with white noise, as in MRI: Rician, and Rayleigh in the air."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchvex.noise.measure.block_dct import Blocks
from torchvex.noise.variance.level_function import BrightnessBins, brightness_bins
from torchvex.noise.variance.model import VarianceModel

_AIR_MEAN = math.sqrt(math.pi / 2)  # in units of σ
AIR_VARIANCE = 2 - math.pi / 2
_AIR_SHARE = 0.1  # the darkest blocks, which are taken for air
_AIR_BAND = 1.2  # and with them all up to this multiple of their mean
_EVEN = 0.85  # the darkest fifth of them are at least this bright, against the rest
_AIR_FITS = (0.9, 1.15)  # σ from the air's mean, over σ from its variance
_TISSUE = 3  # σ; brighter blocks have nearly the whole variance
_TISSUE_FITS = (0.7, 1.5)  # their variance over σ²
_APART = 1.2  # a ratio of variances that a bin can show
_FEWEST_BLOCKS = 32  # independent ones
_AIR_DEVIATIONS = (1.6, 12.0)  # in the air's mean: 1.9 with one coil, and 11 with 32
_TISSUE_OVER_AIR = 2  # in brightness
_TISSUE_OVER_AIR_VARIANCE = (1.3, 2.9)  # 2.3 with one coil, and 2 with many
_LEVEL = 1.4  # variances within this ratio count as the same
_UNBIASED = 12.0  # σ; from here on the mean is √(A² + σ²)


def _mean(signal: Tensor) -> Tensor:
    """Return the mean of a Rician variable with this signal; both are in units of σ."""
    t = signal**2 / 4
    return _AIR_MEAN * ((1 + 2 * t) * torch.special.i0e(t) + 2 * t * torch.special.i1e(t))


@dataclass(frozen=True)
class RicianBias(VarianceModel):
    """A constant variance, whose inverse takes a denoised magnitude from its mean to the signal."""

    sigma: float

    def inverse(self, denoised: Tensor) -> Tensor:
        mean = denoised / self.sigma
        signals = torch.linspace(0, _UNBIASED, 1000, dtype=mean.dtype, device=mean.device)
        means = _mean(signals)
        # The square of the mean exceeds that of the signal by a number that varies slowly.
        excess = (means**2 - signals**2)[torch.bucketize(mean, means).clamp(max=len(means) - 1)]
        return self.sigma * (mean.clamp(min=0) ** 2 - excess).clamp(min=0).sqrt()

    def expected(self, result: Tensor) -> Tensor:
        return self.sigma * _mean(result / self.sigma)


def air(found: Blocks) -> Blocks:
    """Return the darkest blocks, without the bias that choosing by their mean would give it."""
    darkest = np.quantile(found.mean, _AIR_SHARE)
    return found[found.mean <= _AIR_BAND * abs(darkest)]


def sigma_of_air(found: Blocks) -> float | None:
    """Return σ if the darkest blocks are Rayleigh noise, and else None."""
    if not len(found):
        return None
    darkest, dark = np.quantile(found.mean, [_AIR_SHARE / 5, _AIR_SHARE])
    if darkest < _EVEN * dark:
        return None
    ground = air(found)
    from_mean = float(np.median(ground.mean)) / _AIR_MEAN
    variance = (9 * ground.low + 33 * ground.middle + 21 * ground.high) / 63  # by their coefficients
    from_variance = math.sqrt((np.median(variance) + ground.mean.var()) / AIR_VARIANCE)
    low, high = _AIR_FITS
    fits = low * from_variance < from_mean < high * from_variance
    return from_mean if fits else None


def _variance(mean: np.ndarray) -> np.ndarray:
    """Return the variance of a Rician variable with this mean; both are in units of σ."""
    signals = torch.linspace(0, _UNBIASED, 100, dtype=torch.float64)
    means = _mean(signals)
    return np.interp(mean, means.numpy(), (2 + signals**2 - means**2).numpy())


def _tissue_agrees(bins: BrightnessBins) -> bool:
    """Return whether the variance levels off in the tissue. That of photons goes on growing."""
    brightness = _AIR_MEAN * bins.brightness / bins.brightness[0]
    variance = AIR_VARIANCE * bins.high / bins.high[0]
    is_tissue = brightness > _TISSUE
    low, high = _TISSUE_FITS
    if not is_tissue.any() or variance[is_tissue].min() <= low:
        return False
    # Texture adds variance, so the least is nearest to the noise's. Photons give no less than their line.
    of_photons = AIR_VARIANCE * brightness / _AIR_MEAN
    between = np.sqrt(_variance(brightness) * of_photons)
    tells_them_apart = between > _APART * _variance(brightness)
    has_levelled_off = (variance < between)[tells_them_apart].any()
    # Edges can make a bin look plain. Noise does not fall with brightness, so brighter bins bound it.
    bound = np.minimum.accumulate(variance[::-1])[::-1]
    return bool(has_levelled_off and (bound[is_tissue & bins.plain()] < high).all())


def is_rician(channel: Blocks) -> bool:
    """Return whether it has air with Rayleigh's noise, and tissue with the variance that follows."""
    if sigma_of_air(channel) is None:
        return False
    bins = brightness_bins(channel)
    return bins is not None and _tissue_agrees(bins)


def without_air(channel: Blocks) -> Blocks:
    """Return the blocks of a magnitude scan's tissue, however many coils it had; or else all blocks.

    Air has about half of the tissue's variance, and the tissue's stays the same however bright it is.
    """
    if channel.independent() < _FEWEST_BLOCKS:
        return channel
    darkest, dark = np.quantile(channel.mean, [_AIR_SHARE / 5, _AIR_SHARE])
    if not 0 < _EVEN * dark <= darkest:
        return channel
    ground = air(channel)
    air_variance = ground.variance()
    air_mean = float(np.median(ground.mean))
    tissue = channel[channel.mean > _TISSUE_OVER_AIR * air_mean]
    least, most = _AIR_DEVIATIONS
    if not least**2 * air_variance < air_mean**2 < most**2 * air_variance:
        return channel
    if tissue.independent() < _FEWEST_BLOCKS / 4:
        return channel
    flat = tissue.flattest()
    least, most = _TISSUE_OVER_AIR_VARIANCE
    growth = tissue.variance() / air_variance
    growth_of_photons = np.median(flat.mean) / air_mean
    brighter = tissue[tissue.mean >= np.median(tissue.mean)].flattest()
    goes_on_growing = brighter.is_texture_free() and brighter.high.mean() > _LEVEL * tissue.variance()
    is_tissue = least < growth < min(most, growth_of_photons / _LEVEL) and not goes_on_growing
    return tissue if is_tissue else channel
