"""The fused VexNet step. Each span of LANES pixels goes through all its stages while it is in L1.

An image is a volume of one plane. Rows are counted through all the planes, each of an even height.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchvex.ops.cpu import simd
from torchvex.ops.cpu.products import mix, spread
from torchvex.ops.cpu.runtime import Launch, array, empty, parallel, run_all
from torchvex.ops.cpu.simd import HALF, LANES, Array, helper, kernel, load, load_half, scratch, store
from torchvex.ops.cpu.tracing import lanewise
from torchvex.ops.filter_bank import reference as bank
from torchvex.ops.filter_bank.cpu_buffers import Plan, cell, corner, fill, fold, plan
from torchvex.ops.filter_bank.layout import FlowOptions, Weights
from torchvex.ops.grid import is_map, scaled

WEIGHT = 40  # this kernel's work per pixel, against a light one's
_MANY_TAPS = 48  # between a grey footprint's and a colour one's
_CACHED = 1 << 23  # floats in 32 MB, which a server's last cache holds
_MOST_KEPT = 1 << 26
_SHRINK = 2.0**-20  # keeps the product of four of the largest energies within float32


def _pooled(product: Tensor) -> Tensor:
    return product.log() * 0.25 - 0.5 * math.log(_SHRINK)


def _exp_of_minus(x: Tensor) -> Tensor:
    return (-x).exp()


def _over_root(x: Tensor, y: Tensor) -> Tensor:
    return x / y.sqrt()


exp_of_minus, _ = lanewise(_exp_of_minus)
over_root, _ = lanewise(_over_root)
normalise, _ = lanewise(scaled)
log_energy, log_energy_gradient = lanewise(bank.log_energy)
_, silu_gradient = lanewise(bank.silu)
pooled, _ = lanewise(_pooled)
flux, flux_gradient = lanewise(bank.flux)


@helper
def _one_over_sigmoid(logit: Any) -> Any:
    return exp_of_minus((logit,)) + 1.0


@helper
def silu(x: simd.Vector) -> simd.Vector:
    return x / _one_over_sigmoid(x)


@helper
def respond(p: Plan, w: Weights, y: int, x: int, z: Array, e: Array) -> None:
    """A span's filter responses into `z`, and their log energies into `e`. `gather` has run."""
    filters = w.analysis.shape[1]
    pixel = y * p.sigma.shape[1] + x
    gain = 1.0 / load(p.sigma, pixel)
    if len(p.kept) == 0:
        mix(w.analysis, p.zeros, p.padded, corner(p, y, x), p.taps, z, 0)
    for i in range(0, filters * LANES, LANES):
        value = load(p.kept, pixel * filters + i) if len(p.kept) else normalise((load(z, i), gain))
        store(z, i, value)
        store(e, i, log_energy((value,)))


@helper
def _cell_products(p: Plan, w: Weights, y: int, x: int, z: Array, products: Array, to: int) -> None:
    """The product of 1 + z² over each 2×2 cell of two spans, so that one logarithm pools it."""
    size = w.analysis.shape[1] * LANES
    upper = y * p.sigma.shape[1] + x
    lower = upper + p.sigma.shape[1]
    upper_gain = 1.0 / load(p.sigma, upper)
    lower_gain = 1.0 / load(p.sigma, lower)
    mix(w.analysis, p.zeros, p.padded, corner(p, y, x), p.taps, z, 0)
    mix(w.analysis, p.zeros, p.padded, corner(p, y + 1, x), p.taps, z, size)
    for i in range(0, size, LANES):
        above = normalise((load(z, i), upper_gain))
        below = normalise((load(z, size + i), lower_gain))
        if len(p.kept):
            store(p.kept, upper * w.analysis.shape[1] + i, above)
            store(p.kept, lower * w.analysis.shape[1] + i, below)
        even, odd = simd.deinterleave((above * above + 1.0) * (below * below + 1.0) * _SHRINK)
        store(products, to + i, even * odd)


