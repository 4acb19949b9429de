"""A class for each kind of noise. Training draws from the objects with which `denoise` measures."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvex.noise import blocks, holes, levels, magnitudes, spectra
from torchvex.noise.blocks import Blocks
from torchvex.noise.dice import Dice
from torchvex.noise.photons import fit_line
from torchvex.noise.treatment import PLAIN, Treatment
from torchvex.noise.whiteness import is_correlated
from torchvex.ops.grid import image_axes
from torchvex.ops.torch_private import standard_gamma

Generator = torch.Generator | None
_QUIET = 0.1  # the share of the blocks on which a camera's noise is measured
_READ_NOISE = 0.02  # the brightness whose photons are as noisy as a drawn detector's electronics
_MOST_PHOTONS = 1e8  # beyond which float32 could not hold their transform, and the line is flat
_MID_GREY = 0.5  # where the level of drawn noise that grows is σ


class Measured(NamedTuple):
    """The noise of one image."""

    kind: str
    sigma: list[float]  # for each channel, or one for all; in the units that its treatment leaves
    treatments: list[Treatment]  # for each channel
    is_white: bool = True  # after them; else it takes a model for any spectrum

    def spread(self, x: Tensor) -> Tensor:
        """σ at each pixel of ``(C, …, H, W)``, in the image's units. `x` has no holes."""
        levels = np.broadcast_to(self.sigma, len(x)).tolist()
        channels = zip(levels, self.treatments, x, strict=True)
        return torch.stack([sigma * treatment.spread(channel) for sigma, treatment, channel in channels])


class Drawn(NamedTuple):
    noisy: Tensor
    sigma: Tensor  # what a model is told about it


class Noise:
    """`found` is always the blocks of each of an image's channels. Images are ``(B, C, *space)``."""

    name: str
    is_white = True

    def level(self, found: list[Blocks]) -> float:
        """One σ for all these channels."""
        raise NotImplementedError

    def measure(self, found: list[Blocks], color: bool) -> Measured:
        """`color` says that the channels are red, green and blue."""
        sigma = [self.level([channel]) for channel in found]
        return Measured(self.name, sigma, [PLAIN] * len(found), self.is_white)

    def treatment(self, sigma: float) -> Treatment:
        """For a σ that the user gives."""
        return PLAIN

    def draw(self, clean: Tensor, sigma: float | Tensor, generator: Generator = None) -> Tensor:
        """`clean` with noise, in floating point and not clipped."""
        raise NotImplementedError(f"{self.name} noise is not set by one level")

    def corrupt(self, clean: Tensor, sigma: Tensor, generator: Generator = None) -> Drawn:
        return Drawn(self.draw(clean, sigma, generator), sigma)


class White(Noise):
    name = "white"

    def level(self, found: list[Blocks]) -> float:
        return math.sqrt(sum(map(levels.white_variance, found)) / len(found))

    def draw(self, clean: Tensor, sigma: float | Tensor, generator: Generator = None) -> Tensor:
        return clean + sigma * Dice(clean, generator).field()


def _nearby(level: Tensor) -> Tensor:
    """What a measurement can know of a map: one channel, and no detail that would give the scene away."""
    return holes.smoothed(level.mean(1, keepdim=True), 1.5)


