"""The fused VexNet step. Each span of LANES pixels goes through all its stages while it is in L1."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchvex.ops.bank import reference as bank
from torchvex.ops.bank.layout import FlowOptions, Weights
from torchvex.ops.cpu import simd
from torchvex.ops.cpu.products import mix, spread
from torchvex.ops.cpu.runtime import array, buffer, empty, parallel
from torchvex.ops.cpu.simd import HALF, LANES, Array, helper, kernel, load, load_half, scratch, store
from torchvex.ops.cpu.tracing import lanewise
from torchvex.ops.grid import scaled

BAND = 32  # rows; bands of equal parity write to different rows, so they can run side by side
WEIGHT = 40  # this kernel's work per pixel, against a light one's
_MANY_TAPS = 48  # between a grey footprint's and a colour one's
_CACHED = 1 << 18  # floats in a megabyte
_MOST_KEPT = 1 << 26

normalise, _ = lanewise(scaled)
log_energy, log_energy_gradient = lanewise(bank.log_energy)
silu, silu_gradient = lanewise(bank.silu)
flux, flux_gradient = lanewise(bank.flux)


class Plan(NamedTuple):
    """The sizes and buffers of one image. Coarse buffers are (row, channel, column), with a margin."""

    height: int
    width: int
    radius: int
    dilation: int
    taps: Array  # offsets into `padded`
    rows: Array  # offsets of consecutive channels in a span
    zeros: Array
    padded: Array
    sigma: Array  # on the grid of even height and whole coarse spans
    mixed: Array  # the coarse features before smoothing, zero outside the image
    context: Array
    kept: Array  # every span's filter responses; empty where computing them again is cheaper


def plan(options: FlowOptions, shape: Sequence[int], w: Weights, keep: bool) -> Plan:
    footprint = options.footprint()
    r = footprint.radius()
    dilation = options.dilation
    channels, height, width = shape
    rows = height + height % 2
    columns = -(-width // (2 * LANES)) * 2 * LANES
    padded = buffer(channels, rows + 2 * r, columns + 2 * r)
    places = [(tap.channel, tap.offset[0] + r, tap.offset[1] + r) for tap in footprint.taps()]
    offsets = np.ravel_multi_index(tuple(zip(*places, strict=True)), padded.shape)
    pitch = columns // 2 + 2 * HALF
    mixed = buffer(rows // 2 + 2 * dilation, len(w.mix), pitch)
    mixed[:dilation] = mixed[-dilation:] = 0
    widest = max(max(matrix.shape) for matrix in w)  # no product has more inputs or outputs
    return Plan(
        height=height,
        width=width,
        radius=r,
        dilation=dilation,
        taps=offsets,
        rows=np.arange(widest) * LANES,
        zeros=np.zeros(widest, np.float32),
        padded=padded,
        sigma=buffer(rows, columns),
        mixed=mixed,
        context=buffer(rows // 2, len(w.context), pitch),
        kept=buffer(rows * columns * len(w.analysis) * keep),
    )


@helper
def _pad_row(src: Array, dst: Array, r: int, y: int) -> None:
    channels, height, width = src.shape
    for c in range(channels):
        line = src[c, simd.reflect(y - r, height)]
        out = dst[c, y]
        for x in range(0, width, LANES):
            simd.store_first(out, x + r, simd.load_first(line, x, width - x), width - x)
        for x in range(r):
            out[x] = line[simd.reflect(x - r, width)]
        for x in range(r + width, len(out)):
            out[x] = line[simd.reflect(x - r, width)]


@helper
def pad(src: Array, dst: Array, r: int) -> None:
    for y in range(dst.shape[1]):
        _pad_row(src, dst, r, y)


@kernel
def fill(start: int, stop: int, p: Plan, u: Array, sigma: Array, flow: Array) -> None:
    """Load these padded rows of an image and its σ, and clear them in `flow`."""
    levels = p.sigma.reshape((1, *p.sigma.shape))
    for y in range(start, stop):
        _pad_row(u, p.padded, p.radius, y)
        for c in range(len(flow)):
            simd.clear(flow[c, y])
        if y >= len(p.sigma):
            continue
        if sigma.size == 1:
            p.sigma[y] = sigma[0, 0, 0]
        else:
            _pad_row(sigma, levels, 0, y)


@helper
def _fold_row(line: Array, out: Array, r: int) -> None:
    width = len(out)
    for x in range(0, width, LANES):
        n = width - x
        simd.store_first(out, x, simd.load_first(out, x, n) + simd.load_first(line, x + r, n), n)
    for x in range(r):
        out[simd.reflect(x - r, width)] += line[x]
    for x in range(r + width, min(len(line), width + 2 * r + 1)):
        out[simd.reflect(x - r, width)] += line[x]


@kernel
def fold(start: int, stop: int, src: Array, dst: Array, r: int) -> None:
    """The adjoint of `pad`, for these rows of `dst`."""
    channels, height, _ = dst.shape
    for c in range(channels):
        simd.clear(dst[c, start:stop])
        for y in range(src.shape[1]):
            row = simd.reflect(y - r, height)
            if start <= row < stop:
                _fold_row(src[c, y], dst[c, row], r)


@helper
def respond(p: Plan, w: Weights, y: int, x: int, again: bool, z: Array, e: Array, to: int) -> None:
    """A span's filter responses into `z`, and their log energies into ``e[to:]``."""
    filters = w.analysis.shape[1]
    pixel = y * p.sigma.shape[1] + x
    gain = 1.0 / load(p.sigma, pixel)
    recall = again and len(p.kept) > 0
    if not recall:
        mix(w.analysis, p.zeros, p.padded, y * p.padded.shape[2] + x, p.taps, z, 0)
    for i in range(0, filters * LANES, LANES):
        value = load(p.kept, pixel * filters + i) if recall else normalise((load(z, i), gain))
        if len(p.kept) > 0 and not again:
            store(p.kept, pixel * filters + i, value)
        store(z, i, value)
        store(e, to + i, log_energy((value,)))


