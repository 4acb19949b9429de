"""The one dispatcher: it chooses an operation's kernel, and ties it into autograd and `torch.compile`."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, Generic, get_type_hints

import torch
from torch import Tensor

from torchvex.ops import backends, gpu_info, self_test, torch_private
from torchvex.ops.kernel import Inputs, Kernel, Options, needs_grad

OPERATIONS: dict[str, "Operation"] = {}
_NATIVE = {"cpu": "numba", "cuda": "triton"}
_PLAIN_TYPES = (Tensor, torch.nn.Parameter)
_SCHEMA_TYPES = {
    bool: "bool",
    int: "int",
    float: "float",
    str: "str",
    tuple[int, ...]: "int[]",
    tuple[float, ...]: "float[]",
}
_UNTRIED = (
    "a CUDA graph is capturing kernels that have not been tried on this GPU; call the model once before"
)
_trials: dict[tuple, bool] = {}


def _one(options: tuple) -> int:
    return 1


class Operation(Generic[Options]):
    """A function of tensors that has a reference and kernels, and is the operator ``torchvex::NAME``.

    Args:
        name: The operator's name.
        options: The NamedTuple of its arguments that are not tensors.
        reference: ``reference(options, *inputs)`` lists the results, in PyTorch. It may call other
            operations.
        kernels: The kernel of each back end that has one.
        count: How many results there are.
        shapes: Their shapes; by default that of the first input.
    """

    def __init__(
        self,
        name: str,
        options: type[Options],
        reference: Callable[..., Sequence[Tensor]],
        kernels: dict[str, Kernel[Options]],
        count: Callable[[Options], int] = _one,
        shapes: Callable[[Options, Inputs], list[Sequence[int]]] | None = None,
    ) -> None:
        self.name = name
        self.options = options
        self.reference = reference
        self.kernels = kernels
        self.count = count
        self._shapes = shapes
        self._operator = _define_operator(self)
        OPERATIONS[name] = self

    def __call__(self, options: Options, *inputs: Tensor) -> Sequence[Tensor]:
        backend = self.choose(options, inputs)
        if backend == "reference":
            return self.reference(options, *inputs)
        keep = needs_grad(inputs)
        if torch.compiler.is_compiling() or torch_private.is_fake(inputs[0]):
            return self._operator(list(inputs), backend, keep, *options)[: self.count(options)]
        if keep:
            return _Eager.apply(self, self.kernels[backend], options, *inputs)
        return self.kernels[backend].run(options, inputs, keep=False)

    def choose(self, options: Options, inputs: Inputs) -> str:
        """The back end for this call. The first input is the image."""
        backend = _wanted(inputs)
        if backend not in self.kernels:
            return "reference"
        kernel = self.kernels[backend]
        if kernel.backward is None and needs_grad(inputs):
            return "reference"
        if not kernel.supports(options, inputs):
            return "reference"
        if kernel.variant is None or backends.current() != "auto":
            return backend
        if not torch.compiler.is_compiling() and torch_private.is_fake(inputs[0]):
            return backend  # there may be no device to try it on
        variant = kernel.variant(options, inputs)
        trusted = _is_trusted(self.name, backend, inputs[0].device, needs_grad(inputs), *variant)
        return backend if trusted else "reference"

    def empty_results(self, options: Options, inputs: Inputs) -> list[Tensor]:
        image = inputs[0]
        shapes = (
            [image.shape] * self.count(options) if self._shapes is None else self._shapes(options, inputs)
        )
        return [image.new_empty(shape) for shape in shapes]


def native_backend(device: torch.device) -> str | None:
    return _NATIVE.get(device.type)


def _wanted(inputs: Inputs) -> str:
    """The back end that the user's choice means for these tensors, whatever the operation."""
    choice = backends.current()
    if choice == "reference" or _needs_plain_pytorch(inputs):
        return "reference"
    device = inputs[0].device.type
    native = _NATIVE.get(device, "reference")
    if choice == "auto":
        can_run = backends.INSTALLED.get(native) and not (
            native == "triton" and gpu_info.obstacle(inputs[0].device)
        )
        return native if can_run else "reference"
    if choice != native and not (choice == "triton" and backends.INTERPRETED):
        raise RuntimeError(f"the {choice} back end cannot run on {device}; move x, or use 'auto'")
    if choice == "triton" and (obstacle := gpu_info.obstacle(inputs[0].device)):
        raise RuntimeError(f"the triton back end cannot run on this GPU, since {obstacle}; use 'auto'")
    return choice


def _needs_plain_pytorch(inputs: Inputs) -> bool:
    image = inputs[0]
    if torch.compiler.is_exporting() or torch.jit.is_tracing():
        return True
    # Forward-mode and torch.func transforms are exact on plain PyTorch, to any order.
    if torch_private.in_transform() or torch_private.in_forward_mode():
        return True
    # Kernels read raw memory. The reference converts, or gives PyTorch's own error.
    device = image.device
    for tensor in inputs:
        if tensor.dtype != torch.float32 or tensor.device != device:
            return True
    if image.numel() == 0:
        return True
    return not (torch.compiler.is_compiling() or type(image) in _PLAIN_TYPES or torch_private.is_fake(image))


