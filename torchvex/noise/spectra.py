"""Noise with the spectra that instruments give it. Images are ``(B, C, *space)``."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchvex.noise.draws import Draws
from torchvex.ops import opponent
from torchvex.ops.grid import space_axes

_UNBLURRED = 0.2  # pixels; a Gaussian this narrow does nothing


class Frequencies(NamedTuple):
    """The angular frequencies of a real FFT. Those along z are 0 for an image."""

    z: Tensor
    y: Tensor
    x: Tensor

    def in_plane(self) -> Tensor:
        return torch.hypot(self.y, self.x)


def frequencies(like: Tensor) -> Frequencies:
    *others, width = like.shape[2:]
    axes = [torch.fft.fftfreq(length, device=like.device) for length in others]
    axes.append(torch.fft.rfftfreq(width, device=like.device))
    *z, y, x = (2 * math.pi * grid for grid in torch.meshgrid(*axes, indexing="ij"))
    return Frequencies(z[0] if z else torch.zeros_like(y), y, x)


def filtered(images: Tensor, response: Tensor) -> Tensor:
    """With periodic borders. `response` lies on the grid of `frequencies`."""
    space = space_axes(images)
    return torch.fft.irfftn(torch.fft.rfftn(images, dim=space) * response, images.shape[2:], dim=space)


def _blur_exponent(f: Frequencies, draws: Draws) -> Tensor:
    """(width × frequency)², for a blur that may be longer in one direction."""
    angle = draws.uniform(0, math.pi) * draws.chance(0.2) + math.pi / 2 * draws.chance(0.4)
    along = f.x * angle.cos() + f.y * angle.sin()
    across = f.y * angle.cos() - f.x * angle.sin()
    length = _UNBLURRED + 1.2 * draws.uniform() ** 1.5
    breadth = torch.where(draws.chance(0.6), length, length * draws.uniform(-0.5, 1).clamp(min=0))
    is_lag = breadth < _UNBLURRED  # of a scanning line, which may be longer
    length = torch.where(is_lag, length * draws.uniform(1, 2), length)
    depth = breadth * draws.uniform(0.3, 1.3) * draws.chance(0.5)
    return (length * along) ** 2 + (breadth * across) ** 2 + (depth * f.z) ** 2


def _blur(f: Frequencies, draws: Draws) -> Tensor:
    """A Gaussian; or steeper, as after resampling; or with the long tail of an electronic filter."""
    exponent = _blur_exponent(f, draws)
    steepness = torch.where(draws.chance(0.35), draws.uniform(1, 4), 1.0)
    steep = (-((exponent / 2) ** steepness)).exp()
    long_tailed = (1 + exponent) ** -draws.uniform(0.3, 1.2)
    return torch.where(draws.chance(0.3), long_tailed, steep)


def random_response(draws: Draws) -> Tensor:
    """For each image, the root of a power spectrum."""
    f = frequencies(draws.like)
    radius = f.in_plane()
    ramp = (radius + 0.1) ** (draws.uniform(0.2, 1) * draws.chance(0.15))  # tomography, sharpening
    body = (_blur(f, draws) * ramp) ** 2
    body = body / body.mean(space_axes(body), keepdim=True)
    white_floor = 10 ** draws.uniform(-3.5, 0.5) * draws.chance(0.7)
    blotch_shape = (-((draws.uniform(1.2, 3) * radius) ** 2)).exp()
    blotches = blotch_shape * 10 ** draws.uniform(-0.5, 1) * draws.chance(0.15)
    is_stripe = torch.where(draws.chance(0.5), f.x, f.y) == 0
    stripes = is_stripe * 10 ** draws.uniform(0, 1.5) * draws.chance(0.1)
    return (body + white_floor + blotches + stripes).sqrt()


def _in_colour(seed: Tensor, draws: Draws, white: Tensor) -> Tensor:
    """Luminance and chroma each have a spectrum and a strength of their own."""
    luma = random_response(draws)
    chroma = torch.where(draws.chance(0.5), luma, random_response(draws)) * 10 ** draws.uniform(-0.6, 0.2)
    return opponent.to_rgb(filtered(seed, torch.where(white, 1.0, torch.cat([luma, chroma, chroma], 1))))


def random_noise(draws: Draws, white: Tensor) -> Tensor:
    """Of no particular level. It is white and Gaussian in the images where `white` is set."""
    seed = draws.field()
    # A detector's single events are skewed and heavy-tailed.
    skew = draws.uniform(0, 0.35) * (draws.chance(0.2) & ~white)
    seed = seed + skew * (seed**2 - 1)
    if seed.shape[1] == 3:
        return _in_colour(seed, draws, white)
    return filtered(seed, torch.where(white, 1.0, random_response(draws)))
