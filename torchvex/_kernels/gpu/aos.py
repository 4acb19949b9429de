"""The AOS step and its adjoint. Each thread runs Thomas's algorithm on one line."""

import math
from collections.abc import Sequence
from functools import cache

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchvex.functional.lines import aos_gradients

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
    out, lines = torch.empty_like(u), u.numel() // u.shape[turned]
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


def forward(h: Sequence[float], u: Tensor, g: Tensor, tau: Tensor) -> list[Tensor]:
    out = _solve(h, u, g, tau, -2)
    for axis in range(-len(h), 0):
        if axis != -2:
            out += _solve(h, u, g, tau, axis)
    return [out.div_(len(h))]


def backward(h: Sequence[float], grads: Sequence[Tensor], u: Tensor, g: Tensor, tau: Tensor) -> list[Tensor]:
    return aos_gradients(
        h, lambda b, axis: _solve(h, b, g, tau, axis), lambda f, *a: f(*a), grads[0], u, g, tau
    )


@cache
def check(device: torch.device) -> None:
    """Build and launch once, so that a failure comes before the real work."""
    ones = torch.ones(1, 1, 2, 2, device=device)
    forward((1, 1), ones, ones, ones[..., :1, :1])
