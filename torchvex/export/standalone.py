"""An exported graph as Python source that needs only PyTorch, with its state dict. ilastik takes these."""

import copy
import re
from pathlib import Path

import torch
from torch.export import ExportedProgram

CLASS = "Denoiser"
_TEMPLATE = '''"""A denoiser that torchvex exported. It needs only PyTorch."""

import math
import operator
from math import inf, nan

import torch

{graph}


class {name}(torch.nn.Module):
    def __init__(self):
        super().__init__()
        for index, (shape, dtype) in enumerate({tensors}):
            self.register_buffer(f"tensor{{index}}", torch.zeros(shape, dtype=dtype))

    def forward(self, x):
        return forward(x.device, *self.buffers(), x)[0]
'''


def _source(program: ExportedProgram) -> str:
    """Return the graph as a function, whose first argument is the device."""
    graph = copy.deepcopy(program.graph)
    for node in [one for one in graph.nodes if "assert" in str(one.target)]:  # older versions lack some
        graph.erase_node(node)
    source = graph.python_code("self").src.strip().replace("def forward(self", "def forward(device", 1)
    return re.sub(r"device\(type='cpu'\)", "device", source)


def write(program: ExportedProgram, architecture: Path, weights: Path) -> None:
    if any(node.op == "get_attr" for node in program.graph.nodes):  # inner graphs, as under `no_grad`
        program = program.run_decompositions({})
    stored = {**program.state_dict, **program.constants}
    tensors = [stored[one.target].detach() for one in program.graph_signature.input_specs if one.target]
    described = [(tuple(tensor.shape), tensor.dtype) for tensor in tensors]
    source = _TEMPLATE.format(graph=_source(program), name=CLASS, tensors=described)
    architecture.write_text(source, encoding="utf-8")
    torch.save({f"tensor{index}": tensor.clone() for index, tensor in enumerate(tensors)}, weights)
