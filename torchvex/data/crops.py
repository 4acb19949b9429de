"""Random crops of many images at once, on the device that holds them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchvex.data.example import Example


def around_data(example: Example, crop: Sequence[int]) -> Example:
    """Return the example without the margins that have no data, as far as the crop allows."""
    if example.known is None:
        return example
    places = example.known.any(0).nonzero()
    box = []
    for along, length, side in zip(places.T, example.space, crop, strict=True):
        start = max(0, min(int(along.min()), length - side))
        box.append(slice(start, max(int(along.max()) + 1, start + side)))
    return example.map_images(lambda image: image[(slice(None), *box)])


class Dihedral(NamedTuple):
    """The flips and the transposition of each crop of a batch."""

    flipped: Tensor  # (B, dimensions)
    transposed: Tensor  # (B, 1, …), of the last two axes

    @classmethod
    def draw(cls, images: Tensor, crop: Sequence[int], generator: torch.Generator) -> "Dihedral":
        count = len(images)
        coins = torch.rand(count, 1 + len(crop), generator=generator, device=images.device) < 0.5
        transposed = coins[:, 0] & (crop[-1] == crop[-2])
        return cls(coins[:, 1:], transposed.view(count, *[1] * len(crop)))

    def apply(self, kernels: Tensor) -> Tensor:
        """Return filters ``(B, C, *taps)``, flipped and transposed as their crops are."""
        for axis, flipped in enumerate(self.flipped.T, 2):
            kernels = torch.where(flipped.view(-1, *[1] * (kernels.ndim - 1)), kernels.flip(axis), kernels)
        return torch.where(self.transposed[:, None], kernels.mT, kernels)


class PackedImages:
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
        """Return images ``(C, *space)`` as one tensor ``(C, pixels)``."""
        return torch.cat([image.flatten(1) for image in images], 1)

    def pixels(self, images: Tensor, symmetry: Dihedral, generator: torch.Generator) -> Tensor:
        """Return the indices ``(B, *crop)`` of a random window in each of these images."""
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
            along = start[:, None] + torch.where(symmetry.flipped[:, axis, None], length - 1 - steps, steps)
            shape = [count, *(length if other == axis else 1 for other in range(dimensions))]
            index = index + (along * strides[:, axis, None]).view(shape)
        return (
            torch.where(symmetry.transposed, index.mT, index) if self._crop[-1] == self._crop[-2] else index
        )
