"""The AOS step and its adjoint. A line solve is three parallel scans; a very long line gets a thread."""

import itertools
import math
from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchvex.ops import gpu
from torchvex.ops.stencil import gpu as stencil
from torchvex.ops.tridiagonal.reference import Options, aos_gradients, scan_length

# Pixels and warps of a program that scans, as they were fastest on an H100.
_ALONG_ROWS = 1024, 4
_ACROSS_ROWS = 4096, 8
_THREADS = 64  # of a program that gives each line a thread


@triton.jit
def _then_fraction(
    a: tl.tensor,
    b: tl.tensor,
    c: tl.tensor,
    d: tl.tensor,
    e: tl.tensor,
    f: tl.tensor,
    g: tl.tensor,
    h: tl.tensor,
) -> tuple:
    """x → (ax + b)/(cx + d), and then x → (ex + f)/(gx + h). Nothing is negative, so nothing cancels."""
    p = e * a + f * c
    q = e * b + f * d
    r = g * a + h * c
    s = g * b + h * d
    scale = 1 / (p + q + r + s)
    return p * scale, q * scale, r * scale, s * scale


@triton.jit
def _then_line(a: tl.tensor, b: tl.tensor, c: tl.tensor, d: tl.tensor) -> tuple:
    """x → ax + b, and then x → cx + d."""
    return a * c, b * c + d


@triton.jit
def _link(g: tl.tensor, at: tl.tensor, stride: tl.tensor, exists: tl.tensor, rate: tl.tensor) -> tl.tensor:
    """The weight between the point `at` and the next."""
    return (tl.load(g + at, exists, 0.0) + tl.load(g + at + stride, exists, 0.0)) * rate


