"""Images that are single photons on a constant floor. A block holds too few of them to be measured."""

from typing import NamedTuple

import torch
from torch import Tensor

_MOST_PIXELS = 300_000
_DEVIATION = 1.4826  # of a Gaussian, in median absolute deviations
_STANDS_OUT = 4  # deviations of the floor
_FEWEST = 40
_RAREST = 0.002  # of the pixels; rarer events are hot pixels or cosmic rays
_OF_THE_VARIANCE = 0.7  # the events hold at least this share
_UNEVEN = 2.0  # of E[a⁴] E[a²] / E[a³]²; exponential pulses have 1.33, and stars far more
_SCENE = 0.2  # the correlation between rows beyond which events are things, and no photons


class Events(NamedTuple):
    floor: float
    read_variance: float
    gain: float  # the variance that a unit of light adds, summed along a scan line's lag
    pixels: Tensor  # a sample


def _covariance(centred: list[Tensor], axis: int) -> float:
    """Of neighbours along it."""
    pairs = [
        plane.narrow(axis, 1, plane.shape[axis] - 1) * plane.narrow(axis, 0, plane.shape[axis] - 1)
        for plane in centred
    ]
    return float(torch.cat([pair.flatten() for pair in pairs]).nanmean())


def find(planes: list[Tensor]) -> Events | None:
    pixels = torch.cat([plane.flatten() for plane in planes])
    pixels = pixels[:: 1 + len(pixels) // _MOST_PIXELS]
    pixels = pixels[pixels.isfinite()]
    if len(pixels) < _FEWEST:
        return None
    floor = pixels[::7].median()
    deviation = _DEVIATION * (pixels[::7] - floor).abs().median()
    heights = pixels[pixels > floor + _STANDS_OUT * deviation] - floor
    variance = pixels.var()
    if len(heights) < max(_FEWEST, _RAREST * len(pixels)):
        return None
    if heights.square().sum() < _OF_THE_VARIANCE * variance * len(pixels):
        return None
    relative = heights / heights.max()
    if (relative**4).sum() * (relative**2).sum() > _UNEVEN * (relative**3).sum() ** 2:
        return None
    mean = pixels.mean()
    centred = [plane - mean for plane in planes]
    scene = _covariance(centred, 0)
    if not (scene < _SCENE * variance and mean > floor):
        return None
    lag = max(_covariance(centred, 1) - scene, 0)
    gain = (variance - scene + 2 * lag - deviation**2) / (mean - floor)
    return Events(float(floor), float(deviation**2), float(gain), pixels)
