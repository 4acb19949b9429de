"""Any formula of a pixel and its nearest neighbours. The formulas are in `flows` and `structure`."""

from collections.abc import Sequence

from torch import Tensor

from torchvex.ops.dispatch import Operation
from torchvex.ops.grid import Formula, Spacing
from torchvex.ops.kernel import Inputs, Kernel, has_small_planes
from torchvex.ops.stencil import reference
from torchvex.ops.stencil.reference import Options, kinds_of


def _count(options: Options) -> int:
    return options.outputs


def _variant(options: Options, inputs: Inputs) -> tuple:
    flags = [flag for kind in kinds_of(inputs) for flag in kind]
    return options.formula, len(options.spacing), options.outputs, *flags


STENCIL = Operation(
    "stencil",
    Options,
    reference.run,
    {
        "numba": Kernel("stencil.cpu", "stencil.cpu"),
        "triton": Kernel("stencil.gpu", "stencil.gpu", has_small_planes, variant=_variant),
    },
    count=_count,
)


def evaluate(formula: Formula, h: Spacing, x: Tensor, *arguments: Tensor | float) -> Tensor:
    """``formula(h, x, *arguments)``. `x` is ``(B, C, *space)``, and the arguments broadcast to it."""
    return evaluate_several(1, formula, h, x, *arguments)[0]


def evaluate_several(
    count: int, formula: Formula, h: Spacing, x: Tensor, *arguments: Tensor | float
) -> Sequence[Tensor]:
    """As `evaluate`, for a formula with `count` results."""
    tensors = [a if isinstance(a, Tensor) else x.new_full([1] * x.ndim, a) for a in arguments]
    return STENCIL(Options(formula.__name__, tuple(h), count), x, *tensors)
