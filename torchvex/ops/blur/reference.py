"""Gaussians whose width is continuous, and so has a gradient."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchvex.ops.grid import concrete, mirror

_CUT = 4.0  # standard deviations


class Options(NamedTuple):
    axis: int


def gaussian_taps(sigma: Tensor, bound: float) -> Tensor:
    """The centre and right half ``(..., radius + 1)`` of Gaussians no wider than `bound`.

    The curve is lowered to reach 0 at the cut, so a tap enters smoothly and the radius never shows.
    """
    widest = float(sigma.detach().max().nan_to_num(bound)) if concrete(sigma) else bound
    distance = torch.arange(max(math.ceil(_CUT * widest), 1), dtype=sigma.dtype, device=sigma.device)
    ratio = distance / sigma.clamp(min=1e-3)[..., None]
    taps = ((ratio * ratio * -0.5).clamp(min=-_CUT * _CUT).exp() - math.exp(-0.5 * _CUT * _CUT)).relu()
    return taps / (2 * taps.sum(-1, keepdim=True) - taps[..., :1])


def correlate(options: Options, x: Tensor, taps: Tensor) -> list[Tensor]:
    """Filter one axis of ``(B, C, *space)`` with a symmetric kernel; `taps` is ``(C or 1, radius + 1)``."""
    axis = options.axis
    radius = taps.shape[-1] - 1
    channels = x.shape[1]
    shape = [channels] + [1] * (x.ndim - 1)
    shape[axis] = -1
    kernel = torch.cat([taps[:, 1:].flip(1), taps], 1).expand(channels, -1).reshape(shape)
    convolve = F.conv2d if x.ndim == 4 else F.conv3d
    return [convolve(mirror(x, axis, radius, radius), kernel, groups=channels)]
