"""Noise whose level is a known function of the brightness."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchvex.noise.measure.block_dct import Blocks
from torchvex.noise.statistics import gaussian_in_planes
from torchvex.noise.variance.model import VarianceModel

if TYPE_CHECKING:
    from torchvex.noise.base import Noise

SMOOTHING = 1.5  # pixels; a noisy pixel's own value would give it the wrong level


@dataclass(frozen=True)
class Growth(VarianceModel):
    """A map of σ that follows the `growth` of a kind of noise."""

    kind: "Noise"
    has_map = True

    def at(self, brightness: Tensor) -> Tensor:
        factor = torch.as_tensor(self.kind.growth(brightness)).to(brightness).expand_as(brightness)
        if not (factor.isfinite() & (factor >= 0)).all():
            raise ValueError(
                f"the growth of {self.kind.name} noise must be finite and at least 0, but is not for some "
                f"brightness from {float(brightness.min()):.3g} to {float(brightness.max()):.3g}; clamp it"
            )
        return factor

    def level_map(self, x: Tensor) -> Tensor:
        return self.at(gaussian_in_planes(x[None, None], SMOOTHING)[0, 0]).float()

    def typical_sigma(self, sigma: float, planes: list[Tensor]) -> float:
        pixels = torch.cat([plane[plane.isfinite()] for plane in planes])
        return sigma * float(self.at(pixels).median()) if len(pixels) else sigma

    def divided_out(self, channel: Blocks) -> Blocks:
        """Return the blocks that have noise, as they would be if it did not grow."""
        factor = self.at(torch.from_numpy(channel.mean)).numpy()
        has_noise = factor > 0
        return channel[has_noise].over(factor[has_noise] ** 2)

    def describe(self, sigma: float) -> str:
        return f"σ {sigma:.3g} times its growth"
