"""For `torchvex doctor`: what serves a call, why, and how it compares with the reference."""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchvex.ops import backends, dispatch, gpu_info, self_test
from torchvex.ops.dispatch import OPERATIONS, Operation

_ROUNDS = 3


class Call(NamedTuple):
    options: tuple
    inputs: list[Tensor]


class Finding(NamedTuple):
    backend: str
    reason: str
    is_sound: bool = True
    error: float | None = None  # relative, of the worst result
    gradient_error: float | None = None
    seconds: float | None = None
    reference_seconds: float | None = None


@contextmanager
def recorded() -> Iterator[dict[str, Call]]:
    """The last call of each operation inside the block, in which the reference runs."""
    calls = {}
    references = {operation: operation.reference for operation in OPERATIONS.values()}

    def record(operation: Operation, options: tuple, *inputs: Tensor) -> Sequence[Tensor]:
        calls[operation.name] = Call(options, [tensor.detach().clone() for tensor in inputs])
        return references[operation](options, *inputs)

    for operation in references:
        operation.reference = partial(record, operation)
    try:
        with backends.for_this_thread("reference"), torch.no_grad():
            yield calls
    finally:
        for operation, reference in references.items():
            operation.reference = reference


def _obstacle(operation: Operation, backend: str | None, call: Call) -> str:
    device = call.inputs[0].device
    if backend is None:
        return f"there are no kernels for {device.type}"
    if not backends.INSTALLED[backend]:
        return f"{backend} is not installed"
    if backend == "triton" and gpu_info.obstacle(device):
        return gpu_info.obstacle(device)
    if backend not in operation.kernels:
        return f"it has no {backend} kernel; its parts may"
    return "" if operation.kernels[backend].supports(*call) else "its kernel does not fit this device"


@torch.no_grad()
def _seconds(function: Callable[..., Sequence[Tensor]], call: Call) -> float:
    times = []
    for _ in range(_ROUNDS):
        began = time.perf_counter()
        function(call.options, *call.inputs)[0].flatten()[0].item()  # which waits for the device
        times.append(time.perf_counter() - began)
    return min(times)


def examine(operation: Operation, call: Call, device: torch.device, with_gradients: bool) -> Finding:
    """`call` is on the CPU."""
    on_device = Call(call.options, [tensor.to(device) for tensor in call.inputs])
    backend = dispatch.native_backend(device)
    if obstacle := _obstacle(operation, backend, on_device):
        return Finding("reference", obstacle)
    assert backend is not None
    kernel = operation.kernels[backend]
    try:
        with warnings.catch_warnings(action="error", category=UserWarning):  # a failed trial says why
            operation.choose(*on_device)
        backward = with_gradients and kernel.backward is not None
        errors = self_test.errors(kernel, operation.reference, *call, device, backward)
        seconds = _seconds(operation, on_device)
    except Exception as error:  # whatever a compiler raises is the finding
        return Finding("reference", f"FAILED: {' '.join(str(error).split())}", is_sound=False)
    with backends.for_this_thread("reference"):
        reference_seconds = _seconds(operation, on_device)
    is_sound = not self_test.complaint(kernel, errors)
    reason = "it agrees" if is_sound else "FAILED: it disagrees"
    return Finding(backend, reason, is_sound, *errors, seconds, reference_seconds)
