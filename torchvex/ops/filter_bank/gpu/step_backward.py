"""The adjoints of the kernels in `step`, in the order in which they run. `d_x` is the gradient of x.

Nothing is added atomically, so the bits repeat. Each program writes its own share of the weights' gradients
to a row of `shares`, and each tap's share of the image's gradient goes to a padded plane of `d_taps`.
"""

import triton
import triton.language as tl

from torchvex.ops import gpu
from torchvex.ops.filter_bank.gpu import common, sizes
from torchvex.ops.filter_bank.gpu.common import cells, channels_of, matrix, row, transposed

_SHORTEST = tl.constexpr(sizes.SHORTEST)


@triton.jit
def _own_share(shares: tl.tensor, START: tl.constexpr, STOP: tl.constexpr) -> tl.tensor:
    """This program's row, moved so that the offsets in `Sizes` from START to STOP apply to it."""
    return shares + tl.program_id(0).to(tl.int64) * (STOP - START) - START


@triton.jit
def _store_matrix(start: tl.tensor, value: tl.tensor) -> None:
    tl.store(start + cells(value.shape[0], value.shape[1]), value)


@triton.jit
def _store_row(start: tl.tensor, value: tl.tensor) -> None:
    tl.store(start + tl.arange(0, value.shape[0]), value)


@triton.jit
def _silu_slope(x: tl.tensor, gate: tl.tensor) -> tl.tensor:
    return gate * (1 + x * (1 - gate))


