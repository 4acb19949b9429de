"""Correcting a noise level function by a denoiser's residual.

`level_function` measures on flat blocks, and errs low where there are none, as in the bright parts of cells.
Here the residual at each brightness is compared with what the denoiser removes of simulated noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvex.noise.measure import covariance
from torchvex.noise.measure.covariance import PROBE_STEP, Window
from torchvex.noise.statistics import gaussian_in_planes

# Set on the simulated folders of `benchmarks.own_data`.
_CUTS = 0.2, 0.45, 0.7, 0.87, 0.96  # quantiles of the brightness; the brightest span the most
_ROUNDS = 3
_OVERSHOOT = 1.4  # a denoiser that is told too low a σ hides a part of the error, so a round goes further
_WIDEST_STEP = 1.5  # the most that one round multiplies or divides σ by
_FEWEST_PIXELS = 4096
_SMOOTHING = 2.0  # pixels; the width of the Gaussian that gives a pixel's brightness


def _brightness(noisy: Tensor) -> Tensor:
    return gaussian_in_planes(noisy[None], _SMOOTHING)[0].mean(0)


@dataclass(frozen=True, eq=False)
class LevelCorrection:
    """Factors on σ, at rising brightnesses."""

    brightness: np.ndarray
    factors: np.ndarray

    def at(self, noisy: Tensor) -> Tensor:
        """Return the factor ``(1, *space)`` at each pixel of an image ``(C, *space)``."""
        return torch.from_numpy(np.interp(_brightness(noisy), self.brightness, self.factors)).float()[None]


class _Powers(NamedTuple):
    """The residual's power at each known pixel, in units of the level, and what it should be."""

    found: Tensor
    expected: Tensor


def _usable(window: Window) -> Tensor:
    return (window.known & (window.level > 0)).all(0)


def _powers(window: Window, kernel: Tensor, so_far: LevelCorrection, generator: torch.Generator) -> _Powers:
    factor = so_far.at(window.noisy)
    level = window.level * factor
    probe = level * covariance.draw(window.noisy[None], kernel[None], generator)[0] * window.known
    result = window.denoiser(window.noisy, factor)
    kept = (window.denoiser(window.noisy + PROBE_STEP * probe, factor) - result) / PROBE_STEP
    powers = (window.noisy - result).square(), probe * (probe - kept)
    return _Powers(*((power / level.square()).mean(0)[_usable(window)] for power in powers))


@torch.no_grad()
def measure(windows: Sequence[Window], kernel: Tensor) -> LevelCorrection | None:
    """Return the correction, or None if the windows have too few pixels."""
    brightness = torch.cat([_brightness(window.noisy)[_usable(window)] for window in windows])
    if len(brightness) < _FEWEST_PIXELS:
        return None
    bins = brightness.argsort().tensor_split([int(cut * len(brightness)) for cut in _CUTS])

    def means(values: Tensor) -> np.ndarray:
        return np.array([float(values[members].mean()) for members in bins])

    generator = covariance.probe_generator(1)
    so_far = LevelCorrection(means(brightness), np.ones(len(bins)))
    for _ in range(_ROUNDS):
        powers = [_powers(window, kernel, so_far, generator) for window in windows]
        found, expected = (means(torch.cat(each)) for each in zip(*powers, strict=True))
        ratio = np.divide(found, expected, np.ones(len(bins)), where=expected > 0)
        step = (ratio ** (_OVERSHOOT / 2)).clip(1 / _WIDEST_STEP, _WIDEST_STEP)
        so_far = LevelCorrection(so_far.brightness, so_far.factors * step)
    return so_far
