"""VexNet's steps.

There are two operations. A CPU is bound by arithmetic, so it trains on the `FLOW` of one step. A GPU is bound
by launches and by memory, so its kernels take all the `STEPS`, and keep their own layout between them. In
inference a CPU takes them all too, which spares Python and, for a large volume, memory.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar

from torch import Tensor

from torchvex.ops import gpu_info
from torchvex.ops.dispatch import Operation
from torchvex.ops.filter_bank import reference
from torchvex.ops.filter_bank.layout import FlowOptions, Steps
from torchvex.ops.grid import is_map
from torchvex.ops.kernel import Inputs, Kernel, module, needs_grad
from torchvex.ops.stencil import evaluate, flows

STREAMED = 2_000_000  # voxels; a smaller volume is quicker in one piece, for all the Python that planes take
# Is told the share of a streamed call that is done.
ON_PLANE: ContextVar[Callable[[float], object] | None] = ContextVar("on_plane", default=None)
# Of the filters, the hidden channels and the context, one may be wide, on a roomy card. More would not fit
# in its shared memory.
GPU_WIDEST = 128
GPU_NEXT_WIDEST = 64
GPU_MOST_PIXELS = 2**29  # of one padded image, so that positions in three channels fit in 32 bits
_GPU_PADDING = 160  # along a row, at most: two margins and the rest of a tile


def _cpu_supports(options: FlowOptions, inputs: Inputs) -> bool:
    sigma = inputs[2]
    return not needs_grad([sigma])


def _two(options: FlowOptions) -> int:
    return 2


def _flow_shapes(options: FlowOptions, inputs: Inputs) -> list[Sequence[int]]:
    u, hidden = inputs[:2]
    return [u.shape, hidden.shape]


FLOW = Operation(
    "bank_flow",
    FlowOptions,
    reference.flow,
    {"numba": Kernel("filter_bank.cpu", "filter_bank.cpu_backward", _cpu_supports)},
    count=_two,
    shapes=_flow_shapes,
)


def _one_by_one(steps: Steps, u: Tensor, sigma: Tensor, vector: Tensor, *earlier: Tensor) -> list[Tensor]:
    """u ← u − flow − λ (u − f) + m (u − u_previous), for each step.

    Args:
        steps: Which steps.
        u: ``(B, 1 or 3, *space)``.
        sigma: ``(B or 1, 1, *space or ones)``.
        vector: The `Parameters` of all these steps, flattened in order.
        earlier: If `steps` resumes: the noisy image, the image before `u`, and the hidden state.

    Returns:
        The last image; then, if `steps` pauses, the hidden state; and if they are several, the image
        before the last.
    """
    f, previous, hidden = earlier if steps.resumes() else (u, u, u.new_zeros(steps.hidden_shape(u)))
    for step, parameters in enumerate(steps.split(vector)):
        weights = reference.weights(steps, step, parameters)
        flow, hidden = FLOW(steps.flow(step), u, hidden, sigma, *weights)
        fidelity, momentum = reference.inertia(steps, step, parameters).view(2, *[1] * u.ndim)
        new = evaluate(
            flows.with_inertia, (1.0,) * steps.dimensions, u, flow, f, previous, fidelity, momentum
        )
        previous = u
        u = new
    return [u, hidden, previous][: steps.result_count()]


def streams(steps: Steps, u: Tensor) -> bool:
    """Whether the CPU takes it a few planes at a time."""
    is_whole_model = not steps.resumes() and not steps.pauses
    return steps.dimensions == 3 and is_whole_model and u[0, 0].numel() > STREAMED


def _gpu_supports(steps: Steps, inputs: Inputs) -> bool:
    *others, width = inputs[0].shape[2:]
    pixels = width + _GPU_PADDING
    for length in others:
        pixels *= length + 2 * max(2, *steps.rings) + 1
    *_, next_widest, widest = sorted([steps.filters, steps.hidden, steps.context])
    most = GPU_WIDEST if gpu_info.is_roomy(inputs[0].device) else GPU_NEXT_WIDEST
    return widest <= most and next_widest <= GPU_NEXT_WIDEST and pixels <= GPU_MOST_PIXELS


def _gpu_variant(steps: Steps, inputs: Inputs) -> tuple[int, ...]:
    has_map = 1 if is_map(inputs[1]) else 0
    return steps.dimensions, int(steps.color), steps.filters, steps.hidden, steps.context, has_map


def _gpu_kept(steps: Steps, inputs: Inputs) -> list[Tensor]:
    return module("filter_bank.gpu").empty_kept(steps, *inputs)


def _result_shapes(steps: Steps, inputs: Inputs) -> list[Sequence[int]]:
    return steps.result_shapes(inputs[0])


# The tolerance is for bfloat16 products in the backward pass; a miscompiled kernel is off by far more.
_GPU = Kernel("filter_bank.gpu", "filter_bank.gpu", _gpu_supports, _gpu_kept, _gpu_variant, tolerance=0.05)
STEPS = Operation(
    "bank_steps",
    Steps,
    _one_by_one,
    {"numba": Kernel("filter_bank.cpu_steps"), "triton": _GPU},
    count=Steps.result_count,
    shapes=_result_shapes,
)
