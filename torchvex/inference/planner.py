"""The first half of the pipeline: decide what noise an image has, and which model removes it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from torchvex._arrays import Array, torch_dtype
from torchvex.core.arguments import grid_spacing
from torchvex.core.networks import unwrapped
from torchvex.core.unrolled import Unrolled
from torchvex.inference import arrangement
from torchvex.inference.placement import Model, pick_device, placed
from torchvex.inference.plan import Channel, Plan, Runner, channel_means
from torchvex.inference.recognition import Finding, recognise
from torchvex.inference.trial import suits_a_color_model
from torchvex.models.catalogue import default_name
from torchvex.noise import ground, holes, kinds, names
from torchvex.noise.base import Measured, Noise, is_ours
from torchvex.noise.sampling import Sample
from torchvex.noise.treatment import PLAIN, Treatment

_SAME_STEP = 1.01  # steps of a grid within this factor count as equal
_ORDINARY_SIGMA = 1e9  # from its inverse up to this, a model needs no other unit
_BLANK = 1e-3  # of σ
_NEAR_UNIT = -2.0, 3.0  # what noise may make of [0, 1]
_FEW_LEVELS = 24  # from the darkest pixel to the brightest, outliers aside


class Planner:
    """Makes the plans for one set of settings, and loads each model once. They are as in `denoise`."""

    def __init__(
        self,
        model: Model | None = None,
        noise: str | Noise = "auto",
        strength: float = 1.0,
        device: str | torch.device | None = None,
    ) -> None:
        if not 0 <= strength < math.inf:
            raise ValueError(f"strength must be a number of at least 0, not {strength}")
        self.strength = strength
        self._noise = names.resolve(noise)
        self.device = pick_device(device)
        self._given = None if model is None else self._load(model)
        self._defaults: dict[str, Runner] = {}
        if self._given and not self._given.takes_sigma and strength not in (0, 1):
            raise ValueError(f"{self._given.name} takes no sigma, so strength cannot act on it; leave it out")

    def is_automatic(self) -> bool:
        return self._given is None and isinstance(self._noise, kinds.Auto)

    def takes_planes(self) -> bool:
        """Whether a volume of one plane is better given as an image. A user's network may not take one."""
        if self._given is None:
            return True
        dimensions = self._given.spec.dimensions
        return dimensions == (2,) or (2 in dimensions and isinstance(unwrapped(self._given.model), Unrolled))

    def wants_coarsest_first(self) -> bool:
        return self._given is None or self._given.spec.dimensions == (3,)

    def plan(
        self,
        image: Array,
        sigma: ArrayLike | None = None,
        spacing: Sequence[float] | None = None,
        color: bool = True,
        mask: Array | None = None,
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
        has_range = bool(self._given and self._given.spec.value_range)
        needs_windows = sigma is None or has_range or needs_offset or may_be_arranged or self._noise._grows()
        sample = Sample(image, self.device, mask) if needs_windows else None
        windows = sample.windows if sample else []
        arranged = arrangement.find(windows, color) if may_be_arranged else arrangement.Arrangement()
        color = color and not arranged.grey and len(image) - arranged.alpha == 3

        doubt = None
        if sample and sigma is None:
            finding = self._recognise(sample, arranged, is_photograph=color and dimensions == 2)
            measured = finding.measured()
            doubt = finding.doubt()
            treatments = arranged.for_each_channel(measured.treatments, PLAIN)
            sigmas = np.reshape(arranged.for_each_channel(measured.sigma, 0.0), (-1, *[1] * dimensions))
        else:
            sigmas = _checked(sigma, 1 + dimensions)
            measured = self._as_given(sigmas, len(image))
            treatments = measured.treatments
            if arranged.alpha:
                sigmas = sigmas * np.reshape([1, 1, 1, 0], (-1, *[1] * dimensions))

        means = np.broadcast_to(channel_means(sigmas), len(image))
        color = color and suits_a_color_model(means[:3])
        runner = self._given or self._default(
            default_name(measured.is_white, dimensions, color, steps is None)
        )
        planes = [[window[index] for window in windows] for index in range(len(image))]
        typical = [
            one.typical(float(means[i]), planes[i]) if windows else means[i]
            for i, one in enumerate(treatments)
        ]
        if runner.is_relative():  # it follows the brightness itself
            treatments = [PLAIN] * len(treatments)
        scale = _unit(means, treatments) if runner.works_in_any_units() else 1.0
        offsets = _medians(windows) if needs_offset else [0.0] * len(image)
        if runner.spec.value_range:
            low, high = _range_for(runner.spec.value_range, image.dtype, windows)
            scale = high - low
            offsets = [low] * len(image)
        # Whoever gives both the model and σ gets just what that layer does.
        keeps_blanks = (sigma is None or self._given is None) and not holes.is_sparse(windows)
        channels = [
            _channel(treatment, offset, scale) for treatment, offset in zip(treatments, offsets, strict=True)
        ]
        if keeps_blanks:
            channels = list(map(_keeping_blanks, channels, planes, typical))
        units = (
            np.reshape([channel.scale for channel in channels], (-1, *[1] * dimensions)) if scale != 1 else 1
        )
        may_ignore_spacing = self._given is None or runner.spec.dimensions == (3,)
        ignores_spacing = not runner.takes_spacing or (may_ignore_spacing and not runner.spec.spacing)
        return Plan(
            runner,
            measured.kind,
            (sigmas * self.strength / units).astype(np.float32),
            channels,
            None if ignores_spacing else steps,
            arranged,
            few_levels=bool(means.any()) and self.strength > 0 and _has_few_levels(windows),
            is_white=measured.is_white,
            strength=self.strength,
            doubt=doubt,
        )

    def _load(self, model: Model) -> Runner:
        name = type(unwrapped(model)).__name__ if isinstance(model, nn.Module) else str(model)
        return Runner.of(placed(model, self.device), name, self.device)

    def _default(self, name: str) -> Runner:
        if name not in self._defaults:
            self._defaults[name] = self._load(name)
        return self._defaults[name]

    def _needs_offset(self, dtype: np.dtype | torch.dtype) -> bool:
        """Whether float32 could lose the image under its offset."""
        is_wide = dtype.itemsize >= 4 and not str(dtype).endswith("float32")
        return is_wide and (self._given is None or self._given.works_in_any_units())

    def _as_given(self, sigmas: np.ndarray, channels: int) -> Measured:
        kind = kinds.White() if isinstance(self._noise, kinds.Auto) else self._noise
        means = np.broadcast_to(channel_means(sigmas), channels).tolist()
        return Measured(kind.name, means, list(map(kind._treatment, means)), kind.is_white)

    def _recognise(self, sample: Sample, arranged: arrangement.Arrangement, is_photograph: bool) -> Finding:
        beside = sample.beside()
        planes = arranged.planes(sample.windows)
        kind = self._kind(is_raw=arranged.mosaic)
        return recognise(planes, beside and arranged.planes(beside), is_photograph, kind, self.device)

    def _kind(self, is_raw: bool) -> Noise | None:
        """What is measured; None if it may be any kind."""
        asked = self._noise
        made_for = self._given.spec.noise if self._given else kinds.Auto()
        if isinstance(made_for, kinds.Gamma):  # its σ has no other meaning
            return made_for
        if not is_ours(type(asked)) or isinstance(asked, kinds.Gamma):
            return asked
        if asked == kinds.Camera() and made_for not in (kinds.White(), kinds.LoudCamera()):
            return asked
        if is_raw:  # a sensor's noise is not yet correlated, and a map of σ would mix its colours
            return asked if asked == kinds.White() else kinds.Poisson()
        if asked != kinds.Auto():
            return kinds.LoudCamera() if asked == kinds.Camera() else asked
        if self._given and self._given.has_own_units() and made_for == kinds.White():
            return made_for  # a transform for photons would change the units that it knows
        if made_for == kinds.Auto():
            return None
        return kinds.Uncorrelated() if made_for == kinds.White() else made_for


def in_pixels(spacing: Sequence[float] | None, dimensions: int) -> tuple[float, ...] | None:
    """In units of the finest step; None if all are equal."""
    steps = grid_spacing(spacing, dimensions)
    finest = min(steps)
    relative = tuple(1.0 if step < _SAME_STEP * finest else step / finest for step in steps)
    return relative if max(relative) > 1 else None


def _checked(sigma: ArrayLike | None, rank: int) -> np.ndarray:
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


def _range_for(
    known: tuple[float, float], dtype: np.dtype | torch.dtype, windows: list[Tensor]
) -> tuple[float, float]:
    """A user may have scaled the image already."""
    low, high = _NEAR_UNIT
    is_scaled = not any(((window < low) | (window > high)).any() for window in windows)
    return (0.0, 1.0) if is_scaled and known[1] > high and torch_dtype(dtype).is_floating_point else known


def _channel(treatment: Treatment, offset: float, scale: float) -> Channel:
    return Channel(treatment, 0.0, 1.0) if treatment.rescales else Channel(treatment, offset, scale)


def _keeping_blanks(channel: Channel, planes: list[Tensor], sigma: float) -> Channel:
    treatment = channel.treatment
    blank = _BLANK * (treatment.quantum() if treatment.rescales else sigma)
    return replace(channel, blank=blank, ground=ground.find(planes, treatment, sigma))


def _medians(windows: list[Tensor]) -> list[float]:
    pixels = torch.cat([window.flatten(1)[:, :: 1 + window[0].numel() // 1000] for window in windows], 1)
    return pixels.nanmedian(1).values.nan_to_num(0).tolist()


def _has_few_levels(windows: list[Tensor]) -> bool:
    if not windows:
        return False
    pixels = torch.cat([window.flatten()[:: 1 + window.numel() // 1000] for window in windows])
    low, high = pixels.nanquantile(pixels.new_tensor([0.01, 0.99])).tolist()
    return high - low <= _FEW_LEVELS
