"""The kinds of noise that torchvex can measure and simulate."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchvex.noise import simulation
from torchvex.noise.base import Generator, Noise, Simulated, measurable_level
from torchvex.noise.estimate import NoiseEstimate
from torchvex.noise.measure import block_dct
from torchvex.noise.measure.block_dct import Blocks
from torchvex.noise.measure.whiteness import is_correlated
from torchvex.noise.simulation import BatchRNG
from torchvex.noise.variance import level_function, rician
from torchvex.noise.variance.model import CONSTANT, VarianceModel
from torchvex.noise.variance.poisson_gaussian import fit_line
from torchvex.ops.grid import image_axes
from torchvex.ops.torch_private import standard_gamma

QUIET = 0.1  # the share of the blocks on which a camera's noise is measured
_READ_NOISE = 0.02  # the brightness whose photons are as noisy as a drawn detector's electronics
_MOST_PHOTONS = 1e8  # beyond which float32 could not hold their transform, and the line is flat
_MID_GREY = 0.5  # where the level of drawn noise that grows is σ


class Auto(Noise):
    """``"auto"``: whichever kind an image turns out to have. In a spec, it says that the model suits all."""

    name = "auto"

    def draw(self, clean: Tensor, sigma: float | Tensor, generator: Generator = None) -> Tensor:
        raise ValueError("'auto' noise cannot be simulated; name a kind, such as 'white' or 'correlated'")


class White(Noise):
    """``"white"`` or ``"gaussian"``: independent at each pixel, and of one level.

    Example:
        >>> noisy = vx.noise.White().draw(torch.zeros(1, 1, 128, 128), sigma=5)
        >>> round(vx.noise.White().estimate(noisy[0, 0]))
        5
    """

    name = "white"


class Poisson(Noise):
    """``"poisson"``: photon noise on top of white noise. Drawn, it has the level σ at a brightness of 0.5."""

    name = "poisson"
    _is_certain = True  # else the variance has to grow significantly

    def _fitted_model(self, channel: Blocks) -> VarianceModel:
        fit = fit_line(channel)
        if fit is None:
            return CONSTANT
        has_slope = fit.line.gain * _MOST_PHOTONS**0.5 > channel.variance() ** 0.5
        return fit.line if fit.is_significant or (self._is_certain and has_slope) else CONSTANT

    def _estimate(self, blocks: list[Blocks], is_color: bool) -> NoiseEstimate:
        models = tuple(map(self._fitted_model, blocks))
        channels = zip(blocks, models, strict=True)
        levels = tuple(1.0 if model.is_stabilising else self._sigma([own]) for own, model in channels)
        kind = Poisson.name if any(model.is_stabilising for model in models) else White.name
        return NoiseEstimate(kind, self._sigma(blocks), levels, models)

    def _variance_model(self, sigma: float) -> VarianceModel:
        raise ValueError("Poisson noise has no single sigma; drop sigma, and adjust strength if need be")

    def draw(self, clean: Tensor, sigma: float | Tensor, generator: Generator = None) -> Tensor:
        gain = sigma**2 / (_MID_GREY + _READ_NOISE)
        photons = torch.poisson(clean.clamp(min=0) / gain, generator)
        return White().draw(gain * photons, (gain * _READ_NOISE) ** 0.5, generator)

    def _simulate_own(self, clean: Tensor, sigma: Tensor, generator: Generator) -> Simulated:
        growth = (clean.clamp(min=0) + _READ_NOISE) / (_MID_GREY + _READ_NOISE)
        return Simulated(self.draw(clean, sigma, generator), sigma * measurable_level(growth.sqrt()))


class Uncorrelated(Poisson):
    """White noise, with photon noise in the channels that turn out to have some."""

    _is_certain = False


@dataclass(frozen=True)
class Correlated(Noise):
    """``"correlated"``: of any spectrum, and with a level that is any curve over the brightness.

    Its σ counts slow variations for less. Each image that is drawn has a spectrum and a curve of its own.

    Args:
        white_share: The share of the drawn images whose noise is white after all.
    """

    white_share: float = 0.0
    name = "correlated"
    is_white = False

    def _curve(self, bins: level_function.BrightnessBins) -> tuple[float, level_function.LevelFunction]:
        return level_function.level_function(bins)

    def _of_channel(self, channel: Blocks) -> tuple[float, VarianceModel]:
        bins = level_function.brightness_bins(channel.with_black_blocks())
        if bins is None:
            return math.sqrt(channel.variance()), CONSTANT
        return self._curve(bins)

    def _typical_sigma(self, blocks: list[Blocks]) -> float:
        return self._estimate(blocks, is_color=False).sigma

    def _estimate(self, blocks: list[Blocks], is_color: bool) -> NoiseEstimate:
        levels, models = zip(*map(self._of_channel, blocks), strict=True)
        return NoiseEstimate(self.name, math.sqrt(np.mean(np.square(levels))), levels, models, is_white=False)

    def draw(self, clean: Tensor, sigma: float | Tensor, generator: Generator = None) -> Tensor:
        return self._simulate_own(clean, torch.as_tensor(sigma), generator).noisy

    def _simulate_own(self, clean: Tensor, sigma: Tensor, generator: Generator) -> Simulated:
        rng = BatchRNG(clean, generator)
        white = rng.chance(self.white_share)
        noise = simulation.random_noise(rng, white)
        noise = noise / block_dct.mean_power(noise).sqrt().clamp(min=1e-12)
        sigma = sigma / _root_mean_square(noise).clamp(min=1) ** 0.7  # else blotches would drown the scene

        power = torch.where(rng.chance(0.8), 0.5, 1.0) * (rng.chance(0.6) & ~white)  # photons, or speckle
        growth = (clean.clamp(min=0) + 10 ** rng.uniform(-2.3, -0.3)) ** power
        growth = growth / _root_mean_square(growth)
        noisy = clean + sigma * growth * noise
        noisy = torch.where(rng.chance(0.3), (noisy * 255).round() / 255, noisy)

        # A measurement misses the level, and catches its growth in part or not at all.
        caught = rng.uniform(0.7, 1.1) * rng.chance(0.7)
        error = (rng.normal() * torch.where(white, 0.03, 0.22)).exp()
        return Simulated(noisy, sigma * measurable_level(growth) ** caught * error)


def _root_mean_square(images: Tensor) -> Tensor:
    return images.square().mean(image_axes(images), keepdim=True).sqrt()


class Camera(Noise):
    """``"camera"``: what demosaicing, sharpening and compression leave of a sensor's noise.

    It has no `draw`, since no one level sets it. `training.Images` simulates whole cameras instead.
    """

    name = "camera"
    is_white = False
    _factor = 1.8 / 1.6  # on the level of the quiet blocks; the model was fitted to it

    def _typical_sigma(self, blocks: list[Blocks]) -> float:
        quiet = [np.quantile(channel.power(), QUIET) for channel in blocks if len(channel)]
        return self._factor * math.sqrt(np.mean(quiet)) if quiet else 0.0

    def _estimate(self, blocks: list[Blocks], is_color: bool) -> NoiseEstimate:
        if is_color:
            return self._from_levels([self._sigma(blocks)] * len(blocks))
        return super()._estimate(blocks, is_color)

    def draw(self, clean: Tensor, sigma: float | Tensor, generator: Generator = None) -> Tensor:
        raise ValueError(
            "a camera's noise is not set by one level, so it cannot be simulated; use 'correlated'"
        )


class LoudCamera(Camera):
    """A camera's noise at a higher σ, which models for white noise and early saved models need."""

    _factor = 1.8


