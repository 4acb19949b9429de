"""Measures of quality. Each takes batches ``(B, C, *space)`` and gives one value per image.

Of complex images, an error is the modulus of the difference. SSIM and edges are those of the images' moduli.
"""

import torch
from torch import Tensor

from torchvex.ops.blur import reference as blur
from torchvex.ops.grid import axes, central_energy

__all__ = ["edge_map", "edge_psnr", "isnr", "mssim", "nsde", "psnr", "snr"]


def _mean(x: Tensor) -> Tensor:
    return x.flatten(1).mean(1)


def _shown(x: Tensor) -> Tensor:
    """Return a real image as it is, and the modulus of a complex one."""
    return x.abs() if x.is_complex() else x


def mse(x: Tensor, y: Tensor) -> Tensor:
    return _mean((x - y).abs().square() if x.is_complex() or y.is_complex() else (x - y).square())


def psnr(result: Tensor, clean: Tensor, peak: float = 1.0) -> Tensor:
    """Peak signal-to-noise ratio in dB."""
    return 10 * torch.log10(peak**2 / mse(result, clean))


def snr(result: Tensor, clean: Tensor) -> Tensor:
    """The clean image's variance over the squared error, in dB."""
    return 10 * torch.log10(clean.flatten(1).var(1, correction=0) / mse(result, clean))


def isnr(result: Tensor, clean: Tensor, noisy: Tensor) -> Tensor:
    """The improvement over the noisy image, in dB."""
    return 10 * torch.log10(mse(noisy, clean) / mse(result, clean))


def mssim(result: Tensor, clean: Tensor, peak: float = 1.0) -> Tensor:
    """Wang's mean structural similarity: an 11×11 Gaussian window, over the valid region; slice by slice."""
    from kornia.metrics import ssim

    if min(clean.shape[-2:]) < 11:
        return torch.full_like(_mean(clean.real), torch.nan)
    return _mean(ssim(_shown(result).flatten(1, -3), _shown(clean).flatten(1, -3), 11, peak, padding="valid"))


def edge_map(x: Tensor, k: float = 0.0025, sigma: float = 0.5) -> Tensor:
    """1/(1 + k |∇G_σ ∗ x|²) with x counted from 0 to 255: 1 where flat, near 0 on edges."""
    x = _shown(x)
    h = (1.0,) * (x.ndim - 2)
    for axis in axes(h):
        (x,) = blur.gaussian(blur.Options(axis, 1.0, sigma), x, x.new_full((1,), sigma))
    return 1 / (1 + k * central_energy(h, x, x.new_full((), 255)))


def edge_psnr(result: Tensor, clean: Tensor) -> Tensor:
    """The PSNR of the edge maps, whose peak is the range of the clean one."""
    found = edge_map(result)
    wanted = edge_map(clean).flatten(1)
    return 10 * torch.log10((wanted.amax(1) - wanted.amin(1)) ** 2 / mse(found.flatten(1), wanted))


def nsde(current: Tensor, previous: Tensor) -> Tensor:
    """The normalised step difference energy, ‖u_t − u_(t−1)‖² / ‖u_t‖²."""
    return mse(current, previous) / _mean(current.abs().square())
