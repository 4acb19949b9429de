"""A graph that takes the image alone, in its own units."""

from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import torch
from onnxscript import optimizer
from torch import Tensor, nn
from torch.export import ExportedProgram

from torchvex.core.networks import can_take_sigma
from torchvex.export import opset, programs
from torchvex.models.module_spec import spec_of
from torchvex.noise.measure import on_device

INPUT = "noisy"
OUTPUT = "denoised"
_AGREEMENT = 1e-3  # of the image's range


class _Blind(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model
        self._spec = spec_of(model)
        self._takes_sigma = can_take_sigma(model)

    def forward(self, x: Tensor) -> Tensor:
        low, high = self._spec.value_range or (0, 1)
        scaled = (x - low) / (high - low)
        arguments = [on_device.sigma(scaled, self._spec.noise)] if self._takes_sigma else []
        return self.model(scaled, *arguments) * (high - low) + low


def program_of(model: nn.Module, channels: int, is_volume: bool) -> ExportedProgram:
    example = programs.example_like(channels, is_volume)
    with programs.quietly():
        sizes = (programs.free_sizes(example),)
        return torch.export.export(_Blind(model).eval(), (example,), dynamic_shapes=sizes)


def write_onnx(program: ExportedProgram, noisy: Tensor, path: Path) -> Tensor:
    """Return PyTorch's result on `noisy`, with which the file has been found to agree."""
    with programs.quietly():
        # The full optimiser would take minutes, and ONNX Runtime does its work again.
        translated = torch.onnx.export(
            program,
            opset_version=opset.WRITTEN,
            input_names=[INPUT],
            output_names=[OUTPUT],
            verbose=False,
            optimize=False,
        )
    assert translated is not None
    optimizer.fold_constants(translated.model)
    optimizer.remove_unused_nodes(translated.model)
    graph = translated.model_proto
    opset.lower(graph)
    onnx.save(graph, path)
    wanted = program.module()(noisy).detach()
    (found,) = onnxruntime.InferenceSession(path.read_bytes()).run(None, {INPUT: noisy.numpy()})
    if not np.abs(found - wanted.numpy()).max() <= _AGREEMENT * np.ptp(noisy.numpy()):
        raise ValueError(
            f"at opset {opset.WANTED}, this model gives another result; export it as plain .onnx"
        )
    return wanted
