"""The first half of the pipeline: decide what noise an image has, and which model removes it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchvex.core.arguments import grid_spacing, one_of
from torchvex.core.unrolled import Unrolled
from torchvex.inference import arrangement
from torchvex.inference.placement import Model, pick_device, placed
from torchvex.inference.plan import Channel, Plan, Runner, channel_means
from torchvex.models.registry import default_name
from torchvex.models.spec import spec_of
from torchvex.noise import blocks, holes, kinds, levels, sampling
from torchvex.noise.kinds import Measured
from torchvex.noise.recognition import recognise
from torchvex.noise.treatment import PLAIN, Treatment

NOISES = ("auto", "white", "poisson", "camera", "correlated", "speckle", "rician")
_SAME_STEP = 1.01  # steps of a grid within this factor count as equal
_SAME_LEVEL = 1.5  # a colour model takes one σ, so the channels' may differ by this factor at most
_ORDINARY_SIGMA = 1e9  # from its inverse up to this, a model needs no other unit
_BLANK = 1e-3  # of σ
_FEW_LEVELS = 24  # from the darkest pixel to the brightest, outliers aside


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
        self.strength = strength
        self._noise = one_of(noise, NOISES, "noise")
        self._device = pick_device(device)
        self._given = None if model is None else self._load(model)
        self._defaults: dict[str, Runner] = {}

    def takes_planes(self) -> bool:
        """Whether a volume of one plane is better given as an image. A user's network may not take one."""
        return self._given is None or (
            isinstance(self._given.model, Unrolled) and 2 in self._given.spec.dimensions
        )

    def wants_coarsest_first(self) -> bool:
        return self._given is None or self._given.spec.dimensions == (3,)

    def plan(
        self,
        image: Any,
        sigma: Any = None,
        spacing: Sequence[float] | None = None,
        color: bool = True,
        mask: Any = None,
        dimensions: int | None = None,
    ) -> Plan:
        """Plan for an image ``(C, *space)``.

        Args:
            image: With `dimensions`, a series ``(C, T, *space)`` whose frames all get this plan.
            sigma: None, or what broadcasts to one image.
            spacing: As in `denoise`.
            color: Whether three channels may be RGB.
            mask: The pixels to measure on, shaped like `image`. It is not put into the plan.
            dimensions: Of space.
        """
        dimensions = dimensions or image.ndim - 1
        steps = in_pixels(spacing, dimensions)
        needs_offset = self._needs_offset(image.dtype)
        may_be_arranged = self._given is None and (sigma is None or len(image) in (3, 4))
        needs_windows = sigma is None or needs_offset or may_be_arranged
        windows = sampling.windows(image, self._device, mask) if needs_windows else []
        arranged = arrangement.find(windows, color) if may_be_arranged else arrangement.Arrangement()
        color = color and not arranged.grey and len(image) - arranged.alpha == 3

        if sigma is None:
            found = blocks.of_channels(arranged.planes(windows))
            if image.ndim > 1 + dimensions:
                found = self._of_series(found, image, mask, arranged)
            is_photograph = color and dimensions == 2
            measured = self._kind(found, is_photograph, arranged.mosaic).measure(found, is_photograph)
            treatments = arranged.for_each_channel(measured.treatments, PLAIN)
            sigmas = np.reshape(arranged.for_each_channel(measured.sigma, 0.0), (-1, *[1] * dimensions))
        else:
            sigmas = _checked(sigma, 1 + dimensions)
            measured = self._as_given(sigmas, len(image))
            treatments = measured.treatments
            if arranged.alpha:
                sigmas = sigmas * np.reshape([1, 1, 1, 0], (-1, *[1] * dimensions))

        means = np.broadcast_to(channel_means(sigmas), len(image))
        color = color and means[:3].max() <= _SAME_LEVEL * means[:3].min()
        runner = self._given or self._default(
            default_name(measured.is_white, dimensions, color, steps is None)
        )
        scale = 1.0 if runner.spec.noise == "gamma" else _unit(means, treatments)
        offsets = _medians(windows) if needs_offset else [0.0] * len(image)
        # Whoever gives both the model and σ gets just what that layer does.
        keeps_blanks = (sigma is None or self._given is None) and not holes.is_sparse(windows)
        channels = [
            _channel(treatment, offset, scale, float(mean) if keeps_blanks else None)
            for treatment, offset, mean in zip(treatments, offsets, means, strict=True)
        ]
        units = (
            np.reshape([channel.scale for channel in channels], (-1, *[1] * dimensions)) if scale != 1 else 1
        )
        ignores_spacing = not runner.spec.spacing and (self._given is None or runner.spec.dimensions == (3,))
        return Plan(
            runner,
            measured.kind,
            (sigmas * self.strength / units).astype(np.float32),
            channels,
            None if ignores_spacing else steps,
            arranged,
            few_levels=bool(means.any()) and self.strength > 0 and _has_few_levels(windows),
        )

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

    def _as_given(self, sigmas: np.ndarray, channels: int) -> Measured:
        kind = kinds.KINDS["white" if self._noise == "auto" else self._noise]
        means = np.broadcast_to(channel_means(sigmas), channels).tolist()
        return Measured(kind.name, means, list(map(kind.treatment, means)), kind.is_white)

    def _of_series(
        self, found: list[blocks.Blocks], frames: Any, mask: Any, arranged: arrangement.Arrangement
    ) -> list[blocks.Blocks]:
        """Where a scene has texture everywhere, the noise shows better in the change from frame to frame."""
        if frames.shape[1] < 2 or not any(bins and bins.is_textured() for bins in map(levels.survey, found)):
            return found
        in_both = None if mask is None else mask[:, :-1] & mask[:, 1:]
        earlier, later = sampling.pairs(frames[:, :-1], frames[:, 1:], self._device, in_both)
        changes = blocks.of_changes(arranged.planes(earlier), arranged.planes(later))
        return [change if change.variance() > 0 else own for own, change in zip(found, changes, strict=True)]

    def _kind(self, found: list[blocks.Blocks], color: bool, is_raw: bool) -> kinds.Noise:
        made_for = self._given.spec.noise if self._given else "any"
        if made_for == "gamma":  # its σ has no other meaning
            return kinds.KINDS[made_for]
        if self._noise == "camera" and made_for not in ("white", "camera"):
            return kinds.KINDS["camera2"]
        if is_raw:  # a sensor's noise is not yet correlated, and a map of σ would mix its colours
            return kinds.KINDS["white" if self._noise == "white" else "poisson"]
        if self._noise != "auto":
            return kinds.KINDS[self._noise]
        if made_for == "any":
            return recognise(found, color)
        return kinds.UNCORRELATED if made_for == "white" else kinds.KINDS[made_for]


