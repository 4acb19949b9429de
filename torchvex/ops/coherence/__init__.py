"""MTTV's default exponent map: the structure tensor at several scales, a soft choice of one, and p."""

from collections.abc import Sequence

from torch import Tensor

from torchvex.ops.coherence import reference
from torchvex.ops.coherence.reference import CPU_SCALES, Options
from torchvex.ops.dispatch import Operation
from torchvex.ops.grid import Spacing
from torchvex.ops.kernel import Inputs, Kernel


def _scales(options: Options, inputs: Inputs) -> tuple[int, ...]:
    return (inputs[-1].shape[1],)


def _gpu_supports(options: Options, inputs: Inputs) -> bool:
    u, _, values, *taps = inputs
    rows = values.shape[0]
    return len(taps) == 2 and taps[0].shape[0] == rows and rows in (1, u.shape[1])


def _cpu_supports(options: Options, inputs: Inputs) -> bool:
    return _gpu_supports(options, inputs) and _scales(options, inputs) == (CPU_SCALES,)


COHERENCE = Operation(
    "coherence",
    Options,
    reference.in_stages,
    {
        "numba": Kernel("coherence.cpu", "coherence.cpu_backward", _cpu_supports),
        "triton": Kernel("coherence.gpu", supports=_gpu_supports, variant=_scales),
    },
)


def exponent(h: Spacing, u: Tensor, gain: Tensor, values: Tensor, taps: Sequence[Tensor]) -> Tensor:
    """p, shaped like `u`.

    Args:
        h: The grid's spacing.
        u: ``(B, C, *space)``.
        gain: Multiplies the gradient; broadcasts to `u`.
        values: ``(C or 1, 4)``: k, α, β and the temperature.
        taps: For each axis, the Gaussians as ``(C or 1, scales, radius + 1)``.
    """
    return COHERENCE(Options(tuple(h)), u, gain, values, *taps)[0]
