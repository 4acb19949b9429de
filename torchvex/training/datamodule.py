"""`Images`: the Lightning data module around a `PatchSource`."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader, IterableDataset

from torchvex.core.networks import unwrapped
from torchvex.core.operators import Blur
from torchvex.core.unrolled import Unrolled
from torchvex.data import bsds
from torchvex.data.batches import InMemorySampler, NoiseSimulation
from torchvex.data.folders import ReadOptions
from torchvex.data.preprocess import NoiseEstimates
from torchvex.data.scene_recipe import SceneRecipe
from torchvex.data.source import Patches, PatchSource
from torchvex.data.stacks import Scaling
from torchvex.models.prefiltered import Prefiltered
from torchvex.noise import names
from torchvex.noise.base import Noise
from torchvex.noise.kinds import Auto, Camera, Correlated, Gamma, White
from torchvex.training.inputs import Epoch
from torchvex.training.interval_patches import ENOUGH_IMAGES
from torchvex.training.module import Denoiser

_PREFETCHED = 2_000_000  # samples of crops that workers keep ready, in shared memory, which may be 64 MB
_MOST_PREFETCHED = 64  # batches
_UNCLIPPED = (-1e9, 1e9)


class _Position(NamedTuple):
    """Where this process is in a fit."""

    rank: int
    world_size: int
    step: int


def _noise_range(sigma: float | list[float], noise: Noise) -> tuple[float, float]:
    """Return the range of σ for images that run from 0 to 1. That of Gamma noise has no unit."""
    given = sigma if isinstance(sigma, list | tuple) else [sigma]
    if not 1 <= len(given) <= 2 or not 0 < given[0] <= given[-1]:
        raise ValueError(f"sigma must be a positive number or a range [low, high], not {sigma}")
    unit = 1 if isinstance(noise, Gamma) else 255
    return given[0] / unit, given[-1] / unit


def _check(source: PatchSource) -> None:
    form = len(source.crop), source.options.channels
    recipe = source.recipe
    has_own_images = source.noisy or source.repeats or (source.root and not bsds.find(source.root))
    if source.mask and not has_own_images:
        raise ValueError("a mask needs a folder of your own images; leave it out")
    if source.repeats and (source.clean or source.noisy):
        raise ValueError("repeats take the place of clean and noisy; give one or the other")
    if recipe.repetition and len(source.crop) != 2:
        raise ValueError("scenes with repetition need a crop of 2 sizes")
    if recipe.scenery == "instruments" and (form != (3, 1) or source.generated < 1):
        raise ValueError(
            "the scenery 'instruments' needs a crop of 3 sizes, 1 channel, and a `generated` count"
        )
    if (recipe.cameras or isinstance(source.noise, Camera)) and form != (2, 3) and not source.noisy:
        raise ValueError("simulated cameras need a crop of 2 sizes, and 3 channels")


class Images(LightningDataModule):
    """Random crops with fresh noise for training, and whole images with fixed noise for validation.

    Args:
        root: BSDS500, or any folder of clean images. With no data named at all, BSDS500 is downloaded.
        clean: With `noisy`, the clean side of pairs.
        noisy: Noisy images: one side of pairs, or, with no clean ones, all that there is to learn from.
        generated: Use this many generated scenes, unless other data is named.
        noise: A name, as in `denoise`, or a `torchvex.noise.Noise`. None puts white noise on clean images,
            and recognises the noise of noisy ones.
        sigma: One level or a range, out of 255; for Gamma noise, the multiplier's standard deviation.
        blur: Blur clean images first, by a Gaussian of this width, and give the model that operator.
        channels: 1 turns colour to grey and splits other channels; 3 keeps colour.
        crop: The crop's size: two numbers, or three for volumes.
        spacing: The voxel size to give the model.
        batch_size: Crops per batch, on each device.
        steps_per_epoch: Batches between validations and checkpoints.
        seed: Seeds the crops and the noise.
        repeats: Repeated noisy shots, to learn from without clean images, whatever the noise's spectrum.
            A scene is a stack, or files whose names differ only in a last number, or in even and odd.
        mask: A folder with a mask for each image, by name, or one file for all. Pixels where it is 0 stay out
            of the loss, as those without data do.
        value_range: The stored values that become 0 and 1. By default 8-bit data is divided by 255, and other
            data scaled by its range.
        match_exposure: Bring each clean image to its noisy partner's gain and offset, if those differ.
        workers: Processes that read a folder which is too large for memory.
        recipe: How the shipped weights' fits varied their scenes. Your own fit needs none.
    """

    def __init__(
        self,
        root: Path | None = None,
        clean: Path | None = None,
        noisy: Path | None = None,
        generated: int = 0,
        noise: str | Noise | None = None,
        sigma: float | list[float] = 25,
        blur: float = 0,
        channels: Literal[1, 3] = 1,
        crop: tuple[int, ...] = (96, 96),
        spacing: list[float] | None = None,
        batch_size: int = 8,
        steps_per_epoch: int = 200,
        *,
        seed: int = 0,
        repeats: Path | None = None,
        mask: Path | None = None,
        value_range: tuple[float, float] | None = None,
        match_exposure: bool = True,
        workers: int = 1,
        recipe: SceneRecipe = SceneRecipe(),  # noqa: B008
    ) -> None:
        super().__init__()
        kind = None if noise is None else names.resolve(noise)
        if isinstance(kind, Auto):
            raise ValueError("'auto' noise cannot be simulated; name a kind, such as 'white' or 'correlated'")
        if len(crop) not in (2, 3) or min(*crop, batch_size, steps_per_epoch) < 1:
            raise ValueError(
                "crop needs 2 or 3 sizes, and they, batch_size and steps_per_epoch must be positive"
            )
        if value_range is not None and not -math.inf < value_range[0] < value_range[1] < math.inf:
            raise ValueError(f"value_range must be [low, high], with low below high, not {value_range}")
        if workers < 0:
            raise ValueError(f"workers must be at least 0, not {workers}")
        # A user may name one folder of clean images either way.
        if clean is None and noisy is not None:
            clean, root = root, None
        elif clean is not None and noisy is None and repeats is None:
            root, clean = clean, None
        self._downloads = not (root or noisy or repeats or generated)
        if self._downloads and not mask:
            root = Path.home() / ".cache" / "torchvex"
        root, clean, noisy, repeats, mask = (
            Path(one) if one else None for one in (root, clean, noisy, repeats, mask)
        )

        simulated = Correlated(white_share=recipe.white) if kind == Correlated() else kind or White()
        operator = Blur.gaussian(blur) if blur else None
        simulation = NoiseSimulation(simulated, *_noise_range(sigma, simulated), operator, recipe)
        options = ReadOptions(
            channels, len(crop), Scaling(*value_range) if value_range else None, match_exposure
        )
        estimates = NoiseEstimates(is_named=kind is not None)
        self._source = PatchSource(
            root,
            clean,
            noisy,
            repeats,
            mask,
            generated,
            kind,
            tuple(crop),
            options,
            simulation,
            recipe,
            estimates,
        )
        _check(self._source)
        self._patches: Patches | None = None
        self._workers = workers
        self._batch_size = batch_size
        self._steps_per_epoch = steps_per_epoch
        self._seed = seed
        keywords = {"operator": operator, "spacing": spacing}
        self._in_every_batch: dict[str, Any] = {
            "keywords": {name: value for name, value in keywords.items() if value is not None},
            "floor": recipe.floor,
            "clip": (0.0, 1.0) if noisy is None and repeats is None else _UNCLIPPED,
        }

    def prepare_data(self) -> None:
        root = self._source.root
        if self._downloads and root and bsds.find(root) is None:
            bsds.download(root)

    def setup(self, stage: str) -> None:
        self._loaded()

    def _loaded(self) -> Patches:
        """Return the source's patches. They are prepared once, for the trainer's model if there is one."""
        if self._patches is None:
            module = self.trainer and self.trainer.lightning_module
            if isinstance(module, Denoiser):
                is_unit_free = isinstance(unwrapped(module.model), Unrolled | Prefiltered)
                self._patches = self._source.load(self._seed, module.spec.noise, is_unit_free)
            else:
                self._patches = self._source.load(self._seed, White(), is_unit_free=True)
        return self._patches

    def _position(self) -> _Position:
        if self.trainer is None:
            return _Position(rank=0, world_size=1, step=0)
        return _Position(self.trainer.global_rank, self.trainer.world_size, self.trainer.global_step)

    def _epoch_seed(self) -> int:
        of_run = int(os.environ.get("PL_GLOBAL_SEED", 0))  # where `seed_everything` leaves it
        return hash((self._seed, of_run, *self._position())) % 2**32

    def train_dataloader(self) -> DataLoader:
        patches = self._loaded()
        for_training = patches._replace(validation=[], held_out=[])  # a worker process gets a copy
        epoch = Epoch(
            for_training, self._batch_size, self._steps_per_epoch, self._epoch_seed, self._in_every_batch
        )
        if isinstance(patches.sampler, InMemorySampler):
            patches.sampler.move_to(
                self.trainer.strategy.root_device if self.trainer else torch.device("cpu")
            )
        if isinstance(patches.sampler, InMemorySampler) or not self._workers:
            return DataLoader(epoch, batch_size=None)
        epoch.seed = partial(int, self._epoch_seed())
        source = self._source
        samples = self._workers * self._batch_size * source.options.channels * math.prod(source.crop)
        ahead = min(max(_PREFETCHED // samples, 2), _MOST_PREFETCHED)
        return DataLoader(
            epoch, batch_size=None, num_workers=self._workers, prefetch_factor=ahead, persistent_workers=True
        )

    def _independent_batches(self, most: int) -> list[dict[str, Any]]:
        """Return training crops, but no more than there are images; of a few images, the held-out ones."""
        patches = self._loaded()
        batches = patches.validation
        if patches.image_count >= ENOUGH_IMAGES:
            generator = torch.Generator(patches.sampler.device).manual_seed(self._seed)
            batches = [patches.sampler.draw(1, generator) for _ in range(min(most, patches.image_count))]
        return [batch.tensors() | self._in_every_batch for batch in batches]

    def val_dataloader(self) -> DataLoader:
        validation = self._loaded().validation
        rank, world_size, _ = self._position()
        own = validation[rank::world_size]
        # Each image counts once. A rank that would have none repeats one, which does not count.
        extra: dict[str, Any] = {"counts": torch.tensor([bool(own)]), **self._in_every_batch}
        return DataLoader(
            _Listed([batch.tensors() | extra for batch in own or validation[:1]]), batch_size=None
        )


@dataclass(eq=False)
class _Listed(IterableDataset):
    """Ready batches. Being iterable, they are not split over the ranks a second time."""

    batches: list[dict[str, Any]]

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return iter(self.batches)
