"""The derivative of the conjugate-gradient solve: one more solve, and nothing kept from the iterations."""

import sys
from typing import Any

import torch
from torch import Tensor

from torchvex._kernels import evaluate, switch
from torchvex._kernels.autograd import module
from torchvex.functional import conjugate, grid


def _solve(options: Any, *tensors: Tensor) -> Tensor:
    if switch.choose(tensors) == "numba":
        return module("cpu.conjugate").solve(*options, *tensors)
    return conjugate.solve(evaluate, *options, *tensors)


class _Solve(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(options: Any, b: Tensor, wp: Tensor, wq: Tensor, mass: Tensor) -> Tensor:
        return _solve(options(), b, wp, wq, mass)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.options, ctx.backend = inputs[0], switch.current()
        ctx.save_for_backward(output, *inputs[2:])
        ctx.save_for_forward(output, *inputs[2:])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        (x, wp, wq, mass), h = ctx.saved_tensors, ctx.options()[0]
        with switch.backend(ctx.backend):
            v = _Solve.apply(ctx.options, grad, wp, wq, mass)  # A is symmetric
            bent = evaluate(conjugate.bending, h, v, evaluate(grid.laplacian, h, x))
            return None, v, -bent, -evaluate(grid.gradient_product, h, v, x), -(v * x).sum_to_size(mass.shape)

    @staticmethod
    def jvp(ctx: Any, _: Any, b: Tensor, wp: Tensor, wq: Tensor, mass: Tensor) -> Tensor:
        if sum(level.key().name == "Jvp" for level in torch._C._functorch.get_interpreter_stack() or ()) > 1:
            raise RuntimeError(
                "PyTorch cannot nest forward mode through Kirchhoff's solve; use torch.func.hessian"
            )
        x, *weights = ctx.saved_tensors
        return _Solve.apply(
            ctx.options, b - conjugate.apply(evaluate, ctx.options()[0], x, wp, wq, mass), *weights
        )


def implicit_solve(
    h: grid.Spacing, iterations: int, tolerance: float, b: Tensor, wp: Tensor, wq: Tensor, mass: Tensor
) -> Tensor:
    """x with (L W_p L + Dᵀ W_q D + mass) x = b."""
    if torch.compiler.is_compiling():  # without `fullgraph`, the compiler answers by running this eagerly
        raise ValueError("Kirchhoff's conjugate-gradient loop cannot be put in one graph; use another model")
    tolerance = tolerance**3 if b.dtype == torch.float64 else tolerance
    solve = torch.compiler.disable(_Solve.apply) if "torch._dynamo" in sys.modules else _Solve.apply
    return solve(lambda: (h, iterations, tolerance), b, wp, wq, mass)  # a tuple would be flattened by vmap
