"""The level of noise of any spectrum, as a curve over brightness.

In noise the bands of a block are independent, and in texture they rise and fall together. That *coupling*
tells the two apart where their spectra are alike. The thresholds were set on BSDS500's validation images and
on generated cells, under generated noise.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvex.noise.measure.block_dct import Blocks
from torchvex.noise.statistics import gaussian_in_planes
from torchvex.noise.variance.model import VarianceModel

_MOST_BINS = 10
_FEWEST_IN_BIN = 10  # independent blocks
FEWEST_INDEPENDENT = 8  # blocks in all; fewer say nothing about a spectrum

_QUIET = 0.15  # the share of a bin that counts as flat,
_QUIET_TO_MEAN = 1.45  # and the mean power of noise over that quantile: 1.25 if white, up to 1.6
_TOP_TO_HIGH = 1.056  # the geometric means of 21 and of 10 white coefficients
_ORDINARY = (0.3, 0.6)  # the blocks that the flat ones are compared with, by rank

_UNCOUPLED = 1.1  # chance alone gives noise this much
_NEAR_BEST = 1.15
_CREDIBLE = 1.2  # a bin with more is mostly texture

_ALL_TEXTURE = (1.25, 1.8)  # the least coupling of the high band, from none to all
_LEFT_IN_TEXTURE = 0.4  # the share of that band which is then taken for noise
_MOST_COUPLED = 1.6  # more comes from edges, which spare the flat blocks
_SLACK = 1.5  # of the variance, over the physical bounds on its growth
_STEEPEST_FALL = 6  # of the variance, from shadows to highlights, as after a camera's tone curve
_SMOOTHING = 2.0  # pixels; the width of the Gaussian that gives a pixel's brightness


def _mean_of_least(values: np.ndarray, count: int) -> float:
    return np.sort(values)[:count].mean()


class BrightnessBins(NamedTuple):
    """One entry for each bin of brightness, the darkest first."""

    brightness: np.ndarray
    counts: np.ndarray  # of independent blocks
    power: np.ndarray  # an upper bound on the noise's
    middle: np.ndarray  # in the blocks whose low band is flat
    high: np.ndarray  # in the blocks whose lower bands are flat
    top: np.ndarray  # in the same
    rows: np.ndarray  # in the blocks whose low band is flat
    columns: np.ndarray
    middle_coupling: np.ndarray  # that band in ordinary blocks, over its value in the flat ones
    high_coupling: np.ndarray

    def coupling(self) -> np.ndarray:
        """Return each bin's coupling of both bands, which is 1 for noise alone.

        Any edge couples a high band that has no noise, so the middle band limits it. A ratio far below 1
        shows blocks that share one edge, and counts as coupled too.
        """
        both = np.minimum(
            np.sqrt(self.middle_coupling * self.high_coupling), self.middle_coupling * _UNCOUPLED
        )
        return np.maximum(both, 1 / both / _UNCOUPLED)

    def median(self, values: np.ndarray) -> float:
        """Return the median over the blocks, from a value for each bin."""
        return float(np.quantile(values, 0.5, weights=self.counts, method="inverted_cdf"))

    def plain(self) -> np.ndarray:
        """Return which bins show no texture."""
        return (self.high_coupling < _UNCOUPLED) & (self.coupling() < _UNCOUPLED * _NEAR_BEST)

    def least_coupling(self) -> float:
        return float(_mean_of_least(self.coupling(), 3))

    def best(self) -> np.ndarray:
        """Return which bins are most nearly noise alone."""
        return self.coupling() <= max(self.least_coupling() * _NEAR_BEST, _UNCOUPLED)

    def credible(self) -> np.ndarray:
        """Return which bins have little enough texture for their noise to be measured."""
        return self.best() | (
            np.minimum(self.coupling(), np.maximum(self.high_coupling, 1 / self.high_coupling)) < _CREDIBLE
        )

    def is_textured(self) -> bool:
        return self.median(self.coupling()) > _CREDIBLE


def _flat_and_coupling(band: np.ndarray, chooser: np.ndarray) -> tuple[float, float]:
    """Return a band's power in the blocks where `chooser` is lowest, and its coupling."""
    ranked = np.log(band[np.argsort(chooser)].clip(min=1e-6 * band.mean() + np.finfo(float).tiny))
    flat = ranked[: max(1, int(_QUIET * len(ranked)))].mean()
    first, last = (int(share * len(ranked)) for share in _ORDINARY)
    return np.exp(flat), np.exp(ranked[first : last + 1].mean() - flat)


def _bin_statistics(group: Blocks) -> tuple[float, ...]:
    middle, middle_coupling = _flat_and_coupling(group.middle, group.low)
    high, high_coupling = _flat_and_coupling(group.high, group.structure())
    top, _ = _flat_and_coupling(group.top, group.structure())
    power = _QUIET_TO_MEAN * np.quantile(group.power(), _QUIET)
    rows, _ = _flat_and_coupling(group.rows, group.low)
    columns, _ = _flat_and_coupling(group.columns, group.low)
    bands = middle, high, top * _TOP_TO_HIGH, rows, columns
    return group.mean.mean(), group.independent(), power, *bands, middle_coupling, high_coupling


@lru_cache(16)  # each candidate for an image asks for it
def brightness_bins(found: Blocks) -> BrightnessBins | None:
    """Return the statistics of the blocks by their brightness, or None if there are too few."""
    if found.independent() < FEWEST_INDEPENDENT:
        return None
    count = min(int(found.independent() / (3 * _FEWEST_IN_BIN)), _MOST_BINS)
    groups = found.by_brightness(count) if count else [found]
    return BrightnessBins(*np.transpose([_bin_statistics(group) for group in groups]))


