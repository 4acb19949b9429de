"""The AOS step. Thomas's algorithm is serial along a line, so each lane takes a line of its own."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchvex.ops.cpu import simd
from torchvex.ops.cpu.runtime import Launch, array, empty, numbers, run_all
from torchvex.ops.cpu.simd import HALF, LANES, Array, helper, kernel, load, load_first, scratch, store
from torchvex.ops.stencil import cpu as stencil
from torchvex.ops.tridiagonal.reference import Options, aos_gradients

# Columns swept together: whole cache lines, and several chains to hide the division.
_WIDE_STRIP = 256
_NARROW_STRIP = 64
_CACHED = 1 << 19  # pixels of a plane that stay in the cache, where narrow strips are faster


@helper
def _sweep(
    u: Array,
    g: Array,
    at: int,
    pitch: int,
    n: int,
    width: int,
    rate: float,
    work: Array,
    out: Array,
    share: float,
    add: bool,
) -> None:
    """Solve `width` neighbouring lines of `n` points `pitch` apart; `share` of the solution goes to `out`."""
    wide = -(-width // LANES) * LANES
    excesses = 2 * n * wide
    carried = (2 * n + 1) * wide
    for x in range(0, width, LANES):
        store(work, excesses + x, simd.splat(1.0))
        store(work, carried + x, simd.splat(0.0))
    for i in range(n):
        row = at + i * pitch
        ahead = pitch if i < n - 1 else 0
        half = 0.5 * rate if i < n - 1 else 0.0
        for x in range(0, width, LANES):
            simd.prefetch(u, row + 4 * pitch + x)
            simd.prefetch(g, row + 5 * pitch + x)
            weight = (load_first(g, row + x, width - x) + load_first(g, row + ahead + x, width - x)) * half
            excess = load(work, excesses + x)
            value = load_first(u, row + x, width - x) + load(work, carried + x)
            inverse = 1.0 / (excess + weight)
            ratio = weight * inverse
            store(work, 2 * i * wide + x, value * inverse)
            store(work, (2 * i + 1) * wide + x, ratio)
            store(work, excesses + x, ratio * excess + 1.0)
            store(work, carried + x, ratio * value)
    for i in range(n - 1, -1, -1):
        for x in range(0, width, LANES):
            value = load(work, 2 * i * wide + x) + load(work, (2 * i + 1) * wide + x) * load(
                work, carried + x
            )
            store(work, carried + x, value)
            to = at + i * pitch + x
            simd.prefetch(out, to - 4 * pitch)
            simd.store_first(out, to, value * share + load_first(out, to, width - x if add else 0), width - x)


@kernel
def _across(
    start: int, stop: int, strip: int, u: Array, g: Array, rates: Array, out: Array, share: float, add: bool
) -> None:
    """Lines along the middle axis of (blocks, n, inner)."""
    blocks, n, inner = u.shape
    work = scratch((2 * n + 2) * strip)
    strips = -(-inner // strip)
    for index in range(start, stop):
        block = index // strips
        x = index % strips * strip
        rate = rates[block * len(rates) // blocks]
        _sweep(u, g, block * n * inner + x, inner, n, min(strip, inner - x), rate, work, out, share, add)


@helper
def _turn(src: Array, at: int, rows: int, n: int, tile: Array, dst: Array) -> None:
    """Transpose up to LANES rows of `n` values into (n, LANES)."""
    for x in range(0, n, LANES):
        for row in range(LANES):
            simd.prefetch(src, at + row * n + x + 2 * LANES)
            store(tile, row * LANES, load_first(src, at + row * n + x, n - x if row < rows else 0))
        for i in range(4):
            a = i // 2 * HALF
            b = i % 2 * HALF
            simd.transpose(tile, a * LANES + b, LANES, dst, (x + b) * LANES + a, LANES)


@kernel
def _along(start: int, stop: int, u: Array, g: Array, rates: Array, out: Array, share: float) -> None:
    """Lines along the last axis of (planes, lines, n)."""
    _, lines, n = u.shape
    size = (n + LANES) * LANES
    groups = -(-lines // LANES)
    values = scratch(size)
    weights = scratch(size)
    work = scratch(2 * size)
    tile = scratch(LANES * LANES)
    for index in range(start, stop):
        plane = index // groups
        first = index % groups * LANES
        at = (plane * lines + first) * n
        rows = min(LANES, lines - first)
        _turn(u, at, rows, n, tile, values)
        _turn(g, at, rows, n, tile, weights)
        _sweep(values, weights, 0, LANES, n, LANES, rates[plane], work, values, share, False)
        for x in range(0, n, LANES):
            for i in range(4):
                a = i // 2 * HALF
                b = i % 2 * HALF
                simd.transpose(values, (x + b) * LANES + a, LANES, tile, a * LANES + b, LANES)
            for row in range(rows):
                simd.prefetch(out, at + row * n + x + 2 * LANES)
                simd.store_first(out, at + row * n + x, load(tile, row * LANES), n - x)


def along_axis(u: Array, g: Array, rates: Array, axis: int, out: Array, share: float, add: bool) -> Launch:
    """Write `share` of the solution along one axis; or `add` it, unless that axis is the last."""
    n = u.shape[axis]
    if axis == -1:
        planes = (len(rates), -1, n)
        groups = len(rates) * -(-(u.size // (len(rates) * n)) // LANES)
        return Launch(
            _along, groups, u.size, (u.reshape(planes), g.reshape(planes), rates, out.reshape(-1), share)
        )
    inner = math.prod(u.shape[axis + 1 :])
    blocks = (u.size // (n * inner), n, inner)
    keeps_threads_busy = blocks[0] * inner >= _WIDE_STRIP * 2 * torch.get_num_threads()
    strip = _WIDE_STRIP if n * inner > _CACHED and keeps_threads_busy else _NARROW_STRIP
    arguments = strip, u.reshape(blocks), g.reshape(blocks), rates, out.reshape(-1), share, add
    return Launch(_across, blocks[0] * -(-inner // strip), u.size, arguments)


@lru_cache(maxsize=256)
def _rates_for(h: tuple[float, ...], steps: tuple[float, ...], planes: int) -> list[Array]:
    by_plane = np.resize(np.array(steps, np.float32), planes)
    return [by_plane * np.float32(len(h) / step**2) for step in h]


def _rates(h: tuple[float, ...], u: Tensor, tau: Tensor) -> list[Array]:
    """For each axis, a rate for each plane."""
    return _rates_for(h, numbers(tau), u.shape[0] * u.shape[1])


def launches(h: tuple[float, ...], u: Tensor, g: Tensor, tau: Tensor, out: Tensor) -> list[Launch]:
    rates = _rates(h, u, tau)
    values = array(u)
    weights = array(g)
    result = out.numpy()
    last_first = range(-1, -len(h) - 1, -1)
    return [
        along_axis(values, weights, rates[axis], axis, result, 1 / len(h), axis != -1) for axis in last_first
    ]


def forward(options: Options, u: Tensor, g: Tensor, tau: Tensor) -> list[Tensor]:
    out = empty(u.shape)
    run_all(launches(options.spacing, u, g, tau, out))
    return [out]


def backward(options: Options, grads: Sequence[Tensor], u: Tensor, g: Tensor, tau: Tensor) -> list[Tensor]:
    h = options.spacing
    rates = _rates(h, u, tau)
    weights = array(g)

    def solve(b: Tensor, axis: int) -> Tensor:
        out = empty(b.shape)
        run_all([along_axis(array(b), weights, rates[axis], axis, out.numpy(), 1.0, add=False)])
        return out

    return aos_gradients(h, solve, stencil.evaluate, grads[0], u, g, tau)
