"""The backward pass of the fused exponent map. It sweeps the image again, instead of storing anything."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchvex.ops.coherence import cpu as coherence
from torchvex.ops.coherence.cpu import SCALES, Sweep
from torchvex.ops.coherence.reference import GAIN, Options, shares
from torchvex.ops.cpu import simd
from torchvex.ops.cpu.runtime import array, empty, parallel
from torchvex.ops.cpu.simd import LANES, Array, accumulate, helper, kernel, load, load_first, scratch
from torchvex.ops.stencil import cpu as stencil
from torchvex.ops.stencil.reference import Options as StencilOptions
from torchvex.ops.stencil.structure import outer


@helper
def _tap_gradients(sums: Array, src: Array, at: int, gap: int, places: Array, count: int, seeds: Any) -> None:
    for k in range(count):
        i = at + places[0, k]
        j = at + places[1, k]
        total = simd.splat(0.0)
        for e in range(3):
            total += (load(src, i + e * gap) + load(src, j + e * gap)) * seeds[e]
        accumulate(sums, k * LANES, total * (1.0 if k else 0.5))


@helper
def _plane(
    w: Sweep, grad: Array, d_rows: Array, d_ring: Array, d_values: Array, d_down: Array, d_along: Array
) -> None:
    """`d_ring` gets the gradient of ∇u ∇uᵀ, laid out like the ring but for all rows. The rest sum by lane."""
    height, width = w.u.shape
    gap = w.rows.shape[1]
    for y in range(height):
        coherence.advance(w, y, 0, 0, width)
        for x in range(0, width, LANES):
            grads = coherence.exponent_gradient(
                coherence.arguments(w, x), load_first(grad, y * width + x, width - x)
            )
            for i in range(4):
                accumulate(d_values, i * LANES, grads[3 * SCALES + i])
            for s in range(SCALES):
                at = 3 * s * gap + w.margin + x
                seeds = (grads[3 * s], grads[3 * s + 1], grads[3 * s + 2])
                _tap_gradients(d_along[s], w.rows, at, gap, w.horizontal, w.counts[1, s], seeds)
                for e in range(3):
                    simd.store(d_rows, at + e * gap, seeds[e])
        coherence.mirror_ends(w, d_rows, 0, width, 0)  # with mirror borders, a Gaussian is its own adjoint
        for x in range(0, width, LANES):
            inside = simd.first_lanes(width - x)
            a = coherence.smooth_along(w, d_rows, 0, x)
            b = coherence.smooth_along(w, d_rows, 1, x)
            each = a, b, coherence.smooth_along(w, d_rows, 2, x), coherence.smooth_along(w, d_rows, 3, x)
            for s in range(SCALES):
                seeds = each[s][0] * inside, each[s][1] * inside, each[s][2] * inside
                _tap_gradients(d_down[s], w.ring, 3 * x, LANES, w.vertical, w.counts[0, s], seeds)
            for k in range(w.down.shape[1]):
                below = simd.reflect(y + k, height) * d_ring.shape[1] + 3 * x
                above = simd.reflect(y - k, height) * d_ring.shape[1] + 3 * x
                for e in range(3):
                    total = simd.splat(0.0)
                    for s in range(SCALES):
                        total += each[s][e] * w.down[s, k]
                    accumulate(d_ring, below + e * LANES, total)
                    if k:
                        accumulate(d_ring, above + e * LANES, total)


@kernel
def _run(start: int, stop: int, inputs: Any, grad: Array, d_entries: Array, sums: Any) -> None:
    _, height, width = grad.shape
    d_ring = scratch(height * 3 * (width + LANES - 1 - (width - 1) % LANES)).reshape(height, -1)
    for plane in range(start, stop):
        w = coherence.sweep(inputs, plane, width)
        d_rows = scratch(w.rows.size).reshape(w.rows.shape)
        simd.clear(d_rows)
        simd.clear(d_ring)
        _plane(w, grad[plane], d_rows, d_ring, sums[0][plane], sums[1][plane], sums[2][plane])
        for y in range(height):
            for x in range(0, width, LANES):
                for e in range(3):
                    to = ((e * len(grad) + plane) * height + y) * width + x
                    simd.store_first(
                        d_entries, to, load(d_ring, y * d_ring.shape[1] + 3 * x + e * LANES), width - x
                    )


def backward(
    options: Options, grads: Sequence[Tensor], u: Tensor, gain: Tensor, *values: Tensor
) -> list[Tensor]:
    made = coherence.tables(options, values, may_close=False)
    planes = array(grads[0]).reshape(-1, *u.shape[2:])
    d_entries = empty((3, *u.shape))
    tables = made.values, made.down.values, made.along.values
    by_lane = tuple(np.zeros((len(planes), *table.shape[1:], LANES), np.float32) for table in tables)
    inputs = coherence.arrays(options, u, gain, made)
    parallel(_run, len(planes), 16 * u.numel(), inputs, planes, d_entries.numpy(), by_lane)

    d_constants, d_down, d_along = (
        sums.sum(-1).reshape(-1, *table.shape).sum(0) for sums, table in zip(by_lane, tables, strict=True)
    )
    d_widths = (d_down * made.down.slopes).sum(2) + (d_along * made.along.slopes).sum(2)
    towards_last = np.array(shares(SCALES), np.float32)
    by_value = [*d_constants.T, d_widths @ (1 - towards_last), d_widths @ towards_last]
    d_values = [
        torch.from_numpy(d.copy()).view(value.shape) for d, value in zip(by_value, values, strict=True)
    ]
    products = StencilOptions(outer.__name__, tuple(step / GAIN for step in options.spacing), outputs=3)
    return [*stencil.backward(products, d_entries.unbind(), u, gain), *d_values]
