"""MTTV's default exponent map: the structure tensor at several scales, a soft choice of one, and p."""

from torch import Tensor

from torchvex.ops import gpu_info
from torchvex.ops.blur.reference import CUT
from torchvex.ops.coherence import reference
from torchvex.ops.coherence.reference import CPU_SCALES, Options, Values
from torchvex.ops.dispatch import Operation
from torchvex.ops.kernel import Inputs, Kernel, has_small_planes

_GPU_REACH = 24  # pixels; a wider Gaussian would leave too little of a tile


def _is_flat_and_fits(options: Options, inputs: Inputs) -> bool:
    u, _, *values = inputs
    count = values[0].numel()
    return len(options.spacing) == 2 and count in (1, u.shape[1]) and all(v.numel() == count for v in values)


def _cpu_supports(options: Options, inputs: Inputs) -> bool:
    return options.scales == CPU_SCALES and _is_flat_and_fits(options, inputs)


def _gpu_supports(options: Options, inputs: Inputs) -> bool:
    is_narrow = CUT * options.bound / min(options.spacing) <= _GPU_REACH
    fits = _is_flat_and_fits(options, inputs) and has_small_planes(options, inputs)
    return is_narrow and fits and gpu_info.is_roomy(inputs[0].device)


def _gpu_variant(options: Options, inputs: Inputs) -> tuple[int, int]:
    gain = inputs[1]
    has_map = 1 if gain.shape[2] * gain.shape[3] > 1 else 0
    is_isotropic = 1 if options.spacing[0] == options.spacing[1] else 0
    return has_map, is_isotropic


COHERENCE = Operation(
    "coherence",
    Options,
    reference.in_stages,
    {
        "numba": Kernel("coherence.cpu", "coherence.cpu_backward", _cpu_supports),
        # Its products are in TF32.
        "triton": Kernel(
            "coherence.gpu",
            "coherence.gpu_backward",
            _gpu_supports,
            variant=_gpu_variant,
            tolerance=5e-3,
            gradient_tolerance=2e-2,
        ),
    },
)


def exponent(options: Options, u: Tensor, gain: Tensor, values: Values) -> Tensor:
    """p, shaped like `u`, which is ``(B, C, *space)``. `gain` multiplies the gradient, and broadcasts."""
    return COHERENCE(options, u, gain, *values)[0]
