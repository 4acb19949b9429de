"""A GPU kernel is compared with its reference on a small input, before it is trusted on a device.

Triton builds a kernel on the user's machine, for their GPU. That can fail, and it has built wrong ones.
"""

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor

from torchvex.ops import switch
from torchvex.ops.kernel import Kernel, module

Reference = Callable[..., Sequence[Tensor]]
_CANCELLED = 1e-2  # a sum below this share of the largest keeps the rounding of its terms


def passes(
    kernel: Kernel, reference: Reference, variant: tuple, device: torch.device, backward: bool
) -> bool:
    """Whether the kernel builds and agrees. If not, a warning says why."""
    # A new thread has none of the caller's modes: inference, autocast, checkpointing, a compiler's trace.
    with ThreadPoolExecutor(1) as thread:
        failure = thread.submit(_compare_all, kernel, reference, variant, device, backward).exception()
    if failure is not None:
        message = f"the Triton kernel {kernel.forward} failed on {device}, so the reference runs: {failure}"
        warnings.warn(message, stacklevel=2)
    return failure is None


def _compare_all(
    kernel: Kernel, reference: Reference, variant: tuple, device: torch.device, backward: bool
) -> None:
    for options, inputs in module(kernel.forward).samples(*variant):
        _compare(kernel, reference, options, inputs, device, backward)


def _compare(
    kernel: Kernel,
    reference: Reference,
    options: tuple,
    inputs: list[Tensor],
    device: torch.device,
    backward: bool,
) -> None:
    on_device = [tensor.to(device, copy=True) for tensor in inputs]
    leaves = [tensor.requires_grad_(backward) for tensor in inputs]
    with switch.for_this_thread("reference"):
        wanted = reference(options, *leaves)
    found = kernel.run(options, on_device, keep=backward)
    _check_close(found[: len(wanted)], wanted, kernel.tolerance, "result")
    if not backward:
        return
    seeds = [result.detach() for result in wanted]
    wanted_grads = torch.autograd.grad(wanted, leaves, seeds, materialize_grads=True)
    seeds_on_device = [seed.to(device) for seed in seeds]
    found_grads = kernel.run_backward(options, seeds_on_device, on_device, kept=found[len(wanted) :])
    _check_close(found_grads, wanted_grads, kernel.tolerance, "gradient")


def _check_close(found: Sequence[Tensor], wanted: Sequence[Tensor], tolerance: float, what: str) -> None:
    largest = max(float(theirs.detach().norm()) for theirs in wanted)
    for index, (ours, theirs) in enumerate(zip(found, wanted, strict=True)):
        error = float((ours.cpu() - theirs.detach()).norm())
        size = float(theirs.detach().norm())
        if not error <= tolerance * max(size, _CANCELLED * largest):
            raise ArithmeticError(f"its {what} {index}, of size {size:.3g}, is off by {error:.3g}")
