"""Our kinds of noise."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchvex.noise import blocks, levels, magnitudes, spectra
from torchvex.noise.base import Drawn, Generator, Measured, Noise, nearby
from torchvex.noise.blocks import Blocks
from torchvex.noise.draws import Draws
from torchvex.noise.photons import fit_line
from torchvex.noise.treatment import PLAIN, Treatment
from torchvex.noise.whiteness import is_correlated
from torchvex.ops.grid import image_axes
from torchvex.ops.torch_private import standard_gamma

QUIET = 0.1  # the share of the blocks on which a camera's noise is measured
_READ_NOISE = 0.02  # the brightness whose photons are as noisy as a drawn detector's electronics
_MOST_PHOTONS = 1e8  # beyond which float32 could not hold their transform, and the line is flat
_MID_GREY = 0.5  # where the level of drawn noise that grows is σ


class _Refined(Noise):
    """A kind with its own ways to measure and to draw. What a user's subclass overrides takes their place."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls.__module__ == __name__:
            return
        overridden = vars(cls).keys()
        replaced = ["_corrupt"] if overridden & {"draw", "growth"} else []
        replaced += ["_level", "_measure", "_treatment"] if overridden & {"estimate", "growth"} else []
        for method in replaced:
            setattr(cls, method, vars(Noise)[method])


class Auto(Noise):
    """``"auto"``: whichever kind an image turns out to have. In a spec, it says that the model suits all."""

    name = "auto"

    def draw(self, clean: Tensor, sigma: float | Tensor, generator: Generator = None) -> Tensor:
        raise ValueError("'auto' noise cannot be drawn; name a kind, such as 'white' or 'correlated'")


class White(Noise):
    """``"white"`` or ``"gaussian"``: independent at each pixel, and of one level.

    Example:
        >>> noisy = vx.noise.White().draw(torch.zeros(1, 1, 128, 128), sigma=5)
        >>> round(vx.noise.White().estimate(noisy[0, 0]))
        5
    """

    name = "white"


class Poisson(_Refined):
    """``"poisson"``: photon noise on top of white noise. Drawn, it has the level σ at a brightness of 0.5."""

    name = "poisson"
    _is_certain = True

    def _line(self, channel: Blocks) -> Treatment:
        fit = fit_line(channel)
        if fit is None:
            return PLAIN
        has_slope = fit.line.gain * _MOST_PHOTONS**0.5 > channel.variance() ** 0.5
        return fit.line if fit.matters or (self._is_certain and has_slope) else PLAIN

    def _measure(self, found: list[Blocks], color: bool) -> Measured:
        lines = [self._line(channel) for channel in found]
        sigma = [1.0 if line.rescales else self._level([one]) for one, line in zip(found, lines, strict=True)]
        return Measured(Poisson.name if any(line.rescales for line in lines) else White.name, sigma, lines)

    def _treatment(self, sigma: float) -> Treatment:
        raise ValueError("Poisson noise has no single sigma; drop sigma, and adjust strength if need be")

    def draw(self, clean: Tensor, sigma: float | Tensor, generator: Generator = None) -> Tensor:
        gain = sigma**2 / (_MID_GREY + _READ_NOISE)
        photons = torch.poisson(clean.clamp(min=0) / gain, generator)
        return White().draw(gain * photons, (gain * _READ_NOISE) ** 0.5, generator)

    def _corrupt(self, clean: Tensor, sigma: Tensor, generator: Generator = None) -> Drawn:
        growth = (clean.clamp(min=0) + _READ_NOISE) / (_MID_GREY + _READ_NOISE)
        return Drawn(self.draw(clean, sigma, generator), sigma * nearby(growth.sqrt()))


class Uncorrelated(Poisson):
    """White noise, with photon noise in the channels that turn out to have some."""

    _is_certain = False


