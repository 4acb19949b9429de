"""Pieces of the kernels: where a program works, and how it reads weights, taps and neighbours.

A zero-mean filter is a combination of differences to the centre pixel. So 33 taps are a matrix with 32
columns, and its operands fit in half precision whatever the image's offset. A tile is (pixels, channels), so
that each product feeds the next from registers.

Images are mirror-padded, ``(B, C, planes, rows, pitch)``, and a tap is then a constant offset. A row holds
whole tiles. Coarse fields are ``(B, D, rows, columns, channels)``. An odd size is made even by mirroring.

The arguments that all kernels share are the image's `depth`, `height` and `width`, the padding's `margin`, a
padded row's `pitch`, and `S`, the `Sizes`.
"""

import triton
import triton.language as tl

from torchvex.ops import gpu
from torchvex.ops.filter_bank import reference

VARYING = ["depth", "height", "width", "margin", "pitch", "dilation"]  # no kernel is built for one value
SATURATION = tl.constexpr(reference.SATURATION)
_LARGEST_HALF = tl.constexpr(6e4)


@triton.jit
def program(rows: tl.tensor, columns: tl.tensor, PIXELS: tl.constexpr, ROWS: tl.constexpr) -> tuple:
    """This program's plane among all the images', its range of rows, and its first column."""
    across = tl.cdiv(columns, PIXELS)
    down = tl.cdiv(rows, ROWS)
    index = tl.program_id(0)  # the other axes of a grid end at 65,535
    plane = (index // (across * down)).to(tl.int64)
    top = index // across % down * ROWS
    return plane, top, tl.minimum(top + ROWS, rows), index % across * PIXELS


@triton.jit
def halved(length: tl.tensor) -> tl.tensor:
    return (length + 1) // 2


@triton.jit
def depth_margin(margin: tl.tensor, S: tl.constexpr) -> tl.tensor:
    return margin * S.volume


@triton.jit
def strides(
    depth: tl.tensor, height: tl.tensor, margin: tl.tensor, pitch: tl.tensor, S: tl.constexpr
) -> tuple:
    """The sizes of a padded plane and of a padded channel."""
    plane_stride = 2 * (halved(height) + margin) * pitch
    return plane_stride, (depth + 2 * depth_margin(margin, S)) * plane_stride


@triton.jit
def locate(
    plane: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    margin: tl.tensor,
    pitch: tl.tensor,
    S: tl.constexpr,
) -> tuple:
    """A plane's image, where its first pixel lies in a padded channel, and the size of such a channel."""
    plane_stride, channel_stride = strides(depth, height, margin, pitch, S)
    corner = (plane % depth + depth_margin(margin, S)) * plane_stride + margin * pitch + margin
    return plane // depth, corner, channel_stride


@triton.jit
def noise_level(
    sigma: tl.tensor, image: tl.tensor, first: tl.tensor, at: tl.tensor, HAS_MAP: tl.constexpr
) -> tl.tensor:
    """`sigma` is a padded map, in which the plane starts at `first`, or else a number for each image."""
    if HAS_MAP:
        return tl.load(sigma + first + at)
    else:
        return tl.load(sigma + image) + tl.zeros(at.shape, tl.float32)


@triton.jit
def cells(ROWS: tl.constexpr, COLUMNS: tl.constexpr) -> tl.tensor:
    return tl.arange(0, ROWS)[:, None] * COLUMNS + tl.arange(0, COLUMNS)[None, :]


@triton.jit
def matrix(start: tl.tensor, ROWS: tl.constexpr, COLUMNS: tl.constexpr, TYPE: tl.constexpr) -> tl.tensor:
    return tl.load(start + cells(ROWS, COLUMNS)).to(TYPE)


@triton.jit
def transposed(start: tl.tensor, ROWS: tl.constexpr, COLUMNS: tl.constexpr, TYPE: tl.constexpr) -> tl.tensor:
    return tl.load(start + tl.arange(0, ROWS)[None, :] * COLUMNS + tl.arange(0, COLUMNS)[:, None]).to(TYPE)


@triton.jit
def row(start: tl.tensor, COLUMNS: tl.constexpr) -> tl.tensor:
    return tl.load(start + tl.arange(0, COLUMNS))[None, :]


@triton.jit
def channels_of(cell: tl.tensor, CHANNELS: tl.constexpr) -> tl.tensor:
    """Where the channels of some cells lie in a field that has its channels last."""
    return cell[:, None] * CHANNELS + tl.arange(0, CHANNELS)[None, :]


@triton.jit
def channel_of(tap: tl.tensor) -> tl.tensor:
    """The first 32 taps are luminance, and each chroma has 16."""
    return tl.maximum(tap // 16 - 1, 0)


@triton.jit
def differences(
    u: tl.tensor, at: tl.tensor, offsets: tl.tensor, channel_stride: tl.tensor, S: tl.constexpr
) -> tl.tensor:
    """Each tap minus its channel's centre, as (pixels, taps)."""
    centre = tl.load(u + at)[:, None]
    if S.channels == 3:
        channel = channel_of(tl.arange(0, S.T))[None, :]
        second = tl.load(u + channel_stride + at)[:, None]
        third = tl.load(u + 2 * channel_stride + at)[:, None]
        centre = tl.where(channel == 0, centre, tl.where(channel == 1, second, third))
    return tl.load(u + at[:, None] + offsets[None, :]) - centre


@triton.jit
def in_units(values: tl.tensor, level: tl.tensor, S: tl.constexpr) -> tl.tensor:
    """(pixels, taps) over each pixel's σ, in half precision."""
    return tl.clamp(values * gpu.inverse(level)[:, None], -_LARGEST_HALF, _LARGEST_HALF).to(S.half)


@triton.jit
def neighbour(
    field: tl.tensor,
    plane: tl.tensor,
    y: tl.tensor,
    x: tl.tensor,
    depth: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    dilation: tl.tensor,
    TAP: tl.constexpr,
    S: tl.constexpr,
) -> tl.tensor:
    """A coarse field at one tap of the smoothing kernel, and 0 outside. Taps 9 and 10 are in other planes."""
    if TAP < 9:
        y += (TAP // 3 - 1) * dilation
        x += (TAP % 3 - 1) * dilation
        inside = (y >= 0) & (y < rows) & (x >= 0) & (x < columns)
    else:
        shift = (-1 if TAP == 9 else 1) * dilation
        z = plane % depth + shift
        plane += shift
        inside = (z >= 0) & (z < depth) & (x < columns)
    line = field + (plane * rows + y) * columns * S.M
    return tl.load(line + channels_of(x, S.M), inside[:, None], 0.0).to(tl.float32)


@triton.jit
def smoothed(
    mixed: tl.tensor,
    weights: tl.tensor,
    plane: tl.tensor,
    y: tl.tensor,
    x: tl.tensor,
    depth: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    dilation: tl.tensor,
    S: tl.constexpr,
) -> tl.tensor:
    total = tl.zeros((x.shape[0], S.M), tl.float32)
    for tap in tl.static_range(S.neighbours):
        found = neighbour(mixed, plane, y, x, depth, rows, columns, dilation, tap, S)
        total += found * row(weights + S.smooth + tap * S.M, S.M)
    return total


@triton.jit
def upsampled(
    context: tl.tensor,
    plane: tl.tensor,
    y: tl.tensor,
    x: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    S: tl.constexpr,
) -> tl.tensor:
    """The coarse context, of `rows` by `columns`, interpolated bilinearly at the fine pixels (y, x)."""
    other_row = tl.minimum(tl.maximum(y // 2 + 2 * (y % 2) - 1, 0), rows - 1)
    other_column = tl.minimum(tl.maximum(x // 2 + 2 * (x % 2) - 1, 0), columns - 1)
    near = context + (plane * rows + y // 2) * columns * S.G
    far = context + (plane * rows + other_row) * columns * S.G
    here = channels_of(tl.minimum(x // 2, columns - 1), S.G)
    beside = channels_of(other_column, S.G)
    sides = tl.load(near + beside) + tl.load(far + here)
    return 0.5625 * tl.load(near + here) + 0.1875 * sides + 0.0625 * tl.load(far + beside)


@triton.jit
def saturation(y: tl.tensor) -> tl.tensor:
    """The factor that keeps a flux within ±SATURATION."""
    return tl.rsqrt(1 + y * y * (1 / (SATURATION * SATURATION)))
