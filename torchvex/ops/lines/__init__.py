"""The semi-implicit diffusion step, by a tridiagonal solve along every line."""

from torch import Tensor

from torchvex.ops.dispatch import Operation
from torchvex.ops.grid import Spacing
from torchvex.ops.kernel import Inputs, Kernel
from torchvex.ops.lines import reference
from torchvex.ops.lines.reference import Options


def _dimensions(options: Options, inputs: Inputs) -> tuple[int, ...]:
    return (len(options.spacing),)


LINES = Operation(
    "lines",
    Options,
    reference.aos,
    {
        "numba": Kernel("lines.cpu", "lines.cpu"),
        "triton": Kernel("lines.gpu", "lines.gpu", variant=_dimensions),
    },
)


def aos(h: Spacing, u: Tensor, g: Tensor, tau: Tensor) -> Tensor:
    """One step of u_t = div(g ∇u). `u` is ``(B, C, *space)``, `g` broadcasts to it, and `tau` by channel."""
    return LINES(Options(tuple(h)), u, g.expand_as(u), tau)[0]
