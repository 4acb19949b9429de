"""The windows of an image on which its noise is measured."""

import itertools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchvex._arrays import as_tensor, is_lazy
from torchvex.noise import holes

_WINDOW = 512  # a large image is sampled in windows, always at the same places
_SAMPLED = 8 * _WINDOW**2  # pixels in all of an image's windows; half as many for a volume
_MOST_WINDOWS = 128


def _boxes(shape: tuple[int, ...]) -> list[tuple]:
    *depth, height, width = shape[1:]
    is_small = height * width <= 4 * _WINDOW**2 and not depth
    side = _WINDOW if is_small else _WINDOW // 4
    places = list(itertools.product(*map(range, depth), range(0, height, side), range(0, width, side)))
    window_size = min(side, height) * min(side, width)
    count = min(_SAMPLED // (window_size * (2 if depth else 1)), _MOST_WINDOWS)
    chosen = sorted(np.random.default_rng(0).permutation(len(places))[:count])
    corners = [places[index] for index in chosen]
    return [(slice(None), *plane, slice(y, y + side), slice(x, x + side)) for *plane, y, x in corners]


def _read(image: Any, boxes: list[tuple], device: torch.device | None) -> list[Tensor]:
    pieces = [image[box] for box in boxes]
    if is_lazy(image):
        import dask

        pieces = list(dask.compute(*pieces))
    tensors = [as_tensor(piece) for piece in pieces]
    device = device or tensors[0].device
    return [tensor.to(device if device.type == "cuda" else "cpu") for tensor in tensors]


def windows(image: Any, device: torch.device | None = None, mask: Any = None) -> list[Tensor]:
    """Windows ``(C, h, w)`` spread over an image ``(C, …, H, W)``, which may be lazy or larger than memory.

    They are in float64, on `device` or else the image's own, if that is a CUDA device. They are NaN where the
    image has no data, and outside `mask`, which has the image's shape.
    """
    boxes = _boxes(image.shape)
    found = [piece.double() for piece in _read(image, boxes, device)]
    known = [holes.has_data(window) for window in found]
    if mask is not None:
        known = [a & b.to(a.device) for a, b in zip(known, _read(mask, boxes, device), strict=True)]
    return [window.where(is_known, torch.nan) for window, is_known in zip(found, known, strict=True)]
