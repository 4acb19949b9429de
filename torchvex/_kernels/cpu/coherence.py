"""MTTV's default 2-D exponent map in one pass: gradient, structure tensor at four scales, choice, p.

A strip of columns is swept downwards. Only the rows under the widest Gaussian are held, in a ring.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchvex._kernels.cpu import simd
from torchvex._kernels.cpu.runtime import array, empty, parallel
from torchvex._kernels.cpu.simd import LANES, Array, helper, kernel, load, load_first, scratch, splat, store
from torchvex._kernels.cpu.tracing import lanewise
from torchvex.functional.grid import scaled
from torchvex.functional.structure import multiscale_exponent

SCALES = 4
_COLUMNS, _ROWS = 16 * LANES, 16

_scaled, _ = lanewise(scaled)
_exponent, _ = lanewise(lambda *inputs: multiscale_exponent((1.0, 1.0), *inputs))


@helper
def _products(
    u: Array, gain: Array, y: int, low: int, high: int, h: Array, line: Array, ring: Array, to: int
) -> None:
    """∇u ∇uᵀ of row `y` from column `low` to `high`, as three vectors side by side for each LANES pixels."""
    height, width = u.shape
    for x in range(low, high, LANES):
        store(line, LANES + x - low, load_first(u, y * width + x, width - x))
    line[LANES - 1], line[LANES + high - low] = u[y, max(low - 1, 0)], u[y, min(high, width - 1)]
    above, under = max(y - 1, 0) * width, min(y + 1, height - 1) * width
    for x in range(low, high, LANES):
        simd.prefetch(u, under + 2 * width + x)
        factor = load_first(gain, y * width + x, width - x) if gain.size > 1 else splat(gain[0, 0])
        dy = _scaled(
            (
                (load_first(u, under + x, width - x) - load_first(u, above + x, width - x)) * (0.5 / h[0]),
                factor,
            )
        )
        dx = _scaled(
            (
                (
                    load_first(line, LANES + x - low + 1, high - x)
                    - load_first(line, LANES + x - low - 1, high - x)
                )
                * (0.5 / h[1]),
                factor,
            )
        )
        at = to + 3 * (x - low)
        store(ring, at, dy * dy)
        store(ring, at + LANES, dx * dx)
        store(ring, at + 2 * LANES, dy * dx)


@helper
def _smooth(
    src: Array, at: int, gap: int, ahead: Array, behind: Array, taps: Array, scale: int, count: int
) -> Any:
    """One Gaussian on the three entries, which lie `gap` apart; `ahead` and `behind` place its taps."""
    i, w = at + ahead[0], taps[scale, 0]
    a, b, c = load(src, i) * w, load(src, i + gap) * w, load(src, i + 2 * gap) * w
    for k in range(1, count):
        i, j, w = at + ahead[k], at + behind[k], taps[scale, k]
        a += (load(src, i) + load(src, j)) * w
        b += (load(src, i + gap) + load(src, j + gap)) * w
        c += (load(src, i + 2 * gap) + load(src, j + 2 * gap)) * w
    return a, b, c


@helper
def _strip(
    u: Array,
    gain: Array,
    h: Array,
    taps: Any,
    counts: Array,
    values: Array,
    box: Any,
    places: Array,
    work: Any,
    out: Array,
) -> None:
    (top, bottom, left, right), (height, width), (line, ring, rows) = box, u.shape, work
    down, along = taps
    ry, rx = down.shape[1] - 1, along.shape[1] - 1
    low, high = max(left - rx, 0), min(right + rx, width)
    slots, pitch, gap = 2 * ry + 1, len(ring) // (2 * ry + 1), len(rows) // (3 * SCALES)
    margin, ready = -(-rx // LANES) * LANES, max(top - ry, 0)
    numbers = splat(values[0]), splat(values[1]), splat(values[2]), splat(values[3])
    ahead, behind, forth, back = places[0], places[1], places[2], places[3]
    for k in range(rx + 1):
        forth[k], back[k] = k, -k
    for y in range(top, bottom):
        while ready <= min(y + ry, height - 1):
            _products(u, gain, ready, low, high, h, line, ring, ready % slots * pitch)
            ready += 1
        for k in range(ry + 1):
            ahead[k], behind[k] = (
                simd.reflect(y + k, height) % slots * pitch,
                simd.reflect(y - k, height) % slots * pitch,
            )
        for x in range(0, high - low, LANES):
            for s in range(SCALES):
                entries = _smooth(ring, 3 * x, LANES, ahead, behind, down, s, counts[0, s])
                for e in range(3):
                    store(rows, (3 * s + e) * gap + margin + x, entries[e])
        for s in range(SCALES):
            for k in range(counts[1, s] - 1):
                for x in (left - 1 - k, right + k):
                    if x < 0 or x >= width:
                        source = simd.reflect(x, width)
                        for e in range(3 * s, 3 * s + 3):
                            rows[e * gap + margin + x - low] = rows[e * gap + margin + source - low]
        for x in range(left, right, LANES):
            at = margin + x - low
            tensors = (
                _smooth(rows, at, gap, forth, back, along, 0, counts[1, 0])
                + _smooth(rows, at + 3 * gap, gap, forth, back, along, 1, counts[1, 1])
                + _smooth(rows, at + 6 * gap, gap, forth, back, along, 2, counts[1, 2])
                + _smooth(rows, at + 9 * gap, gap, forth, back, along, 3, counts[1, 3])
            )
            simd.prefetch(out, (y + 1) * width + x)
            simd.store_first(out, y * width + x, _exponent(tensors + numbers), right - x)


@kernel
def _run(
    start: int,
    stop: int,
    u: Array,
    gain: Array,
    h: Array,
    down: Array,
    along: Array,
    values: Array,
    out: Array,
) -> None:
    """`start` and `stop` count bands of rows through all the planes."""
    batch, channels, height, width = u.shape
    bands, widest = (
        -(-height // _ROWS),
        (min(width, _COLUMNS) + 2 * along.shape[2]) // LANES * LANES + 3 * LANES,
    )
    gap = (
        widest + 2 * (along.shape[2] // LANES) * LANES + simd.HALF
    )  # the odd cache line keeps rows in different sets
    work = (
        scratch(widest),
        scratch((2 * down.shape[2] - 1) * (3 * widest + simd.HALF)),
        scratch(3 * SCALES * gap),
    )
    simd.clear(work[2])
    places, counts = (
        np.empty((4, max(down.shape[2], along.shape[2])), np.int64),
        np.empty((2, SCALES), np.int64),
    )
    for plane in range(start // bands, -(-stop // bands)):
        b, c = divmod(plane, channels)
        taps = down[c % len(down)], along[c % len(along)]
        for s in range(SCALES):
            counts[0, s], counts[1, s] = np.count_nonzero(taps[0][s]), np.count_nonzero(taps[1][s])
        top, bottom = max(start - plane * bands, 0) * _ROWS, min((stop - plane * bands) * _ROWS, height)
        factor = gain[b % len(gain), c % gain.shape[1]]
        for left in range(0, width, _COLUMNS):
            box = top, bottom, left, min(left + _COLUMNS, width)
            _strip(u[b, c], factor, h, taps, counts, values[c % len(values)], box, places, work, out[b, c])


def forward(
    h: Sequence[float], u: Tensor, gain: Tensor, values: Tensor, down: Tensor, along: Tensor
) -> list[Tensor]:
    """`values` is (C or 1, 4): k, α, β and the temperature. The taps are (C or 1, SCALES, radius + 1)."""
    out = empty(u.shape)
    gain = gain if gain.shape[2:] == (1, 1) else gain.expand(-1, -1, *u.shape[2:])
    bands = u.shape[0] * u.shape[1] * -(-u.shape[2] // _ROWS)
    arguments = array(u), array(gain), np.array(h, np.float32), array(down), array(along), array(values)
    parallel(_run, bands, 4 * u.numel(), *arguments, out.numpy())
    return [out]
