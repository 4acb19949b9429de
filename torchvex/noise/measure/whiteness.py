"""Whether noise is white, by its spectrum in the flat blocks.

The thresholds were set like those of `level_function`.
"""

import numpy as np

from torchvex.noise.measure.block_dct import Blocks
from torchvex.noise.variance import level_function
from torchvex.noise.variance.level_function import BrightnessBins

# Ratios of a band to the high one.
_SLOPED = 1.12  # the middle band's
_PLAINLY_SLOPED = 1.5
_STEEP = 3.0  # no texture under white noise gives this much
_SHARPENED = 0.7
_STRIPED = 1.6  # of rows over columns, or the other way
_FLAT_TOP = 1.15  # the high band over its top

_SMOOTH_SCENE = 1.08  # the coupling up to which a scene cannot account for a slope
_CHANCE = 1.5  # by which a ratio varies with one independent block, at three deviations


def _lowest(ratios: np.ndarray) -> float:
    """Return the mean of the lowest quarter of the ratios."""
    return float(np.sort(ratios)[: max(1, len(ratios) // 4)].mean())


def _is_correlated(bins: BrightnessBins) -> bool:
    allowance = np.exp(max(_CHANCE / np.sqrt(bins.counts.sum()) - 0.1, 0))
    slopes = bins.middle / bins.high
    everywhere = _lowest(slopes / np.sqrt(np.maximum(bins.middle_coupling, 1))) / allowance
    stripes = max(_lowest(bins.rows / bins.columns), _lowest(bins.columns / bins.rows)) / allowance**2
    if everywhere > _STEEP or stripes > _STRIPED or bins.median(slopes) < _SHARPENED / allowance:
        return True
    in_most = bins.median(slopes / bins.middle_coupling) / allowance
    if _lowest(bins.high / bins.top) > _FLAT_TOP * allowance:
        return everywhere > _SLOPED or in_most > _PLAINLY_SLOPED
    # With a flat top, white noise on texture can look just the same.
    return everywhere > _SLOPED and bins.median(bins.middle_coupling) < _SMOOTH_SCENE


def is_correlated(found: list[Blocks]) -> bool:
    """Return whether most channels, whose blocks are given, have correlated noise."""
    votes = [_is_correlated(bins) for bins in map(level_function.brightness_bins, found) if bins]
    return 2 * sum(votes) > len(votes)
