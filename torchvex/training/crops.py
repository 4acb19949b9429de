"""Random crops of examples, and the noise that is put on them."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import IterableDataset, default_collate

from torchvex.functional import noise

# "clean", "noisy" or both, as (C, *space); and "sigma", of the same rank, once there is noise.
Example = dict[str, Tensor]
Corrupt = Callable[[Example, torch.Generator], Example]


def pick(count: int, generator: torch.Generator) -> int:
    return int(torch.randint(count, (), generator=generator))


def uniform(low: float, high: float, generator: torch.Generator) -> float:
    return low + (high - low) * float(torch.rand((), generator=generator))


def crop(example: Example, size: Sequence[int], generator: torch.Generator) -> Example:
    """Cut the same window from every image of an example, and flip and transpose them alike."""
    shape = example["clean" if "clean" in example else "noisy"].shape[1:]
    starts = [pick(n - s + 1, generator) for n, s in zip(shape, size, strict=True)]
    window = (slice(None), *(slice(a, a + s) for a, s in zip(starts, size, strict=True)))
    flips = [axis + 1 for axis in range(len(size)) if pick(2, generator)]
    swap = size[-1] == size[-2] and pick(2, generator)

    def cut(x: Tensor) -> Tensor:
        x = x[window].flip(flips)
        return x.mT if swap else x

    return {name: cut(x) if x.shape[1:] == shape else x for name, x in example.items()}


def synthetic(
    kind: str, levels: Sequence[float], maps: float, blur: Callable[[Tensor], Tensor] | None
) -> Corrupt:
    """Gaussian or Gamma noise at a level drawn from `levels`; a share `maps` varies over the image."""

    def corrupt(example: Example, generator: torch.Generator) -> Example:
        clean = example["clean"]
        sigma = torch.full([1] * clean.ndim, uniform(levels[0], levels[-1], generator))
        sigma = sigma * example.get("quiet", 1.0)
        if maps:
            varies = uniform(0, 1, generator) < maps
            sigma = sigma * (
                noise.smooth_map(clean.shape[1:], generator) if varies else torch.ones_like(clean[:1])
            )
        add = noise.gamma if kind == "gamma" else noise.gaussian
        return {
            "clean": clean,
            "noisy": add(blur(clean[None])[0] if blur else clean, sigma, generator),
            "sigma": sigma,
        }

    return corrupt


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
        self.draw, self.batch_size, self.length, self.seed, self.extra = draw, batch_size, length, seed, extra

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
