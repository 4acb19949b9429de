"""Random crops of many images at once, on the device that holds them."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

# "clean", "noisy" or both, as (C, *space); and "sigma", of the same rank, once there is noise.
# A map "level" with one channel multiplies it.
Example = dict[str, Tensor]


def space_of(example: Example) -> torch.Size:
    return example["clean" if "clean" in example else "noisy"].shape[1:]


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

    def pixels(self, images: Tensor, generator: torch.Generator) -> Tensor:
        """``(B, *crop)``: for each of these images, a window at random, flipped and transposed at random."""
        count = len(images)
        dimensions = len(self._crop)
        place, flip = torch.rand(2, count, dimensions, generator=generator, device=images.device)
        shapes = self._shapes[images]
        strides = self._strides[images]
        per_image = (count, *[1] * dimensions)
        index = self._starts[images].view(per_image)
        for axis, length in enumerate(self._crop):
            room = shapes[:, axis] - length
            start = (place[:, axis] * (room + 1)).long().minimum(room)
            steps = torch.arange(length, device=images.device)
            along = start[:, None] + torch.where(flip[:, axis, None] < 0.5, steps, length - 1 - steps)
            shape = [count, *(length if other == axis else 1 for other in range(dimensions))]
            index = index + (along * strides[:, axis, None]).view(shape)
        if self._crop[-1] != self._crop[-2]:
            return index
        transposed = torch.rand(per_image, generator=generator, device=images.device) < 0.5
        return torch.where(transposed, index.mT, index)
