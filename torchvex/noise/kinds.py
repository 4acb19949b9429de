"""A class for each kind of noise. Training draws from the objects with which `denoise` measures."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvex.noise.blocks import FEWEST_BLOCKS, Blocks
from torchvex.noise.photons import VarianceLine, fit_line
from torchvex.ops.torch_private import standard_gamma

_CORRELATED = 3.0  # of `correlation`; chosen on the validation splits
_QUIET = 0.1  # the share of the blocks on which correlated noise is measured
_CAMERA_FACTOR = 1.8  # `vexnet-camera` is fitted to this measure


class Measured(NamedTuple):
    """The noise of one image."""

    kind: str
    sigma: list[float]  # for each channel, or one for all; after the transform, in a channel that has one
    lines: list[VarianceLine | None]  # for each channel


class Noise:
    """`found` is always the blocks of each of an image's channels."""

    name: str

    def level(self, found: list[Blocks]) -> float:
        """One σ for all these channels."""
        raise NotImplementedError

    def measure(self, found: list[Blocks], color: bool) -> Measured:
        """`color` says that the channels are red, green and blue."""
        return Measured(self.name, [self.level([channel]) for channel in found], [None] * len(found))

    def draw(self, clean: Tensor, sigma: float | Tensor, generator: torch.Generator | None = None) -> Tensor:
        """`clean` with noise, in floating point: neither clipped nor quantised."""
        raise NotImplementedError(f"{self.name} noise is not set by one level")


class White(Noise):
    name = "white"

    def level(self, found: list[Blocks]) -> float:
        return math.sqrt(sum(channel.variance() for channel in found) / len(found))

    def draw(self, clean: Tensor, sigma: float | Tensor, generator: torch.Generator | None = None) -> Tensor:
        return clean + sigma * torch.randn(
            clean.shape, generator=generator, dtype=clean.dtype, device=clean.device
        )


@dataclass(frozen=True)
class PoissonGaussian(White):
    """Photon noise on top of white noise. Unless it is `certain`, a channel may turn out to have none."""

    certain: bool
    name = "poisson"

    def _line(self, channel: Blocks) -> VarianceLine | None:
        fit = fit_line(channel)
        if fit is not None and (fit.matters or (self.certain and fit.line.gain > 0)):
            return fit.line
        return None

    def measure(self, found: list[Blocks], color: bool) -> Measured:
        lines = [self._line(channel) for channel in found]
        sigma = [1.0 if line else self.level([channel]) for line, channel in zip(lines, found, strict=True)]
        return Measured(self.name if any(lines) else White.name, sigma, lines)


class Camera(Noise):
    """What demosaicing, sharpening and compression leave of a sensor's noise. `training.camera` draws it."""

    name = "camera"

    def level(self, found: list[Blocks]) -> float:
        powers = [0.1 * channel.low + 0.6 * channel.middle + 0.3 * channel.high for channel in found]
        quiet = [np.quantile(power, _QUIET) for power in powers if len(power)]
        return _CAMERA_FACTOR * math.sqrt(np.mean(quiet)) if quiet else 0.0

    def measure(self, found: list[Blocks], color: bool) -> Measured:
        if color:
            return Measured(self.name, [self.level(found)], [None] * len(found))
        return super().measure(found, color)


class Gamma(Noise):
    """A factor with mean 1. Its σ is relative."""

    name = "gamma"

    def level(self, found: list[Blocks]) -> float:
        return White().level([_relative(channel) for channel in found])

    def draw(self, clean: Tensor, sigma: float | Tensor, generator: torch.Generator | None = None) -> Tensor:
        looks = torch.ones_like(clean) / sigma**2
        return clean * standard_gamma(looks, generator) / looks


def _relative(found: Blocks) -> Blocks:
    lit = found[found.mean != 0]
    return lit.over(lit.mean**2)


KINDS: dict[str, Noise] = {
    "white": White(),
    "gaussian": White(),  # as training and evaluation call it
    "poisson": PoissonGaussian(certain=True),
    "camera": Camera(),
    "gamma": Gamma(),
}
UNCORRELATED = PoissonGaussian(certain=False)


def correlation(found: list[Blocks]) -> float:
    """How much stronger the noise is at middle frequencies than at high ones: 1 for white noise."""
    ratios = []
    for channel in found:
        if len(channel) < FEWEST_BLOCKS:
            continue
        count = max(len(channel) // round(1 / _QUIET), FEWEST_BLOCKS)
        quiet = channel[np.argsort(channel.low)[:count]]
        if np.median(quiet.high) > 0:
            ratios.append(np.median(quiet.middle) / np.median(quiet.high))
    return float(np.median(ratios)) if ratios else 1.0


def recognise(found: list[Blocks]) -> Noise:
    return KINDS["camera"] if correlation(found) > _CORRELATED else UNCORRELATED