@triton.jit(do_not_specialize=["tau", "tau_count", "lines"])
def scan(
    u: tl.tensor,
    g: tl.tensor,
    tau: tl.tensor,
    out: tl.tensor,
    factor: tl.tensor,
    share: tl.tensor,
    tau_count: tl.tensor,
    lines: tl.tensor,
    n: tl.tensor,
    inner: tl.tensor,
    ADD: tl.constexpr,
    AXIS: tl.constexpr,
    LENGTH: tl.constexpr,
    LINES: tl.constexpr,
) -> None:
    """Write or ADD `share` of (I − factor τ ∂ g ∂)⁻¹ u. A plane has `lines` of `n` points, `inner` apart.

    AXIS is the tile's axis along which its lines lie: 1 if their points are neighbours in memory.
    """
    groups = tl.cdiv(lines, LINES)
    plane = (tl.program_id(0) // groups).to(tl.int64)
    line = tl.expand_dims(tl.program_id(0) % groups * LINES + tl.arange(0, LINES), AXIS)
    i = tl.expand_dims(tl.arange(0, LENGTH), 1 - AXIS)
    stride = 1 if AXIS == 1 else inner
    at = line * n + i if AXIS == 1 else (line // inner * n + i) * inner + line % inner
    u += plane * lines * n
    g += plane * lines * n
    out += plane * lines * n
    live = (line < lines) & (i < n)
    rate = 0.5 * factor * gpu.of_channel(tau, plane, tau_count)
    older = _link(g, at - 2 * stride, stride, live & (i > 1), rate)
    before = _link(g, at - stride, stride, live & (i > 0), rate)
    after = _link(g, at, stride, live & (i < n - 1), rate)
    # As in `reference.thomas`, a row's excess follows from the one before by e → 1 + w e/(e + w). Scanning
    # those maps one row late gives that earlier excess, so that nothing is ever subtracted.
    one = tl.full(older.shape, 1.0, tl.float32)
    a, b, c, d = tl.associative_scan((one + older, older, one, older), AXIS, _then_fraction)
    earlier_excess = (a + b) * gpu.inverse(c + d)
    ratio = before * gpu.inverse(earlier_excess + before)
    inverse_pivot = gpu.inverse(1 + ratio * earlier_excess + after)
    _, swept = tl.associative_scan((ratio, tl.load(u + at, live, 0.0)), AXIS, _then_line)
    _, solved = tl.associative_scan(
        (after * inverse_pivot, swept * inverse_pivot), AXIS, _then_line, reverse=True
    )
    tl.store(out + at, share * solved + (tl.load(out + at, live) if ADD else 0.0), live)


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


def _by_threads(u: Tensor, g: Tensor, rates: Tensor, axis: int) -> Tensor:
    turned = -2 if axis == -1 else axis  # a transposed copy costs less than strided access
    u, g = (x.transpose(axis, turned).contiguous() for x in (u, g))
    rates = rates.expand(*u.shape[:2], *rates.shape[2:]).contiguous()
    out = torch.empty_like(u)
    n = u.shape[turned]
    lines = u.numel() // n
    sizes = lines, n, math.prod(u.shape[turned + 1 :]), lines // rates.numel()
    thomas[(gpu.pieces(lines, _THREADS),)](
        u, g, rates, torch.empty_like(u), out, *sizes, _THREADS, num_warps=2
    )
    return out.transpose(axis, turned)


def _solve(
    options: Options, u: Tensor, g: Tensor, tau: Tensor, axis: int, share: float, into: Tensor | None
) -> Tensor:
    """`share` of the solution along one axis, added `into` an earlier one. The tensors are contiguous."""
    factor = len(options.spacing) / options.spacing[axis] ** 2
    n = u.shape[axis]
    length = scan_length(n)
    if length == 0:
        solved = _by_threads(u, g, tau * factor, axis)
        return solved.mul_(share).contiguous() if into is None else into.add_(solved, alpha=share)
    planes = u.shape[0] * u.shape[1]
    lines = u.numel() // (planes * n)
    pixels, warps = _ALONG_ROWS if axis == -1 else _ACROSS_ROWS
    at_once = max(pixels // length, 1)
    out = u.new_empty(u.shape) if into is None else into
    sizes = tau.numel(), lines, n, math.prod(u.shape[axis:][1:])
    constants = into is not None, int(axis == -1), length, at_once
    scan[(planes * gpu.pieces(lines, at_once),)](
        u, g, tau, out, factor, share, *sizes, *constants, num_warps=warps
    )
    return out


def forward(options: Options, u: Tensor, g: Tensor, tau: Tensor) -> list[Tensor]:
    u, g, tau = (tensor.contiguous() for tensor in (u, g, tau))
    dimensions = len(options.spacing)
    with torch.cuda.device_of(u):
        out = _solve(options, u, g, tau, -dimensions, 1 / dimensions, into=None)
        for axis in range(1 - dimensions, 0):
            _solve(options, u, g, tau, axis, 1 / dimensions, into=out)
    return [out]


def backward(options: Options, grads: Sequence[Tensor], u: Tensor, g: Tensor, tau: Tensor) -> list[Tensor]:
    g = g.contiguous()

    def solve(right_side: Tensor, axis: int) -> Tensor:
        return _solve(options, right_side.contiguous(), g, tau.contiguous(), axis, 1.0, into=None)

    with torch.cuda.device_of(u):
        return aos_gradients(options.spacing, solve, stencil.evaluate, grads[0], u, g, tau)


def samples(is_thin: int, *scan_lengths: int) -> list[tuple[Options, list[Tensor]]]:
    """Images whose lines fill each axis's tile. Triton builds anew for sizes that 16 divides, and for 1."""
    found = []
    for axis, length in enumerate(scan_lengths):
        lengths = [length - 3, length, *[1] * is_thin] if length else [4099]
        for breadth, n in itertools.product([2, 16, *[1] * is_thin] if length else [2], lengths):
            shape = [1] * len(scan_lengths)
            shape[-2:] = breadth, breadth
            shape[axis] = n
            u, g = gpu.random(2, 1, 1, *shape).unbind()
            tau = u.new_full([1] * u.ndim, 3.0)
            found.append((Options((1.0,) * len(shape)), [u - 0.5, g.clone(), tau]))
    return found