@kernel
def gather(start: int, stop: int, p: Plan, w: Weights, hidden: Array, inputs: Array) -> None:
    """Pool the energies and mix them with the hidden state. `inputs`, unless empty, keeps what was mixed."""
    filters = w.analysis.shape[1]
    count, channels = w.mix.shape
    z = scratch(2 * filters * LANES)
    out = scratch(channels * LANES)
    spans = p.sigma.shape[1] // (2 * LANES)
    width = hidden.shape[2]
    features = inputs if len(inputs) else scratch(count * LANES)
    for y in range(start, stop):
        first = cell(p, y, 0)
        line = p.mixed[first // p.mixed[0].size]
        simd.clear(line)
        for span in range(spans):
            x = span * LANES
            at = (y * spans + span) * count * LANES if len(inputs) else 0
            for half in range(2):
                _cell_products(p, w, 2 * y, 2 * x + half * LANES, z, features, at + half * HALF)
            for i in range(at, at + filters * LANES, LANES):
                store(features, i, pooled((load(features, i),)))
            for m in range(count - filters):
                simd.prefetch(hidden, ((y + 1) * channels + m) * width + x)
                earlier = simd.load_first(hidden, (y * channels + m) * width + x, width - x)
                store(features, at + (filters + m) * LANES, earlier)
            mix(w.mix, w.mix_bias, features, at, p.rows, out, 0)
            for m in range(channels):
                simd.store_first(p.mixed, first + m * line.shape[1] + x, load(out, m * LANES), width - x)


@helper
def smoothed(p: Plan, w: Weights, m: int, at: int) -> simd.Vector:
    """Channel `m`, which lies at `at` in `mixed`, under its dilated kernel."""
    total = simd.splat(0.0)
    for tap in range(9):  # apart from the rest, so that it is unrolled
        total += load(p.mixed, at + p.neighbours[tap]) * w.smooth[tap, m]
    for tap in range(9, len(p.neighbours)):
        total += load(p.mixed, at + p.neighbours[tap]) * w.smooth[tap, m]
    return total


@kernel
def remember(start: int, stop: int, p: Plan, w: Weights, hidden: Array, updated: Array) -> None:
    """Update the hidden state, and project it to the context that the full grid reads."""
    channels, count = w.context.shape
    width = hidden.shape[2]
    columns = p.sigma.shape[1] // 2
    state = scratch(channels * columns)
    out = scratch(count * LANES)
    for y in range(start, stop):
        line = p.context[y]
        for m in range(channels):  # along each channel's row, which the CPU reads ahead by itself
            first = cell(p, y, 0) + m * p.mixed.shape[2]
            for x in range(0, columns, LANES):
                at = (y * channels + m) * width + x
                value = simd.load_first(hidden, at, width - x) + silu(smoothed(p, w, m, first + x))
                simd.store_first(updated, at, value, width - x)
                store(state, x * channels + m * LANES, value)
        for x in range(0, columns, LANES):
            mix(w.context, w.context_bias, state, x * channels, p.rows, out, 0)
            for m in range(count):
                store(line, m * line.shape[1] + HALF + x, load(out, m * LANES))
        for m in range(count):
            line[m, -HALF] = 0
            line[m, HALF - 1] = line[m, HALF]  # upsampling repeats the border
            line[m, HALF + width] = line[m, HALF + width - 1]


@helper
def parents(p: Plan, y: int, x: int) -> tuple[int, int]:
    """Where the nearer and the farther coarse row of a span start in `context`."""
    _, count, pitch = p.context.shape
    top = y // p.plane_rows * (p.plane_rows // 2)
    far = min(max(y // 2 + 2 * (y % 2) - 1, top), top + p.plane_rows // 2 - 1)
    return y // 2 * count * pitch + HALF + x // 2, far * count * pitch + HALF + x // 2


@helper
def read_out(
    p: Plan, w: Weights, y: int, x: int, e: Array, before: Array, after: Array, logits: Array
) -> None:
    """From a span's energies and the upsampled context to the logits of its exponents and weights."""
    mix(w.local, p.zeros, e, 0, p.rows, before, 0)
    near, far = parents(p, y, x)
    for m in range(p.context.shape[1]):
        i = near + m * p.context.shape[2]
        j = far + m * p.context.shape[2]
        simd.prefetch(p.context, i + 2 * p.context[0].size)
        left = load_half(p.context, i - 1) * 0.1875 + load_half(p.context, j - 1) * 0.0625
        middle = load_half(p.context, i) * 0.5625 + load_half(p.context, j) * 0.1875
        right = load_half(p.context, i + 1) * 0.1875 + load_half(p.context, j + 1) * 0.0625
        value = load(before, m * LANES) + simd.interleave(middle + left, middle + right)
        store(before, m * LANES, value)
        store(after, m * LANES, silu(value))
    mix(w.readout, w.readout_bias, after, 0, p.rows, logits, 0)


@helper
def _to_fluxes(z: Array, e: Array, logits: Array, sigma: simd.Vector) -> None:
    """`reference.flux` in place, a stage at a time: the CPU overlaps the turns only of short loops."""
    size = len(z)
    for i in range(0, size, LANES):
        store(logits, i, load(e, i) / _one_over_sigmoid(load(logits, i)))
    for i in range(0, size, LANES):
        store(z, i, load(z, i) * exp_of_minus((load(logits, i),)))
    for i in range(0, size, LANES):
        y = load(z, i)
        inverse_weight = _one_over_sigmoid(load(logits, size + i))
        softened = inverse_weight * inverse_weight + y * y * bank.SATURATION**-2
        store(z, i, over_root((sigma * y, softened)))


@kernel
def diffuse(start: int, stop: int, parity: int, p: Plan, w: Weights, synthesis: Array, flow: Array) -> None:
    size = w.analysis.shape[1] * LANES
    most = len(p.rows) * LANES
    z = scratch(size)
    e = scratch(size)
    logits = scratch(most)
    before = scratch(most)
    after = scratch(most)
    mode = simd.flush_denormals(simd.FLUSH)  # a tiny σ gives many, which slow some CPUs tenfold
    for band in range(2 * start + parity, 2 * stop, 2):
        for top in range(0, len(p.sigma), p.plane_rows):
            for y in range(top + band * p.band, top + min((band + 1) * p.band, p.height)):
                for x in range(0, p.width, LANES):
                    respond(p, w, y, x, z, e)
                    read_out(p, w, y, x, e, before, after, logits)
                    sigma = simd.load_first(p.sigma, y * p.sigma.shape[1] + x, p.width - x)
                    _to_fluxes(z, e, logits, sigma)
                    spread(synthesis, p.zeros, z, 0, p.rows, logits, flow, corner(p, y, x), p.taps)
    simd.flush_denormals(mode)


def both_ways(weights: Sequence[Tensor]) -> tuple[Weights, Weights]:
    """The weights as arrays: as they are, and transposed."""
    plain = Weights._make(array(matrix) for matrix in weights)
    transposed = Weights._make(np.ascontiguousarray(matrix.T) for matrix in plain)
    return plain, transposed


def volumes(images: Tensor) -> Array:
    """``(B, C, D, H, W)``."""
    return array(images).reshape(*images.shape[:2], -1, *images.shape[-2:])


def coarse_rows(hidden: Tensor) -> Array:
    """``(B, rows, M, columns)``."""
    return array(hidden).reshape(len(hidden), -1, *hidden.shape[-2:])


def levels(sigma: Tensor, u: Tensor) -> Array:
    """One σ, or one whole map, for each image."""
    space = u.shape[2:] if is_map(sigma) else sigma.shape[2:]
    return volumes(sigma.expand(len(u), 1, *space))


def worth_keeping(pixels: int, w: Weights) -> bool:
    """Responses are cheaper to keep than to compute again if they fit in the cache, or have many taps."""
    filters, taps = w.analysis.shape
    room = _MOST_KEPT if taps > _MANY_TAPS else _CACHED
    return pixels * filters <= room


def diffusing(p: Plan, w: Weights, t: Weights, padded_flow: Array) -> list[Launch]:
    """The even bands, and then the odd ones. `t` is `w` transposed."""
    work = p.sigma.size * WEIGHT // 2
    counts = [-(-(p.height - parity * p.band) // (2 * p.band)) for parity in (0, 1)]
    return [
        Launch(diffuse, counts[parity], work, (parity, p, t, w.synthesis, padded_flow)) for parity in (0, 1)
    ]


def forward(options: FlowOptions, u: Tensor, hidden: Tensor, sigma: Tensor, *weights: Tensor) -> list[Tensor]:
    w, t = both_ways(weights)
    images = volumes(u)
    p = plan(options, images.shape[1:], w, keep=worth_keeping(images[0, 0].size, w))
    flows = empty(u.shape)
    next_hidden = empty(hidden.shape)
    padded_flow = np.empty_like(p.padded)
    padded_rows = p.padded.shape[1] * p.padded.shape[2]
    work = p.sigma.size * WEIGHT // 2
    each = images, coarse_rows(hidden), levels(sigma, u), volumes(flows), coarse_rows(next_hidden)
    for image, state, level, flow, updated in zip(*each, strict=True):
        parallel(fill, padded_rows, p.padded.size, p, image, level, padded_flow)
        parallel(gather, len(state), work, p, t, state, p.zeros[:0])
        parallel(remember, len(state), work // 8, p, t, state, updated)
        run_all(diffusing(p, w, t, padded_flow))
        parallel(fold, p.height, p.padded.size, padded_flow, flow, p.radius)
    return [flows, next_hidden]
