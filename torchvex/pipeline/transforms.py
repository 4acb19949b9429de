"""The chain of invertible transforms around the model.

An image is first variance-stabilised. Then its channels are rearranged into those that the model takes. The
model's result goes back through the inverses, in the opposite order.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchvex._arrays import Dtype, torch_dtype
from torchvex.core.spec import ModelSpec
from torchvex.noise import channel_patterns
from torchvex.noise.estimate import NoiseEstimate
from torchvex.noise.kinds import Gamma
from torchvex.noise.variance.model import CONSTANT
from torchvex.noise.variance_stabilisation import (
    ChannelStabilisation,
    Noisy,
    VarianceStabilisation,
    exceeds_float32,
)

_PHASES = ((0, 0), (0, 1), (1, 0), (1, 1))  # the rows and columns of a Bayer cell
_ORDINARY_SIGMA = 1e9  # from its inverse up to this, a model needs no other unit
_NEAR_UNIT = -2.0, 3.0  # what noise may make of [0, 1]
_MEDIAN_PIXELS = 1000  # of each window
T = TypeVar("T")


class ChannelTransform(Protocol):
    """A change of channels. `inverse` also gets what `forward` was given."""

    def forward(self, noisy: Noisy) -> Noisy: ...

    def inverse(self, denoised: Tensor, x: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class DropAlpha:
    """From RGBA to RGB."""

    def forward(self, noisy: Noisy) -> Noisy:
        return Noisy(noisy.x[:, :3], noisy.sigma[:, :3])

    def inverse(self, denoised: Tensor, x: Tensor) -> Tensor:
        return torch.cat([denoised, x[:, 3:]], 1)


@dataclass(frozen=True)
class RgbToGrey:
    """From three equal channels to one. Coloured marks on the grey picture stay."""

    def forward(self, noisy: Noisy) -> Noisy:
        return Noisy(noisy.x.mean(1, keepdim=True), noisy.sigma[:, :1])

    def inverse(self, denoised: Tensor, x: Tensor) -> Tensor:
        return x + (denoised - x.mean(1, keepdim=True))


@dataclass(frozen=True)
class BayerPhases:
    """From a mosaic to four channels of half its size."""

    def forward(self, noisy: Noisy) -> Noisy:
        return Noisy(self._split(noisy.x), self._split(noisy.sigma.expand_as(noisy.x)))

    def _split(self, x: Tensor) -> Tensor:
        for axis in (-2, -1):
            if x.shape[axis] % 2:  # the last row or column of the missing colour is repeated
                x = torch.cat([x, x.narrow(axis, max(x.shape[axis] - 2, 0), 1)], axis)
        return torch.cat([x[..., row::2, column::2] for row, column in _PHASES], 1)

    def inverse(self, denoised: Tensor, x: Tensor) -> Tensor:
        mosaic = torch.empty_like(x)
        for phase, (row, column) in zip(denoised.split(1, 1), _PHASES, strict=True):
            target = mosaic[..., row::2, column::2]
            target.copy_(phase[..., : target.shape[-2], : target.shape[-1]])
        return mosaic


@dataclass(frozen=True)
class ChannelsToBatch:
    """From each channel to an image of its own, so that no model can mix them."""

    def forward(self, noisy: Noisy) -> Noisy:
        sigma = noisy.sigma.expand(*noisy.x.shape[:2], *noisy.sigma.shape[2:])
        return Noisy(noisy.x.flatten(0, 1)[:, None], sigma.flatten(0, 1)[:, None])

    def inverse(self, denoised: Tensor, x: Tensor) -> Tensor:
        return denoised.reshape(x.shape)


@dataclass(frozen=True)
class GreyToRgb:
    """From one channel to the three that a colour model needs."""

    def forward(self, noisy: Noisy) -> Noisy:
        return Noisy(noisy.x.expand(-1, 3, *noisy.x.shape[2:]), noisy.sigma)

    def inverse(self, denoised: Tensor, x: Tensor) -> Tensor:
        return denoised.mean(1, keepdim=True)


@dataclass(frozen=True)
class Chain:
    """All transforms of one image. Images that differ only in their `stabilisation` can share a batch."""

    stabilisation: VarianceStabilisation
    channel_transforms: tuple[ChannelTransform, ...] = ()

    def forward(self, stabilised: Noisy) -> list[Noisy]:
        """Return stabilised images as they are before each channel transform, and after the last."""
        stages = [stabilised]
        for transform in self.channel_transforms:
            stages.append(transform.forward(stages[-1]))
        return stages

    def inverse(self, denoised: Tensor, stages: Sequence[Noisy]) -> Tensor:
        """Return the model's result on the last of these `stages`, in the channels of the first."""
        for transform, before in reversed(list(zip(self.channel_transforms, stages, strict=False))):
            denoised = transform.inverse(denoised, before.x)
        return denoised


