"""MTTV's default 2-D exponent map in one pass: gradient, structure tensor at four scales, choice, p.

A strip of columns is swept downwards. Only the rows under the widest Gaussian are held, in a ring. Where the
scale range is closed to a point, the forward pass computes one scale instead of four equal ones.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvex.ops.blur.taps import Taps, taps_for
from torchvex.ops.coherence.reference import CPU_SCALES as SCALES
from torchvex.ops.coherence.reference import GAIN, Options, shares
from torchvex.ops.cpu import simd
from torchvex.ops.cpu.runtime import Launch, array, empty, numbers, run_all
from torchvex.ops.cpu.simd import LANES, Array, helper, kernel, load, load_first, scratch, splat, store
from torchvex.ops.cpu.tracing import lanewise
from torchvex.ops.grid import is_map, scaled
from torchvex.ops.stencil import structure

_COLUMNS = 512
_ROWS = 16

_scaled, _ = lanewise(scaled)
exponent, exponent_gradient = lanewise(lambda *inputs: structure.multiscale_exponent((1.0, 1.0), *inputs))
_one_scale, _ = lanewise(lambda *inputs: structure.exponent(inputs[:3], *inputs[3:]))


class Sweep(NamedTuple):
    """One plane's inputs, and the buffers for a strip of it."""

    u: Array
    gain: Array
    h: Array  # the spacing, over GAIN
    down: Array  # (SCALES or 1, taps)
    along: Array
    values: Array
    counts: Array  # (2, SCALES): the taps that are not 0, down and along
    line: Array
    ring: Array  # rows of ∇u ∇uᵀ: three vectors side by side for each LANES pixels
    rows: Array  # (3·SCALES, columns): the current row, smoothed vertically, after a margin
    vertical: Array  # (2, taps): where the rows below and above lie in the ring
    horizontal: Array
    margin: int


@helper
def _count(taps: Array) -> int:
    """Return how many taps are not 0."""
    count = 0
    for k in range(len(taps)):
        count += taps[k] != 0
    return count


