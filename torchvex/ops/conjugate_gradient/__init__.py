"""The Kirchhoff model's linear solve."""

import torch
from torch import Tensor

from torchvex.ops.conjugate_gradient import reference
from torchvex.ops.conjugate_gradient.system import Options
from torchvex.ops.dispatch import Operation
from torchvex.ops.grid import Spacing
from torchvex.ops.kernel import Inputs, Kernel, has_small_planes


def _the_solution(options: Options, inputs: Inputs) -> list[Tensor]:
    return [inputs[0].new_empty(inputs[0].shape)]


def _dimensions(options: Options, inputs: Inputs) -> tuple[int]:
    return (len(options.spacing),)


CONJUGATE = Operation(
    "conjugate_gradient",
    Options,
    reference.solve,
    {
        "numba": Kernel("conjugate_gradient.cpu", "conjugate_gradient.cpu", kept=_the_solution),
        "triton": Kernel(
            "conjugate_gradient.gpu",
            "conjugate_gradient.gpu",
            has_small_planes,
            _the_solution,
            _dimensions,
            tolerance=1e-2,
        ),
    },
)


def solve(
    h: Spacing, iterations: int, tolerance: float, b: Tensor, wp: Tensor, wq: Tensor, mass: Tensor
) -> Tensor:
    """x with (L W_p L + Dᵀ W_q D + mass) x = b, to a relative residual of `tolerance`; cubed in float64.

    `b`, `wp` and `wq` are ``(B, C, *space)``, and `mass` broadcasts by channel.
    """
    if b.dtype == torch.float64:
        tolerance = tolerance**3
    return CONJUGATE(Options(tuple(h), iterations, float(tolerance)), b, wp, wq, mass)[0]
