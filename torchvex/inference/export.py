"""A model as a graph for any batch and image size."""

import logging
import warnings
from pathlib import Path

import torch

from torchvex._files import atomic, require
from torchvex.steps import FixedPoint
from torchvex.unrolled import Unrolled


def export(model: Unrolled, path: Path, channels: int | None = None, volume: bool = False) -> None:
    """The graph takes `x` and one `sigma` per image."""
    if path.suffix not in (".onnx", ".pt2"):
        raise ValueError(f"cannot export to {path}; the name must end in .onnx or .pt2")
    if any(
        isinstance(part, FixedPoint) or (hasattr(part, "quantile") and part.per_image)
        for part in model.modules()
    ):
        raise ValueError(
            "a conjugate-gradient loop or a quantile of the image cannot be exported; use another model"
        )
    if path.suffix == ".onnx":
        require("onnxscript", "onnx")
    example = (
        torch.rand(2, channels or model._channels or 1, *(13, 21, 27)[1 - volume :]),
        torch.full((2,), 0.1),
    )
    model(*example)  # so that a wrong shape gets the model's own message
    free = torch.export.Dim.DYNAMIC
    sizes = {axis: free for axis in range(example[0].ndim) if axis != 1}, {0: free}
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with atomic(path) as temporary, warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        program = torch.export.export(model.eval(), example, dynamic_shapes=sizes)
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