@dataclass(frozen=True)
class Correlated(_Refined):
    """``"correlated"``: of any spectrum, and with a level that is any curve over the brightness.

    Its σ counts slow variations for less. Each image that is drawn has a spectrum and a curve of its own.

    Args:
        white_share: The share of the drawn images whose noise is white after all.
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

    def _level(self, found: list[Blocks]) -> float:
        return math.sqrt(np.mean(np.square(self._measure(found, color=False).sigma)))

    def _measure(self, found: list[Blocks], color: bool) -> Measured:
        sigma, curves = zip(*map(self._of_channel, found), strict=True)
        return Measured(self.name, list(sigma), list(curves), is_white=False)

    def draw(self, clean: Tensor, sigma: float | Tensor, generator: Generator = None) -> Tensor:
        return self._drawn(clean, torch.as_tensor(sigma), generator).noisy

    def _corrupt(self, clean: Tensor, sigma: Tensor, generator: Generator = None) -> Drawn:
        return self._drawn(clean, sigma, generator)

    def _drawn(self, clean: Tensor, sigma: Tensor, generator: Generator) -> Drawn:
        draws = Draws(clean, generator)
        white = draws.chance(self.white_share)
        noise = spectra.random_noise(draws, white)
        noise = noise / blocks.mean_power(noise).sqrt().clamp(min=1e-12)
        sigma = sigma / _root_mean_square(noise).clamp(min=1) ** 0.7  # else blotches would drown the scene

        power = torch.where(draws.chance(0.8), 0.5, 1.0) * (draws.chance(0.6) & ~white)  # photons, or speckle
        growth = (clean.clamp(min=0) + 10 ** draws.uniform(-2.3, -0.3)) ** power
        growth = growth / _root_mean_square(growth)
        noisy = clean + sigma * growth * noise
        noisy = torch.where(draws.chance(0.3), (noisy * 255).round() / 255, noisy)

        # A measurement misses the level, and catches its growth in part or not at all.
        caught = draws.uniform(0.7, 1.1) * draws.chance(0.7)
        error = (draws.normal() * torch.where(white, 0.03, 0.22)).exp()
        return Drawn(noisy, sigma * nearby(growth) ** caught * error)


def _root_mean_square(images: Tensor) -> Tensor:
    return images.square().mean(image_axes(images), keepdim=True).sqrt()


class Camera(_Refined):
    """``"camera"``: what demosaicing, sharpening and compression leave of a sensor's noise.

    It has no `draw`, since no one level sets it. `training.Images` simulates whole cameras instead.
    """

    name = "camera"
    is_white = False
    _factor = 1.8 / 1.6  # on the level of the quiet blocks; the model was fitted to it

    def _level(self, found: list[Blocks]) -> float:
        quiet = [np.quantile(channel.power(), QUIET) for channel in found if len(channel)]
        return self._factor * math.sqrt(np.mean(quiet)) if quiet else 0.0

    def _measure(self, found: list[Blocks], color: bool) -> Measured:
        if color:
            return Measured(self.name, [self._level(found)], [PLAIN] * len(found), is_white=False)
        return super()._measure(found, color)

    def draw(self, clean: Tensor, sigma: float | Tensor, generator: Generator = None) -> Tensor:
        raise ValueError("a camera's noise is not set by one level, so it cannot be drawn; use 'correlated'")


class LoudCamera(Camera):
    """With the higher σ that `vexnet-camera` was fitted to, and that a model for white noise needs."""

    _factor = 1.8


class Gamma(_Refined):
    """``"gamma"``: an independent factor with mean 1 at each pixel. Its σ is relative.

    A model whose spec has this kind takes that σ as it is.
    """

    name = "gamma"

    def growth(self, brightness: Tensor) -> Tensor:
        return brightness.abs()

    def draw(self, clean: Tensor, sigma: float | Tensor, generator: Generator = None) -> Tensor:
        looks = torch.ones_like(clean) / sigma**2
        return clean * standard_gamma(looks, generator) / looks

    def _corrupt(self, clean: Tensor, sigma: Tensor, generator: Generator = None) -> Drawn:
        return Drawn(self.draw(clean, sigma, generator), sigma)


@dataclass(frozen=True)
class Speckle(Correlated):
    """``"speckle"``: a factor with mean 1 and any spectrum, as in radar and ultrasound.

    Drawn, it has the level σ at a brightness of 0.5.

    Args:
        white_share: The share of the drawn images whose factor is white.
    """

    white_share: float = 0.3
    name = "speckle"

    def _curve(self, bins: levels.Survey) -> tuple[float, levels.LevelCurve]:
        return levels.proportional(bins)

    def _treatment(self, sigma: float) -> Treatment:
        raise ValueError("speckle has no single sigma; drop sigma, and adjust strength if need be")

    def _drawn(self, clean: Tensor, sigma: Tensor, generator: Generator) -> Drawn:
        draws = Draws(clean, generator)
        correlated = spectra.random_noise(draws, white=draws.chance(self.white_share))
        relative = sigma / _MID_GREY
        spread = (1 + relative**2).log().sqrt()  # of a log-normal factor's logarithm
        factor = (spread * correlated / _root_mean_square(correlated).clamp(min=1e-12) - spread**2 / 2).exp()
        return Drawn(clean * factor, blocks.mean_power(factor).sqrt() * nearby(clean.clamp(min=0) + 1e-3))


@dataclass(frozen=True)
class Rician(_Refined):
    """``"rician"``: the magnitude of a complex image with white noise of this σ in each part, as in MRI.

    Args:
        unbiased: Whether the result is the signal, and not the magnitude's mean, which lies above it.
    """

    unbiased: bool = True
    name = "rician"

    def _of_channel(self, channel: Blocks) -> tuple[float, float]:
        """σ, and the level that a model has to be told."""
        correlated = is_correlated([channel])
        sigma = magnitudes.sigma_of_air(channel)
        if sigma is None:  # no air, so the noise is nearly Gaussian
            sigma = (Correlated() if correlated else White())._level([channel])
            return sigma, sigma
        if not correlated:
            return sigma, sigma
        return sigma, math.sqrt(np.median(magnitudes.air(channel).power()) / magnitudes.AIR_VARIANCE)

    def _level(self, found: list[Blocks]) -> float:
        return math.sqrt(np.mean([self._of_channel(channel)[0] ** 2 for channel in found]))

    def _measure(self, found: list[Blocks], color: bool) -> Measured:
        sigma, told = zip(*map(self._of_channel, found), strict=True)
        return Measured(self.name, list(told), list(map(self._treatment, sigma)), not is_correlated(found))

    def _treatment(self, sigma: float) -> Treatment:
        return magnitudes.RicianBias(sigma) if self.unbiased and sigma > 0 else PLAIN

    def draw(self, clean: Tensor, sigma: float | Tensor, generator: Generator = None) -> Tensor:
        real = White().draw(clean, sigma, generator)
        return torch.hypot(real, sigma * Draws(clean, generator).field())
