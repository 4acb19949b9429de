"""Noise for training and evaluation: added in floating point, neither clipped nor quantised."""

import torch
import torch.nn.functional as F
from torch import Tensor


def gaussian(clean: Tensor, sigma: float | Tensor, generator: torch.Generator | None = None) -> Tensor:
    return clean + sigma * torch.randn(clean.shape, generator=generator, dtype=clean.dtype)


def gamma(clean: Tensor, sigma: float | Tensor, generator: torch.Generator | None = None) -> Tensor:
    """Multiply by Gamma noise of mean 1 and standard deviation `sigma`."""
    looks = torch.ones_like(clean) / sigma**2
    return clean * torch._standard_gamma(looks, generator) / looks


def smooth_map(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """A factor between ½ and 3/2 that varies slowly over an image; ``(1, *shape)``."""
    knots = 0.5 + torch.rand(1, 1, *[3] * len(shape), generator=generator)
    return F.interpolate(knots, shape, mode="bilinear" if len(shape) == 2 else "trilinear")[0]
