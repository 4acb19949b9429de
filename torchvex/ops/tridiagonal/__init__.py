"""The semi-implicit diffusion step, by a tridiagonal solve along every line."""

from torch import Tensor

from torchvex.ops.dispatch import Operation
from torchvex.ops.grid import Spacing
from torchvex.ops.kernel import Inputs, Kernel, has_small_planes
from torchvex.ops.tridiagonal import reference
from torchvex.ops.tridiagonal.reference import Options


def _lengths(options: Options, inputs: Inputs) -> tuple[int, ...]:
    space = inputs[0].shape[2:]
    is_thin = 1 if any(length == 1 for length in space) else 0
    return is_thin, *(reference.scan_length(length) for length in space)


def _steps_fit(options: Options, inputs: Inputs) -> bool:
    u, _, tau = inputs
    return tau.numel() == tau.shape[1] and tau.shape[1] in (1, u.shape[1])


def _gpu_supports(options: Options, inputs: Inputs) -> bool:
    return _steps_fit(options, inputs) and has_small_planes(options, inputs)


LINES = Operation(
    "tridiagonal",
    Options,
    reference.aos,
    {
        "numba": Kernel("tridiagonal.cpu", "tridiagonal.cpu", _steps_fit),
        "triton": Kernel("tridiagonal.gpu", "tridiagonal.gpu", _gpu_supports, variant=_lengths),
    },
)


def aos(h: Spacing, u: Tensor, g: Tensor, tau: Tensor) -> Tensor:
    """One step of u_t = div(g ∇u). `u` is ``(B, C, *space)``, `g` broadcasts to it, and `tau` by channel."""
    return LINES(Options(tuple(h)), u, g.expand_as(u), tau)[0]
