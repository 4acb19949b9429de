"""Symmetric filters along one axis. With mirror borders they are their own adjoints."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchvex._kernels.cpu import simd
from torchvex._kernels.cpu.runtime import array, empty, parallel
from torchvex._kernels.cpu.simd import LANES, Array, helper, kernel, load_first, store_first


@helper
def _reach(taps: Array) -> int:
    count = len(taps)
    while count > 1 and taps[count - 1] == 0:
        count -= 1
    return count


@helper
def _neighbours(x: Array, block: int, i: int, count: int, line: Array, offsets: Array) -> None:
    """Where the neighbours 0, ±1, ±2, … of row `i` lie: in `x`, or for the last axis in a mirrored `line`."""
    _, n, inner = x.shape
    if inner > 1:
        for k in range(count):
            offsets[2 * k] = (block * n + simd.reflect(i + k, n)) * inner
            offsets[2 * k + 1] = (block * n + simd.reflect(i - k, n)) * inner
        return
    for j in range(0, n, LANES):
        simd.store(line, count + j, load_first(x, block * n + j, n - j))
    for k in range(count):
        offsets[2 * k], offsets[2 * k + 1] = count + k, count - k
        line[count - 1 - k], line[count + n + k] = x[block, simd.reflect(-1 - k, n), 0], x[block, simd.reflect(n + k, n), 0]


@kernel
def _filter(start: int, stop: int, x: Array, taps: Array, per_plane: int, grad: Array, out: Array) -> None:
    """`x` is (blocks, n, inner). With a `grad` of its shape, `out` gets the taps' gradients per block instead."""
    _, n, inner = x.shape
    rows, width = (n, inner) if inner > 1 else (1, n)
    line, offsets = simd.scratch(n + 2 * taps.shape[1] + 2 * LANES), np.empty(2 * taps.shape[1], np.int64)
    src = x.reshape(-1) if inner > 1 else line
    for index in range(start, stop):
        block, i = divmod(index, rows)
        own = taps[block // per_plane % len(taps)]
        count = _reach(own)
        _neighbours(x, block, i, count, line, offsets)
        for k in range(count if grad.size else 0):
            total = simd.splat(0.0)
            for j in range(0, width, LANES):
                pair = load_first(src, offsets[2 * k] + j, width - j) + load_first(src, offsets[2 * k + 1] + j, width - j)
                total += pair * load_first(grad, index * width + j, width - j)
            out[index, k, 0] = simd.lane_sum(total) * (1.0 if k else 0.5)
        for j in range(0, 0 if grad.size else width, LANES):
            ahead, behind = load_first(src, offsets[0] + j, width - j) * own[0], simd.splat(0.0)
            for k in range(1, count):
                ahead += load_first(src, offsets[2 * k] + j, width - j) * own[k]
                behind += load_first(src, offsets[2 * k + 1] + j, width - j) * own[k]
            store_first(out, index * width + j, ahead + behind, width - j)


def _run(axis: int, x: Tensor, taps: Tensor, grad: Tensor | None) -> Tensor:
    blocks = array(x).reshape(math.prod(x.shape[:axis]), x.shape[axis], -1)
    rows, planes = len(blocks) * (blocks.shape[1] if blocks.shape[2] > 1 else 1), x.shape[0] * x.shape[1]
    out = empty(x.shape) if grad is None else torch.zeros(rows, taps.shape[1], 1, dtype=torch.float32)
    seed = np.empty(0, np.float32) if grad is None else array(grad).reshape(-1)
    target = out.numpy().reshape(blocks.shape) if grad is None else out.numpy()
    parallel(_filter, rows, x.numel(), blocks, array(taps), len(blocks) // planes, seed, target)
    return out


def forward(options: Sequence[float], x: Tensor, taps: Tensor) -> list[Tensor]:
    return [_run(int(options[0]), x, taps, None)]


def backward(options: Sequence[float], grads: Sequence[Tensor], x: Tensor, taps: Tensor) -> list[Tensor]:
    """A tap that is exactly 0 lies beyond the Gaussian's cut, and gets no gradient."""
    sums = _run(int(options[0]), x, taps, grads[0]).view(*x.shape[:2], -1, taps.shape[1]).sum((0, 2))
    return [*forward(options, grads[0], taps), sums.sum_to_size(taps.shape)]
