"""`Plan`: all that is decided about an image before a model runs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchvex._arrays import Array, as_tensor
from torchvex._boxes import Box
from torchvex.diagnostics.problems import Problem
from torchvex.models.loading import LoadedModel
from torchvex.noise.binning import Binning
from torchvex.noise.estimate import NoiseEstimate
from torchvex.noise.statistics import gaussian_in_planes
from torchvex.noise.variance_stabilisation import Noisy, VarianceStabilisation
from torchvex.pipeline.kept_pixels import KeptPixels
from torchvex.pipeline.transforms import Chain, ChannelLayout

_BRIGHTNESS_WIDTH = 2.0  # pixels; the Gaussian that gives the brightness to which a σ may be relative


@dataclass(frozen=True)
class SubspacePlan:
    """How the members of a series are denoised together.

    Attributes:
        model: It denoises the components' images.
        along_frames: Whether the members are a job's frames, and not an image's channels.
        measures_levels: Whether each member's level of noise is measured again, against the others.
        block: The side of the small blocks that each have their own components; None for large ones.
        rank: As it was on a sample of the series.
    """

    model: LoadedModel
    along_frames: bool
    measures_levels: bool
    block: int | None
    rank: int


@dataclass(frozen=True)
class Plan:
    """How one image ``(C, *space)`` is denoised. Every tile of it follows the same plan.

    Attributes:
        sigma: What the model is told, in the units of `NoiseEstimate.levels`. It broadcasts to the image.
        sigma_factor: `sigma` is this multiple of the noise's level: the strength, unless σ was given.
        spacing: In units of the finest step. It is None if all are equal, or if the model ignores it.
        preserve: Whether the light of isolated peaks is put back.
        problems: Those that were found while planning.
        origin: Where the part that this plan is for begins in the image, along Z, Y and X.
        frame: The image's index in a series whose frames share one estimate.
        subspace: It is set if the image is denoised together with other frames, or its channels are.
        fallback: Given channels whose result failed the check, it returns a weaker plan, if there is one.
    """

    model: LoadedModel
    noise: NoiseEstimate
    layout: ChannelLayout
    transforms: Chain
    kept: KeptPixels
    binning: Binning | None
    sigma: np.ndarray
    sigma_factor: float
    spacing: tuple[float, ...] | None
    preserve: bool
    problems: tuple[Problem, ...]
    origin: tuple[int, ...] = (0, 0, 0)
    frame: int | None = None
    subspace: SubspacePlan | None = None
    fallback: "Callable[[Sequence[int]], Plan | None] | None" = field(default=None, repr=False)

    @property
    def stabilisation(self) -> VarianceStabilisation:
        return self.transforms.stabilisation

    @property
    def applied_model(self) -> LoadedModel:
        return self.subspace.model if self.subspace else self.model

    @property
    def channels(self) -> range:
        return range(len(self.stabilisation.channels))

    @property
    def largest_bin(self) -> int:
        """The side of the largest square of pixels that the model gets as one."""
        return max(self.binning.sides) if self.binning else 1

    @property
    def stride(self) -> int:
        """Tiles start at multiples of this."""
        return self.model.spec.stride * (2 if self.layout.is_mosaic else 1) * self.largest_bin

    def batch_key(self) -> tuple:
        """Return what plans must agree in to share a pass of the model, and an overlap."""
        return self.model, self.spacing, self.transforms.channel_transforms, self.binning

    def within(self, box: Box) -> Self:
        """Return the plan for a part of the image, or for some of its channels."""
        sides = zip(box, self.sigma.shape, strict=True)
        starts = [0, *(side.start or 0 for side in box[1:])][-len(self.origin) :]
        stabilisation = VarianceStabilisation(self.stabilisation.channels[box[0]])
        return replace(
            self,
            transforms=replace(self.transforms, stabilisation=stabilisation),
            kept=self.kept.within(box),
            sigma=self.sigma[tuple(side if length > 1 else slice(None) for side, length in sides)],
            origin=tuple(before + start for before, start in zip(self.origin, starts, strict=True)),
        )

    def load(self, image: Array) -> Tensor:
        """Return the stored values on the device where they are converted. Only CUDA surely has float64."""
        device = self.model.device
        return as_tensor(image).to(device if device.type == "cuda" else "cpu")

    def stabilise(self, image: Tensor) -> Noisy:
        """Return the image after the variance-stabilising transform, on the model's device."""
        sigma = torch.tensor(self.sigma, device=image.device)
        x, sigma = self.stabilisation.forward(image, sigma, self.kept.hidden(image))
        return Noisy(x.to(self.model.device), sigma.to(self.model.device))

    def unchanged(self, image: Tensor) -> Tensor:
        """Return which of the image's pixels come back as they are."""
        found = self.kept.where(image) | torch.tensor(self.sigma == 0, device=image.device)
        for own, channel, values in zip(found, self.stabilisation.channels, image, strict=True):
            if channel.variance_model.is_stabilising:
                own |= channel.variance_model.is_padding(values.double())
        return found

    def sigma_map(self, image: Tensor) -> Tensor:
        """Return the noise's σ at each pixel of an image without NaN, in its units, at any strength."""
        levels = image.new_tensor(self.sigma) / self.sigma_factor
        if self.model.is_relative():
            return levels * gaussian_in_planes(image[None], _BRIGHTNESS_WIDTH)[0].abs()
        channels = zip(self.stabilisation.channels, image, strict=True)
        return levels * torch.stack([channel.variance_model.relative_sigma(x) for channel, x in channels])

    def describe_noise(self) -> str:
        grey = "grey in three channels; " if self.layout.is_grey else ""
        mosaic = "Bayer mosaic; " if self.layout.is_mosaic else ""
        return f"{grey}{mosaic}{self.noise}"

    def __str__(self) -> str:
        spacing = f", spacing {' '.join(f'{step:.3g}' for step in self.spacing)}" if self.spacing else ""
        return f"{self.describe_noise()}; model {self.applied_model.name}{spacing}"
