"""The gradients of the fused exponent, on the tiles of `gpu`. Nothing is kept from the forward pass.

The first launch goes back from p to each scale's tensor. The second goes through the Gaussians, each of which
is its own adjoint, to the image's slopes. `stencil` goes from those to the image.
"""

from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchvex.ops import gpu
from torchvex.ops.blur import gpu as blur
from torchvex.ops.coherence import gpu as fused
from torchvex.ops.coherence.reference import Options
from torchvex.ops.gpu.tracing import pointwise_gradients
from torchvex.ops.grid import scaled
from torchvex.ops.stencil import flows, structure
from torchvex.ops.stencil import gpu as stencil
from torchvex.ops.stencil.reference import Options as StencilOptions

_SUMS = tl.constexpr(6)  # for each program: the gradients of the `Values`

_d_scaled = pointwise_gradients("d_scaled", scaled, 2)
_d_strength = pointwise_gradients("d_strength", lambda *tensor: structure.strength(tensor), 3)
_d_exponent = pointwise_gradients("d_exponent", fused.exponent_of_tensor, 6)


@triton.jit
def _band_slope(sigma: tl.tensor, step: tl.tensor, TILE: tl.constexpr) -> tl.tensor:
    """The derivative of `fused.band` by the width."""
    width = blur.in_pixels(sigma, step)
    i = tl.arange(0, TILE)
    around_centre, slopes_around_centre = blur.curve(i - TILE // 2, width)
    taps, slopes = blur.curve(i[:, None] - i[None, :], width)
    total = tl.sum(around_centre, 0)
    return (slopes - taps * (tl.sum(slopes_around_centre, 0) / total)) * (1 / (total * step))


@triton.jit
def _own_sum(values: tl.tensor, is_own: tl.tensor) -> tl.tensor:
    return tl.sum(tl.where(is_own, values, 0.0))


@triton.jit
def _to_tensors(
    seed: tl.tensor,
    dy: tl.tensor,
    dx: tl.tensor,
    is_own: tl.tensor,
    d_tensors: tl.tensor,
    size: tl.tensor,
    sums: tl.tensor,
    constants: tl.tuple,
    widths: tl.tuple,
    steps: tl.tuple,
    ISOTROPIC: tl.constexpr,
) -> None:
    """`d_tensors` points at the tile in the first of (scales, 3) images of this `size`."""
    k, alpha, beta, temperature = constants
    first, last, scales = widths
    step_y, step_x = steps
    yy, xx, xy, top, total = fused.blend_scales(
        dy, dx, first, last, scales, temperature, step_y, step_x, ISOTROPIC
    )
    d_yy, d_xx, d_xy, d_k, d_alpha, d_beta = _d_exponent(yy, xx, xy, k, alpha, beta, seed)
    tl.store(sums, _own_sum(d_k, is_own))
    tl.store(sums + 1, _own_sum(d_alpha, is_own))
    tl.store(sums + 2, _own_sum(d_beta, is_own))
    d_temperature = 0.0
    for scale in range(scales):
        sigma = first + (last - first) * scale / tl.maximum(scales - 1, 1)
        own_yy, own_xx, own_xy = fused.tensor_at(dy, dx, sigma, step_y, step_x, ISOTROPIC)
        score = (fused.strength(own_yy, own_xx, own_xy) - top) / temperature
        weight = gpu.exp(tl.minimum(score, 0.0)) / total
        lead = (own_yy - yy) * d_yy + (own_xx - xx) * d_xx + (own_xy - xy) * d_xy
        # A scale that has won outright, or that all equal, leads the blend by its rounding alone.
        d_strength = tl.where(weight < 1, weight * lead / temperature, 0.0) * tl.where(
            first == last, 0.0, 1.0
        )
        d_temperature -= _own_sum(d_strength * score, is_own)
        by_yy, by_xx, by_xy = _d_strength(own_yy, own_xx, own_xy, d_strength)
        tl.store(d_tensors + 3 * scale * size, weight * d_yy + by_yy, is_own)
        tl.store(d_tensors + (3 * scale + 1) * size, weight * d_xx + by_xx, is_own)
        tl.store(d_tensors + (3 * scale + 2) * size, weight * d_xy + by_xy, is_own)
    tl.store(sums + 3, d_temperature)


@triton.jit
def _to_slopes(
    dy: tl.tensor,
    dx: tl.tensor,
    is_own: tl.tensor,
    d_tensors: tl.tensor,
    size: tl.tensor,
    sums: tl.tensor,
    widths: tl.tuple,
    steps: tl.tuple,
) -> tuple:
    """The gradients of `dy` and of `dx`."""
    first, last, scales = widths
    step_y, step_x = steps
    d_dy = tl.zeros(dy.shape, tl.float32)
    d_dx = tl.zeros(dy.shape, tl.float32)
    d_first = 0.0
    d_last = 0.0
    for image in range(3 * scales):
        share = (image // 3) / tl.maximum(scales - 1, 1)
        sigma = first + (last - first) * share
        given = tl.load(d_tensors + image * size)
        across = tl.dot(given, fused.band(sigma, step_x, dy.shape[0]), input_precision="tf32")
        across_slope = tl.dot(given, _band_slope(sigma, step_x, dy.shape[0]), input_precision="tf32")
        down = fused.band(sigma, step_y, dy.shape[0])
        d_entry = tl.dot(down, across, input_precision="tf32")
        slope = tl.dot(down, across_slope, input_precision="tf32")
        slope = tl.dot(_band_slope(sigma, step_y, dy.shape[0]), across, slope, input_precision="tf32")
        entry = image % 3  # yy, xx or xy
        d_sigma = _own_sum(slope * tl.where(entry == 1, dx, dy) * tl.where(entry == 0, dy, dx), is_own)
        d_first += (1 - share) * d_sigma
        d_last += share * d_sigma
        d_dy += d_entry * tl.where(entry == 0, 2 * dy, tl.where(entry == 2, dx, 0.0))
        d_dx += d_entry * tl.where(entry == 1, 2 * dx, tl.where(entry == 2, dy, 0.0))
    tl.store(sums + 4, d_first)
    tl.store(sums + 5, d_last)
    return d_dy, d_dx


@triton.jit(do_not_specialize=[*fused.VARYING, "seeds", "d_tensors", "d_slopes", "sums", "size"])
def exponent_backward(
    seeds: tl.tensor,
    d_tensors: tl.tensor,
    d_slopes: tl.tensor,
    sums: tl.tensor,
    size: tl.int64,
    u: tl.tensor,
    gain: tl.tensor,
    k: tl.tensor,
    alpha: tl.tensor,
    beta: tl.tensor,
    temperature: tl.tensor,
    first_width: tl.tensor,
    last_width: tl.tensor,
    count: tl.tensor,
    scales: tl.tensor,
    channels: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    image_stride: tl.tensor,
    channel_stride: tl.tensor,
    step_y: tl.tensor,
    step_x: tl.tensor,
    largest_y: tl.tensor,
    largest_x: tl.tensor,
    GAIN: tl.constexpr,
    HAS_MAP: tl.constexpr,
    ISOTROPIC: tl.constexpr,
    TILE: tl.constexpr,
    FIRST_LAUNCH: tl.constexpr,
) -> None:
    """`d_slopes` is three images of this `size`: for the slopes along y and x, and for the gain."""
    steps = step_y, step_x
    plane, first, last, corner, radii = fused.locate(
        first_width, last_width, count, height, width, steps, (largest_y, largest_x), TILE
    )
    if (corner[0] < height) & (corner[1] < width):
        y, x, is_own = fused.pixels_of(corner, radii, height, width, TILE)
        own_gain = gain + plane // channels * image_stride + plane % channels * channel_stride
        start = plane * height * width
        slope_y, slope_x, factor = fused.slopes_of(u + start, own_gain, y, x, height, width, steps, HAS_MAP)
        dy = fused.limited(slope_y, GAIN * factor)
        dx = fused.limited(slope_x, GAIN * factor)
        at = start + y * width + x
        own_sums = sums + tl.program_id(0).to(tl.int64) * _SUMS
        widths = first, last, scales
        if FIRST_LAUNCH:
            constants = (
                gpu.of_channel(k, plane, count),
                gpu.of_channel(alpha, plane, count),
                gpu.of_channel(beta, plane, count),
                gpu.of_channel(temperature, plane, count),
            )
            seed = tl.load(seeds + at)
            _to_tensors(
                seed, dy, dx, is_own, d_tensors + at, size, own_sums, constants, widths, steps, ISOTROPIC
            )
        else:
            d_dy, d_dx = _to_slopes(dy, dx, is_own, d_tensors + at, size, own_sums, widths, steps)
            d_slope_y, by_y = _d_scaled(slope_y, GAIN * factor, d_dy)
            d_slope_x, by_x = _d_scaled(slope_x, GAIN * factor, d_dx)
            tl.store(d_slopes + at, d_slope_y, is_own)
            tl.store(d_slopes + size + at, d_slope_x, is_own)
            tl.store(d_slopes + 2 * size + at, GAIN * (by_y + by_x), is_own)


def backward(
    options: Options, grads: Sequence[Tensor], u: Tensor, gain: Tensor, *values: Tensor
) -> list[Tensor]:
    programs, arguments = fused.launch_of(options, u, gain, values)
    d_tensors = u.new_empty(options.scales, 3, *u.shape)
    d_slopes = u.new_empty(3, *u.shape)
    sums = u.new_zeros(*u.shape[:2], programs // u.shape[:2].numel(), _SUMS.value)
    buffers = grads[0].contiguous(), d_tensors, d_slopes, sums
    with torch.cuda.device_of(u):
        for is_first in (True, False):
            exponent_backward[(programs,)](*buffers, u.numel(), *arguments, is_first, **fused.BUILD)
    derivatives = StencilOptions(flows.derivatives.__name__, options.spacing, 2)
    (d_u,) = stencil.backward(derivatives, [d_slopes[0], d_slopes[1]], u)
    by_plane = sums.sum(2)[..., None, None].unbind(2)
    wholes = zip((d_slopes[2], *by_plane), (gain, *values), strict=True)
    # Copies, since an operator's results may not share memory.
    return [d_u, *(whole.sum_to_size(like.shape).clone() for whole, like in wholes)]
