"""The value that a mask leaves outside it. A ragged outline has inlets too narrow to be seen as blank."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchvex.noise import holes
from torchvex.noise.treatment import Treatment

_CLIFF = 1.5  # σ; noise that is clipped at a value mostly stays nearer to it than this


class Ground(NamedTuple):
    value: float
    is_lowest: bool  # no pixel lies below it, so no result should


def _shore(plane: Tensor, value: float) -> Tensor:
    """The other values next to pixels that have this one."""
    is_ground = plane == value
    is_near = F.max_pool2d(is_ground[None].float(), 3, 1, 1)[0] > 0
    return plane[is_near & ~is_ground & plane.isfinite()]


def find(planes: list[Tensor], treatment: Treatment, sigma: float) -> Ground | None:
    """In one channel's planes ``(h, w)``, whose noise has this σ after its treatment."""
    blanks = [plane[where] for plane in planes if (where := holes.blank(plane, 0.0)) is not None]
    if not blanks:
        return None
    value = torch.cat(blanks).median()
    shore = torch.cat([_shore(plane, float(value)) for plane in planes])
    heights = (treatment.stabilise(shore) - treatment.stabilise(value)).abs()
    if not len(shore) or heights.median() <= _CLIFF * sigma:
        return None
    is_lowest = not any((plane < value).any() for plane in planes)
    is_whole = bool((shore == shore.round()).all())  # then data may have the value by chance
    return Ground(float(value), is_lowest) if is_lowest or not is_whole else None
