"""The noise of one image ``(C, *space)`` in standard errors, measured once on a few of its pieces."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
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
_WIDEST_MARGINS = {2: (64, 64), 3: (8, 24, 24)}  # that a piece is denoised with; a volume's are dear
_MOST_TRIES = 32
_UNSEEN = 5e-4  # of the contrast; the noise counts as no fainter than this
_ROUNDING = 1 / 12**0.5  # the deviation that rounding to whole numbers adds
_MOST_SAMPLED = 5000


class Piece(NamedTuple):
    """A part of an image, with the plan for just that part, its stored values, and those of a result."""

    plan: Plan
    noisy: Tensor
    result: Tensor

    def within(self, box: Box) -> "Piece":
        return Piece(self.plan.within(box), self.noisy[box], self.result[box])


def piece(plan: Plan, image: Array, result: Array, box: Box) -> Piece:
    return Piece(plan.within(box), conversion.load(plan, image[box]), conversion.load(plan, result[box]))


def scattered(shape: Sequence[int]) -> list[Box]:
    """Return the boxes among which an image's pieces are chosen, always in the same order."""
    space = shape[1:]
    sides = [
        math.ceil(length / math.ceil(length / most))
        for length, most in zip(space, _SIDES[len(space)], strict=True)
    ]
    everywhere = list(boxes.cores(shape, sides))
    return [
        everywhere[index] for index in np.random.default_rng(0).permutation(len(everywhere))[:_MOST_TRIES]
    ]


def known_values(plan: Plan, stored: Tensor) -> Tensor:
    missing = conversion.holes_in(plan, stored)
    return stored.double().flatten() if missing is None else stored.double()[~missing]


def _varies(plan: Plan, stored: Tensor) -> bool:
    values = known_values(plan, stored)
    return bool(len(values) and values.min() < values.max())


def enough(candidates: Iterable[Piece]) -> list[Piece]:
    """Return the first of them that have something in them, and take no more than are needed."""
    found: list[Piece] = []
    for one in candidates:
        if _varies(one.plan, one.noisy):
            found.append(one)
        if sum(each.noisy[0].numel() for each in found) >= _PIXELS[one.noisy.ndim - 1]:
            break
    return found


class Excerpt(NamedTuple):
    """What it takes to denoise a piece by itself: `core` lies in `noisy`, and `plan` is for all of that."""

    plan: Plan
    noisy: Array
    core: Box


def excerpts(plan: Plan, image: Array, margins: Sequence[int] | None = None) -> Iterator[Excerpt]:
    """Yield one for each of the `scattered` boxes, with these margins as far as they are cheap."""
    dimensions = image.ndim - 1
    affordable = list(map(min, margins or [0] * dimensions, _WIDEST_MARGINS[dimensions]))
    for core in scattered(image.shape):
        box = boxes.from_stride(boxes.grown(core, affordable), plan.stride)
        yield Excerpt(plan.within(box), image[box], boxes.within(core, box))


def denoised(some: Iterable[Excerpt]) -> list[Piece]:
    """Run the plan on as many of them as are needed."""

    def pieces() -> Iterator[Piece]:
        for plan, noisy, core in some:
            stored = conversion.load(plan, noisy)
            if _varies(plan.within(core), stored[core]):
                (result,) = passes.run([plan], [stored], memory.CPU_SLAB)
                yield Piece(plan, stored, conversion.in_own_units(plan, result, stored)).within(core)

    return enough(pieces())


def _faintest(some: Sequence[Piece]) -> float:
    if not some:
        return 0.0
    values = torch.cat([known_values(one.plan, one.noisy) for one in some])
    values = values[:: 1 + len(values) // _MOST_SAMPLED]
    contrast = quantile(values, 0.99) - quantile(values, 0.01)
    return _UNSEEN * (contrast or float(values.max() - values.min()))


def _claimed(plan: Plan, index: int, noisy: Tensor) -> Tensor:
    """Return the noise's σ at each pixel of one channel, in the image's units, whatever the strength."""
    channel = plan.channels[index]
    level = noisy.new_tensor(plan.sigma[index % len(plan.sigma)]) * channel.scale / plan.excess
    if plan.runner.is_relative():
        return level * bands.in_planes(noisy, 2.0).abs()
    return level * channel.treatment.spread(noisy)


class Scaled(NamedTuple):
    """A removal is in a unit of its own, which float32 can hold."""

    removal: Removal
    unit: float


def _removal(one: Piece, index: int, faintest: float) -> Scaled:
    plan = one.plan
    treatment = plan.channels[index].treatment
    stored = one.noisy[index : index + 1]
    own = plan.within((slice(index, index + 1), *[slice(None)] * (stored.ndim - 1)))
    result = one.result[index].double()
    known = ~conversion.left_alone(own, plan.channels[index], stored)[0] & result.isfinite()
    noisy = stored[0].double()
    if (missing := conversion.unseen(own, plan.channels[index], stored)) is not None:
        noisy = holes.filled(noisy.masked_fill(missing[0], torch.nan)[None, None])[0, 0]
    residual = (noisy - treatment.expected(result)).where(known, 0)
    sigma = _claimed(plan, index, noisy).clamp(min=faintest)
    if not one.result.is_floating_point():
        sigma = (sigma.square() + _ROUNDING**2).sqrt()
    elif not stored.is_floating_point():
        sigma = sigma.clamp(min=_ROUNDING)  # which the input has had already
    unit = float(sigma.mean()) or 1.0
    relative = (sigma / unit).float().clamp(min=1e-6)
    centred = noisy - noisy.flatten()[:: 1 + noisy.numel() // _MOST_SAMPLED].median()
    skew = treatment.skew(sigma).float()
    return Scaled(Removal((centred / unit).float(), (residual / unit).float(), relative, skew, known), unit)


@dataclass(frozen=True)
class Yardstick:
    """There is a gauge for each channel. No σ counts as less than `faintest`."""

    faintest: float
    gauges: list[Gauge]

    @classmethod
    def of(cls, plan: Plan, some: Sequence[Piece]) -> Self:
        """Measure it on pieces that this plan has denoised at its full strength."""
        faintest = _faintest(some)
        dimensions = plan.sigma.ndim - 1
        may_find_more = dimensions == 3 and plan.excess <= 1  # the model for volumes takes any noise
        gauges = []
        for index in range(len(plan.channels)):
            removals = [_removal(one, index, faintest).removal for one in some]
            gauges.append(Gauge.of(removals, dimensions, plan.is_white, may_find_more))
        return cls(faintest, gauges)

    def removal(self, one: Piece, channel: int) -> Scaled:
        return _removal(one, channel, self.faintest)

    def removals(self, some: Sequence[Piece]) -> list[Removal]:
        return [self.removal(one, channel).removal for one in some for channel in range(len(self.gauges))]
