"""Denoising fewer than one photon a pixel, by summing pixels until each bin has a few.

Below one photon, Anscombe's transform leaves spikes on a flat floor. A model takes them for weak structure,
and carries light from bright regions into dark ones. So the counts are also denoised in bins of 2², 4², …
pixels, and each pixel takes the finest result that had enough photons there. Azzari and Foi (2016) bin for
the same reason.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from torchvex.noise import nodata
from torchvex.noise.statistics import gaussian_in_planes
from torchvex.noise.variance.model import VarianceModel
from torchvex.noise.variance.poisson_gaussian import PoissonGaussian
from torchvex.ops import grid

Denoiser = Callable[[Tensor, Tensor], Tensor]

# Set on generated scenes.
_ENOUGH = 1.5  # photons in a bin; with half of this, only the next coarser result is used
_DARK_SHARE = 0.1  # of the pixels have to be starved, for binning to be worth its time
_SMOOTHING = 4.0  # pixels; the width of the Gaussian by which they are found
_SIDES = (2, 4, 8)
_COUNTS = PoissonGaussian(gain=1.0, offset=0.0)
_MOST_TABULATED = 4.0  # stabilised counts; above this, 2√(light + ⅛) is a close guess
_TABLE_ENTRIES = 1024


def _sides_for(line: PoissonGaussian, planes: list[Tensor]) -> tuple[int, ...]:
    """Return the sides of the bins that one channel's planes ``(h, w)`` need; none if they are bright."""
    counts = [((plane - line.dark_level()) / line.gain).float()[None, None] for plane in planes]
    light = torch.cat([gaussian_in_planes(nodata.inpainted(one), _SMOOTHING).flatten() for one in counts])
    if (light < _ENOUGH / 2).float().mean() < _DARK_SHARE:
        return ()
    needs_largest = light.mean() * _SIDES[-2] ** 2 < _ENOUGH
    return _SIDES if needs_largest else _SIDES[:-1]


def _mirrored(x: Tensor, before: int, side: int) -> Tensor:
    """Extend the last two axes by `before` pixels at their start, and to a multiple of `side`."""
    for axis in (-2, -1):
        after = side + -(x.shape[axis] + before) % side
        x = grid.mirror(x, axis, before, after)
    return x


def _in_bins(denoiser: Denoiser, counts: Tensor, sigma: Tensor, side: int, shift: int) -> Tensor:
    """Return the photons per pixel that the sums over one grid of bins give."""
    height, width = counts.shape[-2:]
    padded = _mirrored(counts, shift, side)
    sums = padded.unflatten(-1, (-1, side)).unflatten(-3, (-1, side)).sum((-3, -1))
    per_pixel = _COUNTS.inverse(denoiser(_COUNTS.forward(sums), sigma)) / side**2
    enlarged = F.interpolate(per_pixel.flatten(0, -3)[None], scale_factor=side, mode="bilinear")
    return enlarged.view_as(padded)[..., shift : shift + height, shift : shift + width]


def _stabilised_mean(light: Tensor) -> Tensor:
    """Return the values whose unbiased inverse is `light`, by a guess and one step of Newton's method."""
    start = float(_COUNTS.forward(torch.zeros(())))
    table = torch.linspace(start, _MOST_TABULATED, _TABLE_ENTRIES, device=light.device)
    mean_factors = _COUNTS.inverse(table)
    guess = table[torch.bucketize(light, mean_factors[:-1])].where(
        light < mean_factors[-1], 2 * (light + 1 / 8).sqrt()
    )
    slope = guess / 2
    return guess + (light - _COUNTS.inverse(guess)) / slope


@dataclass(frozen=True)
class Binning:
    """The bins in which the channels with fewer than about one photon a pixel are denoised.

    Attributes:
        sides: Of the bins, in pixels, from the smallest.
        mean_factors: For each channel, its transform's `mean_factor`, or None if it is not binned.
    """

    sides: tuple[int, ...]
    mean_factors: tuple[float | None, ...]

    def is_binned(self) -> list[bool]:
        return [factor is not None for factor in self.mean_factors]

    def apply(self, denoiser: Denoiser, x: Tensor, sigma: Tensor) -> Tensor:
        """Denoise stabilised counts ``(B, C, *space)``. Bins lie in the last two axes."""
        by_channel = -1, *[1] * (x.ndim - 2)
        is_binned = torch.tensor(self.is_binned(), device=x.device).view(by_channel)
        correction = x.new_tensor([factor or 1.0 for factor in self.mean_factors]).view(by_channel)
        counts = (x.square() / 4 - 3 / 8).where(is_binned, 0)
        uniform_sigma = sigma[..., :1, :1]  # only other channels can have a map

        unbinned = denoiser(x, sigma)
        light = correction * _COUNTS.inverse(unbinned.where(is_binned, 0))
        for side in self.sides:
            # Two grids of bins are averaged, so that neither shows.
            shifted = [_in_bins(denoiser, counts, uniform_sigma, side, shift) for shift in (0, side // 2)]
            coarser = torch.stack(shifted).mean(0)
            in_finer_bins = gaussian_in_planes(coarser.maximum(light), 0.7 * side) * (side / 2) ** 2
            share_of_finer = (2 * in_finer_bins / _ENOUGH - 1).clamp(0, 1)
            light = torch.lerp(coarser, light, share_of_finer)
        return _stabilised_mean(light / correction).where(is_binned, unbinned)


def find(variance_models: Sequence[VarianceModel], windows: list[Tensor]) -> Binning | None:
    """Return the binning for an image with these windows ``(C, h, w)``, or None if it needs none."""
    largest: tuple[int, ...] = ()
    mean_factors: list[float | None] = [None] * len(variance_models)
    for index, model in enumerate(variance_models):
        planes = [window[index] for window in windows]
        if isinstance(model, PoissonGaussian) and (sides := _sides_for(model, planes)):
            largest = max(largest, sides)
            mean_factors[index] = model.mean_factor
    return Binning(largest, tuple(mean_factors)) if largest else None
