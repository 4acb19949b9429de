"""The conjugate-gradient loop with its vector updates fused, a plane at a time to stay in cache."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from torchvex._kernels.cpu import simd, stencil
from torchvex._kernels.cpu.runtime import array, empty, parallel
from torchvex._kernels.cpu.simd import LANES, Array, kernel, load_first, store_first
from torchvex.functional import conjugate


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
    step, total = norm / max(_dot(direction, product), 1e-37), simd.splat(0.0)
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


def solve(
    h: Sequence[float], iterations: int, tolerance: float, b: Tensor, wp: Tensor, wq: Tensor, mass: Tensor
) -> Tensor:
    shape, channels = (1, 1, *b.shape[2:]), b.shape[1]
    wp, wq, mass = (t.detach().contiguous() for t in (wp, wq, mass))
    scalings = array(stencil.forward((conjugate.inverse_diagonal, h, 1), wp, wq, mass)[0])
    out, right = empty(b.shape).zero_(), array(b)

    def planes(start: int, stop: int) -> None:
        direction, bent, product = empty(shape), empty(shape), empty(shape)
        d, q = direction.numpy().ravel(), product.numpy().ravel()
        for i, c in (divmod(plane, channels) for plane in range(start, stop)):
            size = max(np.abs(right[i, c]).max(), np.float32(1e-30))
            x, residual, scaling = (
                out.numpy()[i, c].ravel(),
                right[i, c].ravel() / size,
                scalings[i, c].ravel(),
            )
            own = wq[i, c].view(shape), mass[:, c % mass.shape[1], None]
            bend = stencil.bind(conjugate.bending, h, [direction, wp[i, c].view(shape)], bent)
            stiffen = stencil.bind(conjugate.stiffness, h, [direction, bent, *own], product)
            np.multiply(scaling, residual, out=d)
            norm = _dot(residual, d)
            goal = norm * tolerance**2
            for _ in range(iterations):
                if not norm > goal:
                    break
                bend()
                stiffen()
                norm = _iterate(norm, x, residual, d, q, scaling)
            x *= size

    parallel(planes, len(b) * channels, b.numel() * 20)
    return out
