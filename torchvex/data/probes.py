"""Probes: simulated noise like an image's own, with its whole covariance, as Stein's estimate needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchvex.noise import nodata
from torchvex.noise.measure import covariance, level_correction
from torchvex.noise.variance_stabilisation import Noisy
from torchvex.pipeline import forward
from torchvex.pipeline.plan import Plan


class FixedDenoiser(NamedTuple):
    """A plan whose map of σ is fixed on one image ``(C, *space)``, so that its derivative can be probed."""

    plan: Plan
    noisy: Tensor  # with its holes inpainted
    changed: Tensor  # the pixels that the plan does not keep
    sigma: Tensor

    @classmethod
    def on(cls, image: Tensor, plan: Plan) -> Self:
        return cls(
            plan, nodata.inpainted(image[None])[0], ~plan.unchanged(image), plan.stabilise(image).sigma
        )

    def denoise(self, noisy: Tensor, factor: Tensor | None = None) -> Tensor:
        """Return the result for any image, in its own units. `factor` is a map that multiplies σ."""
        stabilised = self.plan.stabilisation.forward(noisy, torch.tensor(self.plan.sigma))
        sigma = self.sigma if factor is None else self.sigma * factor.to(self.sigma)
        (result,) = forward.denoise_stabilised(self.plan, Noisy(stabilised.x.to(sigma), sigma))
        return self.plan.stabilisation.inverse(result, noisy).float()


@dataclass(frozen=True, eq=False)
class ProbeNoise:
    """An image's noise, as its `level` times white noise under the filter `kernel`, ``(C, *taps)``."""

    plan: Plan
    kernel: Tensor
    correction: level_correction.LevelCorrection | None

    @classmethod
    def measure(cls, plan: Plan, images: Sequence[Tensor]) -> Self:
        """Measure it on what the plan removes from these images. Its model is one that `denoise` chose."""
        denoisers = [FixedDenoiser.on(image, plan) for image in images]
        windows = [
            covariance.Window(one.noisy, plan.sigma_map(one.noisy.double()).float(), one.changed, one.denoise)
            for one in denoisers
        ]
        is_white = plan.noise.is_white
        kernel = covariance.kernel(windows, is_white)
        # White noise shows its level at the highest frequencies, where no structure hides it.
        return cls(plan, kernel, None if is_white else level_correction.measure(windows, kernel))

    def level(self, noisy: Tensor) -> Tensor:
        """Return the level at each pixel of an image ``(C, *space)`` without holes."""
        claimed = self.plan.sigma_map(noisy.double()).float()
        return claimed if self.correction is None else claimed * self.correction.at(noisy)

    def deviation(self, noisy: Tensor) -> Tensor:
        """Return the noise's standard deviation at each pixel."""
        return self.level(noisy) * self.kernel.flatten(1).norm(dim=1).view(-1, *[1] * (noisy.ndim - 1))

    def draw(self, noisy: Tensor, generator: torch.Generator) -> Tensor:
        """Return other noise like that of `noisy`."""
        return self.level(noisy) * covariance.draw(noisy[None], self.kernel[None], generator)[0]
