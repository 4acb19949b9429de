"""The least noise that an image can have, where a pattern fills every block and inflates the rest."""

import math

import torch
from torch import Tensor

from torchvex.noise import blocks
from torchvex.noise.patches import Patches
from torchvex.noise.statistics import periodogram, quantile

_QUIET = 0.05  # the share of the 2×2 squares that lie between edges even in dense print
_CHI_SQUARED_THERE = 0.1173  # that quantile of χ²₃/3
_HIGH = 0.3  # cycles a pixel
_COSINE_STEP = 1 / 16  # the same, from one of a block's coefficients to the next


def _between_edges(planes: Tensor, known: Tensor) -> float:
    """Print and codes are flat between their edges."""
    squares, is_known = (x.unfold(1, 2, 2).unfold(2, 2, 2).flatten(3) for x in (planes, known))
    variances = squares[is_known.all(3)].var(1)
    return quantile(variances, _QUIET) / _CHI_SQUARED_THERE if len(variances) else math.inf


def _typical_power(spectra: Tensor, band: Tensor, known: Tensor) -> float:
    """Lattices and straight lines leave most frequencies empty, and so have no say in a median."""
    powers = spectra[:, band].median(1).values / math.log(2)  # an exponential's mean
    return float(powers.sum() / known.double().mean((1, 2)).sum())


def _frequencies(planes: Tensor) -> Tensor:
    """``(h, w)``: |fy| + |fx|, in cycles a pixel."""
    y, x = (torch.fft.fftfreq(side, device=planes.device).abs() for side in planes.shape[1:])
    return y[:, None] + x


def _white(planes: Tensor, known: Tensor) -> float:
    between_peaks = _typical_power(periodogram(planes), _frequencies(planes) > _HIGH, known)
    return min(_between_edges(planes, known), between_peaks)


def _correlated(planes: Tensor, known: Tensor) -> float:
    spectra = periodogram(planes)
    rings = (_frequencies(planes) / _COSINE_STEP).round()
    weights = [(rings == ring, weight) for ring, weight in enumerate(blocks.power_weights())]
    return sum(weight * _typical_power(spectra, band, known) for band, weight in weights if band.any())


def white(patches: Patches) -> list[float]:
    """σ of each channel."""
    return [math.sqrt(power) for power in map(_white, patches.noisy, patches.known)]


def correlated(patches: Patches) -> list[float]:
    """The same for noise of any smooth spectrum."""
    return [math.sqrt(power) for power in map(_correlated, patches.noisy, patches.known)]
