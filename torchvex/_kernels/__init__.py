"""The hot functions of `torchvex.functional`, each run by the best back end that there is."""

from collections.abc import Sequence

from torch import Tensor

from torchvex._kernels.autograd import launch, needs_grad
from torchvex._kernels.switch import choose
from torchvex.functional import bank


def bank_flow(layout: Sequence[float], u: Tensor, hidden: Tensor, sigma: Tensor, weights: bank.Weights) -> Sequence[Tensor]:
    tensors = [u, hidden, sigma, *weights]
    if choose(tensors) != "numba" or needs_grad([sigma]):
        return bank.bank_flow(layout, *tensors)
    return launch("cpu.bank", bank.bank_flow, layout, tensors, outputs=2)
