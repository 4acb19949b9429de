"""A formula is its own reference. In a graph, and in the kernels' cache, it goes by its name."""

from typing import NamedTuple

from torch import Tensor

from torchvex.ops.grid import FORMULAS


class Options(NamedTuple):
    formula: str
    spacing: tuple[float, ...]
    outputs: int


def run(options: Options, *tensors: Tensor) -> list[Tensor]:
    found = FORMULAS[options.formula](options.spacing, *tensors)
    return [found] if options.outputs == 1 else list(found)
