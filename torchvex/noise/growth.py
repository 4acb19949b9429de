"""Noise whose level is a known function of the brightness."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchvex.noise import holes
from torchvex.noise.blocks import Blocks
from torchvex.noise.treatment import Treatment

SMOOTHING = 1.5  # pixels; a noisy pixel's own value would give it the wrong level


@dataclass(frozen=True)
class Growth(Treatment):
    """`function` is a kind's `growth`, and `name` is that kind's."""

    function: Callable[[Tensor], Tensor]
    name: str
    varies = True

    def at(self, brightness: Tensor) -> Tensor:
        factor = torch.as_tensor(self.function(brightness)).to(brightness).expand_as(brightness)
        if not (factor.isfinite() & (factor >= 0)).all():
            raise ValueError(
                f"the growth of {self.name} noise must be finite and at least 0, but is not for some "
                f"brightness from {float(brightness.min()):.3g} to {float(brightness.max()):.3g}; clamp it"
            )
        return factor

    def level(self, x: Tensor) -> Tensor:
        return self.at(holes.smoothed(x[None, None], SMOOTHING)[0, 0]).float()

    def typical(self, sigma: float, planes: list[Tensor]) -> float:
        pixels = torch.cat([plane[plane.isfinite()] for plane in planes])
        return sigma * float(self.at(pixels).median()) if len(pixels) else sigma

    def evened(self, channel: Blocks) -> Blocks:
        """The blocks that have noise, as they would be if it did not grow."""
        factor = self.at(torch.from_numpy(channel.mean)).numpy()
        has_noise = factor > 0
        return channel[has_noise].over(factor[has_noise] ** 2)

    def describe(self, sigma: float) -> str:
        return f"σ {sigma:.3g} times its growth"
