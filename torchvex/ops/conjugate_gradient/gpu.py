"""Conjugate gradients in four fused launches an iteration, with no read on the host.

Every iteration is launched, but the programs of a plane that has converged return at once. An inner product
is a row of sums, one from each of a plane's programs, which the next kernel adds up in a fixed order.
"""

from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchvex.ops import gpu
from torchvex.ops.conjugate_gradient import system
from torchvex.ops.conjugate_gradient.system import Options
from torchvex.ops.grid import Formula
from torchvex.ops.stencil import gpu as stencil
from torchvex.ops.stencil import triton_source
from torchvex.ops.stencil.reference import Kind

_BLOCK = tl.constexpr(1024)
_MOST_PROGRAMS = tl.constexpr(512)  # for one plane; each takes every so many blocks
_LEAST_SIZE = tl.constexpr(system.LEAST_SIZE)
_TINY = tl.constexpr(system.TINY)
_VARYING = ["programs", "size", "depth", "height", "width", "mass", "mass_count"]
_FIELD = Kind(True, True, True)
_NUMBER = Kind(False, False, False)


@triton.jit
def _place(programs: tl.tensor, size: tl.tensor) -> tuple:
    """This program's plane, where that starts, and its first position in it."""
    plane = (tl.program_id(0) // programs).to(tl.int64)
    return plane, plane * size, tl.program_id(0) % programs * _BLOCK


@triton.jit
def _total(sums: tl.tensor, plane: tl.tensor, programs: tl.tensor) -> tl.tensor:
    index = tl.arange(0, _MOST_PROGRAMS)
    return tl.sum(tl.load(sums + plane * programs + index, index < programs, 0.0), 0)


@triton.jit(do_not_specialize=_VARYING)
def begin(
    b: tl.tensor,
    peaks: tl.tensor,
    scaling: tl.tensor,
    x: tl.tensor,
    residual: tl.tensor,
    direction: tl.tensor,
    norms: tl.tensor,
    goals: tl.tensor,
    tolerance: tl.tensor,
    programs: tl.tensor,
    size: tl.tensor,
) -> None:
    """The residual counts in units of the right side's peak."""
    plane, origin, first = _place(programs, size)
    peak = tl.maximum(tl.load(peaks + plane), _LEAST_SIZE)
    norm = tl.zeros((_BLOCK,), tl.float32)
    for start in range(first, size, programs * _BLOCK):
        live = start + tl.arange(0, _BLOCK) < size
        at = origin + start + tl.arange(0, _BLOCK)
        r = tl.load(b + at, live, 0.0) / peak
        scaled = r * tl.load(scaling + at, live, 0.0)
        tl.store(x + at, 0.0, live)
        tl.store(residual + at, r, live)
        tl.store(direction + at, scaled, live)
        norm += r * scaled
    tl.store(norms + tl.program_id(0), tl.sum(norm, 0))
    tl.store(goals + tl.program_id(0), tl.sum(norm, 0) * tolerance * tolerance)


@triton.jit(do_not_specialize=_VARYING)
def bend(
    norms: tl.tensor,
    goals: tl.tensor,
    direction: tl.tensor,
    wp: tl.tensor,
    bent: tl.tensor,
    programs: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    hz: tl.tensor,
    hy: tl.tensor,
    hx: tl.tensor,
    BENDING: tl.constexpr,
) -> None:
    size = depth * height * width
    plane, origin, first = _place(programs, size)
    if _total(norms, plane, programs) > _total(goals, plane, programs):
        for start in range(first, size, programs * _BLOCK):
            at = start + tl.arange(0, _BLOCK)
            value = BENDING(direction + origin, wp + origin, at, at < size, depth, height, width, hz, hy, hx)
            tl.store(bent + origin + at, value, at < size)


@triton.jit(do_not_specialize=_VARYING)
def stiffen(
    norms: tl.tensor,
    goals: tl.tensor,
    direction: tl.tensor,
    bent: tl.tensor,
    wq: tl.tensor,
    mass: tl.tensor,
    product: tl.tensor,
    curvatures: tl.tensor,
    mass_count: tl.tensor,
    programs: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    hz: tl.tensor,
    hy: tl.tensor,
    hx: tl.tensor,
    STIFFNESS: tl.constexpr,
) -> None:
    """`product` is A times the direction, and `curvatures` its inner product with that."""
    size = depth * height * width
    plane, origin, first = _place(programs, size)
    if _total(norms, plane, programs) > _total(goals, plane, programs):
        own = direction + origin
        own_mass = mass + plane % mass_count
        curvature = tl.zeros((_BLOCK,), tl.float32)
        for start in range(first, size, programs * _BLOCK):
            at = start + tl.arange(0, _BLOCK)
            live = at < size
            value = STIFFNESS(
                own, bent + origin, wq + origin, own_mass, at, live, depth, height, width, hz, hy, hx
            )
            tl.store(product + origin + at, value, live)
            curvature += tl.where(live, value * tl.load(own + at, live, 0.0), 0.0)
        tl.store(curvatures + tl.program_id(0), tl.sum(curvature, 0))


@triton.jit(do_not_specialize=_VARYING)
def descend(
    norms: tl.tensor,
    goals: tl.tensor,
    next_norms: tl.tensor,
    curvatures: tl.tensor,
    peaks: tl.tensor,
    direction: tl.tensor,
    product: tl.tensor,
    scaling: tl.tensor,
    x: tl.tensor,
    residual: tl.tensor,
    programs: tl.tensor,
    size: tl.tensor,
) -> None:
    """Move x and the residual along the direction."""
    plane, origin, first = _place(programs, size)
    norm = _total(norms, plane, programs)
    next_norm = tl.zeros((_BLOCK,), tl.float32)  # which keeps a plane that has converged so
    if norm > _total(goals, plane, programs):
        step = norm / tl.maximum(_total(curvatures, plane, programs), _TINY)
        peak = tl.maximum(tl.load(peaks + plane), _LEAST_SIZE)
        for start in range(first, size, programs * _BLOCK):
            live = start + tl.arange(0, _BLOCK) < size
            at = origin + start + tl.arange(0, _BLOCK)
            tl.store(x + at, tl.load(x + at, live) + step * tl.load(direction + at, live) * peak, live)
            r = tl.load(residual + at, live, 0.0) - step * tl.load(product + at, live, 0.0)
            tl.store(residual + at, r, live)
            next_norm += r * r * tl.load(scaling + at, live, 0.0)
    tl.store(next_norms + tl.program_id(0), tl.sum(next_norm, 0))


@triton.jit(do_not_specialize=_VARYING)
def turn(
    norms: tl.tensor,
    goals: tl.tensor,
    next_norms: tl.tensor,
    residual: tl.tensor,
    scaling: tl.tensor,
    direction: tl.tensor,
    programs: tl.tensor,
    size: tl.tensor,
) -> None:
    """The next direction."""
    plane, origin, first = _place(programs, size)
    next_norm = _total(next_norms, plane, programs)
    if next_norm > _total(goals, plane, programs):
        kept = next_norm / tl.maximum(_total(norms, plane, programs), _TINY)
        for start in range(first, size, programs * _BLOCK):
            live = start + tl.arange(0, _BLOCK) < size
            at = origin + start + tl.arange(0, _BLOCK)
            scaled = tl.load(residual + at, live) * tl.load(scaling + at, live)
            tl.store(direction + at, scaled + kept * tl.load(direction + at, live), live)


def _on_pixels(formula: Formula, dimensions: int, *kinds: Kind) -> object:
    return triton_source.function(triton_source.Variant(formula.__name__, dimensions, 1, kinds))


def forward(options: Options, b: Tensor, wp: Tensor, wq: Tensor, mass: Tensor) -> list[Tensor]:
    b, wp, wq, mass = (tensor.contiguous() for tensor in (b, wp, wq, mass))
    dimensions = len(options.spacing)
    size = b.shape[2:].numel()
    programs = min(gpu.pieces(size, _BLOCK.value), _MOST_PROGRAMS.value)
    grid = (b.shape[0] * b.shape[1] * programs,)
    flat = programs, size
    spatial = programs, *(1, *b.shape[2:])[-3:], *map(float, (1, *options.spacing)[-3:])
    bending = _on_pixels(system.bending, dimensions, _FIELD, _FIELD)
    stiffness = _on_pixels(system.stiffness, dimensions, _FIELD, _FIELD, _FIELD, _NUMBER)

    peaks = torch.linalg.vector_norm(b.flatten(2), torch.inf, 2)
    scaling = stencil.evaluate(system.inverse_diagonal, options.spacing, wp, wq, mass)
    x, residual, direction, bent, product = (b.new_empty(b.shape) for _ in range(5))
    norms, next_norms, goals, curvatures = (b.new_empty(grid) for _ in range(4))
    with torch.cuda.device_of(b):
        begin[grid](b, peaks, scaling, x, residual, direction, norms, goals, options.tolerance, *flat)
        for _ in range(options.iterations):
            bend[grid](norms, goals, direction, wp, bent, *spatial, bending)
            stiffen[grid](
                norms,
                goals,
                direction,
                bent,
                wq,
                mass,
                product,
                curvatures,
                mass.numel(),
                *spatial,
                stiffness,
            )
            descend[grid](
                norms, goals, next_norms, curvatures, peaks, direction, product, scaling, x, residual, *flat
            )
            turn[grid](norms, goals, next_norms, residual, scaling, direction, *flat)
            norms, next_norms = next_norms, norms
    return [x]


def forward_keeping(options: Options, *inputs: Tensor) -> list[Tensor]:
    (x,) = forward(options, *inputs)
    return [x, x.clone()]


def backward(
    options: Options, grads: Sequence[Tensor], b: Tensor, wp: Tensor, wq: Tensor, mass: Tensor, x: Tensor
) -> list[Tensor]:
    (v,) = forward(options, grads[0], wp, wq, mass)
    return system.gradients(stencil.evaluate, options.spacing, v, x, mass)


def samples(dimensions: int) -> list[tuple[Options, list[Tensor]]]:
    b, wp, wq = gpu.random(3, 1, 1, *((3, 11, 37) if dimensions == 3 else (31, 37))).unbind()
    mass = b.new_full([1] * b.ndim, 10.0)
    return [
        (Options((1.0,) * dimensions, iterations=6, tolerance=1e-3), [b - 0.5, 0.1 * wp, wq.clone(), mass])
    ]
