"""The first half of the pipeline: decide what noise an image has, and which model removes it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchvex.core.arguments import grid_spacing, one_of
from torchvex.core.spec import ModelSpec
from torchvex.inference.placement import Model, pick_device, placed
from torchvex.models.registry import default_name
from torchvex.models.spec import spec_of
from torchvex.noise import blocks, kinds
from torchvex.noise.photons import VarianceLine

_SAME_STEP = 1.01  # steps of a grid within this factor count as equal
_SAME_LEVEL = 1.5  # a colour model takes one σ, so the channels' may differ by this factor at most
_SHOWN_CHANNELS = 4


@dataclass(frozen=True)
class Runner:
    """A model that is ready to run, with what is known about it."""

    model: nn.Module
    spec: ModelSpec
    name: str
    device: torch.device


@dataclass(frozen=True)
class Plan:
    """How one image ``(C, *space)`` is denoised. Every tile of it follows the same plan."""

    runner: Runner
    noise: str
    sigma: np.ndarray  # broadcasts to the image; after the transform, in channels that have a line
    lines: list[VarianceLine | None]  # for each channel
    offset: np.ndarray  # for each channel; subtracted before going to float32
    spacing: tuple[float, ...] | None  # in units of the finest step; None if all are equal

    def __str__(self) -> str:
        levels = np.broadcast_to(_channel_means(self.sigma), len(self.lines))
        by_channel = [str(line or f"σ {level:.3g}") for level, line in zip(levels, self.lines, strict=True)]
        distinct = list(dict.fromkeys(by_channel))
        listed = ", ".join(distinct[:_SHOWN_CHANNELS]) + (", …" if len(distinct) > _SHOWN_CHANNELS else "")
        spacing = f", spacing {' '.join(f'{step:.3g}' for step in self.spacing)}" if self.spacing else ""
        return f"{self.noise} noise, {listed}; model {self.runner.name}{spacing}"


class Planner:
    """Makes the plans for one set of settings, and loads each model once. They are as in `denoise`."""

    def __init__(
        self,
        model: Model | None = None,
        noise: str = "auto",
        strength: float = 1.0,
        device: str | torch.device | None = None,
    ) -> None:
        if not 0 <= strength < math.inf:
            raise ValueError(f"strength must be a number of at least 0, not {strength}")
        self._noise = one_of(noise, ("auto", "white", "poisson", "camera"), "noise")
        self._strength = np.float32(strength)
        self._device = pick_device(device)
        self._given = None if model is None else self._load(model)
        self._defaults: dict[str, Runner] = {}

    def plan(
        self, image: Any, sigma: Any = None, spacing: Sequence[float] | None = None, color: bool = True
    ) -> Plan:
        """`sigma` is None or broadcasts to the image ``(C, *space)``. `color` lets three channels be RGB."""
        if sigma is not None and self._noise == "poisson":
            raise ValueError("Poisson noise has no single sigma; drop sigma, and adjust strength if need be")
        channels = len(image)
        dimensions = image.ndim - 1
        color = color and channels == 3
        steps = _in_pixels(spacing, dimensions)
        needs_offset = self._needs_offset(image.dtype)
        windows = blocks.sample(image, self._device) if sigma is None or needs_offset else []

        if sigma is None:
            found = blocks.of_channels(windows)
            noise, measured, lines = self._kind(found, dimensions).measure(found, color)
            sigma = np.reshape(measured, (-1, *[1] * dimensions))
        else:
            noise = "white" if self._noise == "auto" else self._noise
            lines = [None] * channels
        sigma = _checked(sigma, image.ndim)

        levels = _channel_means(sigma)
        color = color and levels.max() <= _SAME_LEVEL * levels.min()
        runner = self._given or self._default(default_name(noise, dimensions, color, isotropic=steps is None))
        offset = _medians(windows[0]) if needs_offset else np.zeros(channels)
        return Plan(runner, noise, sigma * self._strength, lines, offset, steps)

    def _load(self, model: Model) -> Runner:
        module = placed(model, self._device)
        name = type(model).__name__ if isinstance(model, nn.Module) else str(model)
        return Runner(module, spec_of(module), name, self._device)

    def _default(self, name: str) -> Runner:
        if name not in self._defaults:
            self._defaults[name] = self._load(name)
        return self._defaults[name]

    def _needs_offset(self, dtype: np.dtype | torch.dtype) -> bool:
        """Whether float32 could lose the image under its offset. Gamma noise has to keep its zero."""
        is_wide = dtype.itemsize >= 4 and not str(dtype).endswith("float32")
        return is_wide and not (self._given and self._given.spec.noise == "gamma")

    def _kind(self, found: list[blocks.Blocks], dimensions: int) -> kinds.Noise:
        made_for = self._given.spec.noise if self._given else "white"
        if made_for == "gamma":  # its σ has no other meaning
            return kinds.KINDS[made_for]
        if self._noise != "auto":
            return kinds.KINDS[self._noise]
        if made_for != "white":
            return kinds.KINDS[made_for]
        if self._given is None and dimensions == 2:
            return kinds.recognise(found)
        return kinds.UNCORRELATED


def _in_pixels(spacing: Sequence[float] | None, dimensions: int) -> tuple[float, ...] | None:
    steps = grid_spacing(spacing, dimensions)
    finest = min(steps)
    relative = tuple(1.0 if step < _SAME_STEP * finest else step / finest for step in steps)
    return relative if max(relative) > 1 else None


def _checked(sigma: Any, rank: int) -> np.ndarray:
    levels = np.asarray(sigma, np.float32)
    if not (np.isfinite(levels) & (levels >= 0)).all():
        raise ValueError(
            "sigma must be finite and at least 0: the noise's standard deviation, in the image's units"
        )
    return levels if levels.ndim else levels.reshape([1] * rank)


def _channel_means(sigma: np.ndarray) -> np.ndarray:
    return sigma.reshape(len(sigma), -1).mean(1)


def _medians(window: Tensor) -> np.ndarray:
    finite = [channel[channel.isfinite()] for channel in window]
    return np.array([float(values.median()) if len(values) else 0 for values in finite])
