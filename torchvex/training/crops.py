"""Random crops of many images at once, on the device that holds them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

# "clean", "noisy" or both, as (C, *space); and "sigma", of the same rank, once there is noise.
# A map "level" with one channel multiplies it. "known" is 0 where there is no data. A noisy image with no
# partner has the "kernel" of its noise, and the map "spread" that multiplies that.
Example = dict[str, Tensor]
MAPS = "level", "known", "spread"  # each is 1 in an example that lacks it


def space_of(example: Example) -> torch.Size:
    return example["clean" if "clean" in example else "noisy"].shape[1:]


def around_data(example: Example, crop: Sequence[int]) -> Example:
    """Without the margins that have no data, as far as the crop allows."""
    if "known" not in example:
        return example
    places = example["known"].any(0).nonzero()
    box = []
    for along, length, side in zip(places.T, space_of(example), crop, strict=True):
        start = max(0, min(int(along.min()), length - side))
        box.append(slice(start, max(int(along.max()) + 1, start + side)))
    images = "clean", "noisy", *MAPS
    return {role: one[(slice(None), *box)] if role in images else one for role, one in example.items()}


class Turns(NamedTuple):
    """How each crop of a batch is flipped and transposed."""

    flipped: Tensor  # (B, dimensions)
    transposed: Tensor  # (B, 1, …), of the last two axes

    @classmethod
    def draw(cls, images: Tensor, crop: Sequence[int], generator: torch.Generator) -> "Turns":
        count = len(images)
        coins = torch.rand(count, 1 + len(crop), generator=generator, device=images.device) < 0.5
        transposed = coins[:, 0] & (crop[-1] == crop[-2])
        return cls(coins[:, 1:], transposed.view(count, *[1] * len(crop)))

    def of(self, kernels: Tensor) -> Tensor:
        """``(B, C, *taps)``, turned as the crops are."""
        for axis, flipped in enumerate(self.flipped.T, 2):
            kernels = torch.where(flipped.view(-1, *[1] * (kernels.ndim - 1)), kernels.flip(axis), kernels)
        return torch.where(self.transposed[:, None], kernels.mT, kernels)


class Atlas:
    """Images of any sizes, laid end to end, so that one lookup cuts a whole batch.

    Args:
        shapes: Each image's spatial shape.
        crop: The size of a crop, which no image is smaller than.
    """

    def __init__(self, shapes: Sequence[Sequence[int]], crop: Sequence[int]) -> None:
        self._crop = tuple(crop)
        self._shapes = torch.tensor(shapes)
        strides = [[math.prod(shape[axis + 1 :]) for axis in range(len(shape))] for shape in shapes]
        self._strides = torch.tensor(strides)
        sizes = self._shapes.prod(1)
        self._starts = sizes.cumsum(0) - sizes

    def move_to(self, device: torch.device) -> None:
        self._shapes = self._shapes.to(device)
        self._strides = self._strides.to(device)
        self._starts = self._starts.to(device)

    @staticmethod
    def lay_out(images: Sequence[Tensor]) -> Tensor:
        """Images ``(C, *space)`` as ``(C, pixels)``."""
        return torch.cat([image.flatten(1) for image in images], 1)

    def pixels(self, images: Tensor, turns: Turns, generator: torch.Generator) -> Tensor:
        """``(B, *crop)``: for each of these images, a window at random."""
        count = len(images)
        dimensions = len(self._crop)
        place = torch.rand(count, dimensions, generator=generator, device=images.device)
        shapes = self._shapes[images]
        strides = self._strides[images]
        index = self._starts[images].view(count, *[1] * dimensions)
        for axis, length in enumerate(self._crop):
            room = shapes[:, axis] - length
            start = (place[:, axis] * (room + 1)).long().minimum(room)
            steps = torch.arange(length, device=images.device)
            along = start[:, None] + torch.where(turns.flipped[:, axis, None], length - 1 - steps, steps)
            shape = [count, *(length if other == axis else 1 for other in range(dimensions))]
            index = index + (along * strides[:, axis, None]).view(shape)
        return torch.where(turns.transposed, index.mT, index) if self._crop[-1] == self._crop[-2] else index
