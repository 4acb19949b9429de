"""Recognising white noise from the blocks alone, where the pilots would only confirm it.

The thresholds were set on 800 of the images that `train.recognition` generates, of 160 to 320 pixels a side.
"""

import math

import numpy as np

from torchvex.noise.measure.block_dct import Blocks
from torchvex.noise.measure.whiteness import is_correlated
from torchvex.noise.select.candidates import Candidate, ChannelData, NoiseType
from torchvex.noise.variance import level_function

_ALWAYS_PROPOSED = {NoiseType.CAMERA, NoiseType.CORRELATED}  # any other rival shows something unusual
_FEWEST_BLOCKS = 350  # independent ones
_PLAIN = 0.4  # the least share of the blocks whose bin of brightness shows no texture
_SAME_LEVEL = 1.35  # the factor within which every bin's variance lies of the estimate's
_STEEPEST = 1.6  # the middle band over the high one
_SCENE = 2.0  # σ, that the bins' brightness spans at least


def _fits(blocks: Blocks, sigma: float) -> bool:
    bins = level_function.brightness_bins(blocks)
    if bins is None or not sigma or blocks.independent() < _FEWEST_BLOCKS:
        return False
    has_one_level = np.abs(np.log(bins.high / sigma**2)).max() < math.log(_SAME_LEVEL)
    is_plain = np.average(bins.plain(), weights=bins.counts) >= _PLAIN and blocks.flattest().is_texture_free()
    has_a_scene = np.ptp(bins.brightness) > _SCENE * sigma
    return bool(
        has_one_level and is_plain and has_a_scene and bins.median(bins.middle / bins.high) < _STEEPEST
    )


def is_certain(data: ChannelData, candidates: list[Candidate]) -> bool:
    """Return whether the first of the candidates is white noise, and leaves no room for doubt."""
    first, *rivals = candidates
    if first.type is not NoiseType.WHITE or not {one.type for one in rivals} <= _ALWAYS_PROPOSED:
        return False
    is_white = first.estimate.kind == "white" and not is_correlated(data.blocks)
    return is_white and all(map(_fits, data.blocks, first.estimate.levels))
