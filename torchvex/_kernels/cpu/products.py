"""Register-blocked matrix products on spans: one vector of pixels for each of several channels."""

from typing import Any

import numpy as np

from torchvex._kernels.cpu.simd import HALF, LANES, Array, accumulate, helper, load, load_half, splat, store
from torchvex._kernels.cpu.simd import lane_sum as total


@helper
def mix(w: Array, bias: Array, src: Array, at: int, offsets: Array, dst: Array, to: int) -> None:
    """dst[o] = bias[o] + Σ_k w[k, o] · src[at + offsets[k]]."""
    inputs, outputs = w.shape
    # A block of eight costs as much as two single rows, so a longer rest is an overlapping block.
    blocked = outputs if outputs > 8 and outputs % 8 > 2 else outputs - outputs % 8
    for block in range(0, blocked, 8):
        o = min(block, outputs - 8)
        a, b, c, d = splat(bias[o]), splat(bias[o + 1]), splat(bias[o + 2]), splat(bias[o + 3])
        e, f, g, h = splat(bias[o + 4]), splat(bias[o + 5]), splat(bias[o + 6]), splat(bias[o + 7])
        for k in range(inputs):
            x, row = load(src, at + offsets[k]), w[k, o:]
            a, b, c, d = a + x * row[0], b + x * row[1], c + x * row[2], d + x * row[3]
            e, f, g, h = e + x * row[4], f + x * row[5], g + x * row[6], h + x * row[7]
        _store4(dst, to + o * LANES, (a, b, c, d))
        _store4(dst, to + (o + 4) * LANES, (e, f, g, h))
    for o in range(blocked, outputs):
        a = splat(bias[o])
        for k in range(inputs):
            a += load(src, at + offsets[k]) * w[k, o]
        store(dst, to + o * LANES, a)


@helper
def _store4(dst: Array, to: int, values: Any) -> None:
    for i in range(4):
        store(dst, to + i * LANES, values[i])


@helper
def _add4(sums: Any, x: Any, ys: Any) -> Any:
    return sums[0] + x * ys[0], sums[1] + x * ys[1], sums[2] + x * ys[2], sums[3] + x * ys[3]


@helper
def _flush4(out: Array, o: int, k: int, sums: Any) -> None:
    if o < out.shape[0]:
        values = total(sums[0]), total(sums[1]), total(sums[2]), total(sums[3])
        for j in range(min(4, out.shape[1] - k)):
            out[o, k + j] += values[j]


@helper
def outer(out: Array, left: Array, count: int, src: Array, starts: Array, offsets: Array) -> None:
    """out[o, k] += Σ left[span, o] · src[starts[span] + offsets[k]], over `count` spans and their lanes."""
    rows, last = out.shape[0], out.shape[1] - 1
    zero = load_half(left, 0) * 0.0
    for o in range(0, rows, 4):
        o1, o2, o3 = (
            min(1, rows - 1 - o) * LANES,
            min(2, rows - 1 - o) * LANES,
            min(3, rows - 1 - o) * LANES,
        )
        for k in range(0, last + 1, 4):
            k0, k1 = offsets[k], offsets[min(k + 1, last)]
            k2, k3 = offsets[min(k + 2, last)], offsets[min(k + 3, last)]
            a = b = c = d = (zero, zero, zero, zero)
            for span in range(count):
                for half in range(0, LANES, HALF):
                    i, j = (span * rows + o) * LANES + half, starts[span] + half
                    x = load_half(src, j + k0), load_half(src, j + k1)
                    y = x + (load_half(src, j + k2), load_half(src, j + k3))  # noqa: RUF005
                    a, b = _add4(a, load_half(left, i), y), _add4(b, load_half(left, i + o1), y)
                    c, d = _add4(c, load_half(left, i + o2), y), _add4(d, load_half(left, i + o3), y)
            _flush4(out, o, k, a)
            _flush4(out, o + 1, k, b)
            _flush4(out, o + 2, k, c)
            _flush4(out, o + 3, k, d)


@helper
def row_sums(out: Array, left: Array, count: int) -> None:
    for o in range(len(out)):
        sums = splat(0.0)
        for span in range(count):
            sums += load(left, (span * len(out) + o) * LANES)
        out[o] += total(sums)


@helper
def spread(
    w: Array, zeros: Array, src: Array, at: int, rows: Array, work: Array, dst: Array, to: int, taps: Array
) -> None:
    """The adjoint of filtering: dst[to + taps[t]] += Σ_n w[n, t] · src[n]."""
    mix(w, zeros, src, at, rows, work, 0)
    for first in range(5):  # not a row's taps in turn: a load stalls on a recent store that it overlaps
        for t in range(first, len(taps), 5):
            accumulate(dst, to + taps[np.uint64(t)], load(work, t * LANES))
