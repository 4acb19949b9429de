"""A step's loss and its gradients as CUDA graphs, which spare the Python between many small launches."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchvex.training.inputs import Batch

Loss = Callable[[Batch], Tensor]
_MOST = 4  # kinds of batch; each graph keeps its own memory
_AGREEMENT = 1e-3


def _tensors(batch: Batch) -> dict[str, Tensor]:
    return {name: value for name, value in vars(batch).items() if isinstance(value, Tensor)}


class _Step(nn.Module):
    """The loss as a function of tensors. Its parameters are the model's, and so get gradients."""

    def __init__(self, model: nn.Module, loss: Loss, example: Batch) -> None:
        super().__init__()
        self.model = model
        self._loss = loss
        self._example = example

    def forward(self, *tensors: Tensor) -> Tensor:
        return self._loss(replace(self._example, **dict(zip(_tensors(self._example), tensors, strict=True))))  # type: ignore[arg-type]


def can_capture(batch: Batch) -> bool:
    """Return whether a batch's loss is on a GPU and repeatable. Without a probe, SURE draws one."""
    is_repeatable = batch.clean is not None or batch.probe is not None
    return (
        batch.noisy.is_cuda and is_repeatable and not batch.keywords and not torch.is_autocast_enabled("cuda")
    )


class Captured:
    """A loss that is replayed for each kind of batch it has seen. After a failure it runs as it is."""

    def __init__(self, model: nn.Module, loss: Loss) -> None:
        self._model = model
        self._loss = loss
        self._graphs: dict[tuple, Callable[..., Tensor]] = {}
        self._has_failed = False

    def _gradient(self, loss: Tensor) -> Tensor:
        learned = [parameter for parameter in self._model.parameters() if parameter.requires_grad]
        found = torch.autograd.grad(loss, learned, materialize_grads=True)
        return torch.cat([gradient.flatten() for gradient in found])

    def _capture(self, batch: Batch) -> Callable[..., Tensor]:
        tensors = tuple(_tensors(batch).values())
        wanted = self._gradient(self._loss(batch))  # which also builds and tries the kernels
        step = _Step(self._model, self._loss, batch)
        # Other values, so that a graph that ignores its inputs is found out.
        static = tuple(tensor / 2 if tensor.is_floating_point() else tensor.clone() for tensor in tensors)
        graphed: Any = torch.cuda.make_graphed_callables(step, static, allow_unused_input=True)
        if not (self._gradient(graphed(*tensors)) - wanted).norm() <= _AGREEMENT * wanted.norm():
            raise RuntimeError("its gradients differ")
        return graphed

    def __call__(self, batch: Batch) -> Tensor:
        if self._has_failed or not can_capture(batch):
            return self._loss(batch)
        tensors = _tensors(batch)
        kind = batch.floor, *((name, tensor.shape, tensor.dtype) for name, tensor in tensors.items())
        if kind not in self._graphs and len(self._graphs) < _MOST:
            try:
                self._graphs[kind] = self._capture(batch)
            except RuntimeError as error:
                self._has_failed = True
                warnings.warn(
                    f"the step could not be captured as a CUDA graph, so it is slower: {error}", stacklevel=1
                )
        return self._graphs[kind](*tensors.values()) if kind in self._graphs else self._loss(batch)
