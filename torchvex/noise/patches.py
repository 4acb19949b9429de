"""The few small patches on which explanations of the noise are tried out."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchvex.noise import holes
from torchvex.noise.statistics import finest

_LONGEST_SIDE = 80
_SHORTEST_SIDE = 12  # smaller images say too little
_PIXELS = 9 * 64**2  # of all patches together
_FEWEST_PIXELS = 400
_BLANK = 1e-4  # of the mean size of the finest detail; a region that varies by less is padding
_MARKER = 3  # ranges of the data, beyond which a value only marks that there is none


class Place(NamedTuple):
    window: int
    rows: slice
    columns: slice


def _side(length: int) -> int:
    return length // math.ceil(length / _LONGEST_SIDE)


def _all_places(windows: list[Tensor]) -> list[Place]:
    height, width = map(_side, max((window.shape[1:] for window in windows), key=math.prod))
    if min(height, width) < _SHORTEST_SIDE:
        return []
    return [
        Place(index, slice(y, y + height), slice(x, x + width))
        for index, window in enumerate(windows)
        for y in range(0, window.shape[1] - height + 1, height)
        for x in range(0, window.shape[2] - width + 1, width)
    ]


def has_room(windows: list[Tensor]) -> bool:
    """Whether there would be enough pixels for patches, if none were blank."""
    pixels = sum(int(window[0].isfinite().sum()) for window in windows)
    return pixels >= 2 * _FEWEST_PIXELS and bool(_all_places(windows))


def cut(windows: list[Tensor], places: list[Place]) -> Tensor:
    """``(C, N, h, w)``, from windows ``(C, H, W)``."""
    return torch.stack([windows[place.window][:, place.rows, place.columns] for place in places], 1)


def _chosen(windows: list[Tensor]) -> list[Place]:
    """Of those with something in them, from the smoothest to the roughest in even steps."""
    places = _all_places(windows)
    if not places:
        return []
    everything = cut(windows, places)
    detail = finest(everything).abs().nan_to_num(0).mean((0, 2, 3)).tolist()
    ranked = [index for index in np.argsort(detail, kind="stable") if detail[index] > 0]
    count = min(_PIXELS // everything[0, 0].numel(), len(ranked))
    return [places[ranked[int((step + 0.5) * len(ranked) / count)]] for step in range(count)]


def _filled(values: Tensor) -> Tensor:
    if values.isfinite().all():
        return values
    return torch.cat([holes.filled(one[None, None])[0] for one in values])


def _without_markers(values: Tensor, known: Tensor) -> Tensor:
    """Padding with a value such as −9999 would count as a scene of huge contrast."""
    if not known.any():
        return values
    low, high = values[known].aminmax()
    reach = _MARKER * (high - low)
    return _filled(values.masked_fill((values < low - reach) | (values > high + reach), torch.nan))


@dataclass(frozen=True)
class Patches:
    """The tensors are ``(C, N, h, w)``.

    Attributes:
        noisy: In the image's units, with stand-ins in its holes.
        known: Where it has neither holes nor padding.
        beside: The same places in the next frame or slice, with NaN in its holes; None if there is none.
    """

    places: list[Place]
    noisy: Tensor
    known: Tensor
    beside: Tensor | None

    @classmethod
    def of(cls, windows: list[Tensor], beside: list[Tensor] | None) -> Self | None:
        """None if there is too little to try anything on."""
        places = _chosen(windows)
        if not places:
            return None
        values = cut(windows, places)
        known = values.isfinite()
        noisy = _filled(values)
        tolerance = _BLANK * float(finest(noisy).abs().mean())
        if not holes.is_sparse(windows) and (blank := holes.blank(noisy, tolerance)) is not None:
            known &= ~blank
            noisy = _without_markers(noisy, known)
        if known.sum((1, 2, 3)).min() < _FEWEST_PIXELS:
            return None
        return cls(places, noisy, known, None if beside is None else cut(beside, places))