@dataclass(frozen=True)
class PoissonGaussian(White):
    """Photon noise on top of white noise. Unless it is `certain`, a channel may turn out to have none."""

    certain: bool
    name = "poisson"

    def _line(self, channel: Blocks) -> Treatment:
        fit = fit_line(channel)
        if fit is None:
            return PLAIN
        has_slope = fit.line.gain * _MOST_PHOTONS**0.5 > channel.variance() ** 0.5
        return fit.line if fit.matters or (self.certain and has_slope) else PLAIN

    def measure(self, found: list[Blocks], color: bool) -> Measured:
        lines = [self._line(channel) for channel in found]
        sigma = [1.0 if line.rescales else self.level([one]) for one, line in zip(found, lines, strict=True)]
        return Measured(self.name if any(line.rescales for line in lines) else White.name, sigma, lines)

    def treatment(self, sigma: float) -> Treatment:
        raise ValueError("Poisson noise has no single sigma; drop sigma, and adjust strength if need be")

    def draw(self, clean: Tensor, sigma: float | Tensor, generator: Generator = None) -> Tensor:
        gain = sigma**2 / (_MID_GREY + _READ_NOISE)
        photons = torch.poisson(clean.clamp(min=0) / gain, generator)
        return super().draw(gain * photons, (gain * _READ_NOISE) ** 0.5, generator)

    def corrupt(self, clean: Tensor, sigma: Tensor, generator: Generator = None) -> Drawn:
        growth = (clean.clamp(min=0) + _READ_NOISE) / (_MID_GREY + _READ_NOISE)
        return Drawn(self.draw(clean, sigma, generator), sigma * _nearby(growth.sqrt()))


@dataclass(frozen=True)
class Correlated(Noise):
    """Noise of any spectrum, whose level is any curve over brightness. σ² is `Blocks.power`.

    Attributes:
        white_share: Of the images that are drawn.
    """

    white_share: float = 0.0
    name = "correlated"
    is_white = False

    def _curve(self, bins: levels.Survey) -> tuple[float, levels.LevelCurve]:
        return levels.curve(bins)

    def _of_channel(self, channel: Blocks) -> tuple[float, Treatment]:
        bins = levels.survey(channel.down_to_black())
        if bins is None:
            return math.sqrt(channel.variance()), PLAIN
        return self._curve(bins)

    def level(self, found: list[Blocks]) -> float:
        return math.sqrt(np.mean(np.square(self.measure(found, color=False).sigma)))

    def measure(self, found: list[Blocks], color: bool) -> Measured:
        sigma, curves = zip(*map(self._of_channel, found), strict=True)
        return Measured(self.name, list(sigma), list(curves), is_white=False)

    def draw(self, clean: Tensor, sigma: float | Tensor, generator: Generator = None) -> Tensor:
        return self.corrupt(clean, torch.as_tensor(sigma), generator).noisy

    def corrupt(self, clean: Tensor, sigma: Tensor, generator: Generator = None) -> Drawn:
        dice = Dice(clean, generator)
        white = dice.chance(self.white_share)
        noise = spectra.random_noise(dice, white)
        noise = noise / blocks.mean_power(noise).sqrt().clamp(min=1e-12)
        sigma = sigma / _root_mean_square(noise).clamp(min=1) ** 0.7  # else blotches would drown the scene

        power = torch.where(dice.chance(0.8), 0.5, 1.0) * (dice.chance(0.6) & ~white)  # photons, or speckle
        growth = (clean.clamp(min=0) + 10 ** dice.uniform(-2.3, -0.3)) ** power
        growth = growth / _root_mean_square(growth)
        noisy = clean + sigma * growth * noise
        noisy = torch.where(dice.chance(0.3), (noisy * 255).round() / 255, noisy)

        # A measurement misses the level, and catches its growth in part or not at all.
        caught = dice.uniform(0.7, 1.1) * dice.chance(0.7)
        error = (dice.normal() * torch.where(white, 0.03, 0.22)).exp()
        return Drawn(noisy, sigma * _nearby(growth) ** caught * error)


def _root_mean_square(images: Tensor) -> Tensor:
    return images.square().mean(image_axes(images), keepdim=True).sqrt()


@dataclass(frozen=True)
class Camera(Noise):
    """What demosaicing, sharpening and compression leave of a sensor's noise. `training.camera` draws it.

    Attributes:
        factor: On the level of the quiet blocks; the model was fitted to it.
    """

    factor: float = 1.8 / 1.6
    name = "camera"
    is_white = False

    def level(self, found: list[Blocks]) -> float:
        quiet = [np.quantile(channel.power(), _QUIET) for channel in found if len(channel)]
        return self.factor * math.sqrt(np.mean(quiet)) if quiet else 0.0

    def measure(self, found: list[Blocks], color: bool) -> Measured:
        if color:
            return Measured(self.name, [self.level(found)], [PLAIN] * len(found), is_white=False)
        return super().measure(found, color)


