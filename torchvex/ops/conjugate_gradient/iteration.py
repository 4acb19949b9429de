"""The loop of preconditioned conjugate gradients, for any symmetric positive matrix."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchvex.ops.conjugate_gradient.system import LEAST_SIZE, TINY
from torchvex.ops.grid import concrete

_CHECK_EVERY = 8  # iterations, where reading a value stalls the device


class Solution(NamedTuple):
    x: Tensor
    is_solved: Tensor  # for each system


def iterate(
    matrix: Callable[[Tensor], Tensor],
    b: Tensor,
    axes: tuple[int, ...],
    scaling: Tensor | float,
    tolerance: Tensor | float,
    iterations: int,
    may_wait: bool = False,
) -> Solution:
    """Solve ``matrix(x) = b`` from 0. Each system stops changing once it has converged.

    Args:
        matrix: The product with the matrix.
        b: The right sides.
        axes: Those of one system. The others count the systems.
        scaling: The inverse of the matrix's diagonal, or a guess at it.
        tolerance: The relative residual that ends a system's iterations.
        iterations: The most that are taken.
        may_wait: Whether the loop may wait for a GPU, to learn that it is done.
    """

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return (first * second).sum(axes, keepdim=True)

    size = b.detach().abs().amax(axes, keepdim=True).clamp(min=LEAST_SIZE)
    residual = b / size
    x = torch.zeros_like(residual)
    direction = scaling * residual
    norm = dot(residual, direction)
    goal = norm * tolerance**2
    for index in range(iterations):
        active = norm > goal
        may_look = concrete(b) or (may_wait and index % _CHECK_EVERY == 0)
        if may_look and not active.any():
            break
        product = matrix(direction)
        step = norm * active / dot(direction, product).where(active, 1).clamp(min=TINY)
        x = x.addcmul(step, direction)
        residual = residual.addcmul(-step, product)
        scaled = scaling * residual
        previous_norm = norm.where(active, 1)
        norm = dot(residual, scaled)
        direction = scaled.addcmul(norm * active / previous_norm, direction)
    return Solution(x * size, ~(norm > goal))