class ChannelLayout(NamedTuple):
    """What an image's channels are."""

    has_alpha: bool = False  # the fourth of four is no image data
    is_grey: bool = False  # the three colours are equal
    is_mosaic: bool = False  # each pixel of a 2×2 cell has a colour of its own
    is_color: bool = False  # the first three belong together, as in a photograph

    def planes(self, windows: list[Tensor]) -> list[Tensor]:
        """Return windows ``(C, h, w)`` with only the channels whose noise is measured."""
        if self.is_mosaic:
            phases = [window[:, row::2, column::2] for window in windows for row, column in _PHASES]
            return [phase for phase in phases if phase.numel()]
        return [window[: 1 if self.is_grey else 3 if self.has_alpha else None] for window in windows]

    def for_each_channel(self, values: Sequence[T], of_alpha: T) -> tuple[T, ...]:
        """Return a value for each of the image's channels, from one for each channel of the `planes`."""
        return tuple(values) * (3 if self.is_grey else 1) + (of_alpha,) * self.has_alpha


def find_layout(windows: list[Tensor], may_be_color: bool) -> ChannelLayout:
    """Look for a mosaic, an alpha channel, and grey that is stored as RGB."""
    channels = len(windows[0])
    if channels == 1:
        return ChannelLayout(is_mosaic=channel_patterns.is_mosaic(windows))
    has_alpha = may_be_color and channels == 4 and channel_patterns.has_alpha(windows)
    return ChannelLayout(
        has_alpha, is_grey=(has_alpha or channels == 3) and channel_patterns.is_grey(windows)
    )


def channel_transforms(
    layout: ChannelLayout, channels: int, spec: ModelSpec, apart: bool
) -> tuple[ChannelTransform, ...]:
    """Return the transforms from an image's channels to a model's. `apart` keeps it from mixing them."""
    needs_rgb = spec.color and (apart or channels - layout.has_alpha != 3)
    applies: dict[ChannelTransform, bool] = {
        DropAlpha(): layout.has_alpha,
        RgbToGrey(): layout.is_grey,
        BayerPhases(): layout.is_mosaic,
        ChannelsToBatch(): channels > 1 and (apart or needs_rgb),
        GreyToRgb(): needs_rgb,
    }
    return tuple(transform for transform in applies if applies[transform])


def stabilisation_for(
    estimate: NoiseEstimate,
    spec: ModelSpec,
    dtype: Dtype,
    windows: list[Tensor],
    units: np.ndarray | float = 1.0,
) -> VarianceStabilisation:
    """Return the transform of an image with this noise, for a model with this `spec`.

    Args:
        estimate: The noise.
        spec: The model's.
        dtype: The image's.
        windows: A sample of it.
        units: What each channel is to be divided by.
    """
    count = len(estimate.levels)
    is_relative = isinstance(spec.noise, Gamma)  # such a model follows the brightness itself, from a true 0
    models = (CONSTANT,) * count if is_relative else estimate.variance_models
    offsets = np.zeros(count)
    scales = np.ones(count)
    if spec.value_range:
        low, high = _value_range(spec.value_range, dtype, windows)
        offsets += low
        scales *= high - low
    elif not is_relative:
        in_image_units = [not model.is_stabilising for model in models]
        scales *= units * _power_of_two(np.divide(estimate.levels, units)[in_image_units].max(initial=0))
        if exceeds_float32(torch_dtype(dtype)):
            offsets += _medians(windows)
    channels = [
        ChannelStabilisation(model) if model.is_stabilising else ChannelStabilisation(model, offset, scale)
        for model, offset, scale in zip(models, offsets.tolist(), scales.tolist(), strict=True)
    ]
    return VarianceStabilisation(tuple(channels))


def _power_of_two(sigma: float) -> float:
    """Return a unit near σ if that is extreme, and else 1. Dividing by a power of two changes no digit."""
    is_ordinary = sigma == 0 or 1 / _ORDINARY_SIGMA < sigma < _ORDINARY_SIGMA
    return 1.0 if is_ordinary else 2.0 ** round(math.log2(sigma))


def _value_range(known: tuple[float, float], dtype: Dtype, windows: list[Tensor]) -> tuple[float, float]:
    """Return the range that a model knows, or [0, 1] if the user has scaled the image already."""
    low, high = _NEAR_UNIT
    is_scaled = not any(((window < low) | (window > high)).any() for window in windows)
    return (0.0, 1.0) if is_scaled and known[1] > high and torch_dtype(dtype).is_floating_point else known


def _medians(windows: list[Tensor]) -> list[float]:
    some = [window.flatten(1)[:, :: 1 + window[0].numel() // _MEDIAN_PIXELS] for window in windows]
    return torch.cat(some, 1).nanmedian(1).values.nan_to_num(0).tolist()