@kernel
def gather(start: int, stop: int, p: Plan, w: Weights, hidden: Array, inputs: Array) -> None:
    """Pool the energies and mix them with the hidden state. `inputs`, unless empty, keeps what was mixed."""
    filters = w.analysis.shape[1]
    count, channels = w.mix.shape
    z = scratch(filters * LANES)
    e = scratch(2 * filters * LANES)
    out = scratch(channels * LANES)
    spans = p.sigma.shape[1] // (2 * LANES)
    width = hidden.shape[2]
    features = inputs if len(inputs) else scratch(count * LANES)
    for y in range(start, stop):
        line = p.mixed[y + p.dilation]
        simd.clear(line)
        for span in range(spans):
            x = span * LANES
            at = (y * spans + span) * count * LANES if len(inputs) else 0
            for half in range(2):
                for dy in range(2):
                    respond(p, w, 2 * y + dy, 2 * x + half * LANES, False, z, e, dy * filters * LANES)
                for i in range(0, filters * LANES, LANES):
                    even, odd = simd.deinterleave(load(e, i) + load(e, i + filters * LANES))
                    store(features, at + i + half * HALF, (even + odd) * 0.25)
            for m in range(count - filters):
                simd.prefetch(hidden, ((y + 1) * channels + m) * width + x)
                earlier = simd.load_first(hidden, (y * channels + m) * width + x, width - x)
                store(features, at + (filters + m) * LANES, earlier)
            mix(w.mix, w.mix_bias, features, at, p.rows, out, 0)
            for m in range(channels):
                simd.store_first(line, m * line.shape[1] + HALF + x, load(out, m * LANES), width - x)


