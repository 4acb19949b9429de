"""Random settings for a batch, one for each image, drawn on the device."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Draws:
    """They have the shape ``(B, 1, 1, …)``, and so broadcast to the images `like`."""

    like: Tensor
    generator: torch.Generator | None

    def _shape(self) -> tuple[int, ...]:
        return len(self.like), *[1] * (self.like.ndim - 1)

    def uniform(self, low: float = 0.0, high: float = 1.0) -> Tensor:
        unit = torch.rand(self._shape(), generator=self.generator, device=self.like.device)
        return low + (high - low) * unit

    def chance(self, share: float) -> Tensor:
        return self.uniform() < share

    def normal(self) -> Tensor:
        return torch.randn(self._shape(), generator=self.generator, device=self.like.device)

    def field(self) -> Tensor:
        """White noise of variance 1, shaped like the images."""
        like = self.like
        return torch.randn(like.shape, generator=self.generator, dtype=like.dtype, device=like.device)
