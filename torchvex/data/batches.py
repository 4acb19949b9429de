"""Training batches, drawn whole on the trainer's device. Images are ``(B, C, *space)``."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchvex.data.crops import Dihedral, PackedImages
from torchvex.data.example import MAPS, Example
from torchvex.data.scene_recipe import SceneRecipe
from torchvex.data.synthetic import augment
from torchvex.noise.base import Noise
from torchvex.noise.measure import covariance
from torchvex.noise.simulation import BatchRNG

_QUIETEST = -3  # a drawing's noise is multiplied by a power of ten from this,
_LOUDEST = 1  # to this, but by no more than 1
_PAIR_ERROR = 0.12  # put on the σ of a pair, in a fit for noise whose level is hard to measure
_MOST_OF_A_GPU = 0.5  # of its free memory; images that would take more stay on the host


def _smooth_maps(like: Tensor, generator: torch.Generator) -> Tensor:
    """Return a factor between ½ and 3/2 for each image, which varies slowly over it."""
    space = like.shape[2:]
    knots = 0.5 + torch.rand(len(like), 1, *[3] * len(space), generator=generator, device=like.device)
    return F.interpolate(knots, space, mode="bilinear" if len(space) == 2 else "trilinear")


@dataclass(frozen=True)
class NoiseSimulation:
    """The noise that is simulated for each batch, with a σ from `low` to `high`."""

    noise: Noise
    low: float
    high: float
    blur: nn.Module | None
    recipe: SceneRecipe

    def at_middle_level(self) -> Self:
        """Return the simulation for validation, which has one σ everywhere."""
        middle = (self.low * self.high) ** 0.5 if self.recipe.by_ratio else (self.low + self.high) / 2
        return replace(self, low=middle, high=middle, recipe=replace(self.recipe, noise_maps=0))

    def _levels(self, batch: Example, generator: torch.Generator) -> Tensor:
        rng = BatchRNG(batch.image, generator)
        if self.recipe.by_ratio:
            sigma = self.low * (self.high / self.low) ** rng.uniform()
        else:
            sigma = rng.uniform(self.low, self.high)
        if batch.is_drawing is not None:
            quiet = (10 ** rng.uniform(_QUIETEST, _LOUDEST)).clamp(max=1)
            sigma = torch.where(batch.is_drawing, sigma * quiet, sigma)
        if share := self.recipe.noise_maps:
            sigma = sigma * torch.where(rng.chance(share), _smooth_maps(batch.image, generator), 1)
        return sigma

    def complete(self, batch: Example, generator: torch.Generator) -> Example:
        """Return the batch with noise on its clean images, or with a probe for noisy ones with no target."""
        if batch.sigma is not None and batch.level is not None:
            batch = replace(batch, sigma=batch.sigma * batch.level, level=None)
        if batch.probe_kernel is not None and batch.probe_level is not None:
            probe = batch.probe_level * covariance.draw(batch.image, batch.probe_kernel, generator)
            return replace(batch, probe=probe, probe_kernel=None, probe_level=None)
        if batch.noisy is not None and batch.is_pair is None:
            return batch
        softened = self.recipe.softened
        clean = augment.softened(batch.image, softened, generator) if softened else batch.image
        sigma = self._levels(batch, generator)
        noisy, sigma = self.noise._simulate(self.blur(clean) if self.blur else clean, sigma, generator)
        simulated = Example(clean, noisy, sigma)
        if batch.is_pair is None or batch.sigma is None:
            return replace(simulated, known=batch.known)
        pairs = batch.tensors()
        if not self.noise.is_white:
            pairs["sigma"] = batch.sigma * (_PAIR_ERROR * BatchRNG(clean, generator).normal()).exp()
        mixed = {name: torch.where(batch.is_pair, pairs[name], x) for name, x in simulated.tensors().items()}
        return replace(Example(**mixed), known=batch.known)


class InMemorySampler:
    """It holds all the training images, and draws batches from them.

    Args:
        pools: Lists of examples.
        shares: The share of the crops that each pool gives.
        crop: Their size.
        simulation: The noise that clean crops get.
    """

    def __init__(
        self,
        pools: Sequence[list[Example]],
        shares: Sequence[float],
        crop: Sequence[int],
        simulation: NoiseSimulation,
    ) -> None:
        examples = [example for pool in pools for example in pool]
        total = sum(shares)
        chances = [share / total / len(pool) for pool, share in zip(pools, shares, strict=True) for _ in pool]
        self._thresholds = torch.tensor(chances, dtype=torch.float64).cumsum(0)[:-1].float()
        self._packed = PackedImages([example.space for example in examples], crop)
        self._crop = crop
        self._simulation = simulation
        self.device = torch.device("cpu")

        self._images = _packed_images(examples)
        self._per_image = _per_image(examples)

    def move_to(self, device: torch.device) -> None:
        """Move the images to a CUDA device, if they fit. Otherwise they stay on the host."""
        if device.type != "cuda" or device == self.device:
            return
        free, _ = torch.cuda.mem_get_info(device)
        if sum(images.nbytes for images in self._images.values()) <= _MOST_OF_A_GPU * free:
            self._place_on(device)

    def _place_on(self, device: torch.device) -> None:
        self.device = device
        self._packed.move_to(device)
        self._thresholds = self._thresholds.to(device)
        self._images = {name: images.to(device) for name, images in self._images.items()}
        self._per_image = {name: values.to(device) for name, values in self._per_image.items()}
        if self._simulation.blur:
            self._simulation.blur.to(device)

    def draw(self, count: int, generator: torch.Generator) -> Example:
        chosen = torch.searchsorted(
            self._thresholds, torch.rand(count, generator=generator, device=self.device)
        )
        symmetry = Dihedral.draw(chosen, self._crop, generator)
        pixels = self._packed.pixels(chosen, symmetry, generator)
        crops = {
            name: images[:, pixels].transpose(0, 1).contiguous() for name, images in self._images.items()
        }
        per_image = {name: values[chosen] for name, values in self._per_image.items()}
        if "probe_kernel" in per_image:
            per_image["probe_kernel"] = symmetry.apply(per_image["probe_kernel"])
        return self._simulation.complete(Example(**crops, **per_image), generator)


def _packed_images(examples: list[Example]) -> dict[str, Tensor]:
    """Return each kind of image or map that any example has, laid out as in `PackedImages`."""
    all_tensors = [example.tensors() for example in examples]
    packed = {}
    for name in ("clean", "noisy", *MAPS):
        channels = max(len(tensors.get(name, ())) for tensors in all_tensors)
        if not channels:
            continue
        # An example that lacks a map has ones, and one that lacks noise has its clean image.
        missing = [
            torch.ones(()).expand(channels, *one.space) if name in MAPS else one.image for one in examples
        ]
        packed[name] = PackedImages.lay_out(
            [own.get(name, x) for own, x in zip(all_tensors, missing, strict=True)]
        )
    return packed


def _per_image(examples: list[Example]) -> dict[str, Tensor]:
    """Return the examples' other tensors, stacked along a new first axis."""
    values: dict[str, list[float]] = {
        "sigma": [0.0 if example.sigma is None else float(example.sigma) for example in examples],
        "is_drawing": [example.is_drawing is not None for example in examples],
        "is_pair": [example.noisy is not None for example in examples],
    }
    if all(values["is_pair"]):
        del values["is_pair"]
    shape = -1, *[1] * examples[0].image.ndim
    found = {name: torch.tensor(each).view(shape) for name, each in values.items() if any(each)}
    if kernels := [example.probe_kernel for example in examples if example.probe_kernel is not None]:
        found["probe_kernel"] = torch.stack(kernels)
    return found


class BatchSampler(Protocol):
    device: torch.device

    def draw(self, count: int, generator: torch.Generator) -> Example: ...
