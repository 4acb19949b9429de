"""The windows of an image on which its noise is measured."""

import itertools

import numpy as np
import torch
from torch import Tensor

from torchvex._arrays import Array, as_tensor, is_lazy
from torchvex.noise import holes

_WINDOW = 512  # a large image is sampled in windows, always at the same places
_SAMPLED = 8 * _WINDOW**2  # pixels in all of an image's windows; half as many for a volume
_MOST_WINDOWS = 128
_ENOUGH = 0.25  # of the wanted windows hold data


def _candidates(shape: tuple[int, ...]) -> tuple[list[tuple], int]:
    """The corner of every window, in a fixed random order; and how many windows are wanted."""
    *depth, height, width = shape[1:]
    side = _side(shape)
    places = list(itertools.product(*map(range, depth), range(0, height, side), range(0, width, side)))
    window_size = min(side, height) * min(side, width)
    count = min(_SAMPLED // (window_size * (2 if depth else 1)), _MOST_WINDOWS)
    return [places[index] for index in np.random.default_rng(0).permutation(len(places))], count


def _side(shape: tuple[int, ...]) -> int:
    is_small = len(shape) == 3 and shape[1] * shape[2] <= 4 * _WINDOW**2
    return _WINDOW if is_small else _WINDOW // 4


def _box(corner: tuple, side: int) -> tuple:
    *plane, y, x = corner
    return slice(None), *plane, slice(y, y + side), slice(x, x + side)


def _read(image: Array, boxes: list[tuple], device: torch.device | None) -> list[Tensor]:
    pieces = [image[box] for box in boxes]
    if is_lazy(image):
        import dask

        pieces = list(dask.compute(*pieces))
    tensors = [as_tensor(piece) for piece in pieces]
    device = device or tensors[0].device
    return [tensor.to(device if device.type == "cuda" else "cpu") for tensor in tensors]


def _at(image: Array, corners: list[tuple], device: torch.device | None, mask: Array | None) -> list[Tensor]:
    boxes = [_box(corner, _side(image.shape)) for corner in corners]
    found = [piece.double() for piece in _read(image, boxes, device)]
    known = [holes.has_data(window) for window in found]
    if mask is not None:
        known = [a & b.to(a.device) for a, b in zip(known, _read(mask, boxes, device), strict=True)]
    return [window.where(is_known, torch.nan) for window, is_known in zip(found, known, strict=True)]


def _with_data(image: Array, device: torch.device | None, mask: Array | None) -> dict[tuple, Tensor]:
    """Windows by their corners. Where data is scarce, it looks further; where there is none, one is empty."""
    corners, count = _candidates(image.shape)
    found: dict[tuple, Tensor] = {}
    for start in range(0, len(corners), count):
        some = corners[start : start + count]
        read = _at(image, some, device, mask)
        found |= {corner: one for corner, one in zip(some, read, strict=True) if not one.isnan().all()}
        if len(found) >= _ENOUGH * count:
            break
    return {corner: found[corner] for corner in sorted(found)} or {some[0]: read[0]}


def windows(image: Array, device: torch.device | None = None, mask: Array | None = None) -> list[Tensor]:
    """Windows ``(C, h, w)`` spread over an image ``(C, …, H, W)``, which may be lazy or larger than memory.

    They are in float64, on `device` or else the image's own, if that is a CUDA device. They are NaN where the
    image has no data, and outside `mask`, which has the image's shape.
    """
    return list(_with_data(image, device, mask).values())


class Sample:
    """The `windows` of an image, and what else can be read at their places."""

    def __init__(self, image: Array, device: torch.device | None = None, mask: Array | None = None) -> None:
        self._image = image
        self._device = device
        self._mask = mask
        found = _with_data(image, device, mask)
        self._corners = list(found)
        self.windows = list(found.values())

    def of(self, other: Array) -> list[Tensor]:
        """From another image of the same shape."""
        return _at(other, self._corners, self._device, self._mask)

    def beside(self) -> list[Tensor] | None:
        """From the next frame or slice, or the last but one. None if the image has no other."""
        if self._image.ndim == 3 or self._image.shape[1] == 1:
            return None
        last = self._image.shape[1] - 1
        corners = [(plane + 1 if plane < last else last - 1, *rest) for plane, *rest in self._corners]
        return _at(self._image, corners, self._device, self._mask)
