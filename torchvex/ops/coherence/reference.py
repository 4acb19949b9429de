"""MTTV's exponent map in stages, each of which is an operation with kernels of its own."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchvex.ops.blur import separable
from torchvex.ops.grid import Spacing
from torchvex.ops.stencil import evaluate, evaluate_several, structure

CPU_SCALES = 4  # the paper's number, for which the CPU kernel is unrolled


class Options(NamedTuple):
    spacing: tuple[float, ...]


def outer(h: Spacing, u: Tensor, gain: Tensor) -> Sequence[Tensor]:
    """The distinct entries of gain² ∇u ∇uᵀ, each shaped like `u`."""
    count = len(h) * (len(h) + 1) // 2
    return evaluate_several(count, structure.outer, h, u, gain)


def scale_space(entries: Sequence[Tensor], taps: Sequence[Tensor]) -> list[list[Tensor]]:
    """For every scale, the smoothed `entries`. Each axis's taps are ``(C or 1, scales, radius + 1)``."""
    stacked = torch.cat(list(entries))
    tensors = []
    for scale in range(taps[0].shape[1]):
        smoothed = separable(stacked, [along_axis[:, scale] for along_axis in taps])
        tensors.append(list(smoothed.unflatten(0, (len(entries), -1)).unbind()))
    return tensors


def choose_scale(h: Spacing, tensors: Sequence[Sequence[Tensor]], values: Tensor) -> Tensor:
    """p from a `scale_space`. `values` is ``(C or 1, 4)``: k, α, β and the temperature."""
    entries = [entry for tensor in tensors for entry in tensor]
    numbers = [value.reshape(1, -1, *[1] * len(h)) for value in values.unbind(1)]
    return evaluate(structure.multiscale_exponent, h, *entries, *numbers)


def in_stages(options: Options, u: Tensor, gain: Tensor, values: Tensor, *taps: Tensor) -> list[Tensor]:
    entries = outer(options.spacing, u, gain)
    return [choose_scale(options.spacing, scale_space(entries, taps), values)]