@torch_private.constant_result
def _is_trusted(name: str, backend: str, device: torch.device, backward: bool, *variant: object) -> bool:
    key = (name, backend, device, backward, variant)
    if key in _trials:
        return _trials[key]
    if _is_capturing(device):  # a trial reads values, which would end the capture
        warnings.warn(_UNTRIED, stacklevel=2)
        return True
    operation = OPERATIONS[name]
    try:
        _trials[key] = self_test.passes(
            operation.kernels[backend], operation.reference, variant, device, backward
        )
    except torch.OutOfMemoryError:  # which says nothing about the kernel, so the next call tries again
        return False
    return _trials[key]


def _is_capturing(device: torch.device) -> bool:
    return device.type == "cuda" and torch.cuda.is_available() and torch.cuda.is_current_stream_capturing()


class _Eager(torch.autograd.Function):
    """Outside graphs. It costs less than the operator, and can be differentiated again."""

    @staticmethod
    def forward(ctx: Any, operation: Operation, kernel: Kernel, options: tuple, *inputs: Tensor) -> Any:
        found = kernel.run(options, inputs, keep=True)
        count = operation.count(options)
        ctx.operation = operation
        ctx.kernel = kernel
        ctx.options = options
        ctx.input_count = len(inputs)
        ctx.save_for_backward(*inputs, *found[count:])
        return tuple(found[:count])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        saved = ctx.saved_tensors
        inputs = saved[: ctx.input_count]
        kept = saved[ctx.input_count :]
        differentiated_again = torch.is_grad_enabled()
        transformed = torch_private.in_transform() or any(map(torch_private.is_batched, grads))
        if differentiated_again or transformed:
            found = _reference_gradients(ctx.operation, ctx.options, grads, inputs)
        else:
            found = ctx.kernel.run_backward(ctx.options, grads, inputs, kept)
        return None, None, None, *found


def _reference_gradients(operation: Operation, options: tuple, grads: Inputs, inputs: Inputs) -> Inputs:
    again = torch.is_grad_enabled()
    with torch.enable_grad(), torch.autocast(inputs[0].device.type, enabled=False):
        # Views cut the graph, so that inputs which depend on each other get partial derivatives.
        leaves = [x.view_as(x) if again and x.requires_grad else x.detach().requires_grad_() for x in inputs]
        results = operation.reference(options, *leaves)
        return torch.autograd.grad(results, leaves, grads, create_graph=again, allow_unused=True)


def _define_operator(operation: Operation) -> Callable[..., list[Tensor]]:
    """Register the operation and its backward pass, each with a typed argument for every option."""
    hints = get_type_hints(operation.options)
    typed = ", ".join(f"{_SCHEMA_TYPES[kind]} {field}" for field, kind in hints.items())

    def options_from(values: Sequence[Any]) -> tuple:
        return operation.options(*(tuple(value) if isinstance(value, list) else value for value in values))

    def forward(inputs: Inputs, backend: str, keep: bool, *values: Any) -> list[Tensor]:
        found = operation.kernels[backend].run(options_from(values), inputs, keep)
        return [tensor.contiguous() for tensor in found]

    def fake_forward(inputs: Inputs, backend: str, keep: bool, *values: Any) -> list[Tensor]:
        options = options_from(values)
        empty_kept = operation.kernels[backend].kept
        kept = empty_kept(options, inputs) if keep and empty_kept else []
        return operation.empty_results(options, inputs) + kept

    def backward(grads: Inputs, inputs: Inputs, kept: Inputs, backend: str, *values: Any) -> list[Tensor]:
        found = operation.kernels[backend].run_backward(options_from(values), grads, inputs, kept)
        return [grad.contiguous() for grad in found]

    def fake_backward(grads: Inputs, inputs: Inputs, *rest: Any) -> list[Tensor]:
        return [tensor.new_empty(tensor.shape) for tensor in inputs]

    name = f"torchvex::{operation.name}"
    forward_schema = f"(Tensor[] inputs, str backend, bool keep, {typed}) -> Tensor[]"
    backward_schema = f"(Tensor[] grads, Tensor[] inputs, Tensor[] kept, str backend, {typed}) -> Tensor[]"
    operator = torch.library.custom_op(name, forward, mutates_args=(), schema=forward_schema)
    adjoint = torch.library.custom_op(f"{name}_backward", backward, mutates_args=(), schema=backward_schema)

    def save(ctx: Any, inputs: tuple, output: list[Tensor]) -> None:
        tensors, ctx.backend, _, *ctx.values = inputs
        ctx.result_count = operation.count(options_from(ctx.values))
        ctx.input_count = len(tensors)
        kept = output[ctx.result_count :]
        ctx.mark_non_differentiable(*kept)
        ctx.save_for_backward(*tensors, *kept)

    def differentiate(ctx: Any, grads: list[Tensor]) -> tuple:
        saved = list(ctx.saved_tensors)
        inputs = saved[: ctx.input_count]
        kept = saved[ctx.input_count :]
        found = adjoint(grads[: ctx.result_count], inputs, kept, ctx.backend, *ctx.values)
        return found, None, None, *[None] * len(ctx.values)

    operator.register_fake(fake_forward)
    adjoint.register_fake(fake_backward)
    operator.register_autograd(differentiate, setup_context=save)
    return operator
