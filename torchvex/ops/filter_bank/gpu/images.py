"""The kernels that treat a padded image pixel by pixel: padding, the update, and their adjoints.

Each program takes BLOCK pixels of one padded channel. An image may be smaller than its padding.
"""

import triton
import triton.language as tl

from torchvex.ops import gpu
from torchvex.ops.filter_bank.gpu import common


@triton.jit
def _block(channel_stride: tl.tensor, BLOCK: tl.constexpr) -> tuple:
    """This program's channel among all the images', and its positions in that channel."""
    blocks = tl.cdiv(channel_stride, BLOCK)
    channel = (tl.program_id(0) // blocks).to(tl.int64)
    return channel, tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)


@triton.jit
def _coordinates(
    at: tl.tensor, plane_stride: tl.tensor, margin: tl.tensor, pitch: tl.tensor, S: tl.constexpr
) -> tuple:
    """(z, y, x) of padded positions, counted from the image's first pixel."""
    z = at // plane_stride - common.depth_margin(margin, S)
    y = at % plane_stride // pitch - margin
    return z, y, at % pitch - margin


@triton.jit
def _mirror_image(i: tl.tensor, n: tl.tensor, copy: tl.tensor) -> tl.tensor:
    """Where pixel `i` of `n` lies in one of the copies that mirroring lays side by side."""
    return copy * n + tl.where(copy % 2 == 0, i, n - 1 - i)


@triton.jit
def _folded(
    padded: tl.tensor,
    at: tl.tensor,
    live: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    margin: tl.tensor,
    pitch: tl.tensor,
    S: tl.constexpr,
) -> tl.tensor:
    """The sum over all the positions that mirror the same pixel as `at`: the adjoint of padding, padded."""
    plane_stride, _ = common.strides(depth, height, margin, pitch, S)
    z, y, x = _coordinates(at, plane_stride, margin, pitch, S)
    z = gpu.reflect(z, depth)
    y = gpu.reflect(y, height)
    x = gpu.reflect(x, width)
    deep = common.depth_margin(margin, S)
    below = height % 2 + margin
    right = width % 2 + margin
    total = tl.zeros(at.shape, padded.dtype.element_ty)
    for k in range(-tl.cdiv(deep, depth), tl.cdiv(deep, depth) + 1):
        zk = _mirror_image(z, depth, k)
        in_planes = live & (zk >= -deep) & (zk < depth + deep)
        for j in range(-tl.cdiv(margin, height), tl.cdiv(below, height) + 1):
            yj = _mirror_image(y, height, j)
            in_rows = in_planes & (yj >= -margin) & (yj < height + below)
            line = (zk + deep) * plane_stride + (yj + margin) * pitch + margin
            for i in range(-tl.cdiv(margin, width), tl.cdiv(right, width) + 1):
                xi = _mirror_image(x, width, i)
                total += tl.load(padded + line + xi, in_rows & (xi >= -margin) & (xi < width + right), 0)
    return total


