"""Band-pass filters that match spots of several sizes. They take one channel, ``(H, W)`` or ``(D, H, W)``."""

from functools import cache, lru_cache
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchvex.noise.statistics import gaussian_in_planes, maximum_filter
from torchvex.ops import blur

_WIDTHS = (0.6, 1.2, 2.4)  # pixels; between two of them a spot loses under a tenth of its score
_DEPTHS = (0.0, 1.0, 2.5)  # slices or frames
_SURROUND = 3  # widths
_GRAIN = 0.5  # the squared width that correlated noise adds to a filter's
_CROWDED = 0.01  # of the pixels; with more, filtering them all is quicker than looking around each
REACH = (16, 24, 24)  # along each axis, beyond which finding a spot and putting it back read next to nothing


def _across_planes(x: Tensor, width: float) -> Tensor:
    if not width:
        return x
    (result,) = blur.BLUR(blur.Options(-3, 1.0, width), x[None, None], x.new_tensor(width))
    return result[0, 0]


def in_planes(x: Tensor, width: float) -> Tensor:
    """Smooth each plane by a Gaussian."""
    return gaussian_in_planes(x[None, None], width)[0, 0]


@lru_cache(maxsize=64)
def _near_border(length: int, width: float, device: torch.device) -> Tensor:
    """Return the factor by which a mirrored border raises the deviation of smoothed noise."""
    before = torch.arange(length, device=device) + 0.5
    distances = torch.stack([before, length - before, torch.full_like(before, length)])
    return (1 + (-distances.square() / (width**2 + _GRAIN)).exp().sum(0)).sqrt()


class Response(NamedTuple):
    """A band's response to white noise of variance 1, and to its own spot."""

    deviation: float
    skew: float  # for each unit of the noise's
    to_spot: float


class Filtered(NamedTuple):
    """An image in one band."""

    smoothed: Tensor  # to the band's size
    detail: Tensor  # that, less its surround


class Band(NamedTuple):
    """A difference of Gaussians that matches spots of this width and depth."""

    width: float
    depth: float

    def spots(self, amounts: Tensor) -> Tensor:
        """Spread each pixel's amount into the spot that this band matches."""
        return _across_planes(in_planes(amounts, self.width), self.depth)

    def split(self, x: Tensor) -> Filtered:
        in_depth = _across_planes(x, self.depth)
        smoothed = in_planes(in_depth, self.width)
        return Filtered(smoothed, smoothed - in_planes(in_depth, _SURROUND * self.width))

    def of(self, x: Tensor) -> Tensor:
        return self.split(x).detail

    def evened(self, values: Tensor) -> Tensor:
        """Return the band's `values`, scaled to have no more noise at the borders than inside."""
        height, width = (_near_border(length, self.width, values.device) for length in values.shape[-2:])
        in_plane = values / (height[:, None] * width)
        return (
            in_plane / _near_border(len(values), self.depth, values.device).view(-1, 1, 1)
            if self.depth
            else in_plane
        )

    def response(self) -> Response:
        return _response(self)


@cache
def _response(band: Band) -> Response:
    impulse = F.pad(torch.ones(1, 1, 1, device="cpu"), [30] * 4 + [10 if band.depth else 0] * 2)
    taps = band.of(impulse)
    deviation = float(taps.norm())
    return Response(
        deviation, float((taps**3).sum()) / deviation**3, float((taps * band.spots(impulse)).sum())
    )


def for_dimensions(dimensions: int) -> list[Band]:
    depths = _DEPTHS if dimensions == 3 else _DEPTHS[:1]
    return [Band(width, depth) for width in _WIDTHS for depth in depths]


def peaks(heights: Tensor, least: float, radius: int) -> Tensor:
    """Return the places ``(count, axes)`` that reach `least`, and are the highest within `radius` pixels."""
    is_high = heights >= least
    if is_high.count_nonzero() > _CROWDED * heights.numel():  # as along the edges of an input
        is_high &= heights >= maximum_filter(heights, 2 * radius + 1, padding=radius)
    found = is_high.nonzero()
    if not len(found):
        return found
    last = found.new_tensor(heights.shape) - 1
    reaches = [1] * (heights.ndim - 2) + [radius] * 2
    offsets = torch.cartesian_prod(*(torch.arange(-one, one + 1, device=found.device) for one in reaches))
    # The nearest neighbours come first, since they rule out the most.
    for some in offsets[offsets.abs().sum(1).argsort(stable=True)].split(9):
        around = (found[:, None] + some).clamp(min=0).minimum(last)
        found = found[heights[found.unbind(1)] >= heights[around.unbind(2)].amax(1)]
    return found
