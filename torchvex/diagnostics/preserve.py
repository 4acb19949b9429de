"""Putting back the light of isolated peaks, which any denoiser that minimises a squared error takes some of.

A peak counts if it stands out of the noise in the input, or in what was removed. It also has to stand above
all its surroundings, since the peaks of a texture, a line or an edge would bring only their noise back.
"""

import math

import torch
from torch import Tensor

from torchvex.diagnostics import bands
from torchvex.diagnostics.bands import Band, Filtered
from torchvex.diagnostics.residual_noise import Residual, ResidualNoise

# These were set on BSDS500's validation images, PolyU's training pairs and generated spots. Between the two
# values of each, more and more is put back.
_STANDS_OUT = (4.5, 5.0)  # standard errors; noise alone does at about 7 pixels in a million
_CAUTION = 1.2  # by which `ResidualNoise` overstates correlated noise, for fear of false alarms
# A peak's least height above its surroundings, as a share of its mean height above them.
_OVER_BOTH_SIDES = (0.7, 0.8)
_OVER_EACH_SIDE = (0.55, 0.7)
_RING = 3.0  # the radius of those surroundings, in widths of the band,
_LEAST_RING = 3.0  # and in pixels at least
_DIRECTIONS = 6  # in which they are looked at, each to both sides


def _share(values: Tensor, ramp: tuple[float, float]) -> Tensor:
    none, whole = ramp
    return ((values - none) / (whole - none)).clamp(0, 1)


def _is_isolated(band: Band, smoothed: Tensor, places: Tensor, signs: Tensor) -> Tensor:
    """Return 1 for a peak on a plane, and 0 for one on a line, at an edge or in a texture."""
    radius = max(_RING * band.width, _LEAST_RING)
    angles = torch.arange(2 * _DIRECTIONS, device=places.device) * math.pi / _DIRECTIONS
    offsets = places.new_zeros(len(angles), places.shape[1])
    offsets[:, -2:] = (radius * torch.stack([angles.sin(), angles.cos()], 1)).round()
    ring = (places[:, None] + offsets).clamp(min=0).minimum(places.new_tensor(smoothed.shape) - 1)
    heights = signs[:, None] * (smoothed[places.unbind(1)][:, None] - smoothed[ring.unbind(2)])
    heights = heights / heights.mean(1, keepdim=True).clamp(min=1e-6)
    # Opposite sides are averaged, which cancels a slope.
    over_both_sides = heights.view(-1, 2, _DIRECTIONS).mean(1)
    return _share(over_both_sides.amin(1), _OVER_BOTH_SIDES) * _share(heights.amin(1), _OVER_EACH_SIDE)


class _Peaks:
    """The isolated peaks in one band of the input, or of what was removed."""

    def __init__(
        self, band: Band, filtered: Filtered, noise: ResidualNoise, residual: Residual, sigma: Tensor
    ) -> None:
        self.band = band
        errors = noise.errors(band, filtered.detail, sigma).where(residual.known, 0)
        if not noise.is_white:
            errors = errors.where(errors < 0, _CAUTION * errors)
        places = bands.peaks(errors.abs(), _STANDS_OUT[0], round(2 * band.width))
        heights = errors[places.unbind(1)]
        stands_out = _share(noise.z_score(band, heights, residual.skew[places.unbind(1)]), _STANDS_OUT)
        is_isolated = _is_isolated(band, filtered.smoothed, places, heights.sign())
        shares = stands_out * is_isolated
        counts = shares > 0
        self.places = places[counts]
        self._shares = shares[counts]
        self._signs = heights[counts].sign()

    def missing(self, detail: Tensor) -> Tensor:
        """Return the spots that make up for what this band of a residual holds at the peaks."""
        where = self.places.unbind(1)
        gone = self._signs * (self._signs * detail[where]).clamp(min=0)
        amounts = torch.zeros_like(detail)
        amounts[where] = self._shares * gone
        return self.band.spots(amounts) / self.band.response().to_spot


def correction(noise: ResidualNoise, residual: Residual, of_input: bool = True) -> Tensor | None:
    """Return what to add to the result, in the residual's unit; None if it has lost no peak.

    The peaks `of_input` count as well as those of the residual. A series that was denoised together has not
    lost them, and would get only their noise back.
    """
    sigma = noise.sigma(residual)
    input_bands = noise.bands if of_input else []
    # Beside an edge a spot is no peak of the input, but it is one of the residual.
    all_peaks = [_Peaks(band, band.split(residual.noisy), noise, residual, sigma) for band in input_bands]
    all_peaks += [_Peaks(band, residual.in_band(band), noise, residual, sigma) for band in noise.bands]
    found = None
    for peaks in all_peaks:
        if not len(peaks.places):
            continue
        if found is None:
            found = peaks.missing(residual.in_band(peaks.band).detail) * residual.known
        else:
            found += peaks.missing(peaks.band.of(residual.removed - found)) * residual.known
    return found
