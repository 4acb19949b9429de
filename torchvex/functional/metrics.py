"""Measures of quality. Each takes batches ``(B, C, *space)`` and gives one value per image."""

import torch
from torch import Tensor


def _mean(x: Tensor) -> Tensor:
    return x.flatten(1).mean(1)


def mse(x: Tensor, y: Tensor) -> Tensor:
    return _mean((x - y).square())


def psnr(result: Tensor, clean: Tensor, peak: float = 1.0) -> Tensor:
    """Peak signal-to-noise ratio in dB."""
    return 10 * torch.log10(peak**2 / mse(result, clean))
