"""Single pixels that stand far out of all their neighbours, as a sensor's hot and stuck pixels do.

They may be signal, so they stay as they are. Neither the noise's estimate nor the model gets to see them.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchvex.noise.statistics import quantile

_HEIGHT = 8.0  # standard deviations of the noise
_FLANK = 0.1  # of its height, that a pixel's four neighbours may share; any optics spread more
_MOST = 0.02  # of all pixels; any more are a pattern, or noise
_MOST_WITHOUT_A_SCENE = 0.005  # there, any more are single photons
_AMONG_SPIKES = 0.2  # their least share of all pixels that stand out half as far; fewer are the noise's tail
_LONG_TAIL = 3.0  # by which such noise, as of single photons, counts as stronger
_SCENE = 4.0  # standard deviations between the pixels' first and last deciles; noise alone has 2.6
_STEP_SHARE = 0.9  # of the steps between neighbours, whose size gives the noise;
_STEP_TO_DEVIATION = 1 / (1.645 * 2**0.5)  # for Gaussian noise it is this many standard deviations
_MOST_STEPS = 20_000
_RADIUS = 2  # of the neighbourhood


class HotPixels(NamedTuple):
    """The hot pixels of one plane."""

    places: Tensor  # (count, 2): rows and columns
    heights: Tensor  # (count,), in standard deviations of the noise around each
    noise: float  # the plane's typical standard deviation
    spikes: int  # the number of pixels that stand out at least half as far as a hot one has to


def _noise(plane: Tensor) -> float:
    """Return a rough standard deviation that a few outliers do not move."""
    steps = plane[:: 1 + plane.numel() // _MOST_STEPS].diff().abs()
    steps = steps[steps.isfinite()]
    return _STEP_TO_DEVIATION * quantile(steps, _STEP_SHARE) if len(steps) else 0.0


def _neighbourhoods(plane: Tensor, places: Tensor) -> Tensor:
    """Return ``(count, 5, 5)`` around `places`, with NaN in the middle and outside the plane."""
    side = 2 * _RADIUS + 1
    padded = F.pad(plane, [_RADIUS] * 4, value=torch.nan)
    found = padded.unfold(0, side, 1).unfold(1, side, 1)[places.unbind(1)]
    found[:, _RADIUS, _RADIUS] = torch.nan
    return found


def _smaller_step(plane: Tensor) -> Tensor:
    """Return the smaller of each pixel's two steps along its row."""
    steps = F.pad(plane.diff().abs().nan_to_num(torch.inf), (1, 1), value=torch.inf)
    return steps[:, :-1].minimum(steps[:, 1:])


def _outliers(plane: Tensor, noise: float) -> HotPixels:
    steps = _smaller_step(plane).maximum(_smaller_step(plane.T).T)
    places = ((steps > _HEIGHT / 2 * noise) & plane.isfinite() & (noise > 0)).nonzero()

    around = _neighbourhoods(plane, places)
    around = torch.stack([around, around.flip(1, 2)]).nanmean(0)  # opposite pixels cancel a slope
    ground = around.flatten(1).nanmedian(1).values
    around -= ground[:, None, None]
    above_ground = plane[places.unbind(1)] - ground
    # The second largest of the twelve pairs is about σ, also if another hot pixel lies in the largest.
    local_noise = around.flatten(1).abs().nan_to_num(0).topk(3).values[:, 2]
    heights = above_ground.abs() / local_noise.clamp(min=noise)
    flanks = around[:, [1, 2, 2, 3], [2, 1, 3, 2]].nanmedian(1).values
    is_hot = (heights > _HEIGHT) & (flanks / above_ground < _FLANK)
    return HotPixels(places[is_hot], heights[is_hot], noise, len(places))


def _has_a_scene(plane: Tensor, noise: float) -> bool:
    pixels = plane[plane.isfinite()]
    return quantile(pixels, 0.9) - quantile(pixels, 0.1) > _SCENE * noise


def find(plane: Tensor) -> HotPixels:
    """Return the hot pixels of a plane ``(h, w)`` with NaN for no data; none, if there are too many."""
    found = _outliers(plane, _noise(plane))
    if 0 < len(found.places) < _AMONG_SPIKES * found.spikes:
        found = _outliers(plane, _LONG_TAIL * found.noise)
    share = len(found.places) / plane.numel()
    are_few = share <= _MOST_WITHOUT_A_SCENE or (share <= _MOST and _has_a_scene(plane, found.noise))
    return found if are_few else found._replace(places=found.places[:0], heights=found.heights[:0])


def without(window: Tensor) -> Tensor:
    """Return a window ``(C, h, w)`` with NaN in place of its hot pixels."""
    cleaned = window.clone()
    for plane in cleaned:
        plane[find(plane).places.unbind(1)] = torch.nan
    return cleaned


def where(x: Tensor, noise: float) -> Tensor:
    """Return where a part ``(…, H, W)`` of an image has hot pixels, given the `noise` that `find` saw."""
    planes = x.reshape(-1, *x.shape[-2:])
    is_hot = torch.zeros_like(planes, dtype=torch.bool)
    for plane, own in zip(planes, is_hot, strict=True):
        own[_outliers(plane, noise).places.unbind(1)] = True
    return is_hot.view(x.shape)
