"""Register-blocked matrix products on spans: one vector of pixels for each of several channels."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing import Context as TypingContext

from torchvex.ops.cpu import bounds, simd
from torchvex.ops.cpu.simd import (
    FLAGS,
    HALF,
    I64,
    LANES,
    Array,
    Lowered,
    accumulate,
    helper,
    lane_sum,
    load,
    load_half,
    splat,
)

_ROWS = 8 if simd.AVX512 else 6  # as many sums as the registers hold, beside an input and a weight


def _number(b: ir.IRBuilder, pointer: ir.Value) -> ir.Value:
    bounds.check(b, pointer, 1)
    return b.load(pointer)


def _block(rows: int) -> Any:
    """An intrinsic for `rows` outputs of `mix`, from output `o` on."""

    def body(
        b: ir.IRBuilder,
        w: ir.Value,
        shape: ir.Value,
        bias: ir.Value,
        src: ir.Value,
        at: ir.Value,
        offsets: ir.Value,
        dst: ir.Value,
        to: ir.Value,
        o: ir.Value,
    ) -> None:
        def numbers(pointer: ir.Value) -> list[ir.Value]:
            return [simd.broadcast(b, _number(b, b.gep(pointer, [I64(i)]))) for i in range(rows)]

        inputs, outputs = cgutils.unpack_tuple(b, shape)
        sums = [cgutils.alloca_once_value(b, first) for first in numbers(b.gep(bias, [o]))]
        with cgutils.for_range(b, inputs) as loop:
            offset = _number(b, b.gep(offsets, [loop.index]))
            x = simd.read(b, b.gep(b.gep(src, [at]), [offset]))
            for total, weight in zip(
                sums, numbers(b.gep(w, [b.add(b.mul(loop.index, outputs), o)])), strict=True
            ):
                b.store(b.fadd(b.load(total), b.fmul(x, weight, flags=FLAGS), flags=FLAGS), total)
        for i, total in enumerate(sums):
            simd.write(b, b.gep(dst, [b.add(to, b.mul(b.add(o, I64(i)), I64(LANES)))]), b.load(total))

    @simd.intrinsic
    def block(
        _: TypingContext,
        w: types.Type,
        shape: types.Type,
        bias: types.Type,
        src: types.Type,
        at: types.Type,
        offsets: types.Type,
        dst: types.Type,
        to: types.Type,
        o: types.Type,
    ) -> Lowered:
        return simd.emit(types.void, (w, shape, bias, src, at, offsets, dst, to, o), body)

    return block


_most = _block(_ROWS)
_four = _block(4)
_one = _block(1)


@helper
def mix(w: Array, bias: Array, src: Array, at: int, offsets: Array, dst: Array, to: int) -> None:
    """dst[o] = bias[o] + Σ_k w[k, o] · src[at + offsets[k]]."""
    o = 0
    outputs = w.shape[1]
    # Fewer than four sums wait on their own latency, so a short rest is an overlapping block of four.
    while outputs - o >= _ROWS and not 0 < outputs - o - _ROWS <= 8 - _ROWS:
        _most(w, w.shape, bias, src, at, offsets, dst, to, o)
        o += _ROWS
    if outputs >= 4:
        for first in range(o, outputs, 4):
            _four(w, w.shape, bias, src, at, offsets, dst, to, min(first, outputs - 4))
    else:
        for row in range(outputs):
            _one(w, w.shape, bias, src, at, offsets, dst, to, row)


@helper
def _add4(sums: Any, x: Any, ys: Any) -> Any:
    return sums[0] + x * ys[0], sums[1] + x * ys[1], sums[2] + x * ys[2], sums[3] + x * ys[3]


@helper
def _flush4(out: Array, o: int, k: int, sums: Any) -> None:
    if o < out.shape[0]:
        values = lane_sum(sums[0]), lane_sum(sums[1]), lane_sum(sums[2]), lane_sum(sums[3])
        for j in range(min(4, out.shape[1] - k)):
            out[o, k + j] += values[j]


@helper
def outer(out: Array, left: Array, count: int, src: Array, starts: Array, offsets: Array) -> None:
    """out[o, k] += Σ left[span, o] · src[starts[span] + offsets[k]], over `count` spans and their lanes."""
    rows = out.shape[0]
    last = out.shape[1] - 1
    zero = load_half(left, 0) * 0.0
    for o in range(0, rows, 4 if simd.AVX512 else 3):  # 16 sums would not fit in fewer registers
        o1 = min(1, rows - 1 - o) * LANES
        o2 = min(2, rows - 1 - o) * LANES
        o3 = min(3, rows - 1 - o) * LANES
        for k in range(0, last + 1, 4):
            k0 = offsets[k]
            k1 = offsets[min(k + 1, last)]
            k2 = offsets[min(k + 2, last)]
            k3 = offsets[min(k + 3, last)]
            a = b = c = d = (zero, zero, zero, zero)
            for span in range(count):
                for half in range(0, LANES, HALF):
                    i = (span * rows + o) * LANES + half
                    j = starts[span] + half
                    x = load_half(src, j + k0), load_half(src, j + k1)
                    y = x + (load_half(src, j + k2), load_half(src, j + k3))  # noqa: RUF005
                    a = _add4(a, load_half(left, i), y)
                    b = _add4(b, load_half(left, i + o1), y)
                    c = _add4(c, load_half(left, i + o2), y)
                    d = _add4(d, load_half(left, i + o3), y)
            _flush4(out, o, k, a)
            _flush4(out, o + 1, k, b)
            _flush4(out, o + 2, k, c)
            if simd.AVX512:
                _flush4(out, o + 3, k, d)


@helper
def row_sums(out: Array, left: Array, count: int) -> None:
    for o in range(len(out)):
        sums = splat(0.0)
        for span in range(count):
            sums += load(left, (span * len(out) + o) * LANES)
        out[o] += lane_sum(sums)


@helper
def spread(
    w: Array, zeros: Array, src: Array, at: int, rows: Array, work: Array, dst: Array, to: int, taps: Array
) -> None:
    """The adjoint of filtering: dst[to + taps[t]] += Σ_n w[n, t] · src[n]."""
    mix(w, zeros, src, at, rows, work, 0)
    for first in range(5):  # not a row's taps in turn: a load stalls on a recent store that it overlaps
        for t in range(first, len(taps), 5):
            accumulate(dst, to + taps[np.uint64(t)], load(work, t * LANES))