@dataclass(frozen=True)
class LevelFunction(VarianceModel):
    """σ², in units of a typical one, at these brightnesses. Beyond the last it grows along a line."""

    brightness: tuple[float, ...]
    variance: tuple[float, ...]
    slope: float
    has_map = True

    def level_map(self, x: Tensor) -> Tensor:
        darkest = self.brightness[0]
        span = np.ptp(self.brightness) or 1.0  # as the unit, so that float32 will do
        smooth = gaussian_in_planes(((x - darkest) / span)[None, None].float(), _SMOOTHING)[0, 0]
        knots = smooth.new_tensor(np.subtract(self.brightness, darkest) / span)
        values = smooth.new_tensor(self.variance)
        slopes = torch.cat(
            [(values.diff() / knots.diff()).nan_to_num(0, 0, 0), values.new_tensor([self.slope * span])]
        )
        smooth = smooth.clamp(min=0)
        below = torch.bucketize(smooth, knots, right=True) - 1
        return (values[below] + slopes[below] * (smooth - knots[below])).clamp(min=0).sqrt()

    def describe(self, sigma: float) -> str:
        return f"σ {sigma * min(self.variance) ** 0.5:.3g} to {sigma * max(self.variance) ** 0.5:.3g}"


def _slope(brightness: np.ndarray, variance: np.ndarray) -> float:
    """Return the least-squares slope of the variance over the brightness, or 0 if it falls."""
    centred = brightness - brightness.mean()
    if len(brightness) < 3 or not centred.any():
        return 0.0
    return max(float(centred @ variance / (centred @ centred)), 0.0)


def white_variance(found: Blocks) -> float:
    """Return the variance of white noise, less what dense texture adds to the high band."""
    bins = None if not len(found) or found.flattest().is_texture_free() else brightness_bins(found)
    if bins is None:
        return found.variance()
    coupling = _mean_of_least(bins.high_coupling, 3)
    discounted = found.variance() * np.interp(coupling, _ALL_TEXTURE, [1, _LEFT_IN_TEXTURE])
    under_all = _mean_of_least(bins.top, 3)  # dense edges couple it too, but leave this floor of noise
    return float(np.clip(under_all, discounted, found.variance()))


def _own_estimates(bins: BrightnessBins) -> np.ndarray:
    """Return each bin's noise power, from that bin alone.

    It is the lower of the bin's whole power, and its high band scaled by the noise's spectrum.
    """

    def discount(coupling: np.ndarray) -> np.ndarray:
        return np.clip(coupling / _UNCOUPLED, 1, _MOST_COUPLED) ** 1.5

    direct = bins.power / discount(bins.coupling())
    spectrum = np.median((direct / bins.high)[bins.best()])
    return np.minimum(direct, spectrum * bins.high / discount(bins.high_coupling))


def _physical_bounds(bins: BrightnessBins) -> np.ndarray:
    """Return an upper bound on each bin's noise power, from the other bins.

    No σ grows faster than the brightness, as speckle's does, or falls steeply. Edges and textures do.
    """
    height = bins.brightness - bins.brightness[0]
    bounds = np.full(len(height), np.inf)
    for index, power in enumerate(bins.power):
        if height[index] > 0:
            bounds[index:] = np.minimum(
                bounds[index:], _SLACK * power * (height[index:] / height[index]) ** 2
            )
        if index < len(height) - 3:  # the brightest may be clipped
            bounds[:index] = np.minimum(bounds[:index], _STEEPEST_FALL * power)
    return bounds


def variances(bins: BrightnessBins) -> np.ndarray:
    """Return the noise's power in each bin. One that is mostly texture follows the others."""
    own = np.minimum(_own_estimates(bins), _physical_bounds(bins))
    credible = bins.credible()
    known_brightness = bins.brightness[credible]
    beyond = np.maximum(bins.brightness - known_brightness[-1], 0)
    expected = np.interp(bins.brightness, known_brightness, own[credible])
    expected += beyond * _slope(known_brightness, own[credible])
    return np.minimum(own, expected)


def level_function(bins: BrightnessBins) -> tuple[float, LevelFunction]:
    """Return the typical σ, and the noise level function in its units."""
    found = variances(bins)
    typical = float(np.average(found, weights=bins.counts))
    relative = found / typical if typical else np.ones_like(found)
    slope = _slope(bins.brightness, relative)
    return typical**0.5, LevelFunction(tuple(bins.brightness), tuple(relative), slope)


def typical_power(found: Blocks) -> float:
    """Return the typical σ² of noise of any spectrum."""
    bins = brightness_bins(found)
    return found.variance() if bins is None else level_function(bins)[0] ** 2


def proportional(bins: BrightnessBins) -> tuple[float, LevelFunction]:
    """Return the typical σ and the level function of noise that is proportional to the brightness."""
    lit = bins.credible() & (bins.brightness > 0)
    if not lit.any():
        raise ValueError(
            "speckle multiplies the image, which therefore must be positive; use noise='correlated'"
        )
    factor = np.median(np.sqrt(_own_estimates(bins)[lit]) / bins.brightness[lit])
    typical = float(np.average(bins.brightness[lit], weights=bins.counts[lit]))
    multiples = np.geomspace(1e-3, 1e4, 100)
    return factor * typical, LevelFunction(tuple(typical * multiples), tuple(multiples**2), slope=0.0)
