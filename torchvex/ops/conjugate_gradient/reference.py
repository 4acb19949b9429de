"""Preconditioned conjugate gradients. The derivative is one more solve, and keeps nothing of the loop."""

import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchvex.ops import backends, torch_private
from torchvex.ops.conjugate_gradient import system
from torchvex.ops.conjugate_gradient.system import Options
from torchvex.ops.grid import concrete, space_axes
from torchvex.ops.stencil import evaluate


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(space_axes(a), keepdim=True)


def _iterate(options: Options, b: Tensor, wp: Tensor, wq: Tensor, mass: Tensor) -> Tensor:
    """Each image and channel is solved for itself, and stops changing once it has converged."""
    h = options.spacing
    size = b.abs().amax(space_axes(b), keepdim=True).clamp(min=system.LEAST_SIZE)
    scaling = evaluate(system.inverse_diagonal, h, wp, wq, mass)
    residual = b / size
    x = torch.zeros_like(residual)
    direction = scaling * residual
    norm = _dot(residual, direction)
    goal = norm * options.tolerance**2
    for _ in range(options.iterations):
        active = norm > goal
        if concrete(b) and not active.any():
            break
        product = system.apply(h, direction, wp, wq, mass)
        step = torch.where(active, norm / _dot(direction, product).clamp(min=system.TINY), 0)
        x = x + step * direction
        residual = residual - step * product
        scaled = scaling * residual
        previous_norm = norm
        norm = _dot(residual, scaled)
        direction = scaled + torch.where(active, norm / previous_norm.clamp(min=system.TINY), 0) * direction
    return x * size


class _Solve(torch.autograd.Function):
    """The options come behind a function, since `vmap` would flatten a tuple."""

    generate_vmap_rule = True

    @staticmethod
    def forward(options: Callable[[], Options], b: Tensor, wp: Tensor, wq: Tensor, mass: Tensor) -> Tensor:
        return _iterate(options(), b, wp, wq, mass)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.options, _, *weights = inputs
        ctx.backend = backends.current()
        ctx.save_for_backward(output, *weights)
        ctx.save_for_forward(output, *weights)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        x, wp, wq, mass = ctx.saved_tensors
        with backends.for_this_thread(ctx.backend):
            v = _Solve.apply(ctx.options, grad, wp, wq, mass)  # A is symmetric
            return None, *system.gradients(evaluate, ctx.options().spacing, v, x, mass)

    @staticmethod
    def jvp(ctx: Any, _: Any, d_b: Tensor, d_wp: Tensor, d_wq: Tensor, d_mass: Tensor) -> Tensor:
        if torch_private.forward_mode_depth() > 1:
            raise RuntimeError(
                "PyTorch cannot nest forward mode through Kirchhoff's solve; use torch.func.hessian"
            )
        x, *weights = ctx.saved_tensors
        right_side = d_b - system.apply(ctx.options().spacing, x, d_wp, d_wq, d_mass)
        return _Solve.apply(ctx.options, right_side, *weights)


def solve(options: Options, b: Tensor, wp: Tensor, wq: Tensor, mass: Tensor) -> list[Tensor]:
    # Not `is_compiling`, which also holds on the thread where a kernel is tried during a trace.
    # Without `fullgraph`, the compiler answers the error by running this eagerly.
    if torch.compiler.is_dynamo_compiling() or torch.compiler.is_exporting():
        raise ValueError("Kirchhoff's conjugate-gradient loop cannot be put in one graph; use another model")
    run = torch.compiler.disable(_Solve.apply) if "torch._dynamo" in sys.modules else _Solve.apply
    return [run(lambda: options, b, wp, wq, mass)]
