"""The steps one by one, each of three operations with kernels of their own."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torchvex.ops import coherence, tridiagonal
from torchvex.ops.coherence.reference import Options, Values
from torchvex.ops.stencil import evaluate, flows


class StepValues(NamedTuple):
    exponent: Values
    eps: Tensor
    contrast: Tensor
    tau: Tensor


def by_step(numbers: Sequence[Tensor]) -> list[StepValues]:
    size = len(Values._fields) + 3
    steps = []
    for start in range(0, len(numbers), size):
        *exponent, eps, contrast, tau = numbers[start : start + size]
        steps.append(StepValues(Values(*exponent), eps, contrast, tau))
    return steps


def one_by_one(options: Options, u: Tensor, gain: Tensor, *numbers: Tensor) -> list[Tensor]:
    for step in by_step(numbers):
        p = coherence.exponent(options, u, gain, step.exponent)
        g = evaluate(flows.power_law_in_units, options.spacing, u, gain, p, step.eps, step.contrast)
        u = tridiagonal.aos(options.spacing, u, g, step.tau)
    return [u]
