"""Tie a kernel into autograd and torch.compile.

A kernel is a module with ``forward(options, *tensors)``, whose outputs have the shapes of the first inputs,
and ``backward(options, grads, *tensors)``, there or in NAME_backward. Only the inputs are kept for it.
"""

import importlib
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor


@cache
def module(name: str) -> Any:
    return importlib.import_module(f"torchvex._kernels.{name}")


def _forward(name: str, options: Any, tensors: Sequence[Tensor]) -> list[Tensor]:
    return module(name).forward(options, *tensors)


def _backward(name: str, options: Any, grads: Sequence[Tensor], tensors: Sequence[Tensor]) -> list[Tensor]:
    home = module(name if hasattr(module(name), "backward") else f"{name}_backward")
    return home.backward(options, grads, *tensors)


class _Eager(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, name: str, options: Any, plain: Any, *tensors: Tensor) -> Any:
        ctx.call = name, options, plain
        ctx.save_for_backward(*tensors)
        return tuple(_forward(name, options, tensors))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        (name, options, plain), tensors = ctx.call, ctx.saved_tensors
        again = torch.is_grad_enabled()  # the result will be differentiated in turn
        batched = any(torch._C._functorch.is_legacy_batchedtensor(g) for g in grads)
        if not (again or batched or torch._C._are_functorch_transforms_active()):
            return None, None, None, *_backward(name, options, grads, tensors)
        with torch.enable_grad(), torch.autocast(tensors[0].device.type, enabled=False):
            # Views cut the graph, so that inputs which depend on each other get partial derivatives.
            inputs = [
                t.view_as(t) if again and t.requires_grad else t.detach().requires_grad_() for t in tensors
            ]
            outputs = plain(options, *inputs)
            found = torch.autograd.grad(outputs, inputs, grads, create_graph=again, allow_unused=True)
        return None, None, None, *found


@torch.library.custom_op("torchvex::kernel", mutates_args=())
def _op(name: str, options: list[float], count: int, tensors: list[Tensor]) -> list[Tensor]:
    return _forward(name, options, tensors)


@torch.library.custom_op("torchvex::kernel_backward", mutates_args=())
def _op_backward(name: str, options: list[float], grads: list[Tensor], tensors: list[Tensor]) -> list[Tensor]:
    return [g.contiguous() for g in _backward(name, options, grads, tensors)]


def _setup(ctx: Any, inputs: Any, output: Any) -> None:
    ctx.call = inputs[:2]
    ctx.save_for_backward(*inputs[3])


_op.register_fake(lambda name, options, count, tensors: [t.new_empty(t.shape) for t in tensors[:count]])
_op_backward.register_fake(lambda name, options, grads, tensors: [t.new_empty(t.shape) for t in tensors])
_op.register_autograd(
    lambda ctx, grads: (None, None, None, _op_backward(*ctx.call, grads, list(ctx.saved_tensors))),
    setup_context=_setup,
)


def needs_grad(tensors: Sequence[Tensor]) -> bool:
    return torch.is_grad_enabled() and any(t.requires_grad for t in tensors)


def launch(
    name: str,
    plain: Callable[..., Any],
    options: Any,
    tensors: Sequence[Tensor],
    outputs: int = 1,
) -> Sequence[Tensor]:
    """Run kernel `name`. Autograd differentiates `plain` wherever the kernel's own backward pass won't do."""
    if torch.compiler.is_compiling():
        return _op(name, [float(v) for v in options], outputs, list(tensors))
    if needs_grad(tensors):
        return _Eager.apply(name, options, plain, *tensors)
    return _forward(name, options, tensors)
