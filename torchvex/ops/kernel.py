"""How an operation declares a kernel. Nothing here imports Numba or Triton before a kernel runs."""

import importlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from types import ModuleType
from typing import Generic, TypeVar

import torch
from torch import Tensor

Options = TypeVar("Options", bound=tuple)  # a NamedTuple of numbers, strings, and tuples of numbers
Inputs = Sequence[Tensor]


@cache
def module(name: str) -> ModuleType:
    return importlib.import_module(f"torchvex.ops.{name}")


def needs_grad(tensors: Inputs) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def has_small_planes(options: tuple, inputs: Inputs) -> bool:
    """Whether a position in one channel of the image fits in 32 bits, as the GPU kernels count it."""
    image = inputs[0]
    return image.numel() <= 2**30 * image.shape[0] * image.shape[1]


def _always(options: tuple, inputs: Inputs) -> bool:
    return True


@dataclass(frozen=True)
class Kernel(Generic[Options]):
    """One back end's version of an operation.

    Attributes:
        forward: The module below `ops` with ``forward(options, *inputs)``, which lists the results.
        backward: The module with ``backward(options, grads, *inputs)``, which lists a gradient for each
            input. Without one, a call that needs gradients takes the reference.
        supports: Whether the kernel can do this call. It may look at shapes, but not at values.
        kept: Empty tensors like those that the backward pass needs from the forward pass. Such a kernel has
            ``forward_keeping`` too, which lists them after the results; ``backward`` gets them after the
            inputs.
        variant: For a kernel that is tried before it is trusted: the constants that decide what is compiled
            for a call. ``samples(*variant)``, beside ``forward``, lists small options and inputs of that
            kind.
        tolerance: The relative error that the trial allows.
        gradient_tolerance: The same for gradients, if it differs.
        is_discrete: Its results are choices, in which rounding may break a near tie either way. Its error is
            the share of them that differ.
    """

    forward: str
    backward: str | None = None
    supports: Callable[[Options, Inputs], bool] = _always
    kept: Callable[[Options, Inputs], list[Tensor]] | None = None
    variant: Callable[[Options, Inputs], tuple] | None = None
    tolerance: float = 1e-3
    gradient_tolerance: float | None = None
    is_discrete: bool = False

    def run(self, options: Options, inputs: Inputs, keep: bool) -> list[Tensor]:
        if keep and self.kept is not None:
            return module(self.forward).forward_keeping(options, *inputs)
        return module(self.forward).forward(options, *inputs)

    def run_backward(self, options: Options, grads: Inputs, inputs: Inputs, kept: Inputs) -> list[Tensor]:
        return module(self.backward).backward(options, grads, *inputs, *kept)
