"""Training batches, drawn whole on the trainer's device. Images are ``(B, C, *space)``."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import IterableDataset

from torchvex.noise.kinds import Noise
from torchvex.training.crops import Atlas, Example, space_of

_QUIETEST = -3  # a drawing's noise is multiplied by a power of ten from this,
_LOUDEST = 1  # to this, but by no more than 1
_MOST_OF_A_GPU = 0.5  # of its free memory; images that would take more stay on the host


def _uniform(low: float, high: float, like: Tensor, generator: torch.Generator) -> Tensor:
    """One number for each image."""
    shape = (len(like), *[1] * (like.ndim - 1))
    return low + (high - low) * torch.rand(shape, generator=generator, device=like.device)


def _smooth_maps(like: Tensor, generator: torch.Generator) -> Tensor:
    """For each image, a factor between ½ and 3/2 that varies slowly over it."""
    space = like.shape[2:]
    knots = 0.5 + torch.rand(len(like), 1, *[3] * len(space), generator=generator, device=like.device)
    return F.interpolate(knots, space, mode="bilinear" if len(space) == 2 else "trilinear")


@dataclass(frozen=True)
class Corruption:
    """Noise at a level drawn from `low` to `high`, after a `blur`. In a share `maps`, the level varies."""

    noise: Noise
    low: float
    high: float
    maps: float
    blur: nn.Module | None

    def _levels(self, batch: Example, generator: torch.Generator) -> Tensor:
        clean = batch["clean"]
        sigma = _uniform(self.low, self.high, clean, generator)
        if "is_drawing" in batch:
            quiet = (10 ** _uniform(_QUIETEST, _LOUDEST, clean, generator)).clamp(max=1)
            sigma = torch.where(batch["is_drawing"], sigma * quiet, sigma)
        if self.maps:
            varies = _uniform(0, 1, clean, generator) < self.maps
            sigma = sigma * torch.where(varies, _smooth_maps(clean, generator), 1)
        return sigma

    def complete(self, batch: Example, generator: torch.Generator) -> Example:
        """Clean images get noise. Noisy ones with no partner get the probe that Stein's estimate needs.

        In a batch that mixes pairs with clean images, "is_pair" tells them apart.
        """
        if "clean" not in batch:
            noisy = batch["noisy"]
            return batch | {"probe": torch.randn(noisy.shape, generator=generator, device=noisy.device)}
        if "noisy" in batch and "is_pair" not in batch:
            return batch
        clean = batch["clean"]
        sigma = self._levels(batch, generator)
        noisy = self.noise.draw(self.blur(clean) if self.blur else clean, sigma, generator)
        if "is_pair" in batch:
            noisy = torch.where(batch["is_pair"], batch["noisy"], noisy)
            sigma = torch.where(batch["is_pair"], batch["sigma"], sigma)
        return {"clean": clean, "noisy": noisy, "sigma": sigma}


class Sampler:
    """Holds all the training images, and draws batches from them.

    Args:
        pools: Lists of examples.
        shares: The share of the crops that each pool gives.
        crop: Their size.
        corruption: What clean crops get.
    """

    def __init__(
        self,
        pools: Sequence[list[Example]],
        shares: Sequence[float],
        crop: Sequence[int],
        corruption: Corruption,
    ) -> None:
        examples = [example for pool in pools for example in pool]
        chances = [share / len(pool) for pool, share in zip(pools, shares, strict=True) for _ in pool]
        self._thresholds = torch.tensor(chances, dtype=torch.float64).cumsum(0)[:-1].float()
        self._atlas = Atlas([space_of(example) for example in examples], crop)
        self._corruption = corruption
        self.device = torch.device("cpu")

        self._images = {}  # where a mixed batch has no noisy image, the clean one holds its place
        for role in ("clean", "noisy"):
            if any(role in example for example in examples):
                self._images[role] = Atlas.lay_out(
                    [example[role if role in example else "clean"] for example in examples]
                )
        facts: dict[str, list[float]] = {
            "sigma": [float(example.get("sigma", 0)) for example in examples],
            "is_drawing": ["is_drawing" in example for example in examples],
            "is_pair": ["noisy" in example for example in examples],
        }
        if all(facts["is_pair"]):
            del facts["is_pair"]
        per_image = (-1, *[1] * (len(crop) + 1))
        self._facts = {
            name: torch.tensor(values).view(per_image) for name, values in facts.items() if any(values)
        }

    def move_to(self, device: torch.device) -> None:
        """To a CUDA device, if the images fit there. On any other, each batch is sent from the host."""
        if device.type != "cuda" or device == self.device:
            return
        free, _ = torch.cuda.mem_get_info(device)
        if sum(images.nbytes for images in self._images.values()) <= _MOST_OF_A_GPU * free:
            self._place_on(device)

    def _place_on(self, device: torch.device) -> None:
        self.device = device
        self._atlas.move_to(device)
        self._thresholds = self._thresholds.to(device)
        self._images = {role: images.to(device) for role, images in self._images.items()}
        self._facts = {name: values.to(device) for name, values in self._facts.items()}
        if self._corruption.blur:
            self._corruption.blur.to(device)

    def draw(self, count: int, generator: torch.Generator) -> Example:
        chosen = torch.searchsorted(
            self._thresholds, torch.rand(count, generator=generator, device=self.device)
        )
        pixels = self._atlas.pixels(chosen, generator)
        crops = {
            role: images[:, pixels].transpose(0, 1).contiguous() for role, images in self._images.items()
        }
        facts = {name: values[chosen] for name, values in self._facts.items()}
        return self._corruption.complete(crops | facts, generator)


@dataclass(eq=False)
class Stream(IterableDataset):
    """An epoch of batches. Its seed comes from the trainer, so ranks differ and a resumed fit goes on."""

    sampler: Sampler
    batch_size: int
    length: int
    seed: Callable[[], int]
    extra: dict[str, Any]  # goes into every batch

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[dict[str, Any]]:
        generator = torch.Generator(self.sampler.device).manual_seed(self.seed())
        for _ in range(self.length):
            yield self.sampler.draw(self.batch_size, generator) | self.extra


@dataclass(eq=False)
class Listed(IterableDataset):
    """Ready batches. Being iterable, they are not split over the ranks a second time."""

    batches: list[dict[str, Any]]

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return iter(self.batches)
