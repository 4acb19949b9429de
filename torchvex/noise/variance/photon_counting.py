"""Images that may be single photons on a constant floor. A block holds too few of them to be measured."""

from dataclasses import replace

import torch
from torch import Tensor

from torchvex.noise.statistics import MAD_TO_DEVIATION
from torchvex.noise.variance.poisson_gaussian import PoissonGaussian

SIGMA = 0.75  # the transform leaves single photons less than variance 1; set on generated cells
_MOST_PIXELS = 300_000
_STANDS_OUT = 4  # deviations of the floor
_FEWEST = 40
_OF_THE_VARIANCE = 0.5  # with less in the events, the floor's noise is the image's


def _covariance(centred: list[Tensor], axis: int) -> float:
    """Return the covariance of neighbouring pixels along an axis."""
    pairs = [
        plane.narrow(axis, 1, plane.shape[axis] - 1) * plane.narrow(axis, 0, plane.shape[axis] - 1)
        for plane in centred
    ]
    return float(torch.cat([pair.flatten() for pair in pairs]).nanmean())


def _with_mean_restored(line: PoissonGaussian, pixels: Tensor) -> PoissonGaussian:
    """Return the model whose inverse keeps the pixels' mean, although real pulses are unequal."""
    dark = line.dark_level()
    kept = float(line.inverse(line.forward(pixels).mean())) - dark
    return replace(line, mean_factor=(float(pixels.mean()) - dark) / kept) if kept > 0 else line


def variance_model(planes: list[Tensor]) -> PoissonGaussian | None:
    """Return the model that takes the events in planes ``(h, w)`` for photons; None if too few."""
    pixels = torch.cat([plane.flatten() for plane in planes])
    pixels = pixels[:: 1 + len(pixels) // _MOST_PIXELS]
    pixels = pixels[pixels.isfinite()]
    if len(pixels) < _FEWEST:
        return None
    floor = float(pixels[::7].median())
    read_noise = MAD_TO_DEVIATION * float((pixels[::7] - floor).abs().median())
    heights = pixels[pixels > floor + _STANDS_OUT * read_noise] - floor
    variance = float(pixels.var())
    if len(heights) < _FEWEST or heights.square().sum() < _OF_THE_VARIANCE * variance * len(pixels):
        return None
    mean = float(pixels.mean())
    centred = [plane - mean for plane in planes]
    # What rows share is the scene. What neighbours in a row share beyond that is a detector's lag.
    scene = _covariance(centred, 0)
    lag = max(_covariance(centred, 1) - scene, 0)
    of_photons = variance - scene + 2 * lag - read_noise**2
    if not (of_photons > 0 and mean > floor):
        return None
    gain = of_photons / (mean - floor)
    return _with_mean_restored(PoissonGaussian(gain, read_noise**2 - gain * floor), pixels)
