"""The Kirchhoff model's matrix, A = L W_p L + Dᵀ W_q D + mass. All tensors are ``(B, C, *space)``."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchvex.ops import grid
from torchvex.ops.grid import Spacing, axes, formula, shift, total
from torchvex.ops.stencil import evaluate

LEAST_SIZE = 1e-30  # a right side is divided by its size, so that any units fit in float32
TINY = 1e-37  # near the least normal float32


class Options(NamedTuple):
    spacing: tuple[float, ...]
    iterations: int
    tolerance: float


@formula
def bending(h: Spacing, u: Tensor, wp: Tensor) -> Tensor:
    return wp * grid.laplacian(h, u)


@formula
def stiffness(h: Spacing, u: Tensor, bent: Tensor, wq: Tensor, mass: Tensor) -> Tensor:
    return grid.laplacian(h, bent) - grid.divergence(h, u, wq) + mass * u


@formula
def defect(h: Spacing, u: Tensor, bent: Tensor, wq: Tensor, mass: Tensor, f: Tensor) -> Tensor:
    """mass·f − A u, without the rounding that an offset of f would bring."""
    return mass * (f - u) - (grid.laplacian(h, bent) - grid.divergence(h, u, wq))


@formula
def inverse_diagonal(h: Spacing, wp: Tensor, wq: Tensor, mass: Tensor) -> Tensor:
    """Jacobi's preconditioner; exact away from the border."""
    centre = total(2 / (h[a] * h[a]) for a in axes(h))
    links = (
        (shift(wp, a, s) * (1 / (h[a] * h[a])) + (shift(wq, a, s) + wq) * 0.5) * (1 / (h[a] * h[a]))
        for a in axes(h)
        for s in (1, -1)
    )
    return 1 / (mass + wp * (centre * centre) + total(links))


def apply(h: Spacing, u: Tensor, wp: Tensor, wq: Tensor, mass: Tensor | float) -> Tensor:
    """A u."""
    bent = evaluate(bending, h, u, wp)
    return evaluate(stiffness, h, u, bent, wq, mass)


def gradients(run: Callable[..., Tensor], h: Spacing, v: Tensor, x: Tensor, mass: Tensor) -> list[Tensor]:
    """For x = A⁻¹ b and v = A⁻¹ grad, the gradients of b, w_p, w_q and the mass. `run` evaluates formulas."""
    d_wp = -run(bending, h, v, run(grid.laplacian, h, x))
    d_wq = -run(grid.gradient_product, h, v, x)
    d_mass = -(v * x).sum_to_size(mass.shape)
    return [v, d_wp, d_wq, d_mass]
