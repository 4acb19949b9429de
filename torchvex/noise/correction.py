"""What a curve of the noise's level over brightness has missed.

`levels` measures on flat blocks, and errs low where there are none, as in the bright parts of cells. Here a
denoiser's residual is compared with what it removes of drawn noise, as in `covariance`, at each brightness.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvex.noise import covariance, holes
from torchvex.noise.covariance import NUDGE, Window

# Set on the simulated folders of `benchmarks.own_data`.
_CUTS = 0.2, 0.45, 0.7, 0.87, 0.96  # quantiles of the brightness; the brightest span the most
_ROUNDS = 3
_OVERSHOOT = 1.4  # a denoiser that is told too low a σ hides a part of the error, so a round goes further
_WIDEST_STEP = 1.5  # the most that one round multiplies or divides σ by
_FEWEST_PIXELS = 4096
_SMOOTHING = 2.0  # pixels; the width of the Gaussian that gives a pixel's brightness


def _brightness(noisy: Tensor) -> Tensor:
    return holes.smoothed(noisy[None], _SMOOTHING)[0].mean(0)


@dataclass(frozen=True, eq=False)
class Correction:
    """Factors on σ, at rising brightnesses."""

    brightness: np.ndarray
    factors: np.ndarray

    def at(self, noisy: Tensor) -> Tensor:
        """``(1, *space)``, for an image ``(C, *space)``."""
        return torch.from_numpy(np.interp(_brightness(noisy), self.brightness, self.factors)).float()[None]


class _Powers(NamedTuple):
    """At each known pixel, in units of the level."""

    found: Tensor
    expected: Tensor


def _usable(window: Window) -> Tensor:
    return (window.known & (window.level > 0)).all(0)


def _powers(window: Window, kernel: Tensor, so_far: Correction, generator: torch.Generator) -> _Powers:
    factor = so_far.at(window.noisy)
    level = window.level * factor
    probe = level * covariance.draw(window.noisy[None], kernel[None], generator)[0] * window.known
    result = window.denoiser(window.noisy, factor)
    kept = (window.denoiser(window.noisy + NUDGE * probe, factor) - result) / NUDGE
    powers = (window.noisy - result).square(), probe * (probe - kept)
    return _Powers(*((power / level.square()).mean(0)[_usable(window)] for power in powers))


@torch.no_grad()
def measure(windows: Sequence[Window], kernel: Tensor) -> Correction | None:
    """None if there is too little to measure on."""
    brightness = torch.cat([_brightness(window.noisy)[_usable(window)] for window in windows])
    if len(brightness) < _FEWEST_PIXELS:
        return None
    bins = brightness.argsort().tensor_split([int(cut * len(brightness)) for cut in _CUTS])

    def means(values: Tensor) -> np.ndarray:
        return np.array([float(values[members].mean()) for members in bins])

    generator = covariance.probing(1)
    so_far = Correction(means(brightness), np.ones(len(bins)))
    for _ in range(_ROUNDS):
        powers = [_powers(window, kernel, so_far, generator) for window in windows]
        found, expected = (means(torch.cat(each)) for each in zip(*powers, strict=True))
        ratio = np.divide(found, expected, np.ones(len(bins)), where=expected > 0)
        step = (ratio ** (_OVERSHOOT / 2)).clip(1 / _WIDEST_STEP, _WIDEST_STEP)
        so_far = Correction(so_far.brightness, so_far.factors * step)
    return so_far
