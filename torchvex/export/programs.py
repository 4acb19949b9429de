"""A model as a graph for any batch and image size."""

import logging
import warnings
from contextlib import AbstractContextManager
from pathlib import Path

import torch
from torch import Tensor, nn

from torchvex._files import atomic, require
from torchvex.core.networks import can_take_sigma
from torchvex.core.spec import ModelSpec
from torchvex.core.unrolled import Unrolled
from torchvex.models.module_spec import spec_of

_EXAMPLE_SPACE = (13, 21, 27)  # all different, so that the tracer takes no two sizes for one


class _Graph(nn.Module):
    """Gives any network the graph's inputs, with σ in the shape in which `denoise` and training give it."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model
        self._takes_sigma = can_take_sigma(model)

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        return self.model(x, sigma.view(-1, *[1] * (x.ndim - 1))) if self._takes_sigma else self.model(x)


def exportable_spec(model: nn.Module) -> ModelSpec:
    spec = spec_of(model)
    if spec.export_obstacle:
        raise ValueError(f"{spec.export_obstacle} cannot be exported; use another model")
    return spec


def example_like(channels: int, is_volume: bool) -> Tensor:
    return torch.rand(2, channels, *(_EXAMPLE_SPACE if is_volume else _EXAMPLE_SPACE[1:]))


def free_sizes(x: Tensor) -> dict:
    """All but the channels'."""
    return {axis: torch.export.Dim.DYNAMIC for axis in range(x.ndim) if axis != 1}


def quietly() -> AbstractContextManager:
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    return warnings.catch_warnings(action="ignore", category=FutureWarning)


def export(
    model: nn.Module, path: Path, channels: int | None = None, volume: bool = False, overwrite: bool = True
) -> None:
    """The graph takes `x` and one `sigma` per image."""
    if path.suffix not in (".onnx", ".pt2"):
        raise ValueError(
            f"cannot export to {path}; the name must end in .onnx or .pt2, or in .zip with --bioimageio"
        )
    spec = exportable_spec(model)
    if path.suffix == ".onnx":
        require("onnxscript", "onnx")
    x = example_like(channels or spec.channels or 1, volume or 2 not in spec.dimensions)
    example = x, torch.full((2,), 0.1)
    model = (model if isinstance(model, Unrolled) else _Graph(model)).eval()
    model(*example)  # so that a wrong shape gets the model's own message
    with atomic(path, overwrite) as temporary, quietly():
        program = torch.export.export(model, example, dynamic_shapes=tuple(map(free_sizes, example)))
        if path.suffix == ".pt2":
            torch.export.save(program, temporary)
        else:
            torch.onnx.export(
                program,
                f=temporary,
                input_names=["x", "sigma"],
                output_names=["y"],
                external_data=False,
                verbose=False,
            )
