"""`reference.gaussian_taps` and its derivative for the CPU kernels, computed once for given widths."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from torchvex.ops.blur.reference import AT_THE_CUT, CUT, NARROWEST


class Taps(NamedTuple):
    """Each is ``(widths, radius + 1)``."""

    values: np.ndarray
    slopes: np.ndarray  # by the width, in the units of the grid


@lru_cache(maxsize=1024)
def taps_for(widths: tuple[float, ...], step: float, bound: float) -> Taps:
    in_pixels = np.maximum(np.array(widths, np.float32)[:, None] / np.float32(step), np.float32(NARROWEST))
    distance = np.arange(math.ceil(CUT * np.nan_to_num(in_pixels, nan=bound / step).max()))
    inside = distance < CUT * in_pixels
    square = np.minimum(distance / in_pixels, CUT) ** 2
    bell = np.exp(-0.5 * square)
    curve = (bell - AT_THE_CUT) * inside
    curve_slope = bell * square / (in_pixels * step) * inside
    total = 2 * curve.sum(1, keepdims=True) - curve[:, :1]
    values = curve / total
    slopes = (curve_slope - values * 2 * curve_slope.sum(1, keepdims=True)) / total
    return Taps(values.astype(np.float32), slopes.astype(np.float32))