class Gamma(Noise):
    """A factor with mean 1, for a model that knows it. Its σ is relative."""

    name = "gamma"

    def level(self, found: list[Blocks]) -> float:
        lit = [channel[channel.mean != 0] for channel in found]
        return White().level([channel.over(channel.mean**2) for channel in lit])

    def draw(self, clean: Tensor, sigma: float | Tensor, generator: Generator = None) -> Tensor:
        looks = torch.ones_like(clean) / sigma**2
        return clean * standard_gamma(looks, generator) / looks


class Speckle(Correlated):
    """A factor with mean 1 and any spectrum, as in radar and ultrasound. The model gets a map of σ."""

    name = "speckle"

    def _curve(self, bins: levels.Survey) -> tuple[float, levels.LevelCurve]:
        return levels.proportional(bins)

    def treatment(self, sigma: float) -> Treatment:
        raise ValueError("speckle has no single sigma; drop sigma, and adjust strength if need be")

    def corrupt(self, clean: Tensor, sigma: Tensor, generator: Generator = None) -> Drawn:
        dice = Dice(clean, generator)
        correlated = spectra.random_noise(dice, white=dice.chance(self.white_share))
        relative = sigma / _MID_GREY
        spread = (1 + relative**2).log().sqrt()  # of a log-normal factor's logarithm
        factor = (spread * correlated / _root_mean_square(correlated).clamp(min=1e-12) - spread**2 / 2).exp()
        return Drawn(clean * factor, blocks.mean_power(factor).sqrt() * _nearby(clean.clamp(min=0) + 1e-3))


@dataclass(frozen=True)
class Rician(White):
    """The magnitude of a complex image with white noise of this σ in each part, as in MRI.

    Attributes:
        unbiased: Whether the result is the signal, and not the magnitude's mean, which lies above it.
    """

    unbiased: bool
    name = "rician"

    def _of_channel(self, channel: Blocks) -> tuple[float, float]:
        """σ, and the level that a model has to be told."""
        correlated = is_correlated([channel])
        sigma = magnitudes.sigma_of_air(channel)
        if sigma is None:  # no air, so the noise is nearly Gaussian
            sigma = (Correlated() if correlated else White()).level([channel])
            return sigma, sigma
        if not correlated:
            return sigma, sigma
        return sigma, math.sqrt(np.median(magnitudes.air(channel).power()) / magnitudes.AIR_VARIANCE)

    def level(self, found: list[Blocks]) -> float:
        return math.sqrt(np.mean([self._of_channel(channel)[0] ** 2 for channel in found]))

    def measure(self, found: list[Blocks], color: bool) -> Measured:
        sigma, told = zip(*map(self._of_channel, found), strict=True)
        return Measured(self.name, list(told), list(map(self.treatment, sigma)), not is_correlated(found))

    def treatment(self, sigma: float) -> Treatment:
        return magnitudes.RicianBias(sigma) if self.unbiased and sigma > 0 else PLAIN

    def draw(self, clean: Tensor, sigma: float | Tensor, generator: Generator = None) -> Tensor:
        return torch.hypot(super().draw(clean, sigma, generator), sigma * Dice(clean, generator).field())


KINDS: dict[str, Noise] = {
    "white": White(),
    "gaussian": White(),  # as training and evaluation call it
    "poisson": PoissonGaussian(certain=True),
    "camera": Camera(factor=1.8),  # as `vexnet-camera` takes it
    "camera2": Camera(),  # as the second generation does
    "correlated": Correlated(),
    "speckle": Speckle(white_share=0.3),
    "rician": Rician(unbiased=True),
    "gamma": Gamma(),
}
UNCORRELATED = PoissonGaussian(certain=False)
