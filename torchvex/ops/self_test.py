"""A GPU kernel is compared with its reference on a small input, before it is trusted on a device.

Triton builds a kernel on the user's machine, for their GPU. That can fail, and it has built wrong ones.
"""

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import torch
from torch import Tensor

from torchvex.ops import backends
from torchvex.ops.kernel import Kernel, module

Reference = Callable[..., Sequence[Tensor]]
_CANCELLED = 1e-2  # a sum below this share of the largest keeps the rounding of its terms


def passes(
    kernel: Kernel, reference: Reference, variant: tuple, device: torch.device, backward: bool
) -> bool:
    """Whether the kernel builds and agrees. If not, a warning says why. A full device raises."""
    # A new thread has none of the caller's modes: inference, autocast, checkpointing, a compiler's trace.
    with ThreadPoolExecutor(1) as thread:
        failure = thread.submit(_compare_all, kernel, reference, variant, device, backward).exception()
    if isinstance(failure, torch.OutOfMemoryError):
        raise failure
    if failure is not None:
        message = f"the Triton kernel {kernel.forward} failed on {device}, so the reference runs: {failure}"
        warnings.warn(message, stacklevel=2)
    return failure is None


def _compare_all(
    kernel: Kernel, reference: Reference, variant: tuple, device: torch.device, backward: bool
) -> None:
    for options, inputs in module(kernel.forward).samples(*variant):
        if found := complaint(kernel, errors(kernel, reference, options, inputs, device, backward)):
            raise ArithmeticError(found)


class Errors(NamedTuple):
    """Relative, and the worst of each kind."""

    result: float
    gradient: float | None


def complaint(kernel: Kernel, found: Errors) -> str:
    if not found.result <= kernel.tolerance:
        return f"a result is off by {found.result:.2%}"
    if found.gradient is not None and not found.gradient <= (kernel.gradient_tolerance or kernel.tolerance):
        return f"a gradient is off by {found.gradient:.2%}"
    return ""


def errors(
    kernel: Kernel,
    reference: Reference,
    options: tuple,
    inputs: list[Tensor],
    device: torch.device,
    backward: bool,
) -> Errors:
    """`inputs` are on the CPU. There the reference runs in double precision, which TF32 never touches."""
    on_device = [tensor.to(device, copy=True) for tensor in inputs]
    leaves = [tensor.double().requires_grad_(backward) for tensor in inputs]
    with backends.for_this_thread("reference"):
        wanted = reference(options, *leaves)
    found = kernel.run(options, on_device, keep=backward)
    compare = _share_unequal if kernel.is_discrete else _worst
    of_results = compare(found[: len(wanted)], wanted)
    if not backward:
        return Errors(of_results, None)
    seeds = [result.detach() for result in wanted]
    wanted_grads = torch.autograd.grad(wanted, leaves, seeds, materialize_grads=True)
    seeds_on_device = [seed.to(device, torch.float32) for seed in seeds]
    found_grads = kernel.run_backward(options, seeds_on_device, on_device, kept=found[len(wanted) :])
    return Errors(of_results, _worst(found_grads, wanted_grads))


def _share_unequal(found: Sequence[Tensor], wanted: Sequence[Tensor]) -> float:
    pairs = zip(found, wanted, strict=True)
    return max(float((ours.cpu() != theirs).double().mean()) for ours, theirs in pairs)


def _worst(found: Sequence[Tensor], wanted: Sequence[Tensor]) -> float:
    sizes = torch.stack([theirs.detach().norm() for theirs in wanted])
    pairs = zip(found, wanted, strict=True)
    gaps = torch.stack([(ours.cpu() - theirs.detach()).norm() for ours, theirs in pairs])
    return float((gaps / sizes.clamp(min=_CANCELLED * sizes.max() + 1e-300)).max())
