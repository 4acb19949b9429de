"""How large noise is in each of the `bands`, so that what a denoiser removed can be held against it."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self

import torch
import torch.nn.functional as F
from torch import Tensor

from torchvex.diagnostics.bands import Band, Filtered, for_dimensions, in_planes
from torchvex.noise.statistics import MAD_TO_DEVIATION, finest_detail, quantile, root_mean_square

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
class Residual:
    """What a denoiser did to one channel of a piece of an image. All are ``(*space)``, in one unit.

    Attributes:
        noisy: The input, with its holes inpainted.
        removed: The input less the result; 0 where the input is not `known`.
        sigma: The noise's claimed level.
        skew: The noise's skewness, as far as its kind tells.
        known: Where the pixels hold noisy measurements.
        unit: What 1 is in the image's own units.
    """

    noisy: Tensor
    removed: Tensor
    sigma: Tensor
    skew: Tensor
    known: Tensor
    unit: float
    _in_bands: dict[Band, Filtered] = field(default_factory=dict, init=False, repr=False)

    def in_band(self, band: Band) -> Filtered:
        """Return the residual in this band. It is filtered only once."""
        if band not in self._in_bands:
            self._in_bands[band] = band.split(self.removed)
        return self._in_bands[band]

    @cached_property
    def roughness(self) -> Tensor:
        """The size of the residual's finest detail around each pixel, over σ. Spots add little."""
        if min(self.removed.shape[-2:]) < 3:
            return torch.zeros_like(self.removed)
        return in_planes(F.pad(finest_detail(self.removed), [1] * 4).abs_() / self.sigma, _AROUND)


class BandNoise(NamedTuple):
    """The size and shape of the noise in one band."""

    deviation: float  # in units of σ
    skew: float


def _pooled(residuals: list[Residual], values: list[Tensor]) -> Tensor:
    """Return the values at the residuals' known pixels, in units of their σ, as one sample."""
    pooled = torch.cat(
        [(one / residual.sigma)[residual.known] for residual, one in zip(residuals, values, strict=True)]
    )
    return pooled[:: 1 + 2 * (len(pooled) // (2 * _MOST_PIXELS))]


def _band_noise(values: Tensor, area: float) -> BandNoise:
    """Measure noise by quantiles, which a few spots do not move. An independent value covers `area`."""
    low, middle, high = (quantile(values, share) for share in (_TWO_DEVIATIONS, 0.5, 1 - _TWO_DEVIATIONS))
    deviation = (high - low) / 4
    skew = (high + low - 2 * middle) / (deviation or 1) * 3 / 4  # Cornish and Fisher's first term
    by_chance = 2 * math.sqrt(6 * area / len(values))
    return BandNoise(deviation, max(skew - by_chance, 0))


def _upper_bound(values: Tensor) -> float:
    """Return an upper bound on the noise's deviation, from the same band of the input."""
    return MAD_TO_DEVIATION * quantile((values - values.median()).abs(), 0.5)


def _of_band(band: Band, residuals: list[Residual], is_white: bool) -> BandNoise:
    of_white = band.response().deviation
    removed = _pooled(residuals, [band.evened(band.of(one.removed)) for one in residuals])
    present = _pooled(residuals, [band.evened(band.of(one.noisy)) for one in residuals])
    measured = _band_noise(removed, area=1 / of_white**2)
    if is_white:
        expected = min(max(measured.deviation, of_white), _NEARLY_WHITE * of_white)
    else:
        expected = max(_LEFT_IN * measured.deviation, of_white / _LEFT_IN)
    # Sparse events have no typical size, so the bound may not go below what was removed.
    bound = max(_CHANCE * _upper_bound(present), measured.deviation, of_white / _MOST_MISFIT)
    return BandNoise(min(expected, bound), measured.skew)


@dataclass(frozen=True)
class ResidualNoise:
    """The size of one channel's noise, as it shows in a residual.

    Attributes:
        pixel: The noise's standard deviation, in units of σ.
        roughness: What is usual for `Residual.roughness`.
    """

    bands: dict[Band, BandNoise]
    pixel: float = 1.0
    roughness: float = math.inf
    is_white: bool = True

    @classmethod
    def measure(
        cls, residuals: list[Residual], dimensions: int, is_white: bool, removes_any_noise: bool
    ) -> Self:
        """Measure it on what a good denoiser removes from some pieces.

        One that `removes_any_noise` also removes correlated noise that a white σ does not tell of.
        """
        all_bands = for_dimensions(dimensions)
        if sum(int(one.known.sum()) for one in residuals) < _FEWEST_PIXELS:
            return cls({band: BandNoise(band.response().deviation, 0.0) for band in all_bands})
        removed = root_mean_square(_pooled(residuals, [one.removed for one in residuals]))
        if removes_any_noise and removed > _CHANCE:
            is_white = False
        bands = {band: _of_band(band, residuals, is_white) for band in all_bands}
        roughness = _pooled(residuals, [one.roughness * one.sigma for one in residuals])
        pixel = 1.0 if is_white else max(removed / _REMOVED, 1 / _LEFT_IN)
        return cls(bands, pixel, _CHANCE * float(roughness.median()) or math.inf, is_white)

    def sigma(self, residual: Residual) -> Tensor:
        """Return the claimed σ, raised where the residual shows that the noise is stronger."""
        return residual.sigma * (residual.roughness / self.roughness).clamp_(1, _MOST_MISFIT)

    def standardised(self, residual: Residual) -> Tensor:
        """Return what was removed, in units of the noise's standard deviation."""
        return residual.removed / self.sigma(residual) / self.pixel

    def errors(self, band: Band, values: Tensor, sigma: Tensor) -> Tensor:
        """Return the band's `values` in standard errors."""
        return band.evened(values).div_(sigma).div_(self.bands[band].deviation)

    def z_score(self, band: Band, errors: Tensor, skew: Tensor) -> Tensor:
        """Return the size at which Gaussian noise is as rare as these `errors` are at this `skew`."""
        own = (skew * band.response().skew).clamp(min=max(self.bands[band].skew, 0.01))
        # Wilson and Hilferty's (1931) cube root, which makes a Gamma variable Gaussian.
        shrunk = 6 / own * ((1 + own * errors.clamp(min=0) / 2) ** (1 / 3) - 1) + own / 6
        return torch.where(errors > 0, shrunk.minimum(errors), -errors)
