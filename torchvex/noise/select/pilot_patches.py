"""The few small patches that pilot denoising works on."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchvex.noise import nodata
from torchvex.noise.statistics import finest_detail

_LONGEST_SIDE = 80
_SHORTEST_SIDE = 12  # smaller images say too little
_PIXELS = 9 * 64**2  # of all patches together
_FEWEST_PIXELS = 400
_BLANK = 1e-4  # of the mean size of the finest detail; a region that varies by less is padding
_MARKER = 3  # ranges of the data, beyond which a value only marks that there is none


class PatchPlace(NamedTuple):
    window: int
    rows: slice
    columns: slice


def _side(length: int) -> int:
    return length // math.ceil(length / _LONGEST_SIDE)


def _all_places(windows: list[Tensor]) -> list[PatchPlace]:
    height, width = map(_side, max((window.shape[1:] for window in windows), key=math.prod))
    if min(height, width) < _SHORTEST_SIDE:
        return []
    return [
        PatchPlace(index, slice(y, y + height), slice(x, x + width))
        for index, window in enumerate(windows)
        for y in range(0, window.shape[1] - height + 1, height)
        for x in range(0, window.shape[2] - width + 1, width)
    ]


def has_room(windows: list[Tensor]) -> bool:
    """Return whether there would be enough pixels for patches, if none were blank."""
    pixels = sum(int(window[0].isfinite().sum()) for window in windows)
    return pixels >= 2 * _FEWEST_PIXELS and bool(_all_places(windows))


def cut(windows: list[Tensor], places: list[PatchPlace]) -> Tensor:
    """Return patches ``(C, N, h, w)`` from windows ``(C, H, W)``."""
    return torch.stack([windows[place.window][:, place.rows, place.columns] for place in places], 1)


def _chosen(windows: list[Tensor]) -> list[PatchPlace]:
    """Return patches that are not blank, in even steps from the smoothest to the roughest."""
    places = _all_places(windows)
    if not places:
        return []
    everything = cut(windows, places)
    detail = finest_detail(everything).abs().nan_to_num(0).mean((0, 2, 3)).tolist()
    ranked = [index for index in np.argsort(detail, kind="stable") if detail[index] > 0]
    count = min(_PIXELS // everything[0, 0].numel(), len(ranked))
    return [places[ranked[int((step + 0.5) * len(ranked) / count)]] for step in range(count)]


def _filled(values: Tensor) -> Tensor:
    if values.isfinite().all():
        return values
    return torch.cat([nodata.inpainted(one[None, None])[0] for one in values])


def _without_markers(values: Tensor, known: Tensor) -> Tensor:
    """Inpaint padding with a value such as −9999, which would count as a scene of huge contrast."""
    if not known.any():
        return values
    low, high = values[known].aminmax()
    reach = _MARKER * (high - low)
    return _filled(values.masked_fill((values < low - reach) | (values > high + reach), torch.nan))


@dataclass(frozen=True)
class PilotPatches:
    """Patches of an image, as tensors ``(C, N, h, w)``.

    Attributes:
        noisy: In the image's units, with stand-ins in its holes.
        known: Where it has neither holes nor padding.
        next_frame: The same places in the next frame or slice, with NaN in its holes; None if there is none.
    """

    places: list[PatchPlace]
    noisy: Tensor
    known: Tensor
    next_frame: Tensor | None

    @classmethod
    def from_windows(cls, windows: list[Tensor], next_frame: list[Tensor] | None) -> Self | None:
        """Cut patches from windows ``(C, h, w)``. Return None if too few pixels have data."""
        places = _chosen(windows)
        if not places:
            return None
        values = cut(windows, places)
        known = values.isfinite()
        noisy = _filled(values)
        tolerance = _BLANK * float(finest_detail(noisy).abs().mean())
        if (
            not nodata.has_single_photons(windows)
            and (blank := nodata.constant_regions(noisy, tolerance)) is not None
        ):
            known &= ~blank
            noisy = _without_markers(noisy, known)
        if known.sum((1, 2, 3)).min() < _FEWEST_PIXELS:
            return None
        return cls(places, noisy, known, None if next_frame is None else cut(next_frame, places))
