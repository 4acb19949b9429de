"""What any module can do as a denoiser."""

from dataclasses import replace

from torch import nn

from torchvex.core.part import parts_in, uses_whole_image
from torchvex.core.spec import ModelSpec
from torchvex.core.unrolled import Unrolled


def spec_of(model: nn.Module) -> ModelSpec:
    """What the model declares, narrowed by its parts. A network of one's own has only its parts to go by."""
    declared = model._spec if isinstance(model, Unrolled) else ModelSpec()
    obstacles = (part.export_obstacle for part in parts_in(model) if part.export_obstacle)
    return replace(declared, tiles=not uses_whole_image(model), export_obstacle=next(obstacles, None))