@triton.jit(do_not_specialize=common.VARYING)
def pad(
    source: tl.tensor,
    padded: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    margin: tl.tensor,
    pitch: tl.tensor,
    S: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    plane_stride, channel_stride = common.strides(depth, height, margin, pitch, S)
    channel, at = _block(channel_stride, BLOCK)
    z, y, x = _coordinates(at, plane_stride, margin, pitch, S)
    pixel = (gpu.reflect(z, depth) * height + gpu.reflect(y, height)) * width + gpu.reflect(x, width)
    value = tl.load(source + channel * depth * height * width + pixel)
    tl.store(padded + channel * channel_stride + at, value, at < channel_stride)


@triton.jit(do_not_specialize=common.VARYING)
def update(
    u: tl.tensor,
    f: tl.tensor,
    previous: tl.tensor,
    weights: tl.tensor,
    peaks: tl.tensor,
    flow: tl.tensor,
    next_flow: tl.tensor,
    new: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    margin: tl.tensor,
    pitch: tl.tensor,
    S: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """new = u − flow − λ (u − f) + m (u − previous); it may be `previous`. `next_flow` is cleared."""
    _, channel_stride = common.strides(depth, height, margin, pitch, S)
    channel, at = _block(channel_stride, BLOCK)
    live = at < channel_stride
    first = channel * channel_stride
    counts = _folded(flow + first, at, live, depth, height, width, margin, pitch, S)
    change = counts.to(tl.float32) * tl.load(weights + S.unit) * tl.load(peaks + channel // S.channels)
    here = tl.load(u + first + at, live)
    value = here - change
    value += tl.load(weights + S.fidelity) * (tl.load(f + first + at, live) - here)
    value += tl.load(weights + S.momentum) * (here - tl.load(previous + first + at, live))
    tl.store(new + first + at, value, live)
    tl.store(next_flow + first + at, 0, live)


@triton.jit(do_not_specialize=common.VARYING)
def gather(
    d_taps: tl.tensor,
    taps: tl.tensor,
    d_padded: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    margin: tl.tensor,
    pitch: tl.tensor,
    S: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """The adjoint of `differences`. The margins of `d_taps` are zero, so a read may run into the next row."""
    _, channel_stride = common.strides(depth, height, margin, pitch, S)
    channel, at = _block(channel_stride, BLOCK)
    live = at < channel_stride
    own = (channel % S.channels).to(tl.int32)
    total = tl.zeros((BLOCK,), tl.float32)
    for tap in range(tl.where(own == 0, 0, 16 + 16 * own), 32 + 16 * own):
        field = d_taps + (channel // S.channels * S.T + tap) * channel_stride
        reader = at - (tl.load(taps + tap) - own * channel_stride)
        total += tl.load(field + reader, (reader >= 0) & (reader < channel_stride), 0.0)
        total -= tl.load(field + at, live, 0.0)
    tl.store(d_padded + channel * channel_stride + at, total, live)


@triton.jit(do_not_specialize=common.VARYING)
def update_backward(
    u: tl.tensor,
    f: tl.tensor,
    previous: tl.tensor,
    weights: tl.tensor,
    d_padded: tl.tensor,
    d_u: tl.tensor,
    d_f: tl.tensor,
    d_previous: tl.tensor,
    shares: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    margin: tl.tensor,
    pitch: tl.tensor,
    S: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Move `d_u` and `d_previous` one step back, and add to `d_f`. `shares` gets the gradients of λ and m."""
    plane_stride, channel_stride = common.strides(depth, height, margin, pitch, S)
    channel, at = _block(channel_stride, BLOCK)
    live = at < channel_stride
    first = channel * channel_stride
    fidelity = tl.load(weights + S.fidelity)
    momentum = tl.load(weights + S.momentum)
    d_new = tl.load(d_u + first + at, live)
    through_flow = _folded(d_padded + first, at, live, depth, height, width, margin, pitch, S)
    through_later_step = tl.load(d_previous + first + at, live)
    tl.store(d_u + first + at, (1 - fidelity + momentum) * d_new + through_flow + through_later_step, live)
    tl.store(d_previous + first + at, -momentum * d_new, live)
    tl.store(d_f + first + at, tl.load(d_f + first + at, live) + fidelity * d_new, live)

    z, y, x = _coordinates(at, plane_stride, margin, pitch, S)
    inside = (z >= 0) & (z < depth) & (y >= 0) & (y < height) & (x >= 0) & (x < width)
    seed = tl.where(inside, d_new, 0.0)
    here = tl.load(u + first + at, inside, 0.0)
    share = shares + 2 * tl.program_id(0).to(tl.int64)
    tl.store(share, tl.sum(seed * (tl.load(f + first + at, inside, 0.0) - here), 0))
    tl.store(share + 1, tl.sum(seed * (here - tl.load(previous + first + at, inside, 0.0)), 0))
