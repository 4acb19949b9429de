"""Random crops of examples, and the noise that is put on them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.data import IterableDataset, default_collate

from torchvex.noise.kinds import Noise

# "clean", "noisy" or both, as (C, *space); and "sigma", of the same rank, once there is noise.
Example = dict[str, Tensor]


def pick(count: int, generator: torch.Generator) -> int:
    return int(torch.randint(count, (), generator=generator))


def uniform(low: float, high: float, generator: torch.Generator) -> float:
    return low + (high - low) * float(torch.rand((), generator=generator))


def space_of(example: Example) -> torch.Size:
    return example["clean" if "clean" in example else "noisy"].shape[1:]


def crop(example: Example, size: Sequence[int], generator: torch.Generator) -> Example:
    """Cut the same window from every image of an example, and flip and transpose them alike."""
    shape = space_of(example)
    starts = [pick(n - s + 1, generator) for n, s in zip(shape, size, strict=True)]
    window = (slice(None), *(slice(a, a + s) for a, s in zip(starts, size, strict=True)))
    flips = [axis + 1 for axis in range(len(size)) if pick(2, generator)]
    swap = size[-1] == size[-2] and pick(2, generator)

    def cut(x: Tensor) -> Tensor:
        x = x[window].flip(flips)
        return x.mT if swap else x

    return {name: cut(x) if x.shape[1:] == shape else x for name, x in example.items()}


def _smooth_map(shape: Sequence[int], generator: torch.Generator) -> Tensor:
    """A factor between ½ and 3/2 that varies slowly over an image; ``(1, *shape)``."""
    knots = 0.5 + torch.rand(1, 1, *[3] * len(shape), generator=generator)
    return F.interpolate(knots, shape, mode="bilinear" if len(shape) == 2 else "trilinear")[0]


@dataclass(frozen=True)
class Corruption:
    """Noise at a level drawn from `low` to `high`, after a `blur`. In a share `maps`, the level varies."""

    noise: Noise
    low: float
    high: float
    maps: float
    blur: Callable[[Tensor], Tensor] | None

    def __call__(self, example: Example, generator: torch.Generator) -> Example:
        clean = example["clean"]
        sigma = torch.full([1] * clean.ndim, uniform(self.low, self.high, generator))
        sigma = sigma * example.get("quiet", 1.0)
        if self.maps:  # all get a map, so that they can share a batch
            varies = uniform(0, 1, generator) < self.maps
            sigma = sigma * (
                _smooth_map(clean.shape[1:], generator) if varies else torch.ones_like(clean[:1])
            )
        seen = self.blur(clean[None])[0] if self.blur else clean
        return {"clean": clean, "noisy": self.noise.draw(seen, sigma, generator), "sigma": sigma}


class Stream(IterableDataset):
    """An epoch of batches. Its seed comes from the trainer, so ranks differ and a resumed fit goes on."""

    def __init__(
        self,
        draw: Callable[[torch.Generator], Example],
        batch_size: int,
        length: int,
        seed: Callable[[], int],
        extra: dict[str, Any],
    ) -> None:
        self.draw = draw
        self.batch_size = batch_size
        self.length = length
        self.seed = seed
        self.extra = extra

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[dict[str, Any]]:
        generator = torch.Generator().manual_seed(self.seed())
        for _ in range(self.length):
            yield default_collate([self.draw(generator) for _ in range(self.batch_size)]) | self.extra


class Listed(IterableDataset):
    """Ready batches. Being iterable, they are not split over the ranks a second time."""

    def __init__(self, batches: list[dict[str, Any]]) -> None:
        self.batches = batches

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return iter(self.batches)
