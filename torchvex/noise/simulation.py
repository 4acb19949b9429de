"""Simulating noise of a random spectrum, for a whole batch and on its device."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchvex.ops import opponent
from torchvex.ops.grid import space_axes


@dataclass(frozen=True)
class BatchRNG:
    """Random numbers, one for each of the images `like`, in the shape ``(B, 1, 1, …)``."""

    like: Tensor
    generator: torch.Generator | None

    def _shape(self) -> tuple[int, ...]:
        return len(self.like), *[1] * (self.like.ndim - 1)

    def uniform(self, low: float = 0.0, high: float = 1.0) -> Tensor:
        unit = torch.rand(self._shape(), generator=self.generator, device=self.like.device)
        return low + (high - low) * unit

    def chance(self, share: float) -> Tensor:
        return self.uniform() < share

    def normal(self) -> Tensor:
        return torch.randn(self._shape(), generator=self.generator, device=self.like.device)

    def field(self) -> Tensor:
        """Return white noise of variance 1, shaped like the images."""
        like = self.like
        return torch.randn(like.shape, generator=self.generator, dtype=like.dtype, device=like.device)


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
    """Filter images, with periodic borders, by a `response` on the grid of `frequencies`."""
    space = space_axes(images)
    return torch.fft.irfftn(torch.fft.rfftn(images, dim=space) * response, images.shape[2:], dim=space)


def _blur_exponent(f: Frequencies, rng: BatchRNG) -> Tensor:
    """Return (width × frequency)² of a random blur, which may be longer in one direction."""
    angle = rng.uniform(0, math.pi) * rng.chance(0.2) + math.pi / 2 * rng.chance(0.4)
    along = f.x * angle.cos() + f.y * angle.sin()
    across = f.y * angle.cos() - f.x * angle.sin()
    length = _UNBLURRED + 1.2 * rng.uniform() ** 1.5
    breadth = torch.where(rng.chance(0.6), length, length * rng.uniform(-0.5, 1).clamp(min=0))
    is_lag = breadth < _UNBLURRED  # of a scanning line, which may be longer
    length = torch.where(is_lag, length * rng.uniform(1, 2), length)
    depth = breadth * rng.uniform(0.3, 1.3) * rng.chance(0.5)
    return (length * along) ** 2 + (breadth * across) ** 2 + (depth * f.z) ** 2


def _blur(f: Frequencies, rng: BatchRNG) -> Tensor:
    """Return a random low-pass response: Gaussian, steeper as after resampling, or with a long tail."""
    exponent = _blur_exponent(f, rng)
    steepness = torch.where(rng.chance(0.35), rng.uniform(1, 4), 1.0)
    steep = (-((exponent / 2) ** steepness)).exp()
    long_tailed = (1 + exponent) ** -rng.uniform(0.3, 1.2)
    return torch.where(rng.chance(0.3), long_tailed, steep)


def random_response(rng: BatchRNG) -> Tensor:
    """Return the square root of a random power spectrum for each image."""
    f = frequencies(rng.like)
    radius = f.in_plane()
    ramp = (radius + 0.1) ** (rng.uniform(0.2, 1) * rng.chance(0.15))  # tomography, sharpening
    body = (_blur(f, rng) * ramp) ** 2
    body = body / body.mean(space_axes(body), keepdim=True)
    white_floor = 10 ** rng.uniform(-3.5, 0.5) * rng.chance(0.7)
    blotch_shape = (-((rng.uniform(1.2, 3) * radius) ** 2)).exp()
    blotches = blotch_shape * 10 ** rng.uniform(-0.5, 1) * rng.chance(0.15)
    is_stripe = torch.where(rng.chance(0.5), f.x, f.y) == 0
    stripes = is_stripe * 10 ** rng.uniform(0, 1.5) * rng.chance(0.1)
    return (body + white_floor + blotches + stripes).sqrt()


def _in_colour(seed: Tensor, rng: BatchRNG, white: Tensor) -> Tensor:
    """Filter white noise so that luminance and chroma each have their own spectrum and strength."""
    luma = random_response(rng)
    chroma = torch.where(rng.chance(0.5), luma, random_response(rng)) * 10 ** rng.uniform(-0.6, 0.2)
    return opponent.to_rgb(filtered(seed, torch.where(white, 1.0, torch.cat([luma, chroma, chroma], 1))))


def random_noise(rng: BatchRNG, white: Tensor) -> Tensor:
    """Return noise of a random spectrum and level. It is white and Gaussian where `white` is set."""
    seed = rng.field()
    # A detector's single events are skewed and heavy-tailed.
    skew = rng.uniform(0, 0.35) * (rng.chance(0.2) & ~white)
    seed = seed + skew * (seed**2 - 1)
    if seed.shape[1] == 3:
        return _in_colour(seed, rng, white)
    return filtered(seed, torch.where(white, 1.0, random_response(rng)))
