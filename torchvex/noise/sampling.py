"""The windows of an image on which its noise is measured."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from torchvex._arrays import Array, as_tensor, is_lazy
from torchvex.noise import validity
from torchvex.noise.validity import FillValues

_WINDOW = 512  # a large image is sampled in windows, always at the same places
_SAMPLED = 8 * _WINDOW**2  # pixels in all of an image's windows; half as many for a volume
_MOST_WINDOWS = 128
_CHANNELS = 9  # with more, fewer windows are read
_ENOUGH = 0.25  # of the wanted windows hold data


def _candidates(shape: tuple[int, ...]) -> tuple[list[tuple], int]:
    """Return the corners of all windows in a fixed random order, and how many windows are wanted."""
    *depth, height, width = shape[1:]
    side = _side(shape)
    places = list(itertools.product(*map(range, depth), range(0, height, side), range(0, width, side)))
    window_size = min(side, height) * min(side, width)
    count = min(_SAMPLED // (window_size * (2 if depth else 1)), _MOST_WINDOWS)
    count = math.ceil(count / math.ceil(shape[0] / _CHANNELS))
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


def _varies(window: Tensor) -> Tensor:
    """Return, for each channel, whether its valid pixels differ."""
    return window.nan_to_num(torch.inf).amin((1, 2)) < window.nan_to_num(-torch.inf).amax((1, 2))


def _without_empty_planes(windows: list[Tensor]) -> list[Tensor]:
    """Return the windows with NaN for each constant plane, unless all of that channel's are constant."""
    varying = torch.stack(list(map(_varies, windows)))
    is_empty = ~varying & varying.any(0)
    if not is_empty.any():
        return windows
    pairs = zip(windows, is_empty, strict=True)
    return [window.masked_fill(empty[:, None, None], torch.nan) for window, empty in pairs]


class Sample:
    """Windows spread over an image ``(C, …, H, W)``, which may be lazy or larger than memory.

    Args:
        image: In any real type.
        device: Where the windows go. None is the image's own, if that is a CUDA device.
        mask: Shaped like the image, and False where it has no data.
        fill_values: Those that are declared.

    Attributes:
        windows: Each is ``(C, h, w)``, in float64, and NaN where it has no valid pixel.
        corners: Where each begins, along the axes of space.
        fill_values: The declared ones, and those that the windows show.
    """

    def __init__(
        self,
        image: Array,
        device: torch.device | None = None,
        mask: Array | None = None,
        fill_values: FillValues = (),
    ) -> None:
        self._image = image
        self._device = device
        self._mask = mask
        self.fill_values = fill_values
        found = self._with_data()
        self.corners = list(found)
        windows = _without_empty_planes(list(found.values()))
        if shown := validity.find_fill_values(windows, image.dtype):
            self.fill_values += shown
            windows = [window.where(validity.is_valid(window, shown), torch.nan) for window in windows]
        self.windows = windows

    def _at(self, image: Array, corners: list[tuple]) -> list[Tensor]:
        boxes = [_box(corner, _side(image.shape)) for corner in corners]
        found = [piece.double() for piece in _read(image, boxes, self._device)]
        masks = [None] * len(boxes) if self._mask is None else _read(self._mask, boxes, self._device)
        return [
            window.where(validity.is_valid(window, self.fill_values, mask), torch.nan)
            for window, mask in zip(found, masks, strict=True)
        ]

    def _with_data(self) -> dict[tuple, Tensor]:
        """Return windows by their corners. Where few vary, it looks further; where none does, one is kept."""
        corners, count = _candidates(self._image.shape)
        found: dict[tuple, Tensor] = {}
        for start in range(0, len(corners), count):
            some = corners[start : start + count]
            read = self._at(self._image, some)
            found |= {corner: one for corner, one in zip(some, read, strict=True) if _varies(one).any()}
            if len(found) >= _ENOUGH * count:
                break
        return {corner: found[corner] for corner in sorted(found)} or {some[0]: read[0]}

    def windows_of(self, other: Array) -> list[Tensor]:
        """Return the same windows of another image of the same shape."""
        return self._at(other, self.corners)

    def next_frame(self) -> list[Tensor] | None:
        """Return the same windows of the next frame or slice, or None if the image has only one.

        A window in the last frame gets the frame before it.
        """
        if self._image.ndim == 3 or self._image.shape[1] == 1:
            return None
        last = self._image.shape[1] - 1
        corners = [(plane + 1 if plane < last else last - 1, *rest) for plane, *rest in self.corners]
        return _without_empty_planes(self._at(self._image, corners))


def windows(image: Array) -> list[Tensor]:
    """Return the windows of the image's `Sample`."""
    return Sample(image).windows
