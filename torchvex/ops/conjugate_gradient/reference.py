"""Preconditioned conjugate gradients. The derivative is one more solve, and keeps nothing of the loop."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchvex.ops import backends, torch_private
from torchvex.ops.conjugate_gradient import system
from torchvex.ops.conjugate_gradient.iteration import iterate
from torchvex.ops.conjugate_gradient.system import Options
from torchvex.ops.grid import space_axes
from torchvex.ops.stencil import evaluate


def _iterate(options: Options, b: Tensor, wp: Tensor, wq: Tensor, mass: Tensor) -> Tensor:
    """Solve each image and channel for itself."""
    h = options.spacing
    matrix = partial(system.apply, h, wp=wp, wq=wq, mass=mass)
    scaling = evaluate(system.inverse_diagonal, h, wp, wq, mass)
    return iterate(matrix, b, space_axes(b), scaling, options.tolerance, options.iterations).x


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
