"""MTTV's default 2-D exponent map for inference, in two launches: down the columns, then along the rows."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchvex.ops.coherence.reference import Options
from torchvex.ops.gpu import reflect

BLOCK = 256


@triton.jit
def columns(
    u: tl.tensor,
    gain: tl.tensor,
    taps: tl.tensor,
    out: tl.tensor,
    size: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    channels: tl.tensor,
    scales: tl.tensor,
    radius: tl.tensor,
    half_y: tl.tensor,
    half_x: tl.tensor,
    BLOCK: tl.constexpr,
    SCALES: tl.constexpr,
) -> None:
    """∇u ∇uᵀ, smoothed vertically at every scale, into `out` of shape (scales, 3, size)."""
    at = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    live = at < size
    s = tl.arange(0, SCALES)[:, None]
    x = (at % width).to(tl.int32)
    y = (at // width % height).to(tl.int32)
    channel = at // width // height % channels
    each = live[None, :] & (s < scales)
    yy = tl.zeros((SCALES, BLOCK), tl.float32)
    xx = tl.zeros((SCALES, BLOCK), tl.float32)
    xy = tl.zeros((SCALES, BLOCK), tl.float32)
    for k in range(-radius, radius + 1):
        row = reflect(y + k, height)
        here = at + (row - y).to(tl.int64) * width
        factor = tl.load(gain + here, live, 0.0)
        dy = tl.load(u + here + tl.where(row < height - 1, width, 0), live, 0.0) - tl.load(
            u + here - tl.where(row > 0, width, 0), live, 0.0
        )
        dx = tl.load(u + here + tl.where(x < width - 1, 1, 0), live, 0.0) - tl.load(
            u + here - tl.where(x > 0, 1, 0), live, 0.0
        )
        dy = tl.minimum(tl.maximum(dy * half_y * factor, -1e6), 1e6)[None, :]
        dx = tl.minimum(tl.maximum(dx * half_x * factor, -1e6), 1e6)[None, :]
        w = tl.load(taps + (channel[None, :] * scales + s) * (radius + 1) + tl.abs(k), each, 0.0)
        yy += w * dy * dy
        xx += w * dx * dx
        xy += w * dy * dx
    to = out + s.to(tl.int64) * 3 * size + at[None, :]
    tl.store(to, yy, each)
    tl.store(to + size, xx, each)
    tl.store(to + size + size, xy, each)


@triton.jit
def rows(
    smoothed: tl.tensor,
    taps: tl.tensor,
    values: tl.tensor,
    out: tl.tensor,
    size: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    channels: tl.tensor,
    scales: tl.tensor,
    radius: tl.tensor,
    BLOCK: tl.constexpr,
    SCALES: tl.constexpr,
) -> None:
    """Smooth horizontally, choose the scale softly, and write p."""
    at = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    live = at < size
    s = tl.arange(0, SCALES)[:, None]
    x = (at % width).to(tl.int32)
    channel = at // width // height % channels
    each = live[None, :] & (s < scales)
    yy = tl.zeros((SCALES, BLOCK), tl.float32)
    xx = tl.zeros((SCALES, BLOCK), tl.float32)
    xy = tl.zeros((SCALES, BLOCK), tl.float32)
    for k in range(-radius, radius + 1):
        source = smoothed + s.to(tl.int64) * 3 * size + (at + reflect(x + k, width) - x)[None, :]
        w = tl.load(taps + (channel[None, :] * scales + s) * (radius + 1) + tl.abs(k), each, 0.0)
        yy += w * tl.load(source, each, 0.0)
        xx += w * tl.load(source + size, each, 0.0)
        xy += w * tl.load(source + size + size, each, 0.0)
    own = values + 4 * channel
    largest = tl.where(
        s < scales, 0.5 * (yy + xx + tl.sqrt((yy - xx) * (yy - xx) + 4 * xy * xy + 1e-12)), -1e30
    )
    weight = tl.exp(
        tl.maximum((largest - tl.max(largest, 0)[None, :]) / tl.load(own + 3, live, 1.0)[None, :], -30.0)
    )
    total = tl.sum(weight, 0)
    a = tl.sum(weight * yy, 0) / total
    b = tl.sum(weight * xx, 0) / total
    c = tl.sum(weight * xy, 0) / total
    inverse = 1.0 / (tl.load(own, live, 1.0) + a + b)
    corner = tl.maximum(a * b - c * c, 0.0)
    edge = ((a - b) * (a - b) + 4 * c * c) * inverse
    tl.store(
        out + at,
        1 + tl.exp(-(tl.load(own + 1, live, 0.0) * corner + tl.load(own + 2, live, 0.0) * edge) * inverse),
        live,
    )


def forward(
    options: Options, u: Tensor, gain: Tensor, values: Tensor, down: Tensor, along: Tensor
) -> list[Tensor]:
    h = options.spacing
    u, gain, values, down, along = (t.contiguous() for t in (u, gain.expand_as(u), values, down, along))
    scales = down.shape[1]
    grid = (triton.cdiv(u.numel(), BLOCK),)
    smoothed = u.new_empty(scales, 3, u.numel())
    out = torch.empty_like(u)
    sizes = (u.numel(), *u.shape[2:], len(values), scales)
    blocks = (BLOCK, triton.next_power_of_2(scales))
    with torch.cuda.device_of(u):
        columns[grid](u, gain, down, smoothed, *sizes, down.shape[2] - 1, 0.5 / h[0], 0.5 / h[1], *blocks)
        rows[grid](smoothed, along, values, out, *sizes, along.shape[2] - 1, *blocks)
    return [out]


def sample(scales: int) -> tuple[Options, list[Tensor]]:
    generator = torch.Generator().manual_seed(0)
    u = torch.randn(1, 1, 5, 7, generator=generator, dtype=torch.float32, device="cpu")
    gain = u.new_ones(1, 1, 1, 1)
    values = u.new_tensor([[0.05, 2.0, 2.0, 0.1]])
    taps = torch.rand(1, scales, 3, generator=generator, dtype=torch.float32, device="cpu") / 3
    return Options((1.0, 1.0)), [u, gain, values, taps, taps.clone()]
