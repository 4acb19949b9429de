"""Noise that multiplies the image, and the logarithm, which gives it one level everywhere.

A map of σ would let the strong noise of a bright region flow into a dark one beside it, and brighten that.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchvex.noise.measure import block_dct
from torchvex.noise.measure.block_dct import Blocks
from torchvex.noise.measure.whiteness import is_correlated
from torchvex.noise.statistics import gaussian_in_planes, quantile
from torchvex.noise.variance import level_function
from torchvex.noise.variance.model import VarianceModel

_MOST_NEGATIVE = 0.002  # of the pixels
_DARKEST_PIXELS = 0.002  # the quantile of the positive pixels that sets the offset
_OFFSET = 0.05  # of that value
_OFFSET_WITH_ZEROS = 0.5  # which would otherwise lie far below all other logarithms
_TAIL = 1.12  # a logarithm's long dark tail is removed only at this multiple of σ
_DARK = 0.02  # the quantile of the blocks' brightness that stands for the dark regions,
_BRIGHT = 0.95  # and the one for the bright ones
_ALIKE = 0.3  # blocks whose logarithms lie this near to such a quantile belong to its region
_QUIET = 0.03  # the quantile of a region's blocks that shows its noise; edges lie above it
_LEAST_CONTRAST = 2.5  # between those regions; with less, a map of σ keeps their means
_SAME_LEVEL = 2.0  # the ratio of the logarithm's variances in them; photon noise would have the contrast
_MOST_PIXELS = 20_000  # of a plane, from which the offset is taken
_SMOOTHING = 2.0  # pixels; the width of the Gaussian that gives a pixel's brightness


@dataclass(frozen=True)
class Logarithm(VarianceModel):
    """The transform scale·log(x + offset). `mean_factor` turns a geometric mean into the mean."""

    offset: float
    scale: float = 1.0
    mean_factor: float = 1.0
    is_stabilising = True

    def describe(self, sigma: float) -> str:
        return f"σ {sigma / self.scale:.3g} in the logarithm"

    def event_size(self) -> float:
        return self.offset

    def forward(self, x: Tensor) -> Tensor:
        return self.scale * (x.clamp(min=0) + self.offset).log()

    def inverse(self, denoised: Tensor) -> Tensor:
        return self.mean_factor * (denoised / self.scale).exp() - self.offset

    def relative_sigma(self, x: Tensor) -> Tensor:
        relative = (x.clamp(min=0) / self.offset + 1).float()
        brightness = self.offset * gaussian_in_planes(relative[None, None], _SMOOTHING)[0, 0].to(x.dtype)
        return brightness / self.scale

    def skew(self, sigma: Tensor) -> Tensor:
        return torch.ones_like(sigma)  # that of four looks

    def is_padding(self, x: Tensor) -> Tensor:
        return x < 0

    def with_mean_restored(self, noisy: Tensor, result: Tensor, known: Tensor) -> Self:
        """Return the transform whose `result` has the light of `noisy`, with all regions counting alike."""
        weights = known / self.relative_sigma(result)
        factor = ((noisy + self.offset) * weights).sum() / ((result + self.offset) * weights).sum()
        return replace(self, mean_factor=self.mean_factor * float(factor))


class Logarithms(NamedTuple):
    """The transform for one channel, and the blocks of the transformed channel."""

    transform: Logarithm
    blocks: Blocks

    def _region(self, share: float) -> Blocks:
        return self.blocks[np.abs(self.blocks.mean - np.quantile(self.blocks.mean, share)) < _ALIKE]

    def is_white(self) -> bool:
        return not is_correlated([self.blocks])

    def sigma(self) -> float:
        """Return the level that a model is told."""
        variance = level_function.white_variance if self.is_white() else level_function.typical_power
        return _TAIL * math.sqrt(variance(self.blocks))

    def has_dark_regions(self) -> bool:
        dark, bright = np.quantile(self.blocks.mean, [_DARK, _BRIGHT])
        return bool(bright - dark > math.log(_LEAST_CONTRAST))

    def have_one_level(self) -> bool:
        """Return whether the noise is as strong in the dark regions as in the bright ones."""
        regions = [self._region(share) for share in (_DARK, _BRIGHT)]
        if not all(map(len, regions)):
            return False
        less, more = sorted(np.quantile(region.power(), _QUIET) for region in regions)
        return bool(more < _SAME_LEVEL * less)


def logarithms(planes: list[Tensor]) -> Logarithms | None:
    """Transform one channel's planes ``(h, w)``. Return None if they are not positive, or too small."""
    pixels = torch.cat([plane.flatten()[:: 1 + plane.numel() // _MOST_PIXELS] for plane in planes])
    positive = pixels[pixels > 0]
    if not len(positive) or (pixels < 0).sum() > _MOST_NEGATIVE * len(pixels):
        return None
    share = _OFFSET_WITH_ZEROS if (pixels == 0).any() else _OFFSET
    transform = Logarithm(offset=share * quantile(positive, _DARKEST_PIXELS))
    (found,) = block_dct.of_channels([transform.forward(plane)[None] for plane in planes])
    return Logarithms(transform, found) if found.independent() >= level_function.FEWEST_INDEPENDENT else None
