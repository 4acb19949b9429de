"""SOAP (Vyas et al. 2024): Adam in the eigenbasis of the gradients' row and column covariances."""

from collections import defaultdict
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchvex import _migrations
from torchvex.ops.torch_private import add_to_each

_REFRESH = 25  # steps between eigendecompositions
_GPU_DELAY = 5  # steps that a GPU goes on before it takes them up; fixed, so that all ranks agree
_TINY = 1e-8
Memory = dict[str, Any]  # of one group of parameters; its matrices are stacked along the first axis


class _Bases(NamedTuple):
    left: Tensor
    right: Tensor


def _by_shape(group: dict[str, Any]) -> list[dict[str, Any]]:
    shapes = defaultdict(list)
    for parameter in group["params"]:
        shapes[parameter.shape].append(parameter)
    return [group | {"params": members} for members in shapes.values()]


class Soap(torch.optim.Optimizer):
    """SOAP, with parameters of one shape stacked and stepped together, unlike the libraries' versions.

    With hundreds of tiny tensors, a loop over them would cost more than the backward pass. All scalars form
    one vector, so a physical model is preconditioned by its full gradient covariance.

    Small eigendecompositions are slow on a GPU, so a thread computes them on the host while the fit goes on.
    A step reads no value, and works in place. To replay it as a CUDA graph, make `lr` a tensor, and call
    `refresh` after each replay.
    """

    def __init__(
        self, parameters: Iterable[Any], lr: float | Tensor, betas: tuple[float, float] = (0.95, 0.99)
    ) -> None:
        """Take tensors or groups of them, as any optimiser does."""
        given = list(parameters)
        groups = given if isinstance(given[0], dict) else [{"params": given}]
        super().__init__([one for group in groups for one in _by_shape(group)], {"lr": lr, "betas": betas})
        self._pending: Future[list[_Bases]] | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for group in self.param_groups:
            _migrations.add_bias_corrections(self.state.get(group["params"][0], {}), group["betas"])
        self._pending = None

    def step(self, closure: Any = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                self._move(group)
        if not (self._device().type == "cuda" and torch.cuda.is_current_stream_capturing()):
            self.refresh()
        return loss

    def _device(self) -> torch.device:
        return self.param_groups[0]["params"][0].device

    def _delay(self) -> int:
        return 0 if self._device().type == "cpu" else _GPU_DELAY

    def _move(self, group: dict[str, Any]) -> None:
        members = group["params"]
        grad = torch.stack([torch.zeros_like(p) if p.grad is None else p.grad for p in members])
        matrices = grad.view(-1, 1, grad.shape[-1]) if grad.ndim <= 2 else grad.flatten(2)
        direction = _direction(self.state[members[0]], matrices.nan_to_num(0, 0, 0), *group["betas"])
        add_to_each(members, (direction * group["lr"]).view_as(grad).unbind(), -1)

    @torch.no_grad()
    def refresh(self) -> None:
        """Count a step. Start new eigendecompositions, or take them up, when that is due."""
        memories = [self.state[group["params"][0]] for group in self.param_groups]
        for memory in memories:
            memory["step"] += 1
        phase = memories[0]["step"] % _REFRESH
        if phase == 0:
            self._pending = _decompose(memories, self._device())
        if phase == self._delay() and self._pending is not None:
            for memory, bases in zip(memories, self._pending.result(), strict=True):
                _change_bases(memory, bases)
            self._pending = None


def _first_memory(grad: Tensor) -> Memory:
    count, rows, columns = grad.shape
    return {
        "step": 0,
        "filled": [grad.new_zeros(()), grad.new_zeros(())],  # how far each average has left its start at 0
        "mean": torch.zeros_like(grad),
        "square": torch.zeros_like(grad),  # in the eigenbasis
        "rows": grad.new_zeros(count, rows, rows),
        "columns": grad.new_zeros(count, columns, columns),
        "left": torch.eye(rows, dtype=grad.dtype, device=grad.device).repeat(count, 1, 1),
        "right": torch.eye(columns, dtype=grad.dtype, device=grad.device).repeat(count, 1, 1),
    }


def _direction(memory: Memory, grad: Tensor, beta1: float, beta2: float) -> Tensor:
    if not memory:
        memory.update(_first_memory(grad))
    mean_filled = memory["filled"][0].mul_(beta1).add_(1 - beta1)
    square_filled = memory["filled"][1].mul_(beta2).add_(1 - beta2)
    left = memory["left"]
    right = memory["right"]
    memory["mean"].lerp_(grad, 1 - beta1)
    memory["square"].lerp_((left.mT @ grad @ right).square(), 1 - beta2)
    memory["rows"].baddbmm_(grad, grad.mT, beta=beta2, alpha=1 - beta2)
    memory["columns"].baddbmm_(grad.mT, grad, beta=beta2, alpha=1 - beta2)
    deviation = (memory["square"] / square_filled).sqrt()
    rotated = (left.mT @ memory["mean"] @ right) / (deviation + _TINY)
    return left @ rotated @ right.mT / mean_filled


def _decompose(memories: list[Memory], device: torch.device) -> Future[list[_Bases]]:
    """Start the eigendecompositions in a thread, which also waits for the copies from a GPU."""
    is_cuda = device.type == "cuda"
    covariances = [
        [memory[name].to("cpu", non_blocking=is_cuda, copy=True) for name in ("rows", "columns")]
        for memory in memories
    ]
    copied = torch.cuda.current_stream(device).record_event() if is_cuda else None

    def basis(covariance: Tensor) -> Tensor:
        vectors = torch.linalg.eigh(covariance.double()).eigenvectors.to(covariance.dtype).contiguous()
        return vectors.pin_memory() if is_cuda else vectors

    def bases() -> list[_Bases]:
        if copied is not None:
            copied.synchronize()
        return [_Bases(basis(rows), basis(columns)) for rows, columns in covariances]

    thread = ThreadPoolExecutor(1, thread_name_prefix="torchvex-soap")
    future = thread.submit(bases)
    thread.shutdown(wait=False)
    return future


def _change_bases(memory: Memory, bases: _Bases) -> None:
    """Take up new eigenbases, and carry the variances over to them."""
    left, right = (basis.to(memory["left"].device, non_blocking=basis.is_pinned()) for basis in bases)
    memory["square"].copy_(
        (left.mT @ memory["left"]).square() @ memory["square"] @ (memory["right"].mT @ right).square()
    )
    memory["left"].copy_(left)
    memory["right"].copy_(right)
