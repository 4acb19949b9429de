"""The AOS step and its adjoint. Each thread runs Thomas's algorithm on one line."""

import math
import operator
from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchvex.ops.lines.reference import Options, aos_gradients

BLOCK = 64


@triton.jit
def thomas(
    u: tl.tensor,
    g: tl.tensor,
    rates: tl.tensor,
    ratios: tl.tensor,
    out: tl.tensor,
    lines: tl.tensor,
    n: tl.tensor,
    inner: tl.tensor,
    per_plane: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """Arrays are (blocks, n, inner), so neighbouring threads touch neighbouring memory."""
    line = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    live = line < lines
    at = line // inner * n * inner + line % inner
    rate = 0.5 * tl.load(rates + line // per_plane, live, 0.0)
    here = tl.load(g + at, live, 0.0)
    excess = tl.full((BLOCK,), 1.0, tl.float32)
    carried = tl.zeros((BLOCK,), tl.float32)
    for i in range(n):
        ahead = tl.load(g + at + inner, live & (i < n - 1), 0.0)
        weight = tl.where(i < n - 1, (here + ahead) * rate, 0.0)
        value = tl.load(u + at, live, 0.0) + carried
        inverse = 1.0 / (excess + weight)
        ratio = weight * inverse
        tl.store(out + at, value * inverse, live)
        tl.store(ratios + at, ratio, live)
        excess = 1.0 + ratio * excess
        carried = ratio * value
        here = ahead
        at += inner
    tl.debug_barrier()
    for _ in range(n):
        at -= inner
        carried = tl.load(out + at, live, 0.0) + tl.load(ratios + at, live, 0.0) * carried
        tl.store(out + at, carried, live)


def _solve(h: Sequence[float], u: Tensor, g: Tensor, tau: Tensor, axis: int) -> Tensor:
    rates = (tau * (len(h) / h[axis] ** 2)).expand(*u.shape[:2], *tau.shape[2:]).contiguous()
    turned = -2 if axis == -1 else axis  # a transposed copy costs less than strided access
    u, g = (x.transpose(axis, turned).contiguous() for x in (u, g))
    out = torch.empty_like(u)
    lines = u.numel() // u.shape[turned]
    with torch.cuda.device_of(u):
        thomas[(triton.cdiv(lines, BLOCK),)](
            u,
            g,
            rates,
            torch.empty_like(u),
            out,
            lines,
            u.shape[turned],
            math.prod(u.shape[turned + 1 :]),
            lines // rates.numel(),
            BLOCK,
            num_warps=2,
        )
    return out.transpose(axis, turned)


def forward(options: Options, u: Tensor, g: Tensor, tau: Tensor) -> list[Tensor]:
    h = options.spacing
    out = _solve(h, u, g, tau, -2)
    for axis in range(-len(h), 0):
        if axis != -2:
            out += _solve(h, u, g, tau, axis)
    return [out.div_(len(h))]


def backward(options: Options, grads: Sequence[Tensor], u: Tensor, g: Tensor, tau: Tensor) -> list[Tensor]:
    def solve(right_side: Tensor, axis: int) -> Tensor:
        return _solve(options.spacing, right_side, g, tau, axis)

    return aos_gradients(options.spacing, solve, operator.call, grads[0], u, g, tau)


def sample(dimensions: int) -> tuple[Options, list[Tensor]]:
    generator = torch.Generator().manual_seed(0)
    shape = (1, 2, *(3, 5, 7)[-dimensions:])
    u = torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")
    g = torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu")
    return Options((1.0,) * dimensions), [u, g, u.new_ones([1] * u.ndim)]
