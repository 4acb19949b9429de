"""What can be wrong with a result. Each function gives a sentence, or None."""

import math
from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchvex.inference.checks.losses import FALSE_ALARM, Tally
from torchvex.noise import bands
from torchvex.noise.gauge import Removal
from torchvex.noise.statistics import periodogram, root_mean_square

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


def signal_is_missing(tally: Tally, threshold: float | None, where: str) -> str | None:
    if threshold is None or tally.worst is None:
        return None
    count = tally.places(threshold)
    places = "one place" if count == 1 else f"{count:,} places"
    return f"signal is missing at {places}, by up to {tally.worst.errors:.0f} standard errors at {where}"


def too_much_is_removed(tally: Tally) -> str | None:
    by_chance = 3 / math.sqrt(max(tally.pixels, 1))
    if tally.removed() < _TOO_MUCH + by_chance:
        return None
    return f"more was removed than there is noise, {tally.removed():.3g} times as much"


def brightness_has_changed(tally: Tally) -> str | None:
    shift = tally.residual / max(tally.pixels, 1)
    if abs(shift) < max(_SHIFT, _SHIFT_BY_CHANCE / math.sqrt(max(tally.pixels, 1))):
        return None
    change = "darker" if shift > 0 else "brighter"
    return f"the result is {change} than the input, by {abs(shift):.2g} σ on average"


def pixels_are_void(tally: Tally) -> str | None:
    return f"the result is not finite at {tally.voids:,} pixels that had data" if tally.voids else None


def _in_peaks(removal: Removal) -> float:
    """The power a pixel, in units of σ², that stands out of the residual's spectrum."""
    planes = (removal.residual / removal.sigma).reshape(-1, *removal.residual.shape[-2:])
    power = periodogram(planes) + 1e-12
    around = F.pad(power.log()[None], [4] * 4, mode="circular")
    smooth = _GEOMETRIC_TO_MEAN * F.avg_pool2d(around, 9, 1)[0].exp()
    is_peak = power > math.log(power.numel() / FALSE_ALARM) * smooth
    return float((power * is_peak).mean())


def power_of_pattern(removals: Sequence[Removal]) -> float:
    """Return the mean of that power over pieces of one channel."""
    powers = [_in_peaks(one) for one in removals if min(one.residual.shape[-2:]) >= _SMALLEST_SPECTRUM]
    return float(np.mean(powers)) if powers else 0.0


def _share_of_pattern(power: float, tally: Tally) -> float:
    """Return a pattern's share of the removed power, which counts as no less than the noise's."""
    return power / max(tally.removed(), 1) ** 2


def a_pattern_is_removed(power: float, tally: Tally) -> str | None:
    if _share_of_pattern(power, tally) < _PATTERN:
        return None
    return "a regular pattern, such as a lattice or stripes, was removed"


def condemn(tally: Tally, pattern: float) -> bool:
    """Return whether one channel's result has lost so much that a gentler one is likely to be better.

    Signal that is missing in places does not count. On the corpus's tuning families, the gentler result was
    then nearly always the worse one.
    """
    is_mostly_pattern = _share_of_pattern(pattern, tally) > _MOSTLY_PATTERN
    is_shifted = abs(tally.residual) > _GROSS_SHIFT * tally.pixels
    return is_mostly_pattern or is_shifted


def _where_flat(good: Removal, values: Tensor) -> Tensor:
    """In units of σ, in the half of the piece where the good result has the least detail."""
    result = good.noisy - good.residual
    detail = bands.in_planes((result - bands.in_planes(result, 2.0)).abs() / good.sigma, 2.0)
    return (values / good.sigma)[good.known & (detail <= detail[good.known].nanmedian())]


def noise_is_left(theirs: Sequence[Removal], good: Sequence[Removal]) -> str | None:
    """By how much of what a good denoiser removes, from the same pieces, is still there."""
    if not good:
        return None
    noise = torch.cat([_where_flat(one, one.residual) for one in good])
    left = noise - torch.cat(
        [_where_flat(one, other.residual) for one, other in zip(good, theirs, strict=True)]
    )
    if not root_mean_square(noise) > _VISIBLE:
        return None
    share = float((left * noise).sum() / noise.square().sum())
    size = root_mean_square(left) / root_mean_square(noise)
    if share > _UNTOUCHED:
        return "almost nothing was removed, although the image is noisy"
    least_share, least_size = _LEFT
    if share > least_share and size > least_size:
        return f"noise is left in flat regions, about {size:.0%} of its standard deviation"
    return None
