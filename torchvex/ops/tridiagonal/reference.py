"""The semi-implicit step by additive operator splitting (AOS; Weickert et al. 1998), and its line solves.

Both solvers track each row's sum instead of its diagonal. Then nothing is ever subtracted, and they stay
accurate for any step size.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchvex.ops.grid import concrete, gradient_product, total

_EXPORTED_LEVELS = 11  # exact up to 2048 pixels, and beyond while a step reaches less far than that
_SCAN_LENGTHS = (32, 64, 128, 256, 512, 1024, 2048, 4096)


class Options(NamedTuple):
    spacing: tuple[float, ...]


def scan_length(length: int) -> int:
    """The tile in which a GPU scans a line of this length; 0 if it is too long for that."""
    for tile in _SCAN_LENGTHS:
        if length <= tile:
            return tile
    return 0


def thomas(w: Tensor, b: Tensor) -> Tensor:
    """Solve (I + Dᵀ diag(w) D) y = b along the last axis; ``w[i]`` links i to i + 1, and the last is 0."""
    weights = w.movedim(-1, 0).contiguous().unbind()
    values = b.movedim(-1, 0).contiguous().unbind()
    excess = carried = ratio = torch.zeros_like(values[0])
    swept = []
    for weight, value in zip(weights, values, strict=True):
        excess = 1 + ratio * excess
        carried = value + ratio * carried
        pivot = excess + weight
        ratio = weight / pivot
        swept.append((carried / pivot, ratio))
    solution = [swept[-1][0]]
    for value, ratio in swept[-2::-1]:
        solution.append(value + ratio * solution[-1])
    return torch.stack(solution[::-1]).movedim(0, -1)


def cyclic_reduction(w: Tensor, b: Tensor) -> Tensor:
    """As `thomas`, in a logarithmic number of whole-image operations: for graphs and for other devices."""
    levels = _EXPORTED_LEVELS if torch.compiler.is_exporting() else (int(b.shape[-1]) - 1).bit_length()
    left = F.pad(w, (1, 0))[..., :-1]
    right = w
    excess = torch.ones_like(b)
    for level in range(levels):
        stride = 2**level
        rows = torch.stack([left, right, excess, b]) / (left + right + excess)
        before = F.pad(rows, (stride, 0))[..., :-stride] * left
        after = F.pad(rows, (0, stride))[..., stride:] * right
        left = before[0]
        right = after[1]
        excess = excess + before[2] + after[2]
        b = b + before[3] + after[3]
    return b / (left + right + excess)


def solve_axis(u: Tensor, g: Tensor, axis: int) -> Tensor:
    """(I − ∂ g ∂)⁻¹ u along one axis, with g averaged onto the links."""
    u = u.transpose(axis, -1)
    g = g.transpose(axis, -1)
    inside = torch.arange(g.shape[-1], device=g.device) < g.shape[-1] - 1
    w = (g + F.pad(g, (0, 1))[..., 1:]) * 0.5 * inside
    return (thomas if concrete(u) else cyclic_reduction)(w, u).transpose(axis, -1)


def aos(options: Options, u: Tensor, g: Tensor, tau: Tensor) -> list[Tensor]:
    """The mean over the n axes of (I − n τ ∂ g ∂)⁻¹ u. It keeps the mean and the range, for any τ."""
    h = options.spacing
    n = len(h)
    solutions = [solve_axis(u, g * (tau * (n / h[axis] ** 2)), axis) for axis in range(-n, 0)]
    return [total(solutions) / n]


def aos_gradients(
    h: Sequence[float],
    solve: Callable[[Tensor, int], Tensor],
    evaluate: Callable[..., Tensor],
    grad: Tensor,
    u: Tensor,
    g: Tensor,
    tau: Tensor,
) -> list[Tensor]:
    """Each line solve is self-adjoint: with y = solve(u) and a = solve(grad), its weights get −Da·Dy."""
    adjoints = []
    products = []
    for axis in range(-len(h), 0):
        adjoints.append(solve(grad, axis))
        only = [step if i - len(h) == axis else math.inf for i, step in enumerate(h)]
        products.append(evaluate(gradient_product, only, adjoints[-1], solve(u, axis)))
    product = total(products)
    return [total(adjoints) / len(h), product * -tau, -(product * g).sum_to_size(tau.shape)]