@triton.jit(do_not_specialize=common.VARYING)
def diffuse_backward(
    u: tl.tensor,
    sigma: tl.tensor,
    taps: tl.tensor,
    weights: tl.tensor,
    context: tl.tensor,
    d_new: tl.tensor,
    d_taps: tl.tensor,
    d_sigma: tl.tensor,
    d_around: tl.tensor,
    shares: tl.tensor,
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
    """From `d_new`, of the image after the step, set `d_taps` and `d_around`, and add to `d_sigma`."""
    rows = common.halved(height)
    columns = common.halved(width)
    plane, top, bottom, left = common.program(2 * rows, 2 * columns, PIXELS, ROWS)
    image, corner, channel_stride = common.locate(plane, depth, height, margin, pitch, S)
    u += image * S.channels * channel_stride + corner
    d_new += image * S.channels * channel_stride + corner
    d_sigma += image * channel_stride + corner
    d_taps += (image * S.T + tl.arange(0, S.T)[None, :]) * channel_stride + corner
    offsets = tl.load(taps + tl.arange(0, S.T))
    d_analysis = tl.zeros((S.N, S.T), tl.float32)
    d_synthesis = tl.zeros((S.N, S.T), tl.float32)
    d_local = tl.zeros((S.N, S.G), tl.float32)
    d_read_p = tl.zeros((S.N, S.G), tl.float32)
    d_read_w = tl.zeros((S.N, S.G), tl.float32)
    d_bias_p = tl.zeros((S.N,), tl.float32)
    d_bias_w = tl.zeros((S.N,), tl.float32)
    x = left + tl.arange(0, PIXELS)
    live = x < 2 * columns
    for y in range(top, bottom):
        at = y * pitch + x
        level = common.noise_level(sigma, image, image * channel_stride + corner, at, HAS_MAP)
        steps = common.in_units(common.differences(u, at, offsets, channel_stride, S), level, S)
        responses = tl.dot(steps, transposed(weights + S.analysis, S.N, S.T, S.half))
        energies = gpu.log(1 + responses * responses)
        around = common.upsampled(context, plane, y, x, rows, columns, S)
        before = tl.dot(energies.to(S.half), transposed(weights + S.local, S.G, S.N, S.half)) + around
        gate = gpu.sigmoid(before)
        features = (before * gate).to(S.half)
        read_p = transposed(weights + S.read_p, S.N, S.G, S.half)
        read_w = transposed(weights + S.read_w, S.N, S.G, S.half)
        decay = gpu.sigmoid(tl.dot(features, read_p) + row(weights + S.bias_p, S.N))
        weight = gpu.sigmoid(tl.dot(features, read_w) + row(weights + S.bias_w, S.N))
        diffusivity = gpu.exp(-energies * decay) * weight
        fluxes = responses * diffusivity
        limit = common.saturation(fluxes)

        # The mirrored row and column of an odd size have no flow.
        factor = tl.where((x < width) & (y < height), -level, 0.0)[:, None]
        d_per_tap = (common.differences(d_new, at, offsets, channel_stride, S) * factor).to(S.wide)
        d_synthesis = tl.dot(tl.trans((fluxes * limit).to(S.wide)), d_per_tap, d_synthesis)
        d_limited = tl.dot(d_per_tap, transposed(weights + S.synthesis, S.N, S.T, S.wide))
        d_log_level = tl.sum(d_limited * fluxes * limit, 1)
        d_fluxes = d_limited * limit * limit * limit

        d_energies = -d_fluxes * fluxes * decay
        d_logit_p = d_energies * energies * (1 - decay)
        d_bias_p += tl.sum(d_logit_p, 0)
        d_read_p = tl.dot(tl.trans(d_logit_p.to(S.wide)), features.to(S.wide), d_read_p)
        d_features = tl.dot(d_logit_p.to(S.wide), matrix(weights + S.read_p, S.N, S.G, S.wide))
        d_logit_w = d_fluxes * fluxes * (1 - weight)
        d_bias_w += tl.sum(d_logit_w, 0)
        d_read_w = tl.dot(tl.trans(d_logit_w.to(S.wide)), features.to(S.wide), d_read_w)
        d_features = tl.dot(d_logit_w.to(S.wide), matrix(weights + S.read_w, S.N, S.G, S.wide), d_features)

        d_before = (d_features * _silu_slope(before, gate)).to(S.wide)
        pixel = (plane * 2 * rows + y) * 2 * columns + x
        tl.store(d_around + channels_of(pixel, S.G), d_before, live[:, None])
        d_local = tl.dot(tl.trans(energies.to(S.wide)), d_before, d_local)
        d_energies = tl.dot(d_before, matrix(weights + S.local, S.G, S.N, S.wide), d_energies)

        energy_slope = 2 * responses * gpu.inverse(1 + responses * responses)
        d_responses = d_fluxes * diffusivity + d_energies * energy_slope
        d_log_level -= tl.sum(d_responses * responses, 1)
        d_analysis = tl.dot(tl.trans(d_responses.to(S.wide)), steps.to(S.wide), d_analysis)
        d_steps = tl.dot(d_responses.to(S.wide), matrix(weights + S.analysis, S.N, S.T, S.wide))
        gain = gpu.inverse(level)
        tl.store(d_taps + at[:, None], d_steps * gain[:, None], live[:, None])
        tl.store(d_sigma + at, tl.load(d_sigma + at) + d_log_level * gain, live)
    share = _own_share(shares, S.analysis, S.project)
    _store_matrix(share + S.analysis, d_analysis)
    _store_matrix(share + S.synthesis, d_synthesis)
    _store_matrix(share + S.local, tl.trans(d_local))
    _store_matrix(share + S.read_p, d_read_p)
    _store_matrix(share + S.read_w, d_read_w)
    _store_row(share + S.bias_p, d_bias_p)
    _store_row(share + S.bias_w, d_bias_w)


@triton.jit
def _downsampled(
    d_around: tl.tensor,
    plane: tl.tensor,
    y: tl.tensor,
    x: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    S: tl.constexpr,
) -> tl.tensor:
    """The adjoint of `upsampled`: the 4×4 fine pixels around the coarse ones (y, x)."""
    total = tl.zeros((x.shape[0], S.G), tl.float32)
    for j in tl.static_range(4):
        fine_y = tl.minimum(tl.maximum(2 * y + j - 1, 0), 2 * rows - 1)
        line = d_around + (plane * 2 * rows + fine_y) * 2 * columns * S.G
        for i in tl.static_range(4):
            fine_x = tl.minimum(tl.maximum(2 * x + i - 1, 0), 2 * columns - 1)
            found = tl.load(line + channels_of(fine_x, S.G), (x < columns)[:, None], 0.0).to(tl.float32)
            total += found * ((0.25 if j % 3 == 0 else 0.75) * (0.25 if i % 3 == 0 else 0.75))
    return total


@triton.jit(do_not_specialize=common.VARYING)
def remember_backward(
    weights: tl.tensor,
    mixed: tl.tensor,
    updated: tl.tensor,
    d_around: tl.tensor,
    d_hidden: tl.tensor,
    d_change: tl.tensor,
    shares: tl.tensor,
    dilation: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    S: tl.constexpr,
    PIXELS: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """From `d_around`, add to `d_hidden`, and set `d_change`."""
    rows = common.halved(height)
    columns = common.halved(width)
    plane, top, bottom, left = common.program(rows, columns, PIXELS, ROWS)
    d_project = tl.zeros((S.M, S.G), tl.float32)
    d_bias = tl.zeros((PIXELS, S.G), tl.float32)
    x = left + tl.arange(0, PIXELS)
    live = (x < columns)[:, None]
    for y in range(top, bottom):
        d_context = _downsampled(d_around, plane, y, x, rows, columns, S)
        d_bias += d_context
        at = channels_of((plane * rows + y) * columns + x, S.M)
        state = tl.load(updated + at, live, 0.0).to(S.wide)
        d_project = tl.dot(tl.trans(state), d_context.to(S.wide), d_project)
        d_state = tl.load(d_hidden + at, live, 0.0)
        d_state += tl.dot(d_context.to(S.wide), matrix(weights + S.project, S.G, S.M, S.wide))
        tl.store(d_hidden + at, d_state, live)
        change = common.smoothed(mixed, weights, plane, y, x, depth, rows, columns, dilation, S)
        tl.store(d_change + at, d_state * _silu_slope(change, gpu.sigmoid(change)), live)
    share = _own_share(shares, S.project, S.mix_energy)
    _store_matrix(share + S.project, tl.trans(d_project))
    _store_row(share + S.bias_context, tl.sum(d_bias, 0))


@triton.jit(do_not_specialize=common.VARYING)
def mix_backward(
    weights: tl.tensor,
    hidden: tl.tensor,
    pooled: tl.tensor,
    mixed: tl.tensor,
    d_change: tl.tensor,
    d_hidden: tl.tensor,
    d_pooled: tl.tensor,
    shares: tl.tensor,
    dilation: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    S: tl.constexpr,
    PIXELS: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """From `d_change`, add to `d_hidden`, and set `d_pooled`."""
    rows = common.halved(height)
    columns = common.halved(width)
    plane, top, bottom, left = common.program(rows, columns, PIXELS, ROWS)
    d_mix_energy = tl.zeros((S.M, S.N), tl.float32)
    d_mix_hidden = tl.zeros((S.M, S.M), tl.float32)
    # A column for each tap of `smooth`, and the last for the bias. A product with one column of ones sums
    # over the pixels without leaving the matrix units.
    d_columns = tl.zeros((S.M, _SHORTEST), tl.float32)
    column = tl.arange(0, _SHORTEST)[None, :] + tl.zeros((PIXELS, _SHORTEST), tl.int32)
    x = left + tl.arange(0, PIXELS)
    live = (x < columns)[:, None]
    for y in range(top, bottom):
        cell = (plane * rows + y) * columns + x
        at = channels_of(cell, S.M)
        features = tl.load(mixed + at, live, 0.0).to(tl.float32)
        total = tl.zeros((PIXELS, S.M), tl.float32)
        for tap in tl.static_range(S.neighbours):
            found = common.neighbour(d_change, plane, y, x, depth, rows, columns, -dilation, tap, S)
            total += found * row(weights + S.smooth + tap * S.M, S.M)
            d_columns = tl.dot(tl.trans((found * features).to(S.wide)), (column == tap).to(S.wide), d_columns)
        d_features = tl.where(live, total, 0.0).to(S.wide)
        d_columns = tl.dot(tl.trans(d_features), (column == _SHORTEST - 1).to(S.wide), d_columns)
        mean = tl.load(pooled + channels_of(cell, S.N), live, 0.0).to(S.wide)
        earlier = tl.load(hidden + at, live, 0.0).to(S.wide)
        d_mix_energy = tl.dot(tl.trans(d_features), mean, d_mix_energy)
        d_mix_hidden = tl.dot(tl.trans(d_features), earlier, d_mix_hidden)
        d_earlier = tl.dot(d_features, matrix(weights + S.mix_hidden, S.M, S.M, S.wide))
        tl.store(d_hidden + at, tl.load(d_hidden + at, live, 0.0) + d_earlier, live)
        d_mean = tl.dot(d_features, matrix(weights + S.mix_energy, S.M, S.N, S.wide))
        tl.store(d_pooled + channels_of(cell, S.N), d_mean, live)
    share = _own_share(shares, S.mix_energy, S.fidelity)
    _store_matrix(share + S.mix_energy, d_mix_energy)
    _store_matrix(share + S.mix_hidden, d_mix_hidden)
    _store_matrix(share + S.smooth, tl.trans(d_columns))


@triton.jit(do_not_specialize=common.VARYING)
def pool_backward(
    u: tl.tensor,
    sigma: tl.tensor,
    taps: tl.tensor,
    weights: tl.tensor,
    d_pooled: tl.tensor,
    d_taps: tl.tensor,
    d_sigma: tl.tensor,
    shares: tl.tensor,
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
    """From `d_pooled`, add to `d_taps` and `d_sigma`."""
    rows = common.halved(height)
    columns = common.halved(width)
    plane, top, bottom, left = common.program(2 * rows, 2 * columns, PIXELS, ROWS)
    image, corner, channel_stride = common.locate(plane, depth, height, margin, pitch, S)
    u += image * S.channels * channel_stride + corner
    d_sigma += image * channel_stride + corner
    d_taps += (image * S.T + tl.arange(0, S.T)[None, :]) * channel_stride + corner
    offsets = tl.load(taps + tl.arange(0, S.T))
    analysis = transposed(weights + S.analysis, S.N, S.T, S.half)
    adjoint = matrix(weights + S.analysis, S.N, S.T, S.wide)
    d_analysis = tl.zeros((S.N, S.T), tl.float32)
    x = left + tl.arange(0, PIXELS)
    live = x < 2 * columns
    for y in range(top, bottom):
        at = y * pitch + x
        level = common.noise_level(sigma, image, image * channel_stride + corner, at, HAS_MAP)
        steps = common.in_units(common.differences(u, at, offsets, channel_stride, S), level, S)
        responses = tl.dot(steps, analysis)
        cell = (plane * rows + y // 2) * columns + x // 2
        d_mean = tl.load(d_pooled + channels_of(cell, S.N), live[:, None], 0.0)
        d_responses = 0.5 * responses * gpu.inverse(1 + responses * responses) * d_mean
        d_analysis = tl.dot(tl.trans(d_responses.to(S.wide)), steps.to(S.wide), d_analysis)
        gain = gpu.inverse(level)
        d_differences = tl.dot(d_responses.to(S.wide), adjoint) * gain[:, None]
        tl.store(d_taps + at[:, None], tl.load(d_taps + at[:, None]) + d_differences, live[:, None])
        tl.store(d_sigma + at, tl.load(d_sigma + at) - tl.sum(d_responses * responses, 1) * gain, live)
    _store_matrix(_own_share(shares, S.analysis, S.synthesis) + S.analysis, d_analysis)
