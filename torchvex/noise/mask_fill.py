"""Finding the constant value with which an image was filled outside a mask.

A ragged mask leaves gaps that are too narrow for `nodata.constant_regions`, so they are found by their value.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchvex.noise import nodata
from torchvex.noise.variance.model import VarianceModel

_LEAST_EDGE = 1.5  # σ; noise that is clipped at a value mostly stays nearer to it than this


class MaskFill(NamedTuple):
    value: float
    is_lowest: bool  # no pixel lies below it, so no result should


def _boundary_pixels(plane: Tensor, value: float) -> Tensor:
    """Return the values of the other pixels that touch a pixel with this value."""
    has_value = plane == value
    is_near = F.max_pool2d(has_value[None].float(), 3, 1, 1)[0] > 0
    return plane[is_near & ~has_value & plane.isfinite()]


def find(planes: list[Tensor], variance_model: VarianceModel, sigma: float) -> MaskFill | None:
    """Return the fill of one channel's planes ``(h, w)``, if a sharp edge parts it from the data.

    `sigma` is the noise's level after the variance model's transform.
    """
    blanks = [plane[where] for plane in planes if (where := nodata.constant_regions(plane, 0.0)) is not None]
    if not blanks:
        return None
    value = torch.cat(blanks).median()
    boundary = torch.cat([_boundary_pixels(plane, float(value)) for plane in planes])
    heights = (variance_model.forward(boundary) - variance_model.forward(value)).abs()
    if not len(boundary) or heights.median() <= _LEAST_EDGE * sigma:
        return None
    is_lowest = not any((plane < value).any() for plane in planes)
    is_whole = bool((boundary == boundary.round()).all())  # then data may have the value by chance
    return MaskFill(float(value), is_lowest) if is_lowest or not is_whole else None