def in_pixels(spacing: Sequence[float] | None, dimensions: int) -> tuple[float, ...] | None:
    """In units of the finest step; None if all are equal."""
    steps = grid_spacing(spacing, dimensions)
    finest = min(steps)
    relative = tuple(1.0 if step < _SAME_STEP * finest else step / finest for step in steps)
    return relative if max(relative) > 1 else None


def _checked(sigma: Any, rank: int) -> np.ndarray:
    sigmas = np.asarray(sigma)
    if not (np.isfinite(sigmas) & (sigmas >= 0)).all():
        raise ValueError(
            "sigma must be finite and at least 0: the noise's standard deviation, in the image's units"
        )
    return sigmas if sigmas.ndim else sigmas.astype(float).reshape([1] * rank)


def _unit(sigma: np.ndarray, treatments: list[Treatment]) -> float:
    """A power of two, which changes no digit."""
    largest = max(
        (level for level, one in zip(sigma, treatments, strict=True) if not one.rescales), default=0
    )
    if largest == 0 or 1 / _ORDINARY_SIGMA < largest < _ORDINARY_SIGMA:
        return 1.0
    return 2.0 ** round(math.log2(largest))


def _channel(treatment: Treatment, offset: float, scale: float, sigma: float | None) -> Channel:
    if treatment.rescales:
        return Channel(treatment, 0.0, 1.0, None if sigma is None else _BLANK * treatment.quantum())
    return Channel(treatment, offset, scale, None if sigma is None else _BLANK * sigma)


def _medians(windows: list[Tensor]) -> list[float]:
    pixels = torch.cat([window.flatten(1)[:, :: 1 + window[0].numel() // 1000] for window in windows], 1)
    return pixels.nanmedian(1).values.nan_to_num(0).tolist()


def _has_few_levels(windows: list[Tensor]) -> bool:
    if not windows:
        return False
    pixels = torch.cat([window.flatten()[:: 1 + window.numel() // 1000] for window in windows])
    low, high = pixels.nanquantile(pixels.new_tensor([0.01, 0.99])).tolist()
    return high - low <= _FEW_LEVELS
