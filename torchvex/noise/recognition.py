"""Which kind of noise an image has. Where that is unclear it is `Correlated`, whose models forgive most."""

import numpy as np

from torchvex.noise import kinds, levels, magnitudes
from torchvex.noise.blocks import Blocks
from torchvex.noise.levels import Survey
from torchvex.noise.photons import fit_line
from torchvex.noise.whiteness import is_correlated

_MISFIT = 1.8  # of a plain bin's variance, against the one σ or the line that is to stand for it
_CHANCE = 4.0  # by which that variance varies with one independent block, at three deviations
_EVEN_TEXTURE = 1.5  # a bin of a white image whose middle band is this much stronger holds one
_FEWEST_BINS = 4
_LINE_FITS = 0.1  # a relative misfit of the variance that is only chance
_ANY = kinds.Correlated(certain=False)


def _has_air(channel: Blocks, bins: Survey) -> bool:
    return magnitudes.sigma_of_air(channel) is not None and magnitudes.tissue_agrees(bins)


def _is_speckle(bins: Survey, by_line: np.ndarray) -> bool:
    """Whether a σ in proportion to the brightness fits the plain bins better than the line does."""
    usable = bins.plain() & (bins.brightness > 0)
    if usable.sum() < _FEWEST_BINS:
        return False
    relative = np.log(bins.high[usable] / bins.brightness[usable] ** 2)
    off_the_line = np.log(bins.high[usable] / by_line[usable].clip(min=bins.high.min() / 10))
    return bool(max(relative.std(), _LINE_FITS) < off_the_line.std())


def _needs_a_curve(channel: Blocks, bins: Survey) -> bool:
    """Whether two bins or more lie far from what white or photon noise would give."""
    fit = fit_line(channel)
    if fit is not None and fit.matters:
        expected = fit.line.gain * bins.brightness + fit.line.offset
        if _is_speckle(bins, expected):
            return True
    else:
        expected = np.full(len(bins.high), channel.variance())
    misfit = np.sqrt(_MISFIT * np.maximum(_MISFIT, np.exp(_CHANCE / np.sqrt(bins.counts))))
    is_far = (bins.high > misfit * expected) | (bins.high < expected / misfit)
    is_white = bins.middle < _EVEN_TEXTURE * bins.high
    is_sure = bins.plain() | (bins.high > misfit**2 * expected)
    return int(np.count_nonzero(is_far & is_white & is_sure)) >= 2


def recognise(found: list[Blocks], color: bool) -> kinds.Noise:
    """`found` is the blocks of each channel, and `color` says that these are red, green and blue."""
    if all(channel.photons for channel in found):
        return kinds.UNCORRELATED
    surveyed = [(channel, bins) for channel in found if (bins := levels.survey(channel))]
    correlated = is_correlated(found)
    if correlated and color:
        return kinds.Camera(certain=False)
    if surveyed and all(_has_air(*pair) for pair in surveyed):
        return kinds.Rician(unbiased=False)
    if correlated or any(_needs_a_curve(*pair) for pair in surveyed):
        return _ANY
    return kinds.UNCORRELATED
