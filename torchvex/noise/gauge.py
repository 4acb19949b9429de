"""How large noise is in each of the `bands`, so that what a denoiser removed can be held against it."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self

import torch
import torch.nn.functional as F
from torch import Tensor

from torchvex.noise import bands
from torchvex.noise.bands import Band, Filtered
from torchvex.noise.statistics import MAD_TO_DEVIATION, finest, quantile, root_mean_square

_FEWEST_PIXELS = 1000  # with fewer, the noise is taken to be white
_MOST_PIXELS = 30_000
_TWO_DEVIATIONS = 0.02275  # the share of a Gaussian beyond them
# Noise that was taken for white may be a little correlated. This much is allowed for, in a band's deviation.
_NEARLY_WHITE = 1.4
_LEFT_IN = 1.6  # noise in a band, over what a good denoiser removes of it between edges
_REMOVED = 0.93  # of a pixel's noise
_CHANCE = 1.1  # by which a measured deviation may fall short
_AROUND = 6.0  # pixels, over which the noise's level is checked against the residual
_MOST_MISFIT = 2.5


@dataclass(frozen=True, eq=False)
class Removal:
    """What a denoiser did to one channel of a piece of an image. All are ``(*space)``, in one unit.

    Attributes:
        noisy: With stand-ins in its holes.
        residual: The input less the result; 0 where the input is not `known`.
        sigma: The noise's claimed level.
        skew: The noise's, as far as its kind tells.
    """

    noisy: Tensor
    residual: Tensor
    sigma: Tensor
    skew: Tensor
    known: Tensor
    _in_bands: dict[Band, Filtered] = field(default_factory=dict, init=False, repr=False)

    def in_band(self, band: Band) -> Filtered:
        """Return the residual in this band. It is filtered only once."""
        if band not in self._in_bands:
            self._in_bands[band] = band.split(self.residual)
        return self._in_bands[band]

    @cached_property
    def roughness(self) -> Tensor:
        """Of the residual around each pixel, over σ. Spots add next to nothing to it."""
        if min(self.residual.shape[-2:]) < 3:
            return torch.zeros_like(self.residual)
        return bands.in_planes(F.pad(finest(self.residual), [1] * 4).abs_() / self.sigma, _AROUND)


class Spread(NamedTuple):
    """Of noise in one band."""

    deviation: float  # in units of σ
    skew: float


def _pooled(removals: list[Removal], values: list[Tensor]) -> Tensor:
    """Where the removals are known, in units of their σ."""
    pooled = torch.cat(
        [(one / removal.sigma)[removal.known] for removal, one in zip(removals, values, strict=True)]
    )
    return pooled[:: 1 + 2 * (len(pooled) // (2 * _MOST_PIXELS))]


def _spread(values: Tensor, area: float) -> Spread:
    """By quantiles, which a few spots do not move. `area` is that of one independent value."""
    low, middle, high = (quantile(values, share) for share in (_TWO_DEVIATIONS, 0.5, 1 - _TWO_DEVIATIONS))
    deviation = (high - low) / 4
    skew = (high + low - 2 * middle) / (deviation or 1) * 3 / 4  # Cornish and Fisher's first term
    by_chance = 2 * math.sqrt(6 * area / len(values))
    return Spread(deviation, max(skew - by_chance, 0))


def _upper_bound(values: Tensor) -> float:
    """On the deviation of noise in an input's band."""
    return MAD_TO_DEVIATION * quantile((values - values.median()).abs(), 0.5)


def _of_band(band: Band, removals: list[Removal], is_white: bool) -> Spread:
    of_white = band.response().deviation
    removed = _pooled(removals, [band.evened(band.of(one.residual)) for one in removals])
    present = _pooled(removals, [band.evened(band.of(one.noisy)) for one in removals])
    measured = _spread(removed, area=1 / of_white**2)
    if is_white:
        expected = min(max(measured.deviation, of_white), _NEARLY_WHITE * of_white)
    else:
        expected = max(_LEFT_IN * measured.deviation, of_white / _LEFT_IN)
    # Sparse events have no typical size, so the bound may not go below what was removed.
    bound = max(_CHANCE * _upper_bound(present), measured.deviation, of_white / _MOST_MISFIT)
    return Spread(min(expected, bound), measured.skew)


@dataclass(frozen=True)
class Gauge:
    """For one channel.

    Attributes:
        pixel: The noise's standard deviation, in units of σ.
        roughness: What is usual for `Removal.roughness`.
    """

    spreads: dict[Band, Spread]
    pixel: float = 1.0
    roughness: float = math.inf
    is_white: bool = True

    @classmethod
    def of(cls, removals: list[Removal], dimensions: int, is_white: bool, may_find_more: bool) -> Self:
        """Measure it on what a good denoiser removes from some pieces.

        One that `may_find_more` also removes correlated noise that a white σ does not tell of.
        """
        all_bands = bands.for_dimensions(dimensions)
        if sum(int(one.known.sum()) for one in removals) < _FEWEST_PIXELS:
            return cls({band: Spread(band.response().deviation, 0.0) for band in all_bands})
        removed = root_mean_square(_pooled(removals, [one.residual for one in removals]))
        if may_find_more and removed > _CHANCE:
            is_white = False
        spreads = {band: _of_band(band, removals, is_white) for band in all_bands}
        roughness = _pooled(removals, [one.roughness * one.sigma for one in removals])
        pixel = 1.0 if is_white else max(removed / _REMOVED, 1 / _LEFT_IN)
        return cls(spreads, pixel, _CHANCE * float(roughness.median()) or math.inf, is_white)

    def sigma(self, removal: Removal) -> Tensor:
        """The claimed one, raised where the residual shows that the noise is stronger."""
        return removal.sigma * (removal.roughness / self.roughness).clamp_(1, _MOST_MISFIT)

    def errors(self, band: Band, values: Tensor, sigma: Tensor) -> Tensor:
        """The band's `values` in standard errors."""
        return band.evened(values).div_(sigma).div_(self.spreads[band].deviation)

    def surprise(self, band: Band, errors: Tensor, skew: Tensor) -> Tensor:
        """The size at which Gaussian noise is as rare as these `errors` are, in noise of this `skew`."""
        own = (skew * band.response().skew).clamp(min=max(self.spreads[band].skew, 0.01))
        # Wilson and Hilferty's (1931) cube root, which makes a Gamma variable Gaussian.
        shrunk = 6 / own * ((1 + own * errors.clamp(min=0) / 2) ** (1 / 3) - 1) + own / 6
        return torch.where(errors > 0, shrunk.minimum(errors), -errors)
