"""From a measured point-spread function to a blur kernel: no background, centred, and with a sum of 1."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

_FEWEST_FOR_BACKGROUND = 100  # values; a smaller array is all signal
_FLAT = 0.7  # a background's lower quartile over its median, at least; 8 photons a pixel give that
_QUARTILE = 0.674  # of a normal distribution, in standard deviations
_ABOVE_NOISE = 3.0  # standard deviations
_ON_GRID = 0.02  # pixels; a centre that is this near to a pixel is not worth interpolating for


def kernel_of(psf: ArrayLike) -> np.ndarray:
    """Return the kernel, whose sizes are odd. Its middle is the centroid of all above half the peak."""
    values = np.asarray(psf, float)
    if values.ndim not in (2, 3) or not np.isfinite(values).all() or not values.max(initial=0) > 0:
        raise ValueError(
            "a point-spread function needs 2 or 3 axes, finite values, and some that are positive"
        )
    kernel = _centred(_without_background(values))
    return kernel / kernel.sum()


def _without_background(values: np.ndarray) -> np.ndarray:
    """Subtract a camera's offset, which shows as a level that most values share, and clear its noise."""
    quartile, median = np.quantile(values, [0.25, 0.5])
    noise = (median - quartile) / _QUARTILE
    is_level = quartile >= _FLAT * median or quartile < 0
    has_peak = values.max() - median > 10 * noise and values.max() > 1.1 * median
    if not (values.size >= _FEWEST_FOR_BACKGROUND and is_level and has_peak):
        return values.clip(min=0)
    above = values - median
    local_mean = ndimage.uniform_filter(above, 3)
    has_light = local_mean > _ABOVE_NOISE * noise / 3 ** (values.ndim / 2)
    return np.where(has_light, above.clip(min=0), 0)


def _centred(values: np.ndarray) -> np.ndarray:
    centre = np.array(ndimage.center_of_mass((values - values.max() / 2).clip(min=0)))
    nearest = centre.round().astype(int)
    behind = np.array(values.shape) - 1 - nearest
    radius = np.maximum(nearest, behind)
    padded = np.pad(values, list(zip(radius - nearest, radius - behind, strict=True)))
    remainder = np.where(abs(nearest - centre) < _ON_GRID, 0, nearest - centre)
    if not remainder.any():
        return padded
    return ndimage.shift(padded, remainder, mode="grid-constant").clip(min=0)
