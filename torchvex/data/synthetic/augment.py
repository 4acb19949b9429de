"""Photographs made more like what instruments see: at other scales, softer, and darker."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchvex.data.example import Example
from torchvex.noise.simulation import BatchRNG

_WIDEST_BLUR = 2.2  # pixels
_RADIUS = 6
_INVERTED = 0.2  # the share of the images
_DARKENED = 0.4  # by a power of up to 4, as fluorescence is dark


def rescaled(image: Tensor, factor: float) -> Tensor:
    """Resize an image ``(C, H, W)``."""
    if factor == 1:
        return image
    return F.interpolate(image[None], scale_factor=factor, mode="bicubic", antialias=True)[0].clamp(0, 1)


def _blurred(images: Tensor, widths: Tensor) -> Tensor:
    """Blur the planes of each of ``(B, C, *space)`` by a Gaussian of its own width."""
    planes = images.flatten(0, -3)[None]
    distance = torch.arange(-_RADIUS, _RADIUS + 1, device=images.device) / widths.view(-1, 1).clamp(min=0.05)
    taps = (distance.square() / -2).softmax(1).repeat_interleave(planes.shape[1] // len(images), 0)
    padded = F.pad(planes, [_RADIUS] * 4, "replicate")
    along_rows = F.conv2d(padded, taps[:, None, None, :], groups=len(taps))
    return F.conv2d(along_rows, taps[:, None, :, None], groups=len(taps)).view_as(images)


def softened(images: Tensor, share: float, generator: torch.Generator) -> Tensor:
    """Blur a share of the images ``(B, C, *space)``, and invert or darken some."""
    rng = BatchRNG(images, generator)
    images = _blurred(images, _WIDEST_BLUR * rng.uniform() ** 1.5 * rng.chance(share))
    images = torch.where(rng.chance(_INVERTED), 1 - images, images).clamp(min=0)
    return images ** torch.where(rng.chance(_DARKENED), rng.uniform(1, 4), 1.0)


def at_scale(example: Example, factor: float, crop: Sequence[int]) -> Example:
    """Resize an example that is a whole clean plane, if that leaves it large enough for the crop."""
    if example.tensors().keys() != {"clean"} or len(crop) != 2:
        return example
    fits = all(factor * length >= side for length, side in zip(example.space, crop, strict=True))
    return Example(rescaled(example.image, factor)) if fits else example
