"""Training batches, drawn whole on the trainer's device. Images are ``(B, C, *space)``."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import IterableDataset, get_worker_info

from torchvex.noise import covariance
from torchvex.noise.base import Noise
from torchvex.noise.draws import Draws
from torchvex.training import optics
from torchvex.training.crops import MAPS, Atlas, Example, Turns, space_of

_QUIETEST = -3  # a drawing's noise is multiplied by a power of ten from this,
_LOUDEST = 1  # to this, but by no more than 1
_PAIR_ERROR = 0.12  # put on the σ of a pair, in a fit for noise whose level is hard to measure
_MOST_OF_A_GPU = 0.5  # of its free memory; images that would take more stay on the host


def _smooth_maps(like: Tensor, generator: torch.Generator) -> Tensor:
    """For each image, a factor between ½ and 3/2 that varies slowly over it."""
    space = like.shape[2:]
    knots = 0.5 + torch.rand(len(like), 1, *[3] * len(space), generator=generator, device=like.device)
    return F.interpolate(knots, space, mode="bilinear" if len(space) == 2 else "trilinear")


@dataclass(frozen=True)
class Corruption:
    """What is done to clean crops. The fields are `Images`'s arguments, with σ from `low` to `high`."""

    noise: Noise
    low: float
    high: float
    maps: float = 0
    blur: nn.Module | None = None
    by_ratio: bool = False
    softened: float = 0

    def _levels(self, batch: Example, generator: torch.Generator) -> Tensor:
        clean = batch["clean"]
        draws = Draws(clean, generator)
        if self.by_ratio:
            sigma = self.low * (self.high / self.low) ** draws.uniform()
        else:
            sigma = draws.uniform(self.low, self.high)
        if "is_drawing" in batch:
            quiet = (10 ** draws.uniform(_QUIETEST, _LOUDEST)).clamp(max=1)
            sigma = torch.where(batch["is_drawing"], sigma * quiet, sigma)
        if self.maps:
            sigma = sigma * torch.where(draws.chance(self.maps), _smooth_maps(clean, generator), 1)
        return sigma

    def complete(self, batch: Example, generator: torch.Generator) -> Example:
        """Clean images get noise. Noisy ones with no partner get the probe that Stein's estimate needs.

        In a batch that mixes pairs with clean images, "is_pair" tells them apart.
        """
        batch = dict(batch)
        if "level" in batch:
            batch["sigma"] = batch["sigma"] * batch.pop("level")
        if "clean" not in batch:
            noise = covariance.draw(batch["noisy"], batch.pop("kernel"), generator)
            batch["probe"] = batch.pop("spread") * noise
            return batch
        if "noisy" in batch and "is_pair" not in batch:
            return batch
        clean = optics.softened(batch["clean"], self.softened, generator) if self.softened else batch["clean"]
        sigma = self._levels(batch, generator)
        drawn = self.noise._corrupt(self.blur(clean) if self.blur else clean, sigma, generator)
        made = {"clean": clean, "noisy": drawn.noisy, "sigma": drawn.sigma}
        known = {"known": batch["known"]} if "known" in batch else {}
        if "is_pair" not in batch:
            return made | known
        if not self.noise.is_white:
            batch["sigma"] = batch["sigma"] * (_PAIR_ERROR * Draws(clean, generator).normal()).exp()
        return {role: torch.where(batch["is_pair"], batch[role], made[role]) for role in made} | known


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
        total = sum(shares)
        chances = [share / total / len(pool) for pool, share in zip(pools, shares, strict=True) for _ in pool]
        self._thresholds = torch.tensor(chances, dtype=torch.float64).cumsum(0)[:-1].float()
        self._atlas = Atlas([space_of(example) for example in examples], crop)
        self._crop = crop
        self._corruption = corruption
        self.device = torch.device("cpu")

        self._images = {}  # where a mixed batch has no noisy image, the clean one holds its place
        for role in ("clean", "noisy"):
            if any(role in example for example in examples):
                self._images[role] = Atlas.lay_out(
                    [example[role if role in example else "clean"] for example in examples]
                )
        for role in MAPS:
            if channels := max(len(example.get(role, ())) for example in examples):
                ones = [torch.ones(()).expand(channels, *space_of(example)) for example in examples]
                self._images[role] = Atlas.lay_out(
                    [example.get(role, one) for example, one in zip(examples, ones, strict=True)]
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
        if "kernel" in examples[0]:
            self._facts["kernel"] = torch.stack([example["kernel"] for example in examples])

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
        turns = Turns.draw(chosen, self._crop, generator)
        pixels = self._atlas.pixels(chosen, turns, generator)
        crops = {
            role: images[:, pixels].transpose(0, 1).contiguous() for role, images in self._images.items()
        }
        facts = {name: values[chosen] for name, values in self._facts.items()}
        if "kernel" in facts:
            facts["kernel"] = turns.of(facts["kernel"])
        return self._corruption.complete(crops | facts, generator)


class Drawer(Protocol):
    device: torch.device

    def draw(self, count: int, generator: torch.Generator) -> Example: ...


@dataclass(eq=False)
class Stream(IterableDataset):
    """An epoch of batches. Its seed comes from the trainer, so ranks differ and a resumed fit goes on.

    A worker cannot ask the trainer, so it counts its epochs too.
    """

    sampler: Drawer
    batch_size: int
    length: int
    seed: Callable[[], int]
    extra: dict[str, Any]  # goes into every batch
    epochs: int = 0

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[dict[str, Any]]:
        worker = get_worker_info()
        index, count = (0, 1) if worker is None else (worker.id, worker.num_workers)
        seed = self.seed() + (0 if worker is None else index + count * self.epochs)
        self.epochs += 1
        generator = torch.Generator(self.sampler.device).manual_seed(seed)
        for _ in range(index, self.length, count):
            yield self.sampler.draw(self.batch_size, generator) | self.extra


@dataclass(eq=False)
class Listed(IterableDataset):
    """Ready batches. Being iterable, they are not split over the ranks a second time."""

    batches: list[dict[str, Any]]

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return iter(self.batches)
