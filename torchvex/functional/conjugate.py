"""Preconditioned conjugate gradients on A = L W_p L + Dᵀ W_q D + λ, one image and channel at a time."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchvex.functional import grid
from torchvex.functional.grid import Spacing, axes, concrete, shift, total

Evaluate = Callable[..., Any]  # runs a formula: evaluate(formula, h, *args)


def bending(h: Spacing, u: Tensor, wp: Tensor) -> Tensor:
    return wp * grid.laplacian(h, u)


def stiffness(h: Spacing, u: Tensor, bent: Tensor, wq: Tensor, mass: Tensor) -> Tensor:
    return grid.laplacian(h, bent) - grid.divergence(h, u, wq) + mass * u


def apply(evaluate: Evaluate, h: Spacing, u: Tensor, wp: Tensor, wq: Tensor, mass: Any) -> Tensor:
    return evaluate(stiffness, h, u, evaluate(bending, h, u, wp), wq, mass)


def inverse_diagonal(h: Spacing, wp: Tensor, wq: Tensor, mass: Tensor) -> Tensor:
    """Jacobi's preconditioner; exact away from the border."""
    centre = total(2 / (h[a] * h[a]) for a in axes(h))
    links = (
        (shift(wp, a, s) * (1 / (h[a] * h[a])) + (shift(wq, a, s) + wq) * 0.5) * (1 / (h[a] * h[a]))
        for a in axes(h)
        for s in (1, -1)
    )
    return 1 / (mass + wp * (centre * centre) + total(links))


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(tuple(range(2, a.ndim)), keepdim=True)


def solve(
    evaluate: Evaluate,
    h: Spacing,
    iterations: int,
    tolerance: float,
    b: Tensor,
    wp: Tensor,
    wq: Tensor,
    mass: Tensor,
) -> Tensor:
    """A⁻¹ b, to a relative residual of `tolerance`. An image that has converged stops changing."""
    size = b.abs().amax(tuple(range(2, b.ndim)), keepdim=True).clamp(min=1e-30)  # any units fit in float32
    residual, scaling = b / size, evaluate(inverse_diagonal, h, wp, wq, mass)
    x, direction = torch.zeros_like(residual), scaling * residual
    norm = _dot(residual, direction)
    goal = norm * tolerance**2
    for _ in range(iterations):
        active = norm > goal
        if concrete(b) and not active.any():
            break
        product = apply(evaluate, h, direction, wp, wq, mass)
        step = torch.where(active, norm / _dot(direction, product).clamp(min=1e-37), 0)
        x, residual = x + step * direction, residual - step * product
        scaled, previous = scaling * residual, norm
        norm = _dot(residual, scaled)
        direction = scaled + torch.where(active, norm / previous.clamp(min=1e-37), 0) * direction
    return x * size
