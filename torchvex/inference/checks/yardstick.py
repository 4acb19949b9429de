"""The noise of one image ``(C, *space)`` in standard errors, measured once on a few of its pieces."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchvex._arrays import Array
from torchvex.inference import boxes, conversion, memory, passes
from torchvex.inference.boxes import Box
from torchvex.inference.plan import Plan
from torchvex.noise import bands, holes
from torchvex.noise.gauge import Gauge, Removal
from torchvex.noise.statistics import quantile

_SIDES = {2: (128, 128), 3: (12, 64, 64)}  # of a piece, at most
_PIXELS = {2: 4 * 128**2, 3: 2 * 12 * 64**2}  # of all pieces
_MOST_TRIES = 32
_UNSEEN = 5e-4  # of the contrast; the noise counts as no fainter than this
_ROUNDING = 1 / 12**0.5  # the deviation that rounding to whole numbers adds
_MOST_SAMPLED = 5000


class Piece(NamedTuple):
    """A box of an image, with the image's values in it and those of a result."""

    box: Box
    noisy: Tensor
    result: Tensor


def piece(plan: Plan, image: Array, result: Array, box: Box) -> Piece:
    return Piece(box, conversion.load(plan, image[box]), conversion.load(plan, result[box]))


def _scattered(plan: Plan, image: Array) -> Iterator[tuple[Box, Tensor]]:
    """Boxes with something in them and their values, always in the same order."""
    space = image.shape[1:]
    sides = [
        math.ceil(length / math.ceil(length / most))
        for length, most in zip(space, _SIDES[len(space)], strict=True)
    ]
    everywhere = list(boxes.cores(image.shape, sides))
    for index in np.random.default_rng(0).permutation(len(everywhere))[:_MOST_TRIES]:
        box = everywhere[index]
        stored = conversion.load(plan, image[box])
        values = _known_values(plan.within(box), stored)
        if len(values) and values.min() < values.max():
            yield box, stored


def _known_values(plan: Plan, stored: Tensor) -> Tensor:
    missing = conversion.holes_in(plan, stored)
    return stored.double().flatten() if missing is None else stored.double()[~missing]


def pieces(plan: Plan, image: Array, result: Array | None = None) -> list[Piece]:
    """Spread over the image. Without a `result`, the plan is run on them."""
    found: list[Piece] = []
    for box, stored in _scattered(plan, image):
        if result is None:
            (denoised,) = passes.run([plan.within(box)], [stored], [torch.float64], memory.CPU_SLAB)
        else:
            denoised = conversion.load(plan, result[box])
        found.append(Piece(box, stored, denoised))
        if sum(one.noisy[0].numel() for one in found) >= _PIXELS[image.ndim - 1]:
            break
    return found


def _faintest(plan: Plan, some: Sequence[Piece]) -> float:
    if not some:
        return 0.0
    values = torch.cat([_known_values(plan.within(one.box), one.noisy) for one in some])
    values = values[:: 1 + len(values) // _MOST_SAMPLED]
    contrast = quantile(values, 0.99) - quantile(values, 0.01)
    return _UNSEEN * (contrast or float(values.max() - values.min()))


def _claimed(plan: Plan, index: int, noisy: Tensor) -> Tensor:
    """σ at each pixel of one channel, in the image's units."""
    channel = plan.channels[index]
    level = noisy.new_tensor(plan.sigma[index % len(plan.sigma)]) * channel.scale
    if plan.runner.is_relative():
        return level * bands.in_planes(noisy, 2.0).abs()
    return level * channel.treatment.spread(noisy)


class Scaled(NamedTuple):
    """A removal is in a unit of its own, which float32 can hold."""

    removal: Removal
    unit: float


def _removal(plan: Plan, one: Piece, index: int, faintest: float) -> Scaled:
    """`plan` is for just this piece."""
    channel = slice(index, index + 1)
    treatment = plan.channels[index].treatment
    stored = one.noisy[channel]
    own = plan.within((channel, *[slice(None)] * (stored.ndim - 1)))
    result = one.result[index].double()
    known = ~conversion.left_alone(own, plan.channels[index], stored)[0] & result.isfinite()
    noisy = stored[0].double()
    if (missing := conversion.holes_in(own, stored)) is not None:
        noisy = holes.filled(noisy.masked_fill(missing[0], torch.nan)[None, None])[0, 0]
    residual = (noisy - treatment.expected(result)).where(known, 0)
    sigma = _claimed(plan, index, noisy).clamp(min=faintest)
    if not one.result.is_floating_point():
        sigma = (sigma.square() + _ROUNDING**2).sqrt()
    unit = float(sigma.mean()) or 1.0
    relative = (sigma / unit).float().clamp(min=1e-6)
    centred = noisy - noisy.flatten()[:: 1 + noisy.numel() // _MOST_SAMPLED].median()
    skew = treatment.skew(sigma).float()
    return Scaled(Removal((centred / unit).float(), (residual / unit).float(), relative, skew, known), unit)


@dataclass(frozen=True)
class Yardstick:
    """`plan` has the strength 1, so that its σ is the noise's. There is a gauge for each channel."""

    plan: Plan
    faintest: float
    gauges: list[Gauge]

    @classmethod
    def of(cls, plan: Plan, some: Sequence[Piece]) -> Self:
        """From pieces with the results of this plan."""
        rough = cls(plan, _faintest(plan, some), [])
        dimensions = plan.sigma.ndim - 1
        gauges = [
            Gauge.of([rough.removal(one, index).removal for one in some], dimensions, plan.is_white)
            for index in range(len(plan.channels))
        ]
        return replace(rough, gauges=gauges)

    def removal(self, one: Piece, channel: int) -> Scaled:
        return _removal(self.plan.within(one.box), one, channel, self.faintest)
