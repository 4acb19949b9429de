"""Gaussians whose width is continuous, and so has a gradient.

The curve is lowered to reach 0 at the cut, so a tap enters smoothly and the radius never shows.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchvex.ops.grid import concrete, mirror

CUT = 4.0  # standard deviations
AT_THE_CUT = math.exp(-0.5 * CUT * CUT)
NARROWEST = 1e-3  # pixels


class Options(NamedTuple):
    axis: int
    step: float  # of the grid along it
    bound: float  # on the widths; it sets the radius where they cannot be looked at


def gaussian_taps(sigma: Tensor, bound: float) -> Tensor:
    """The centre and right half ``(..., radius + 1)`` of Gaussians no wider than `bound`, in pixels."""
    widest = float(sigma.detach().max().nan_to_num(bound)) if concrete(sigma) else bound
    distance = torch.arange(max(math.ceil(CUT * widest), 1), dtype=sigma.dtype, device=sigma.device)
    width = sigma.clamp(min=NARROWEST)[..., None]
    ratio = (distance / width).clamp(max=CUT)
    taps = ((ratio * ratio * -0.5).exp() - AT_THE_CUT) * (distance < CUT * width)
    return taps / (2 * taps.sum(-1, keepdim=True) - taps[..., :1])


def gaussian(options: Options, x: Tensor, sigma: Tensor) -> list[Tensor]:
    """Filter one axis of ``(B, C, *space)``. `sigma` has one width, or one for each channel."""
    taps = gaussian_taps(sigma.reshape(-1) / options.step, options.bound / options.step)
    radius = taps.shape[-1] - 1
    channels = x.shape[1]
    shape = [channels] + [1] * (x.ndim - 1)
    shape[options.axis] = -1
    kernel = torch.cat([taps[:, 1:].flip(1), taps], 1).expand(channels, -1).reshape(shape)
    convolve = F.conv2d if x.ndim == 4 else F.conv3d
    return [convolve(mirror(x, options.axis, radius, radius), kernel, groups=channels)]


def width_gradient(grad: Tensor, slope: Tensor, sigma: Tensor) -> Tensor:
    """From the derivative of the filtered image by the width, which this overwrites."""
    by_channel = slope.mul_(grad).sum((0, *range(2, grad.ndim)))
    return by_channel.sum_to_size(sigma.numel()).view(sigma.shape)
