"""An image's noise with its whole covariance, for Stein's estimate of a result's error."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchvex.inference import conversion, passes
from torchvex.inference.plan import Plan
from torchvex.noise import correction, covariance, holes


class Frozen(NamedTuple):
    """A plan on one image ``(C, *space)``, in that image's units. It keeps its σ, whatever it is given."""

    plan: Plan
    noisy: Tensor  # with its holes filled
    changed: Tensor  # the pixels that the plan does not leave alone
    sigma: Tensor

    @classmethod
    def of(cls, plan: Plan, image: Tensor) -> Self:
        _, sigma = conversion.for_model(plan, image)
        return cls(plan, holes.filled(image[None])[0], ~left_alone(plan, image), sigma)

    def denoised(self, noisy: Tensor, factor: Tensor | None = None) -> Tensor:
        """`factor` is a map that multiplies σ."""
        channels = self.plan.channels
        entered = torch.stack([one.enter(x.double()) for one, x in zip(channels, noisy, strict=True)])
        sigma = self.sigma if factor is None else self.sigma * factor.to(self.sigma)
        (result,) = passes.call(self.plan, entered[None].to(sigma), sigma).cpu()
        return torch.stack([one.leave(x.double()) for one, x in zip(channels, result, strict=True)]).float()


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
    """The noise is `spread` times white noise under `kernel`, ``(C, *taps)``."""

    plan: Plan
    kernel: Tensor
    growth: correction.Correction | None

    @classmethod
    def of(cls, plan: Plan, images: Sequence[Tensor]) -> Self:
        """`plan` is for these images, with a model that `denoise` chose."""
        frozen = [Frozen.of(plan, image) for image in images]
        windows = [
            covariance.Window(one.noisy, spread_of(plan, one.noisy), one.changed, one.denoised)
            for one in frozen
        ]
        kernel = covariance.kernel(windows, plan.is_white)
        # White noise shows its level at the highest frequencies, where no structure hides it.
        return cls(plan, kernel, None if plan.is_white else correction.measure(windows, kernel))

    def spread(self, noisy: Tensor) -> Tensor:
        """``(C, *space)``, with no holes."""
        claimed = spread_of(self.plan, noisy)
        return claimed if self.growth is None else claimed * self.growth.at(noisy)

    def deviation(self, noisy: Tensor) -> Tensor:
        """Return the noise's standard deviation at each pixel."""
        return self.spread(noisy) * self.kernel.flatten(1).norm(dim=1).view(-1, *[1] * (noisy.ndim - 1))

    def draw(self, noisy: Tensor, generator: torch.Generator) -> Tensor:
        """Other noise like that of `noisy`."""
        return self.spread(noisy) * covariance.draw(noisy[None], self.kernel[None], generator)[0]
