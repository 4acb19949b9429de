"""MTTV's default 2-D exponent map for inference, in one launch.

A program reads a square tile, and writes the pixels that lie at least the Gaussians' radius inside it. A
Gaussian is two products with its banded matrix. Only the device knows the widths, so programs are launched
for the largest radius, and those that a smaller one does not need return at once.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchvex.ops import gpu
from torchvex.ops.blur import gpu as blur
from torchvex.ops.coherence.reference import GAIN, Options
from torchvex.ops.gpu.tracing import pointwise
from torchvex.ops.grid import is_map, scaled
from torchvex.ops.stencil import structure

_TILE = 64
_VALUES = ["k", "alpha", "beta", "temperature", "first_width", "last_width"]
_SIZES = ["count", "scales", "channels", "height", "width", "image_stride", "channel_stride"]

_scaled = pointwise("scaled", scaled, 2)
_strength = pointwise("strength", lambda *tensor: structure.strength(tensor), 3)
_exponent = pointwise("exponent", lambda *a: structure.exponent(2, *structure.invariants(a[:3]), *a[3:]), 6)


@triton.jit
def _band(sigma: tl.tensor, step: tl.tensor, TILE: tl.constexpr) -> tl.tensor:
    width = blur.in_pixels(sigma, step)
    i = tl.arange(0, TILE)
    around_centre, _ = blur.curve(i - TILE // 2, width)
    taps, _ = blur.curve(i[:, None] - i[None, :], width)
    return taps * (1 / tl.sum(around_centre, 0))


@triton.jit
def _tensor(
    dy: tl.tensor,
    dx: tl.tensor,
    sigma: tl.tensor,
    step_y: tl.tensor,
    step_x: tl.tensor,
    ISOTROPIC: tl.constexpr,
) -> tuple:
    """The structure tensor at one scale."""
    down = _band(sigma, step_y, dy.shape[0])
    along = down if ISOTROPIC else _band(sigma, step_x, dy.shape[0])
    yy = tl.dot(down, tl.dot(dy * dy, along, input_precision="tf32"), input_precision="tf32")
    xx = tl.dot(down, tl.dot(dx * dx, along, input_precision="tf32"), input_precision="tf32")
    xy = tl.dot(down, tl.dot(dy * dx, along, input_precision="tf32"), input_precision="tf32")
    return yy, xx, xy


@triton.jit
def _blend_scales(
    dy: tl.tensor,
    dx: tl.tensor,
    first: tl.tensor,
    last: tl.tensor,
    scales: tl.tensor,
    temperature: tl.tensor,
    step_y: tl.tensor,
    step_x: tl.tensor,
    ISOTROPIC: tl.constexpr,
) -> tuple:
    """`structure.soft_choice`, as a running softmax."""
    yy = tl.zeros(dy.shape, tl.float32)
    xx = tl.zeros(dy.shape, tl.float32)
    xy = tl.zeros(dy.shape, tl.float32)
    top = tl.zeros(dy.shape, tl.float32)  # no strength is less
    total = tl.zeros(dy.shape, tl.float32)
    for scale in range(scales):
        sigma = first + (last - first) * scale / tl.maximum(scales - 1, 1)
        next_yy, next_xx, next_xy = _tensor(dy, dx, sigma, step_y, step_x, ISOTROPIC)
        strength = _strength(next_yy, next_xx, next_xy)
        peak = tl.maximum(top, strength)
        old = gpu.exp((top - peak) / temperature)
        new = gpu.exp((strength - peak) / temperature)
        yy = yy * old + next_yy * new
        xx = xx * old + next_xx * new
        xy = xy * old + next_xy * new
        total = total * old + new
        top = peak
    return yy / total, xx / total, xy / total


@triton.jit(do_not_specialize=[*_VALUES, *_SIZES, "largest_y", "largest_x"])
def exponent(
    u: tl.tensor,
    gain: tl.tensor,
    k: tl.tensor,
    alpha: tl.tensor,
    beta: tl.tensor,
    temperature: tl.tensor,
    first_width: tl.tensor,
    last_width: tl.tensor,
    out: tl.tensor,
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
) -> None:
    """The values come `count` each. The strides are those of `gain`, and `largest_…` bound the radii."""
    across = tl.cdiv(width, TILE - 2 * largest_x)
    down = tl.cdiv(height, TILE - 2 * largest_y)
    plane = (tl.program_id(0) // (across * down)).to(tl.int64)
    first = gpu.of_channel(first_width, plane, count)
    last = gpu.of_channel(last_width, plane, count)
    radius_y = blur.radius_of(blur.in_pixels(tl.maximum(first, last), step_y), largest_y)
    radius_x = blur.radius_of(blur.in_pixels(tl.maximum(first, last), step_x), largest_x)
    top = tl.program_id(0) // across % down * (TILE - 2 * radius_y)
    left = tl.program_id(0) % across * (TILE - 2 * radius_x)
    if (top < height) & (left < width):
        i = tl.arange(0, TILE)
        rows = top - radius_y + i
        columns = left - radius_x + i
        y = gpu.reflect(rows, height)[:, None]
        x = gpu.reflect(columns, width)[None, :]
        image = u + plane * height * width
        below = tl.load(image + tl.minimum(y + 1, height - 1) * width + x)
        above = tl.load(image + tl.maximum(y - 1, 0) * width + x)
        ahead = tl.load(image + y * width + tl.minimum(x + 1, width - 1))
        behind = tl.load(image + y * width + tl.maximum(x - 1, 0))
        own_gain = gain + plane // channels * image_stride + plane % channels * channel_stride
        factor = GAIN * (tl.load(own_gain + y * width + x) if HAS_MAP else tl.load(own_gain))
        dy = _scaled((below - above) * (0.5 / step_y), factor)
        dx = _scaled((ahead - behind) * (0.5 / step_x), factor)
        if first == last:
            yy, xx, xy = _tensor(dy, dx, first, step_y, step_x, ISOTROPIC)
        else:
            softness = gpu.of_channel(temperature, plane, count)
            yy, xx, xy = _blend_scales(dy, dx, first, last, scales, softness, step_y, step_x, ISOTROPIC)
        own_k = gpu.of_channel(k, plane, count)
        p = _exponent(
            yy, xx, xy, own_k, gpu.of_channel(alpha, plane, count), gpu.of_channel(beta, plane, count)
        )
        own_rows = (i >= radius_y) & (i < TILE - radius_y) & (rows < height)
        own_columns = (i >= radius_x) & (i < TILE - radius_x) & (columns < width)
        written = out + plane * height * width + rows[:, None] * width + columns[None, :]
        tl.store(written, p, own_rows[:, None] & own_columns[None, :])


def forward(options: Options, u: Tensor, gain: Tensor, *values: Tensor) -> list[Tensor]:
    batch, channels, height, width = u.shape
    has_map = is_map(gain)
    gain = (gain.expand(-1, -1, height, width) if has_map else gain).contiguous()
    gain_strides = [gain.stride(axis) if gain.shape[axis] > 1 else 0 for axis in (0, 1)]
    step_y, step_x = map(float, options.spacing)
    largest_y, largest_x = (blur.largest_radius(options.bound, step) for step in options.spacing)
    tiles = gpu.pieces(height, _TILE - 2 * largest_y) * gpu.pieces(width, _TILE - 2 * largest_x)
    out = u.new_empty(u.shape)
    buffers = u.contiguous(), gain, *(value.contiguous() for value in values), out
    sizes = values[0].numel(), options.scales, channels, height, width, *gain_strides
    scales = step_y, step_x, largest_y, largest_x
    with torch.cuda.device_of(u):
        kernel = exponent[(batch * channels * tiles,)]
        kernel(*buffers, *sizes, *scales, GAIN, has_map, step_y == step_x, _TILE, num_stages=1, maxnreg=255)
    return [out]


def samples(has_map: int, is_isotropic: int) -> list[tuple[Options, list[Tensor]]]:
    """The first channel's scale range is open, and the second's closed."""
    u = 0.3 * gpu.random(1, 2, 9, 70)
    gain = 0.5 + gpu.random(1, 1, *(u.shape[2:] if has_map else (1, 1)))
    values = u.new_tensor([[0.05, 0.1], [2.0, 3.0], [2.0, 1.0], [0.01, 0.1], [0.7, 1.3], [2.1, 1.3]])
    options = Options((1.0, 1.0 if is_isotropic else 2.0), scales=3, bound=3.0)
    return [(options, [u, gain, *(value.view(1, 2, 1, 1).clone() for value in values)])]