@simd.inner
def sweep(inputs: Any, plane: int, columns: int) -> Sweep:
    u, gain, h, down, along, values = inputs
    b, c = divmod(plane, u.shape[1])
    ry = down.shape[2]
    rx = along.shape[2]
    margin = -(-rx // LANES) * LANES
    width = (columns + 2 * rx) // LANES * LANES + 3 * LANES
    # The odd cache line keeps the rows in different cache sets.
    gap = width + 2 * margin + simd.LINE
    pitch = 3 * width + simd.LINE
    ring = scratch(2 * ry * pitch).reshape(-1, pitch)
    rows = scratch(3 * SCALES * gap).reshape(-1, gap)
    simd.clear(rows)
    counts = np.empty((2, SCALES), np.int64)
    horizontal = np.empty((2, rx), np.int64)
    for k in range(rx):  # NumPy's functions would take seconds to compile
        horizontal[0, k] = k
        horizontal[1, k] = -k
    own = c % len(values)
    for s in range(down.shape[1]):
        counts[0, s] = _count(down[own, s])
        counts[1, s] = _count(along[own, s])
    plane_inputs = u[b, c], gain[b % len(gain), c % gain.shape[1]], h, down[own], along[own], values[own]
    return Sweep(
        *plane_inputs, counts, scratch(width), ring, rows, np.empty((2, ry + 1), np.int64), horizontal, margin
    )


@helper
def _products(w: Sweep, y: int, low: int, high: int) -> None:
    """Put row `y` of ∇u ∇uᵀ into the ring, from column `low` to `high`."""
    u = w.u
    line = w.line
    height, width = w.u.shape
    for x in range(low, high, LANES):
        store(line, LANES + x - low, load_first(u, y * width + x, width - x))
    line[LANES - 1] = u[y, max(low - 1, 0)]
    line[LANES + high - low] = u[y, min(high, width - 1)]
    above = max(y - 1, 0) * width
    under = min(y + 1, height - 1) * width
    to = y % len(w.ring) * w.ring.shape[1]
    for x in range(low, high, LANES):
        simd.prefetch(u, under + 2 * width + x)
        gain = load_first(w.gain, y * width + x, width - x) if w.gain.size > 1 else splat(w.gain[0, 0])
        dy = load_first(u, under + x, high - x) - load_first(u, above + x, high - x)
        dx = load_first(line, LANES + x - low + 1, high - x) - load_first(line, LANES + x - low - 1, high - x)
        dy = _scaled((dy * (0.5 / w.h[0]), gain))
        dx = _scaled((dx * (0.5 / w.h[1]), gain))
        at = to + 3 * (x - low)
        store(w.ring, at, dy * dy)
        store(w.ring, at + LANES, dx * dx)
        store(w.ring, at + 2 * LANES, dy * dx)


@helper
def _smooth_down(w: Sweep, columns: int) -> None:
    gap = w.rows.shape[1]
    for x in range(0, columns, LANES):
        for e in range(3):  # the scales share their loads, which cost more than the multiplications
            at = 3 * x + e * LANES
            to = e * gap + w.margin + x
            v = load(w.ring, at + w.vertical[0, 0])
            a = v * w.down[0, 0]
            b = v * w.down[1, 0]
            c = v * w.down[2, 0]
            d = v * w.down[3, 0]
            for k in range(1, w.down.shape[1]):
                v = load(w.ring, at + w.vertical[0, k]) + load(w.ring, at + w.vertical[1, k])
                a = a + v * w.down[0, k]
                b = b + v * w.down[1, k]
                c = c + v * w.down[2, k]
                d = d + v * w.down[3, k]
            store(w.rows, to, a)
            store(w.rows, to + 3 * gap, b)
            store(w.rows, to + 6 * gap, c)
            store(w.rows, to + 9 * gap, d)


@helper
def _smooth_down_two_rows(w: Sweep, columns: int) -> None:
    """One scale, for a row and the next, which share their loads. That one takes the second scale's place."""
    gap = w.rows.shape[1]
    for x in range(0, columns, LANES):
        for e in range(3):
            at = 3 * x + e * LANES
            above = load(w.ring, at + w.vertical[0, 0])
            below = load(w.ring, at + w.vertical[0, 1])
            upper = above * w.down[0, 0]
            lower = below * w.down[0, 0]
            for k in range(1, w.down.shape[1]):
                higher = load(w.ring, at + w.vertical[1, k])
                deeper = load(w.ring, at + w.vertical[0, k + 1])
                upper += (higher + below) * w.down[0, k]
                lower += (above + deeper) * w.down[0, k]
                above = higher
                below = deeper
            store(w.rows, e * gap + w.margin + x, upper)
            store(w.rows, (3 + e) * gap + w.margin + x, lower)


@helper
def smooth_along(w: Sweep, rows: Array, s: int, x: int) -> Any:
    """The Gaussian of scale `s` on its three rows."""
    return _smooth_three(w, rows, 3 * s, s, x)


@helper
def _smooth_three(w: Sweep, rows: Array, first: int, s: int, x: int) -> Any:
    gap = rows.shape[1]
    weight = w.along[s, 0]
    at = first * gap + w.margin + x
    a = load(rows, at) * weight
    b = load(rows, at + gap) * weight
    c = load(rows, at + 2 * gap) * weight
    for k in range(1, w.counts[1, s]):
        i = at + k
        j = at - k
        weight = w.along[s, k]
        a += (load(rows, i) + load(rows, j)) * weight
        b += (load(rows, i + gap) + load(rows, j + gap)) * weight
        c += (load(rows, i + 2 * gap) + load(rows, j + 2 * gap)) * weight
    return a, b, c


@helper
def mirror_ends(w: Sweep, rows: Array, left: int, right: int, low: int) -> None:
    width = w.u.shape[1]
    origin = w.margin - low
    for k in range(w.along.shape[1] - 1):
        for x in (left - 1 - k, right + k):
            if x < 0 or x >= width:
                to = np.uint64(origin + x)
                source = np.uint64(origin + simd.reflect(x, width))
                for e in range(3 * max(len(w.down), 2)):
                    rows[e, to] = rows[e, source]


@helper
def advance(w: Sweep, y: int, top: int, left: int, right: int) -> int:
    """Fill `w.rows` for row `y` of a strip that began at row `top`; returns their first column.

    With one scale, it does two rows at a time.
    """
    height, width = w.u.shape
    ry = w.down.shape[1] - 1
    rx = w.along.shape[1] - 1
    low = max(left - rx, 0)
    high = min(right + rx, width)
    count = 2 if len(w.down) == 1 else 1
    for row in range(max(y - ry, 0) if y == top else y + ry, min(y + ry + count, height)):
        _products(w, row, low, high)
    for k in range(ry + count):
        for side in range(2):
            source = np.uint32(simd.reflect(y + k - 2 * side * k, height))
            w.vertical[side, k] = source % np.uint32(len(w.ring)) * w.ring.shape[1]
    if count == 2:
        _smooth_down_two_rows(w, high - low)
    else:
        _smooth_down(w, high - low)
    mirror_ends(w, w.rows, left, right, low)
    return low


@helper
def arguments(w: Sweep, x: int) -> Any:
    """What `exponent` takes: the tensors of all scales, then the parameters."""
    near = smooth_along(w, w.rows, 0, x) + smooth_along(w, w.rows, 1, x)
    far = smooth_along(w, w.rows, 2, x) + smooth_along(w, w.rows, 3, x)
    constants = splat(w.values[0]), splat(w.values[1]), splat(w.values[2]), splat(w.values[3])
    return near + far + constants


@helper
def _strip(w: Sweep, top: int, bottom: int, left: int, right: int, out: Array) -> None:
    for y in range(top, bottom):
        low = advance(w, y, top, left, right)
        for x in range(left, right, LANES):
            simd.prefetch(out, (y + 1) * out.shape[1] + x)
            simd.store_first(out, y * out.shape[1] + x, exponent(arguments(w, x - low)), right - x)


@helper
def _strip_at_one_scale(w: Sweep, top: int, bottom: int, left: int, right: int, out: Array) -> None:
    constants = splat(w.values[0]), splat(w.values[1]), splat(w.values[2])
    for upper in range(top, bottom, 2):
        low = advance(w, upper, top, left, right)
        for y in range(upper, min(upper + 2, bottom)):
            for x in range(left, right, LANES):
                simd.prefetch(out, (y + 1) * out.shape[1] + x)
                p = _one_scale(_smooth_three(w, w.rows, 3 * (y - upper), 0, x - low) + constants)
                simd.store_first(out, y * out.shape[1] + x, p, right - x)


@kernel
def _run(start: int, stop: int, inputs: Any, out: Array) -> None:
    """`start` and `stop` count bands of rows through all the planes."""
    _, height, width = out.shape
    bands = -(-height // _ROWS)
    for plane in range(start // bands, -(-stop // bands)):
        w = sweep(inputs, plane, min(width, _COLUMNS))
        top = max(start - plane * bands, 0) * _ROWS
        bottom = min((stop - plane * bands) * _ROWS, height)
        for left in range(0, width, _COLUMNS):
            right = min(left + _COLUMNS, width)
            if len(w.down) == 1:
                _strip_at_one_scale(w, top, bottom, left, right, out[plane])
            else:
                _strip(w, top, bottom, left, right, out[plane])


class Tables(NamedTuple):
    """What the kernels need of the `Values`. C is the number of channels, or 1."""

    values: Array  # (C, 4): k, α, β and the temperature
    down: Taps  # (C, scales, radius + 1)
    along: Taps


@lru_cache(maxsize=256)
def _tables(options: Options, values: tuple[tuple[float, ...], ...], may_close: bool) -> Tables:
    *constants, first, last = (torch.tensor(value, dtype=torch.float32, device="cpu") for value in values)
    is_closed = may_close and values[-2] == values[-1]
    widths = torch.stack([torch.lerp(first, last, share) for share in shares(1 if is_closed else SCALES)], 1)
    by_axis = []
    for step in options.spacing:
        taps = taps_for(numbers(widths), step, options.bound)
        by_axis.append(Taps(*(table.reshape(*widths.shape, -1) for table in taps)))
    return Tables(torch.stack(constants, 1).numpy(), *by_axis)


def tables(options: Options, values: Sequence[Tensor], may_close: bool) -> Tables:
    """Made once for fixed weights. With `may_close`, a closed scale range has one scale."""
    return _tables(options, tuple(map(numbers, values)), may_close)


def arrays(options: Options, u: Tensor, gain: Tensor, made: Tables) -> Any:
    gain = gain.expand(-1, -1, *u.shape[2:]) if is_map(gain) else gain
    steps = np.array(options.spacing, np.float32) / np.float32(GAIN)
    return array(u), array(gain), steps, made.down.values, made.along.values, made.values


def launches(
    options: Options, u: Tensor, gain: Tensor, values: Sequence[Tensor], out: Tensor
) -> list[Launch]:
    planes = out.numpy().reshape(-1, *u.shape[2:])
    inputs = arrays(options, u, gain, tables(options, values, may_close=True))
    bands = len(planes) * -(-u.shape[2] // _ROWS)
    return [Launch(_run, bands, 4 * u.numel(), (inputs, planes))]


def forward(options: Options, u: Tensor, gain: Tensor, *values: Tensor) -> list[Tensor]:
    out = empty(u.shape)
    run_all(launches(options, u, gain, values, out))
    return [out]
