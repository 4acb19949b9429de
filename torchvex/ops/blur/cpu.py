"""Symmetric filters along one axis. With mirror borders they are their own adjoints."""

import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from torchvex.ops.blur.reference import Options
from torchvex.ops.cpu import simd
from torchvex.ops.cpu.runtime import array, empty, parallel
from torchvex.ops.cpu.simd import LANES, Array, helper, kernel, load_first, store_first


@helper
def _reach(taps: Array) -> int:
    count = len(taps)
    while count > 1 and taps[count - 1] == 0:
        count -= 1
    return count


@helper
def _smooth(src: Array, at: int, places: Array, i: int, taps: Array, count: int, left: int) -> simd.Vector:
    ahead = load_first(src, at + places[i], left) * taps[0]
    behind = simd.splat(0.0)
    for k in range(1, count):
        ahead += load_first(src, at + places[np.uint64(i + k)], left) * taps[k]
        behind += load_first(src, at + places[np.uint64(i - k)], left) * taps[k]
    return ahead + behind


@kernel
def _filter(start: int, stop: int, x: Array, taps: Array, per_plane: int, grad: Array, out: Array) -> None:
    """`x` is (blocks, n, inner). Given a `grad`, the rows of `out` get the taps' gradients instead."""
    (_, n, inner) = x.shape
    r = taps.shape[1]
    rows, width = (n, inner) if inner > 1 else (1, n)
    mirrored = np.array([simd.reflect(i, n) for i in range(-r, n + r)])
    line = simd.scratch(n + 2 * r + LANES)
    sums = simd.scratch(r * LANES)
    # Along the last axis, each line is copied out with its mirrored ends.
    src, places = (x.reshape(-1), mirrored * inner) if inner > 1 else (line, np.arange(2 * r))
    for plane in range(start // (rows * per_plane), -(-stop // (rows * per_plane))):
        own = taps[plane % len(taps)]
        first = max(start, plane * rows * per_plane)
        count = _reach(own)
        simd.clear(sums)
        for index in range(first, min(stop, (plane + 1) * rows * per_plane)):
            at, i = (index // n * n * inner, index % n + r) if inner > 1 else (0, r)
            if inner == 1:
                for j in range(0, n, LANES):
                    simd.store(line, r + j, load_first(x, index * n + j, n - j))
                for k in range(count - 1):
                    line[r - 1 - k] = x[index, mirrored[r - 1 - k], 0]
                    line[r + n + k] = x[index, mirrored[r + n + k], 0]
            for j in range(0, width, LANES):
                left = width - j
                to = index * width + j
                if grad.size:
                    seed = load_first(grad, to, left)
                    for k in range(count):
                        pair = load_first(src, at + j + places[np.uint64(i + k)], left) + load_first(
                            src, at + j + places[np.uint64(i - k)], left
                        )
                        simd.accumulate(sums, k * LANES, pair * seed)
                else:
                    store_first(out, to, _smooth(src, at + j, places, i, own, count, left), left)
        for k in range(count if grad.size else 0):
            out[first, k, 0] = simd.lane_sum(simd.load(sums, k * LANES)) * (1.0 if k else 0.5)


def _run(axis: int, x: Tensor, taps: Tensor, grad: Tensor | None) -> Tensor:
    blocks = array(x).reshape(math.prod(x.shape[:axis]), x.shape[axis], -1)
    is_last_axis = blocks.shape[2] == 1
    rows = len(blocks) * (1 if is_last_axis else blocks.shape[1])
    blocks_per_plane = len(blocks) // (x.shape[0] * x.shape[1])
    if grad is None:
        out = empty(x.shape)
        seed = np.empty(0, np.float32)
        target = out.numpy().reshape(blocks.shape)
    else:
        out = x.new_zeros(rows, taps.shape[1], 1)
        seed = array(grad).reshape(-1)
        target = out.numpy()
    parallel(_filter, rows, x.numel(), blocks, array(taps), blocks_per_plane, seed, target)
    return out


def forward(options: Options, x: Tensor, taps: Tensor) -> list[Tensor]:
    return [_run(options.axis, x, taps, None)]


def backward(options: Options, grads: Sequence[Tensor], x: Tensor, taps: Tensor) -> list[Tensor]:
    """A tap that is exactly 0 lies beyond the Gaussian's cut, and gets no gradient."""
    by_row = _run(options.axis, x, taps, grads[0])
    by_channel = by_row.view(*x.shape[:2], -1, taps.shape[1]).sum((0, 2))
    return [*forward(options, grads[0], taps), by_channel.sum_to_size(taps.shape)]
