"""Lower bounds on σ, for images in which a pattern fills every block and inflates the other estimates."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchvex.noise.measure import block_dct
from torchvex.noise.select.pilot_patches import PilotPatches
from torchvex.noise.statistics import periodogram, quantile

_QUIET = 0.05  # the share of the 2×2 squares that lie between edges even in dense print
_CHI_SQUARED_THERE = 0.1173  # that quantile of χ²₃/3
_HIGH = 0.3  # cycles a pixel
_COSINE_STEP = 1 / 16  # the same, from one of a block's coefficients to the next


def _between_edges(planes: Tensor, known: Tensor) -> float:
    """Return the variance of the flattest 2×2 squares. Print and codes are flat between their edges."""
    squares, is_known = (x.unfold(1, 2, 2).unfold(2, 2, 2).flatten(3) for x in (planes, known))
    variances = squares[is_known.all(3)].var(1)
    return quantile(variances, _QUIET) / _CHI_SQUARED_THERE if len(variances) else math.inf


def _typical_power(spectra: Tensor, band: Tensor, known: Tensor) -> float:
    """Return the median power in a band, which the few peaks of a lattice do not move."""
    powers = spectra[:, band].median(1).values / math.log(2)  # an exponential's mean
    return float(powers.sum() / known.double().mean((1, 2)).sum())


def _frequencies(planes: Tensor) -> Tensor:
    """Return |fy| + |fx| as ``(h, w)``, in cycles a pixel."""
    y, x = (torch.fft.fftfreq(side, device=planes.device).abs() for side in planes.shape[1:])
    return y[:, None] + x


def _of_any_spectrum(spectra: Tensor, frequencies: Tensor, known: Tensor) -> float:
    """Return σ² as `Blocks.power` defines it, from the median power in each ring of frequencies."""
    rings = (frequencies / _COSINE_STEP).round()
    weights = [(rings == ring, weight) for ring, weight in enumerate(block_dct.power_weights())]
    return sum(weight * _typical_power(spectra, band, known) for band, weight in weights if band.any())


class LowerBounds(NamedTuple):
    """Estimates of σ in one channel. The first two are for white noise."""

    between_edges: float
    between_peaks: float
    of_any_spectrum: float

    def white(self) -> float:
        return min(self.between_edges, self.between_peaks)


def _of_channel(planes: Tensor, known: Tensor) -> LowerBounds:
    spectra = periodogram(planes)
    frequencies = _frequencies(planes)
    return LowerBounds(
        between_edges=math.sqrt(_between_edges(planes, known)),
        between_peaks=math.sqrt(_typical_power(spectra, frequencies > _HIGH, known)),
        of_any_spectrum=math.sqrt(_of_any_spectrum(spectra, frequencies, known)),
    )


def of_channels(patches: PilotPatches) -> list[LowerBounds]:
    return list(map(_of_channel, patches.noisy, patches.known))
