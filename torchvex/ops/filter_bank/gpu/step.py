"""The kernels that take one step from the image to its flow. `common` explains the buffers."""

import triton
import triton.language as tl

from torchvex.ops import gpu
from torchvex.ops.filter_bank.gpu import common
from torchvex.ops.filter_bank.gpu.common import channels_of, matrix, row, transposed


@triton.jit(do_not_specialize=common.VARYING)
def pool(
    u: tl.tensor,
    sigma: tl.tensor,
    taps: tl.tensor,
    weights: tl.tensor,
    hidden: tl.tensor,
    pooled: tl.tensor,
    mixed: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    margin: tl.tensor,
    pitch: tl.tensor,
    S: tl.constexpr,
    HAS_MAP: tl.constexpr,
    KEEP: tl.constexpr,
    PIXELS: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """Pool the filters' log energies over 2×2 pixels, and mix them with the hidden state into `mixed`."""
    rows = common.halved(height)
    columns = common.halved(width)
    plane, top, bottom, left = common.program(rows, 2 * columns, PIXELS, ROWS)
    image, corner, channel_stride = common.locate(plane, depth, height, margin, pitch, S)
    u += image * S.channels * channel_stride + corner
    offsets = tl.load(taps + tl.arange(0, S.T))
    analysis = transposed(weights + S.analysis, S.N, S.T, S.half)
    mix_energy = transposed(weights + S.mix_energy, S.M, S.N, S.half)
    mix_hidden = transposed(weights + S.mix_hidden, S.M, S.M, S.half)
    bias = row(weights + S.bias_mix, S.M)
    x = left + tl.arange(0, PIXELS)
    coarse_x = left // 2 + tl.arange(0, PIXELS // 2)
    live = (coarse_x < columns)[:, None]
    for y in range(top, bottom):
        energies = tl.zeros((PIXELS, S.N), tl.float32)
        for below in tl.static_range(2):
            at = (2 * y + below) * pitch + x
            level = common.noise_level(sigma, image, image * channel_stride + corner, at, HAS_MAP)
            steps = common.in_units(common.differences(u, at, offsets, channel_stride, S), level, S)
            responses = tl.dot(steps, analysis)
            energies += gpu.log(1 + responses * responses)
        mean = (0.25 * tl.sum(tl.reshape(energies, (PIXELS // 2, 2, S.N)), 1)).to(S.half)
        cell = (plane * rows + y) * columns + coarse_x
        if KEEP:
            tl.store(pooled + channels_of(cell, S.N), mean, live)
        earlier = tl.load(hidden + channels_of(cell, S.M), live, 0.0)
        features = tl.dot(mean, mix_energy, tl.dot(earlier, mix_hidden)) + bias
        tl.store(mixed + channels_of(cell, S.M), features, live)


@triton.jit(do_not_specialize=common.VARYING)
def remember(
    weights: tl.tensor,
    hidden: tl.tensor,
    mixed: tl.tensor,
    updated: tl.tensor,
    context: tl.tensor,
    dilation: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    S: tl.constexpr,
    PIXELS: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """Update the hidden state, and project it to the context. `updated` may be `hidden`."""
    rows = common.halved(height)
    columns = common.halved(width)
    plane, top, bottom, left = common.program(rows, columns, PIXELS, ROWS)
    project = transposed(weights + S.project, S.G, S.M, S.half)
    bias = row(weights + S.bias_context, S.G)
    x = left + tl.arange(0, PIXELS)
    live = (x < columns)[:, None]
    for y in range(top, bottom):
        change = common.smoothed(mixed, weights, plane, y, x, depth, rows, columns, dilation, S)
        cell = (plane * rows + y) * columns + x
        earlier = tl.load(hidden + channels_of(cell, S.M), live, 0.0)
        state = (earlier + change * gpu.sigmoid(change)).to(S.half)
        tl.store(updated + channels_of(cell, S.M), state, live)
        tl.store(context + channels_of(cell, S.G), tl.dot(state, project) + bias, live)


@triton.jit
def _scatter(
    flow: tl.tensor,
    at: tl.tensor,
    offsets: tl.tensor,
    values: tl.tensor,
    live: tl.tensor,
    channel_stride: tl.tensor,
    S: tl.constexpr,
) -> None:
    """The adjoint of `differences`. The values are integers, so their sum does not depend on its order."""
    tl.atomic_add(flow + at[:, None] + offsets[None, :], values, live[:, None], sem="relaxed")
    if S.channels == 3:
        channel = common.channel_of(tl.arange(0, S.T))[None, :]
        for own in tl.static_range(3):
            total = tl.sum(tl.where(channel == own, values, 0), 1)
            tl.atomic_add(flow + own * channel_stride + at, -total, live, sem="relaxed")
    else:
        tl.atomic_add(flow + at, -tl.sum(values, 1), live, sem="relaxed")


@triton.jit(do_not_specialize=common.VARYING)
def diffuse(
    u: tl.tensor,
    sigma: tl.tensor,
    taps: tl.tensor,
    weights: tl.tensor,
    context: tl.tensor,
    peaks: tl.tensor,
    flow: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    margin: tl.tensor,
    pitch: tl.tensor,
    S: tl.constexpr,
    HAS_MAP: tl.constexpr,
    PIXELS: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """Add Kᵀ τ σ flux(K u / σ) to the padded `flow`, in fixed point. `peaks` has each image's largest σ."""
    plane, top, bottom, left = common.program(height, width, PIXELS, ROWS)
    image, corner, channel_stride = common.locate(plane, depth, height, margin, pitch, S)
    u += image * S.channels * channel_stride + corner
    flow += image * S.channels * channel_stride + corner
    offsets = tl.load(taps + tl.arange(0, S.T))
    analysis = transposed(weights + S.analysis, S.N, S.T, S.half)
    synthesis = matrix(weights + S.synthesis, S.N, S.T, S.half)
    local = transposed(weights + S.local, S.G, S.N, S.half)
    read_p = transposed(weights + S.read_p, S.N, S.G, S.half)
    read_w = transposed(weights + S.read_w, S.N, S.G, S.half)
    per_peak = 1 / tl.load(peaks + image)
    per_unit = 1 / tl.load(weights + S.unit)
    x = left + tl.arange(0, PIXELS)
    for y in range(top, bottom):
        at = y * pitch + x
        level = common.noise_level(sigma, image, image * channel_stride + corner, at, HAS_MAP)
        steps = common.in_units(common.differences(u, at, offsets, channel_stride, S), level, S)
        responses = tl.dot(steps, analysis)
        energies = gpu.log(1 + responses * responses)
        around = common.upsampled(context, plane, y, x, common.halved(height), common.halved(width), S)
        before = tl.dot(energies.to(S.half), local) + around
        features = (before * gpu.sigmoid(before)).to(S.half)
        decay = gpu.sigmoid(tl.dot(features, read_p) + row(weights + S.bias_p, S.N))  # (2 − p)/2
        weight = gpu.sigmoid(tl.dot(features, read_w) + row(weights + S.bias_w, S.N))
        fluxes = responses * gpu.exp(-energies * decay) * weight
        per_tap = tl.dot((fluxes * common.saturation(fluxes)).to(S.half), synthesis)
        counts = (per_tap * (level * per_peak * per_unit)[:, None]).to(tl.int32)
        _scatter(flow, at, offsets, counts, x < width, channel_stride, S)