class Gamma(Noise):
    """``"gamma"``: an independent factor with mean 1 at each pixel. Its σ is relative.

    A model whose spec has this kind takes that σ as it is.
    """

    name = "gamma"

    def growth(self, brightness: Tensor) -> Tensor:
        return brightness.abs()

    def draw(self, clean: Tensor, sigma: float | Tensor, generator: Generator = None) -> Tensor:
        looks = torch.ones_like(clean) / sigma**2
        return clean * standard_gamma(looks, generator) / looks

    def _simulate_own(self, clean: Tensor, sigma: Tensor, generator: Generator) -> Simulated:
        return Simulated(self.draw(clean, sigma, generator), sigma)


@dataclass(frozen=True)
class Speckle(Correlated):
    """``"speckle"``: a factor with mean 1 and any spectrum, as in radar and ultrasound.

    Drawn, it has the level σ at a brightness of 0.5.

    Args:
        white_share: The share of the drawn images whose factor is white.
    """

    white_share: float = 0.3
    name = "speckle"

    def _curve(self, bins: level_function.BrightnessBins) -> tuple[float, level_function.LevelFunction]:
        return level_function.proportional(bins)

    def _variance_model(self, sigma: float) -> VarianceModel:
        raise ValueError("speckle has no single sigma; drop sigma, and adjust strength if need be")

    def _simulate_own(self, clean: Tensor, sigma: Tensor, generator: Generator) -> Simulated:
        rng = BatchRNG(clean, generator)
        correlated = simulation.random_noise(rng, white=rng.chance(self.white_share))
        relative = sigma / _MID_GREY
        spread = (1 + relative**2).log().sqrt()  # of a log-normal factor's logarithm
        factor = (spread * correlated / _root_mean_square(correlated).clamp(min=1e-12) - spread**2 / 2).exp()
        return Simulated(
            clean * factor, block_dct.mean_power(factor).sqrt() * measurable_level(clean.clamp(min=0) + 1e-3)
        )


@dataclass(frozen=True)
class Rician(Noise):
    """``"rician"``: the magnitude of a complex image with white noise of this σ in each part, as in MRI.

    Args:
        unbiased: Whether the result is the signal, and not the magnitude's mean, which lies above it.
    """

    unbiased: bool = True
    name = "rician"

    def _of_channel(self, channel: Blocks) -> tuple[float, float]:
        """Return σ, and the level that a model has to be told, which differs in correlated noise."""
        correlated = is_correlated([channel])
        sigma = rician.sigma_of_air(channel)
        if sigma is None:  # no air, so the noise is nearly Gaussian
            sigma = (Correlated() if correlated else White())._sigma([channel])
            return sigma, sigma
        if not correlated:
            return sigma, sigma
        return sigma, math.sqrt(np.median(rician.air(channel).power()) / rician.AIR_VARIANCE)

    def _typical_sigma(self, blocks: list[Blocks]) -> float:
        return math.sqrt(np.mean([self._of_channel(channel)[0] ** 2 for channel in blocks]))

    def _estimate(self, blocks: list[Blocks], is_color: bool) -> NoiseEstimate:
        sigmas, levels = zip(*map(self._of_channel, blocks), strict=True)
        return replace(self._from_levels(list(sigmas)), levels=levels, is_white=not is_correlated(blocks))

    def _variance_model(self, sigma: float) -> VarianceModel:
        return rician.RicianBias(sigma) if self.unbiased and sigma > 0 else CONSTANT

    def draw(self, clean: Tensor, sigma: float | Tensor, generator: Generator = None) -> Tensor:
        real = White().draw(clean, sigma, generator)
        return torch.hypot(real, sigma * BatchRNG(clean, generator).field())
