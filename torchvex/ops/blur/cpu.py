"""Symmetric filters along one axis. With mirror borders they are their own adjoints."""

import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from torchvex.ops.blur.reference import Options, width_gradient
from torchvex.ops.blur.taps import Taps, taps_for
from torchvex.ops.cpu import simd
from torchvex.ops.cpu.runtime import array, empty, numbers, parallel
from torchvex.ops.cpu.simd import LANES, Array, helper, kernel, load_first, store_first


@helper
def _reach(taps: Array) -> int:
    count = len(taps)
    while count > 1 and taps[count - 1] == 0:
        count -= 1
    return count


@helper
def _filter_row(
    src: Array, at: int, places: Array, i: int, taps: Array, out: Array, to: int, width: int
) -> None:
    """Tap k reads the vectors that start `places[i ± k]` after `at`."""
    count = _reach(taps)
    for x in range(0, width, LANES):
        left = width - x
        ahead = load_first(src, at + x + places[i], left) * taps[0]
        behind = simd.splat(0.0)
        for k in range(1, count):
            ahead += load_first(src, at + x + places[np.uint64(i + k)], left) * taps[k]
            behind += load_first(src, at + x + places[np.uint64(i - k)], left) * taps[k]
        store_first(out, to + x, ahead + behind, left)


@kernel
def _across(start: int, stop: int, x: Array, taps: Array, per_plane: int, out: Array) -> None:
    """Along the middle axis of (blocks, n, inner). `start` and `stop` count rows through all the blocks."""
    _, n, inner = x.shape
    r = taps.shape[1]
    places = np.array([simd.reflect(i, n) * inner for i in range(-r, n + r)])
    for row in range(start, stop):
        block, i = divmod(row, n)
        own = taps[block // per_plane % len(taps)]
        _filter_row(x, block * n * inner, places, i + r, own, out, row * inner, inner)


@kernel
def _along(start: int, stop: int, x: Array, taps: Array, per_plane: int, out: Array) -> None:
    """Along the last axis of (lines, n). Each line is copied out with its mirrored ends."""
    n = x.shape[1]
    r = taps.shape[1]
    mirrored = np.array([simd.reflect(i, n) for i in range(-r, n + r)])
    line = simd.scratch(n + 2 * r + LANES)
    places = np.arange(2 * r)
    for row in range(start, stop):
        for j in range(0, n, LANES):
            simd.store(line, r + j, load_first(x, row * n + j, n - j))
        for k in range(r):
            line[k] = x[row, mirrored[k]]
            line[r + n + k] = x[row, mirrored[r + n + k]]
        _filter_row(line, 0, places, r, taps[row // per_plane % len(taps)], out, row * n, n)


def _filtered(x: Tensor, axis: int, taps: Array) -> Tensor:
    blocks = array(x).reshape(math.prod(x.shape[:axis]), x.shape[axis], -1)
    count, n, inner = blocks.shape
    per_plane = count // (x.shape[0] * x.shape[1])
    out = empty(x.shape)
    flat = out.numpy().reshape(-1)
    if inner == 1:
        parallel(_along, count, x.numel(), blocks.reshape(count, n), taps, per_plane, flat)
    else:
        parallel(_across, count * n, x.numel(), blocks, taps, per_plane, flat)
    return out


def _taps(options: Options, sigma: Tensor) -> Taps:
    return taps_for(numbers(sigma), options.step, options.bound)


def forward(options: Options, x: Tensor, sigma: Tensor) -> list[Tensor]:
    return [_filtered(x, options.axis, _taps(options, sigma).values)]


def backward(options: Options, grads: Sequence[Tensor], x: Tensor, sigma: Tensor) -> list[Tensor]:
    taps = _taps(options, sigma)
    d_sigma = width_gradient(grads[0], _filtered(x, options.axis, taps.slopes), sigma)
    return [_filtered(grads[0], options.axis, taps.values), d_sigma]
