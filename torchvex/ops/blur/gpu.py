"""A Gaussian along one axis, as products with pieces of its banded matrix, on the matrix units.

The kernel makes those pieces from the width itself, so the host needs neither the taps nor their number.
"""

import math
from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchvex.ops import gpu
from torchvex.ops.blur import reference
from torchvex.ops.blur.reference import Options, width_gradient

_CUT = tl.constexpr(reference.CUT)
_AT_THE_CUT = tl.constexpr(reference.AT_THE_CUT)
_NARROWEST = tl.constexpr(reference.NARROWEST)
_LINES = 64
_SPAN = 32  # of a line, for each program and for each product


@triton.jit
def in_pixels(sigma: tl.tensor, step: tl.tensor) -> tl.tensor:
    return tl.maximum(sigma / step, _NARROWEST, propagate_nan=tl.PropagateNan.ALL)


@triton.jit
def radius_of(width: tl.tensor, largest: tl.tensor) -> tl.tensor:
    """The farthest tap that is not 0."""
    return tl.where(width * _CUT < largest + 1, tl.ceil(width * _CUT) - 1, largest).to(tl.int32)


@triton.jit
def curve(distance: tl.tensor, width: tl.tensor) -> tuple:
    """The taps before they are normalised, and their derivative by the width."""
    ratio = distance.to(tl.float32) / width
    bell = gpu.exp(-0.5 * ratio * ratio)
    outside = tl.abs(distance).to(tl.float32) >= width * _CUT
    return tl.where(outside, 0.0, bell - _AT_THE_CUT), tl.where(outside, 0.0, bell * ratio * ratio / width)


@triton.jit
def totals(width: tl.tensor, radius: tl.tensor) -> tuple:
    """The sums of `curve` over all the taps."""
    total = 0.0
    total_slope = 0.0
    for start in range(-radius, radius + 1, 128):
        taps, slopes = curve(start + tl.arange(0, 128), width)
        total += tl.sum(taps, 0)
        total_slope += tl.sum(slopes, 0)
    return total, total_slope


@triton.jit(do_not_specialize=["sigma", "width_count", "largest_radius", "lines", "n", "inner"])
def gaussian(
    x: tl.tensor,
    sigma: tl.tensor,
    out: tl.tensor,
    step: tl.tensor,
    width_count: tl.tensor,
    largest_radius: tl.tensor,
    lines: tl.tensor,
    n: tl.tensor,
    inner: tl.tensor,
    LAST: tl.constexpr,
    SLOPE: tl.constexpr,
    LINES: tl.constexpr,
    SPAN: tl.constexpr,
) -> None:
    """A plane has `lines` of `n` points, `inner` apart. SLOPE gives the derivative by the width instead."""
    spans = tl.cdiv(n, SPAN)
    groups = tl.cdiv(lines, LINES)
    plane = (tl.program_id(0) // (spans * groups)).to(tl.int64)
    first = tl.program_id(0) % spans * SPAN
    line = tl.program_id(0) // spans % groups * LINES + tl.arange(0, LINES)
    live = line < lines
    starts = plane * lines * n + (line // inner * n * inner + line % inner)
    width = in_pixels(gpu.of_channel(sigma, plane, width_count), step)
    radius = radius_of(width, largest_radius)
    total, total_slope = totals(width, radius)
    written = first + tl.arange(0, SPAN)
    # The pixels that are neighbours in memory lie along a tile's rows.
    result = tl.zeros((LINES, SPAN) if LAST else (SPAN, LINES), tl.float32)
    for start in range(first - radius, first + SPAN + radius, SPAN):
        read = start + tl.arange(0, SPAN)
        taps, slopes = curve(
            read[:, None] - written[None, :] if LAST else written[:, None] - read[None, :], width
        )
        band = taps / total
        if SLOPE:
            band = (slopes - band * total_slope) / (total * step)
        # Three TF32 products keep float32's precision, which an image with an offset needs.
        if LAST:
            values = tl.load(x + starts[:, None] + gpu.reflect(read, n)[None, :], live[:, None], 0.0)
            result = tl.dot(values, band, result, input_precision="tf32x3")
        else:
            values = tl.load(x + starts[None, :] + gpu.reflect(read, n)[:, None] * inner, live[None, :], 0.0)
            result = tl.dot(band, values, result, input_precision="tf32x3")
    if LAST:
        tl.store(out + starts[:, None] + written[None, :], result, live[:, None] & (written < n)[None, :])
    else:
        tl.store(
            out + starts[None, :] + written[:, None] * inner, result, live[None, :] & (written < n)[:, None]
        )


def largest_radius(bound: float, step: float) -> int:
    return math.ceil(reference.CUT * bound / step) - 1


def _filtered(options: Options, x: Tensor, sigma: Tensor, slope: bool) -> Tensor:
    planes = x.shape[0] * x.shape[1]
    n = x.shape[options.axis]
    lines = x.numel() // (planes * n)
    inner = math.prod(x.shape[options.axis :][1:])
    out = x.new_empty(x.shape)
    widths = options.step, sigma.numel(), largest_radius(options.bound, options.step)
    kernel = gaussian[(planes * gpu.pieces(lines, _LINES) * gpu.pieces(n, _SPAN),)]
    constants = options.axis == -1, slope, _LINES, _SPAN
    with torch.cuda.device_of(x):
        kernel(x.contiguous(), sigma.contiguous(), out, *widths, lines, n, inner, *constants, num_stages=1)
    return out


def forward(options: Options, x: Tensor, sigma: Tensor) -> list[Tensor]:
    return [_filtered(options, x, sigma, slope=False)]


def backward(options: Options, grads: Sequence[Tensor], x: Tensor, sigma: Tensor) -> list[Tensor]:
    d_sigma = width_gradient(grads[0], _filtered(options, x, sigma, slope=True), sigma)
    return [_filtered(options, grads[0], sigma, slope=False), d_sigma]


def samples(axis: int) -> list[tuple[Options, list[Tensor]]]:
    x = gpu.random(1, 2, 37, 41) - 0.5
    return [(Options(axis, 1.0, 3.0), [x, x.new_tensor([0.7, 2.1])])]
