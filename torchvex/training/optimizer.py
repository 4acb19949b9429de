"""SOAP (Vyas et al. 2024): Adam in the eigenbasis of the gradients' row and column covariances."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchvex.ops.torch_private import add_to_each

_REFRESH = 25  # steps between eigendecompositions


class Soap(torch.optim.Optimizer):
    """Parameters of one shape are stacked and stepped together, which the libraries' versions don't do.

    With hundreds of tiny tensors, a loop over them would cost more than the backward pass. All scalars form
    one vector, so a physical model is preconditioned by its full gradient covariance.
    """

    def __init__(
        self, parameters: Iterable[Tensor], lr: float, betas: tuple[float, float] = (0.95, 0.99)
    ) -> None:
        shapes = defaultdict(list)
        for parameter in parameters:
            shapes[parameter.shape].append(parameter)
        super().__init__([{"params": group} for group in shapes.values()], {"lr": lr, "betas": betas})

    def step(self, closure: Any = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                members = group["params"]
                grad = torch.stack([torch.zeros_like(p) if p.grad is None else p.grad for p in members])
                matrices = grad.view(-1, 1, grad.shape[-1]) if grad.ndim <= 2 else grad.flatten(2)
                update = _direction(self.state[members[0]], matrices.nan_to_num(0, 0, 0), *group["betas"])
                add_to_each(members, update.view_as(grad).unbind(), -group["lr"])
        return loss


def _direction(state: dict[str, Any], grad: Tensor, beta1: float, beta2: float) -> Tensor:
    if not state:
        left, right = (torch.eye(n).to(grad).repeat(len(grad), 1, 1) for n in grad.shape[1:])
        state.update(
            step=0, mean=grad * 0, square=grad * 0, left=left, right=right, rows=left * 0, columns=right * 0
        )
    step = state["step"] = state["step"] + 1
    left = state["left"]
    right = state["right"]
    state["mean"].lerp_(grad, 1 - beta1)
    state["square"].lerp_((left.mT @ grad @ right).square(), 1 - beta2)
    state["rows"].baddbmm_(grad, grad.mT, beta=beta2, alpha=1 - beta2)
    state["columns"].baddbmm_(grad.mT, grad, beta=beta2, alpha=1 - beta2)
    rotated = (left.mT @ state["mean"] @ right) / ((state["square"] / (1 - beta2**step)).sqrt() + 1e-8)
    if step % _REFRESH == 0:
        state["left"], state["right"] = (_basis(state[name]) for name in ("rows", "columns"))
        # Carry the variances over to the new basis.
        state["square"] = (
            (state["left"].mT @ left).square() @ state["square"] @ (right.mT @ state["right"]).square()
        )
    return left @ rotated @ right.mT / (1 - beta1**step)


def _basis(covariance: Tensor) -> Tensor:
    return torch.linalg.eigh(covariance.double()).eigenvectors.to(covariance.dtype)
