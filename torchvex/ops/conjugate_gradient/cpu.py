"""The conjugate-gradient loop with its vector updates fused, a plane at a time to stay in cache."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from torchvex.ops.conjugate_gradient import system
from torchvex.ops.conjugate_gradient.system import Options
from torchvex.ops.cpu import simd
from torchvex.ops.cpu.runtime import array, empty, parallel
from torchvex.ops.cpu.simd import LANES, Array, kernel, load_first, store_first
from torchvex.ops.stencil import cpu as stencil

_WEIGHT = 20  # a solve's work per pixel, against a light kernel's


@kernel
def _dot(a: Array, b: Array) -> float:
    total = simd.splat(0.0)
    for i in range(0, len(a), LANES):
        total += load_first(a, i, min(len(a) - i, LANES)) * load_first(b, i, min(len(a) - i, LANES))
    return simd.lane_sum(total)


@kernel
def _iterate(
    norm: float, x: Array, residual: Array, direction: Array, product: Array, scaling: Array
) -> float:
    step = norm / max(_dot(direction, product), 1e-37)
    total = simd.splat(0.0)
    for i in range(0, len(x), LANES):
        n = min(len(x) - i, LANES)
        r = load_first(residual, i, n) - load_first(product, i, n) * step
        store_first(residual, i, r, n)
        total += r * r * load_first(scaling, i, n)
    new = simd.lane_sum(total)
    for i in range(0, len(x), LANES):
        n = min(len(x) - i, LANES)
        d = load_first(direction, i, n)
        store_first(x, i, load_first(x, i, n) + d * step, n)
        store_first(
            direction, i, load_first(residual, i, n) * load_first(scaling, i, n) + d * (new / norm), n
        )
    return new


def _solve_plane(
    options: Options, b: Array, wp: Tensor, wq: Tensor, mass: Tensor, scaling: Array, x: Array
) -> None:
    """Fill `x`, which starts at 0. Arrays are flat, and tensors ``(1, 1, *space)``."""
    direction = empty(wp.shape)
    bent = empty(wp.shape)
    product = empty(wp.shape)
    bend = stencil.bind(system.bending, options.spacing, [direction, wp], bent)
    stiffen = stencil.bind(system.stiffness, options.spacing, [direction, bent, wq, mass], product)
    flat_direction = direction.numpy().ravel()
    flat_product = product.numpy().ravel()
    size = max(np.abs(b).max(), np.float32(system.LEAST_SIZE))
    residual = b / size
    np.multiply(scaling, residual, out=flat_direction)
    norm = _dot(residual, flat_direction)
    goal = norm * options.tolerance**2
    for _ in range(options.iterations):
        if not norm > goal:
            break
        bend()
        stiffen()
        norm = _iterate(norm, x, residual, flat_direction, flat_product, scaling)
    x *= size


def forward(options: Options, b: Tensor, wp: Tensor, wq: Tensor, mass: Tensor) -> list[Tensor]:
    batch, channels = b.shape[:2]
    wp, wq, mass = (tensor.detach().contiguous() for tensor in (wp, wq, mass))
    scalings = array(stencil.evaluate(system.inverse_diagonal, options.spacing, wp, wq, mass))
    right_sides = array(b)
    out = empty(b.shape).zero_()

    def planes(start: int, stop: int) -> None:
        for plane in range(start, stop):
            i, c = divmod(plane, channels)
            weights = wp[i, c][None, None], wq[i, c][None, None], mass[:, c % mass.shape[1], None]
            solution = out.numpy()[i, c].ravel()
            _solve_plane(options, right_sides[i, c].ravel(), *weights, scalings[i, c].ravel(), solution)

    parallel(planes, batch * channels, b.numel() * _WEIGHT)
    return [out]


def forward_keeping(options: Options, *inputs: Tensor) -> list[Tensor]:
    (x,) = forward(options, *inputs)
    return [x, x.clone()]


def backward(
    options: Options, grads: Sequence[Tensor], b: Tensor, wp: Tensor, wq: Tensor, mass: Tensor, x: Tensor
) -> list[Tensor]:
    (v,) = forward(options, grads[0], wp, wq, mass)
    return system.gradients(stencil.evaluate, options.spacing, v, x, mass)
