"""What can be wrong with a result. Each test returns a `Problem`, or None."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchvex.diagnostics import bands
from torchvex.diagnostics.detection import FALSE_ALARM, ResidualStats
from torchvex.diagnostics.residual_noise import Residual
from torchvex.noise.statistics import periodogram, root_mean_square

SIGNAL_MISSING = "signal_missing"
TOO_MUCH_REMOVED = "too_much_removed"
BRIGHTNESS_CHANGED = "brightness_changed"
PATTERN_REMOVED = "pattern_removed"
NOT_FINITE = "not_finite"
LITTLE_REMOVED = "little_removed"
NOISE_LEFT = "noise_left"
NOISE_UNCLEAR = "noise_unclear"
HOT_PIXELS = "hot_pixels"
SOURCE_DOUBTFUL = "source_doubtful"
ALREADY_DENOISED = "already_denoised"
METADATA_LOST = "metadata_lost"

_TOO_MUCH = 1.25  # of the noise; an estimate of σ may be a fifth too low
_SHIFT = 0.2  # σ; a smaller change of the mean is far below the noise
_GROSS_SHIFT = 0.5  # σ, from which the result is given up
_SHIFT_BY_CHANCE = 15  # standard errors of white noise; five of correlated noise
_PATTERN = 0.05  # the share of the removed power in peaks that is worth a word
_MOSTLY_PATTERN = 0.33  # the same share, from which the result is given up
_SMALLEST_SPECTRUM = 16  # pixels
_GEOMETRIC_TO_MEAN = math.exp(np.euler_gamma)  # of a periodogram
_VISIBLE = 0.5  # σ; a good denoiser removes more than this, unless there is no noise to speak of
_UNTOUCHED = 0.75  # the share of the noise that is still there
_LEFT = (0.03, 0.3)  # the same share, and its size in σ, from which flat regions look noisy


class Problem(str):
    """A sentence about a result. Its `code` names the kind of problem, and is the same in each release."""

    code: str

    def __new__(cls, code: str, sentence: str) -> Self:
        problem = super().__new__(cls, sentence)
        problem.code = code
        return problem

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return Problem, (self.code, str(self))


def signal_is_missing(stats: ResidualStats, threshold: float | None, where: str) -> Problem | None:
    if threshold is None or stats.worst is None:
        return None
    count = stats.places(threshold)
    places = "one place" if count == 1 else f"{count:,} places"
    largest = f"by up to {stats.worst.z_score:.0f} standard errors at {where}"
    return Problem(SIGNAL_MISSING, f"signal is missing at {places}, {largest}")


def too_much_is_removed(stats: ResidualStats) -> Problem | None:
    by_chance = 3 / math.sqrt(max(stats.pixels, 1))
    if stats.removed() < _TOO_MUCH + by_chance:
        return None
    return Problem(
        TOO_MUCH_REMOVED, f"more was removed than there is noise, {stats.removed():.3g} times as much"
    )


def brightness_has_changed(stats: ResidualStats) -> Problem | None:
    shift = stats.total / max(stats.pixels, 1)
    if abs(shift) < max(_SHIFT, _SHIFT_BY_CHANCE / math.sqrt(max(stats.pixels, 1))):
        return None
    change = "darker" if shift > 0 else "brighter"
    return Problem(
        BRIGHTNESS_CHANGED, f"the result is {change} than the input, by {abs(shift):.2g} σ on average"
    )


def result_is_not_finite(stats: ResidualStats) -> Problem | None:
    sentence = f"the result is not finite at {stats.not_finite:,} pixels that had data"
    return Problem(NOT_FINITE, sentence) if stats.not_finite else None


def _in_peaks(residual: Residual) -> float:
    """Return the power per pixel, in units of σ², that stands out of the residual's spectrum."""
    planes = (residual.removed / residual.sigma).reshape(-1, *residual.removed.shape[-2:])
    power = periodogram(planes) + 1e-12
    around = F.pad(power.log()[None], [4] * 4, mode="circular")
    smooth = _GEOMETRIC_TO_MEAN * F.avg_pool2d(around, 9, 1)[0].exp()
    is_peak = power > math.log(power.numel() / FALSE_ALARM) * smooth
    return float((power * is_peak).mean())


def power_of_pattern(residuals: Sequence[Residual]) -> float:
    """Return the mean power in spectral peaks, over the residuals of one channel's pieces."""
    powers = [_in_peaks(one) for one in residuals if min(one.removed.shape[-2:]) >= _SMALLEST_SPECTRUM]
    return float(np.mean(powers)) if powers else 0.0


def _share_of_pattern(power: float, stats: ResidualStats) -> float:
    """Return a pattern's share of the removed power, which counts as no less than the noise's."""
    return power / max(stats.removed(), 1) ** 2


def a_pattern_is_removed(power: float, stats: ResidualStats) -> Problem | None:
    if _share_of_pattern(power, stats) < _PATTERN:
        return None
    return Problem(PATTERN_REMOVED, "a regular pattern, such as a lattice or stripes, was removed")


def calls_for_a_fallback(stats: ResidualStats, pattern: float) -> bool:
    """Return whether one channel's result has lost so much that a weaker one is likely to be better.

    Signal that is missing in places does not count. On the corpus's tuning families, the weaker result was
    then nearly always the worse one.
    """
    is_mostly_pattern = _share_of_pattern(pattern, stats) > _MOSTLY_PATTERN
    is_shifted = abs(stats.total) > _GROSS_SHIFT * stats.pixels
    return is_mostly_pattern or is_shifted


def _where_flat(good: Residual, values: Tensor) -> Tensor:
    """Return `values` in units of σ, in the half of a piece where the good result is flattest."""
    result = good.noisy - good.removed
    detail = bands.in_planes((result - bands.in_planes(result, 2.0)).abs() / good.sigma, 2.0)
    return (values / good.sigma)[good.known & (detail <= detail[good.known].nanmedian())]


def noise_is_left(theirs: Sequence[Residual], good: Sequence[Residual]) -> Problem | None:
    """Test how much of what a good denoiser removes from the same pieces is still there."""
    if not good:
        return None
    noise = torch.cat([_where_flat(one, one.removed) for one in good])
    left = noise - torch.cat(
        [_where_flat(one, other.removed) for one, other in zip(good, theirs, strict=True)]
    )
    if not root_mean_square(noise) > _VISIBLE:
        return None
    share = float((left * noise).sum() / noise.square().sum())
    size = root_mean_square(left) / root_mean_square(noise)
    if share > _UNTOUCHED:
        return Problem(LITTLE_REMOVED, "almost nothing was removed, although the image is noisy")
    least_share, least_size = _LEFT
    if share > least_share and size > least_size:
        return Problem(
            NOISE_LEFT, f"noise is left in flat regions, about {size:.0%} of its standard deviation"
        )
    return None
