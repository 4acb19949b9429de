"""Every use of PyTorch's private API, so that an upgrade that changes it breaks only this file."""

import sys
from collections.abc import Callable, Iterable
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch._subclasses import FakeTensor

Function = TypeVar("Function", bound=Callable[..., object])


def in_transform() -> bool:
    """Whether a `torch.func` transform is running."""
    return torch._C._are_functorch_transforms_active()


def in_forward_mode() -> bool:
    return torch.autograd.forward_ad._current_level >= 0


def forward_mode_depth() -> int:
    """How many calls of `torch.func.jvp` enclose this one."""
    levels = torch._C._functorch.get_interpreter_stack() or ()
    return sum(level.key().name == "Jvp" for level in levels)


def is_batched(grad: Tensor) -> bool:
    """Whether autograd has stacked several gradients in this one, as a vectorised Jacobian does."""
    return torch._C._functorch.is_legacy_batchedtensor(grad)


def is_fake(x: Tensor) -> bool:
    """Whether `x` has a shape and a device, but no data."""
    return isinstance(x, FakeTensor)


def has_hooks(module: nn.Module) -> bool:
    """Whether somebody counts on the module being called."""
    forward = len(module._forward_pre_hooks) + len(module._forward_hooks)
    backward = len(module._backward_pre_hooks) + len(module._backward_hooks)
    return forward + backward > 0


def uncompiled(module: nn.Module) -> nn.Module:
    """What `torch.compile` was given. It does not import the compiler."""
    frames = sys.modules.get("torch._dynamo.eval_frame")
    return module._orig_mod if frames and isinstance(module, frames.OptimizedModule) else module


def differs_in_training(module: nn.Module) -> bool:
    """Whether it is one of PyTorch's layers that are random, or gather statistics, until `eval`."""
    return isinstance(module, nn.modules.batchnorm._NormBase | nn.modules.dropout._DropoutNd | nn.RReLU)


def children_of(module: nn.Module) -> Iterable[nn.Module | None]:
    """Several times quicker than `children()`."""
    return module._modules.values()


def constant_result(function: Function) -> Function:
    """`torch.compiler.assume_constant_result`, without importing the compiler and Triton with it."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def standard_gamma(shape: Tensor, generator: torch.Generator | None) -> Tensor:
    """Gamma variates. `torch.distributions` takes no generator."""
    return torch._standard_gamma(shape, generator)


def joined(tensors: list[Tensor]) -> Tensor:
    """Flattened and in a row. Outside a graph, that is one call instead of one for each."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or in_transform():
        return torch.cat([tensor.reshape(-1) for tensor in tensors])
    return torch._C._nn.flatten_dense_tensors(tensors)


def add_to_each(targets: list[Tensor], changes: tuple[Tensor, ...], factor: float) -> None:
    torch._foreach_add_(targets, changes, alpha=factor)
