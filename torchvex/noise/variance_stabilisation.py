"""The transform from an image's stored values to those that a denoiser gets, and its inverse.

Pilot denoising, inference, the check and training all go through it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchvex._boxes import Box
from torchvex.noise import nodata
from torchvex.noise.variance.model import CONSTANT, VarianceModel

_SLAB = 1_000_000  # samples of a volume that are in float64 at a time


class Noisy(NamedTuple):
    """What a denoiser is given."""

    x: Tensor  # (B, C, *space), finite and in float32
    sigma: Tensor  # broadcasts to it


@dataclass(frozen=True)
class ChannelStabilisation:
    """The transform (stabilised value − offset) / scale, whose result float32 can hold."""

    variance_model: VarianceModel = CONSTANT
    offset: float = 0.0
    scale: float = 1.0

    def is_identity(self) -> bool:
        return self == ChannelStabilisation()

    def forward(self, values: Tensor) -> Tensor:
        return (self.variance_model.forward(values) - self.offset) / self.scale

    def inverse(self, values: Tensor) -> Tensor:
        return self.variance_model.inverse(values * self.scale + self.offset)


def slabs(image: Tensor) -> Iterator[Box]:
    """Yield boxes that cover an image ``(C, *space)``, each with whole planes of one channel."""
    whole = slice(None)
    for index in range(len(image)):
        channel = slice(index, index + 1)
        if image.ndim == 3:
            yield channel, whole, whole
            continue
        thickness = max(1, _SLAB // image[0, 0].numel())
        for first in range(0, image.shape[1], thickness):
            yield channel, slice(first, first + thickness), whole, whole


def exceeds_float32(dtype: torch.dtype) -> bool:
    """Return whether float32 could round an image of this type by more than its noise."""
    return dtype.itemsize >= 4 and dtype != torch.float32


@dataclass(frozen=True)
class VarianceStabilisation:
    """The transforms of all of an image's channels."""

    channels: tuple[ChannelStabilisation, ...]

    def has_map(self) -> bool:
        return any(channel.variance_model.has_map for channel in self.channels)

    def forward(self, image: Tensor, sigma: Tensor, holes: Tensor | None = None) -> Noisy:
        """Return an image ``(C, *space)`` of any real type as a batch of one.

        Args:
            image: The stored values.
            sigma: As in `NoiseEstimate.levels`. It has the image's rank, and broadcasts to it.
            holes: Where the pixels are to be replaced by the mean of their neighbours.
        """
        x = image.new_empty(image.shape, dtype=torch.float32)
        scales = [channel.scale for channel in self.channels]
        if set(scales) != {1}:
            sigma = sigma / sigma.new_tensor(scales, dtype=torch.float64).view(-1, *[1] * (image.ndim - 1))
        sigma = sigma.float().expand_as(x).clone() if self.has_map() else sigma.float()
        for box in slabs(image):
            channel = self.channels[box[0].start]
            x[box] = image[box] if channel.is_identity() else channel.forward(image[box].double())
            if holes is not None and holes[box].any():
                x[box] = nodata.inpainted(x[box].masked_fill(holes[box], torch.nan)[None])[0]
            if channel.variance_model.has_map:
                sigma[box] *= channel.variance_model.level_map(channel.inverse(x[box].double()))
        return Noisy(x[None], sigma[None])

    def inverse(self, denoised: Tensor, image: Tensor) -> Tensor:
        """Return a denoiser's result ``(C, *space)`` in the units of `image`, and on its device."""
        denoised = denoised.to(image.device)
        if all(channel.is_identity() for channel in self.channels):
            return denoised
        dtype = torch.float64 if exceeds_float32(image.dtype) else torch.float32
        largest = torch.finfo(dtype).max
        result = torch.empty_like(denoised, dtype=dtype)
        for box in slabs(denoised):
            values = self.channels[box[0].start].inverse(denoised[box].double())
            result[box] = values.clamp(-largest, largest).where(values.isfinite(), values)
        return result
