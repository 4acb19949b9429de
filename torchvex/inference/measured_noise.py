"""An image's noise with its whole covariance, for Stein's estimate of a result's error."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchvex.inference import conversion, passes
from torchvex.inference.plan import Plan
from torchvex.noise import covariance, holes


class Frozen(NamedTuple):
    """A plan on one image ``(C, *space)``. All are in that image's units."""

    noisy: Tensor  # with its holes filled
    changed: Tensor  # the pixels that the plan does not leave alone
    denoiser: Callable[[Tensor], Tensor]  # keeps its σ, whatever it is given

    @classmethod
    def of(cls, plan: Plan, image: Tensor) -> Self:
        _, sigma = conversion.for_model(plan, image)

        def denoiser(noisy: Tensor) -> Tensor:
            entered = [channel.enter(one.double()) for channel, one in zip(plan.channels, noisy, strict=True)]
            (result,) = passes.call(plan, torch.stack(entered).float()[None].to(sigma.device), sigma).cpu()
            left = [channel.leave(one.double()) for channel, one in zip(plan.channels, result, strict=True)]
            return torch.stack(left).float()

        return cls(holes.filled(image[None])[0], ~left_alone(plan, image), denoiser)


def left_alone(plan: Plan, image: Tensor) -> Tensor:
    """Holes, padding and channels without noise."""
    found = []
    for index, channel in enumerate(plan.channels):
        box = slice(index, index + 1), *[slice(None)] * (image.ndim - 1)
        found.append(conversion.left_alone(plan.within(box), channel, image[box]))
    return torch.cat(found)


def spread_of(plan: Plan, noisy: Tensor) -> Tensor:
    """σ at each pixel of ``(C, *space)``, in its units. It has no holes."""
    levels = torch.from_numpy(plan.sigma).flatten().expand(len(noisy))
    channels = zip(levels, plan.channels, noisy.double(), strict=True)
    return torch.stack([sigma * one.scale * one.treatment.spread(x) for sigma, one, x in channels]).float()


@dataclass(frozen=True, eq=False)
class MeasuredNoise:
    """The noise is `spread_of` this plan, times white noise under `kernel`, ``(C, *taps)``."""

    plan: Plan
    kernel: Tensor

    @classmethod
    def of(cls, plan: Plan, images: Sequence[Tensor]) -> Self:
        """`plan` is what `denoise` makes for these images with no settings."""
        frozen = [Frozen.of(plan, image) for image in images]
        windows = [
            covariance.Window(one.noisy, spread_of(plan, one.noisy), one.changed, one.denoiser)
            for one in frozen
        ]
        return cls(plan, covariance.kernel(windows))

    def draw(self, noisy: Tensor, generator: torch.Generator) -> Tensor:
        """Other noise like that of `noisy`."""
        return spread_of(self.plan, noisy) * covariance.draw(noisy[None], self.kernel[None], generator)[0]