@helper
def neighbour(p: Plan, y: int, m: int, x: int, tap: int) -> int:
    """Where a tap of the dilated 3×3 kernel lies in `mixed`."""
    row = (y + tap // 3 * p.dilation) * p.mixed.shape[1] + m
    return row * p.mixed.shape[2] + HALF + x + (tap % 3 - 1) * p.dilation


@helper
def smoothed(p: Plan, w: Weights, y: int, m: int, x: int) -> simd.Vector:
    total = simd.splat(0.0)
    for tap in range(9):
        total += load(p.mixed, neighbour(p, y, m, x, tap)) * w.smooth[tap, m]
    return total


@kernel
def remember(start: int, stop: int, p: Plan, w: Weights, hidden: Array, updated: Array) -> None:
    """Update the hidden state, and project it to the context that the full grid reads."""
    channels, count = w.context.shape
    width = hidden.shape[2]
    state = scratch(channels * LANES)
    out = scratch(count * LANES)
    for y in range(start, stop):
        line = p.context[y]
        for x in range(0, p.sigma.shape[1] // 2, LANES):
            for m in range(channels):
                at = (y * channels + m) * width + x
                simd.prefetch(hidden, at + channels * width)
                simd.prefetch(updated, at + channels * width)
                simd.prefetch(p.mixed, neighbour(p, y + 1, m, x, 7))
                value = simd.load_first(hidden, at, width - x) + silu((smoothed(p, w, y, m, x),))
                simd.store_first(updated, at, value, width - x)
                store(state, m * LANES, value)
            mix(w.context, w.context_bias, state, 0, p.rows, out, 0)
            for m in range(count):
                store(line, m * line.shape[1] + HALF + x, load(out, m * LANES))
        for m in range(count):
            line[m, -HALF] = 0
            line[m, HALF - 1] = line[m, HALF]  # upsampling repeats the border
            line[m, HALF + width] = line[m, HALF + width - 1]


@helper
def parents(p: Plan, y: int, x: int) -> tuple[int, int]:
    """Where the nearer and the farther coarse row of a span start in `context`."""
    rows, count, pitch = p.context.shape
    far = min(max(y // 2 + 2 * (y % 2) - 1, 0), rows - 1)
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
        store(after, m * LANES, silu((value,)))
    mix(w.readout, w.readout_bias, after, 0, p.rows, logits, 0)


@kernel
def _diffuse(start: int, stop: int, parity: int, p: Plan, w: Weights, synthesis: Array, flow: Array) -> None:
    size = w.analysis.shape[1] * LANES
    most = len(p.rows) * LANES
    z = scratch(size)
    e = scratch(size)
    logits = scratch(most)
    before = scratch(most)
    after = scratch(most)
    for band in range(2 * start + parity, 2 * stop, 2):
        for y in range(band * BAND, min((band + 1) * BAND, p.height)):
            for x in range(0, p.width, LANES):
                respond(p, w, y, x, True, z, e, 0)
                read_out(p, w, y, x, e, before, after, logits)
                sigma = simd.load_first(p.sigma, y * p.sigma.shape[1] + x, p.width - x)
                for i in range(0, size, LANES):
                    store(
                        z, i, sigma * flux((load(z, i), load(e, i), load(logits, i), load(logits, size + i)))
                    )
                spread(synthesis, p.zeros, z, 0, p.rows, logits, flow, y * flow.shape[2] + x, p.taps)


def both_ways(weights: Sequence[Tensor]) -> tuple[Weights, Weights]:
    """The weights as arrays: as they are, and transposed."""
    plain = Weights._make(array(matrix) for matrix in weights)
    transposed = Weights._make(np.ascontiguousarray(matrix.T) for matrix in plain)
    return plain, transposed


def levels(sigma: Tensor, u: Tensor) -> Array:
    """One σ, or one whole map, for each image."""
    space = (1, 1) if sigma.shape[2:] == (1, 1) else u.shape[2:]
    return array(sigma.expand(len(u), 1, *space))


def _worth_keeping(u: Tensor, w: Weights) -> bool:
    """Responses are cheaper to keep than to compute again if they fit in the cache, or have many taps."""
    filters, taps = w.analysis.shape
    room = _MOST_KEPT if taps > _MANY_TAPS else _CACHED
    return u.shape[2] * u.shape[3] * filters < room


def forward(options: FlowOptions, u: Tensor, hidden: Tensor, sigma: Tensor, *weights: Tensor) -> list[Tensor]:
    w, t = both_ways(weights)
    p = plan(options, u.shape[1:], w, keep=_worth_keeping(u, w))
    flows = empty(u.shape)
    next_hidden = empty(hidden.shape)
    padded_flow = np.empty_like(p.padded)
    work = p.sigma.size * WEIGHT // 2
    images = zip(array(u), array(hidden), levels(sigma, u), array(flows), array(next_hidden), strict=True)
    for image, state, level, flow, updated in images:
        parallel(fill, p.padded.shape[1], p.padded.size, p, image, level, padded_flow)
        parallel(gather, len(state), work, p, t, state, p.zeros[:0])
        parallel(remember, len(state), work // 8, p, t, state, updated)
        for parity in (0, 1):
            bands = -(-(p.height - parity * BAND) // (2 * BAND))
            parallel(_diffuse, bands, work, parity, p, t, w.synthesis, padded_flow)
        parallel(fold, p.height, p.padded.size, padded_flow, flow, p.radius)
    return [flows, next_hidden]
