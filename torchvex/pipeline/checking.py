"""Holding what was removed from an image ``(C, *space)`` against its noise.

The check is calibrated once for each image, on a few pieces, so that all of its tiles are judged alike.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchvex import _boxes
from torchvex._arrays import Array
from torchvex._boxes import Box
from torchvex.diagnostics import detection, problems
from torchvex.diagnostics.detection import ResidualStats
from torchvex.diagnostics.problems import Problem
from torchvex.diagnostics.residual_noise import Residual, ResidualNoise
from torchvex.noise import nodata
from torchvex.noise.statistics import quantile
from torchvex.pipeline import forward, memory
from torchvex.pipeline.plan import Plan

_SIDES = {2: (128, 128), 3: (12, 64, 64)}  # of a piece, at most; by the dimensions
_PIXELS = {2: 4 * 128**2, 3: 2 * 12 * 64**2}  # of all pieces
_WIDEST_MARGINS = {2: (64, 64), 3: (8, 24, 24)}  # that a piece is denoised with; a volume's are dear
_MOST_TRIES = 32  # boxes that are tried as pieces
_LEAST_SIGMA = 5e-4  # of the contrast; no fainter loss can be seen
_ROUNDING = 1 / 12**0.5  # the deviation that rounding to whole numbers adds
_MOST_SAMPLED = 5000  # pixels, for a quantile
_MOST_SHIFT = 1.0  # σ; a result whose mean has moved further is in other units
_NO_STATISTICS = ResidualStats()


class Piece(NamedTuple):
    """A part of an image: the plan for just that part, its stored values, and a result in the same units."""

    plan: Plan
    noisy: Tensor
    result: Tensor

    @classmethod
    def read(cls, plan: Plan, image: Array, result: Array, box: Box) -> Self:
        return cls(plan.within(box), plan.load(image[box]), plan.load(result[box]))

    def within(self, box: Box) -> Self:
        return type(self)(self.plan.within(box), self.noisy[box], self.result[box])

    def channel(self, index: int) -> Self:
        return self.within((slice(index, index + 1), *[slice(None)] * (self.noisy.ndim - 1)))


class Excerpt(NamedTuple):
    """A piece that is yet to be denoised. `noisy` and `plan` cover its `core` with a margin."""

    plan: Plan
    noisy: Array
    core: Box


def _scattered_boxes(shape: Sequence[int]) -> list[Box]:
    """Return the boxes among which an image's pieces are chosen, always in the same order."""
    limits = zip(shape[1:], _SIDES[len(shape) - 1], strict=True)
    sides = [math.ceil(length / math.ceil(length / most)) for length, most in limits]
    boxes = list(_boxes.cores(shape, sides))
    return [boxes[index] for index in np.random.default_rng(0).permutation(len(boxes))[:_MOST_TRIES]]


def _valid_values(plan: Plan, noisy: Tensor) -> Tensor:
    invalid = plan.kept.invalid(noisy)
    return noisy.double().flatten() if invalid is None else noisy.double()[~invalid]


def _varies(plan: Plan, noisy: Tensor) -> bool:
    values = _valid_values(plan, noisy)
    return bool(len(values) and values.min() < values.max())


def _enough(pieces: Iterable[Piece]) -> list[Piece]:
    """Return as many of the first pieces as a calibration needs."""
    found: list[Piece] = []
    for piece in pieces:
        found.append(piece)
        if sum(one.noisy[0].numel() for one in found) >= _PIXELS[piece.noisy.ndim - 1]:
            break
    return found


def pieces_of(whole: Piece) -> list[Piece]:
    """Return a few pieces of a denoised image that are not blank."""
    pieces = map(whole.within, _scattered_boxes(whole.noisy.shape))
    return _enough(piece for piece in pieces if _varies(piece.plan, piece.noisy))


def excerpts(plan: Plan, image: Array, margins: Sequence[int] | None = None) -> Iterator[Excerpt]:
    """Yield excerpts from all over an image, with these margins as far as they are cheap."""
    dimensions = image.ndim - 1
    affordable = list(map(min, margins or [0] * dimensions, _WIDEST_MARGINS[dimensions]))
    for core in _scattered_boxes(image.shape):
        box = _boxes.from_stride(_boxes.grown(core, affordable), plan.stride)
        yield Excerpt(plan.within(box), image[box], _boxes.within(core, box))


def denoised_pieces(some: Iterable[Excerpt]) -> list[Piece]:
    """Denoise as many excerpts as a calibration needs. Blank ones are passed over."""

    def pieces() -> Iterator[Piece]:
        for plan, noisy, core in some:
            stored = plan.load(noisy)
            if _varies(plan.within(core), stored[core]):
                yield Piece(plan, stored, *forward.denoise([plan], [stored], memory.CPU_SLAB)).within(core)

    return _enough(pieces())


def _least_sigma(pieces: Sequence[Piece]) -> float:
    if not pieces:
        return 0.0
    values = torch.cat([_valid_values(one.plan, one.noisy) for one in pieces])
    values = values[:: 1 + len(values) // _MOST_SAMPLED]
    contrast = quantile(values, 0.99) - quantile(values, 0.01)
    return _LEAST_SIGMA * (contrast or float(values.max() - values.min()))


def _residual(piece: Piece, least_sigma: float) -> Residual:
    """Return what was removed from a piece of one channel."""
    plan, stored, _ = piece
    model = plan.stabilisation.channels[0].variance_model
    result = piece.result[0].double()
    known = ~plan.unchanged(stored)[0] & result.isfinite()
    noisy = stored.double()
    if (hidden := plan.kept.hidden(stored)) is not None:
        noisy = nodata.inpainted(noisy.masked_fill(hidden, torch.nan)[None])[0]
    sigma = plan.sigma_map(noisy)[0].clamp(min=least_sigma)
    if not piece.result.is_floating_point():
        sigma = (sigma.square() + _ROUNDING**2).sqrt()
    elif not stored.is_floating_point():
        sigma = sigma.clamp(min=_ROUNDING)  # which the input has had already
    unit = float(sigma.mean()) or 1.0
    removed = (noisy[0] - model.expected(result)).where(known, 0)
    centred = noisy[0] - noisy.flatten()[:: 1 + noisy.numel() // _MOST_SAMPLED].median()
    relative_sigma = (sigma / unit).float().clamp(min=1e-6)
    skew = model.skew(sigma).float()
    return Residual((centred / unit).float(), (removed / unit).float(), relative_sigma, skew, known, unit)


@dataclass(frozen=True)
class Calibration:
    """What is measured once for an image.

    Attributes:
        least_sigma: No σ counts as less.
        noise: For each channel, the size of its noise in a good denoiser's residual.
        patterns: For each channel, the power of a regular pattern in what was removed, in units of σ².
        keeps_units: Whether the result is in the input's units, so that a peak can be put back into it.
        checksum: A number that differs from image to image, and depends on nothing else.
    """

    least_sigma: float
    noise: list[ResidualNoise]
    patterns: list[float]
    keeps_units: bool
    checksum: float

    def residual(self, piece: Piece, channel: int) -> Residual:
        return _residual(piece.channel(channel), self.least_sigma)

    def residuals(self, pieces: Sequence[Piece]) -> list[Residual]:
        return [self.residual(piece, channel) for piece in pieces for channel in range(len(self.noise))]

    def statistics(self, piece: Piece, channel: int, residual: Residual, core: Box) -> ResidualStats:
        """Return the sums of one channel's `residual` over the `core` of its piece."""
        inner = core[1:]
        had_data = piece.noisy[channel][inner].double().isfinite()
        not_finite = int((had_data & ~piece.result[channel][inner].double().isfinite()).sum())
        corner = piece.plan.within(core).origin[-len(inner) :]
        found = detection.statistics(self.noise[channel], residual, inner, channel, corner)
        return replace(found, not_finite=not_finite)


def calibrate(plan: Plan, pieces: Sequence[Piece], reference: Sequence[Piece] | None = None) -> Calibration:
    """Measure on pieces of a result, and on a `reference`: the plan's own results at the noise's full σ."""
    if reference is None and plan.sigma_factor != 1:
        plans = [
            replace(one.plan, sigma=one.plan.sigma / plan.sigma_factor, sigma_factor=1) for one in pieces
        ]
        cores = [_boxes.whole(one.noisy.shape) for one in pieces]
        reference = denoised_pieces(map(Excerpt, plans, (one.noisy for one in pieces), cores))
    least_sigma = _least_sigma(pieces)
    dimensions = plan.sigma.ndim - 1
    removes_any_noise = dimensions == 3 and plan.sigma_factor <= 1  # as the model for volumes does
    noise = []
    patterns = []
    shifts = []
    for channel in plan.channels:
        residuals = [_residual(one.channel(channel), least_sigma) for one in pieces]
        good = (
            residuals
            if reference is None
            else [_residual(one.channel(channel), least_sigma) for one in reference]
        )
        noise.append(ResidualNoise.measure(good, dimensions, plan.noise.is_white, removes_any_noise))
        patterns.append(problems.power_of_pattern(residuals))
        shifts += [abs(float((one.removed / one.sigma).mean())) for one in residuals]
    keeps_units = bool(np.median(shifts or [0]) < _MOST_SHIFT)
    checksum = sum(float(_valid_values(one.plan, one.noisy).round().sum()) for one in pieces)
    return Calibration(least_sigma, noise, patterns, keeps_units, checksum)


@dataclass(frozen=True)
class Check:
    """What the check has found in an image, or in a part of it.

    Attributes:
        channels: The statistics of each channel's residual.
        noise_left: A problem, if another denoiser's result has kept noise.
        rank: The most components that any block had, if the image was denoised as part of a series.
    """

    calibration: Calibration
    channels: list[ResidualStats]
    noise_left: Problem | None = None
    rank: int = 0

    def __add__(self, other: Self) -> Self:
        """Return the check of two parts of an image together."""
        channels = [
            a if b is _NO_STATISTICS else a + b for a, b in zip(self.channels, other.channels, strict=True)
        ]
        return replace(self, channels=channels, rank=max(self.rank, other.rank))

    def as_channel(self, channel: int, count: int) -> Self:
        """Return the check of a single channel as that of an image with `count`, of which it is this one."""
        (own,) = self.channels
        channels = [_NO_STATISTICS] * count
        channels[channel] = replace(own, worst=own.worst and own.worst._replace(channel=channel))
        calibration = self.calibration
        for_all = replace(calibration, noise=calibration.noise * count, patterns=calibration.patterns * count)
        return replace(self, calibration=for_all, channels=channels)

    @cached_property
    def total(self) -> ResidualStats:
        return sum(self.channels, ResidualStats())

    def failed_channels(self) -> list[int]:
        pairs = zip(self.channels, self.calibration.patterns, strict=True)
        return [index for index, pair in enumerate(pairs) if problems.calls_for_a_fallback(*pair)]


def check_any_result(plan: Plan, image: Array, result: Array) -> Check:
    """Check the `result` of any denoiser. The plan's own model shows how large the noise is."""
    ours = denoised_pieces(excerpts(plan, image))
    theirs = [Piece.read(plan, image, result, _boxes.at(one.plan.origin, one.noisy.shape)) for one in ours]
    calibration = calibrate(plan, theirs, reference=ours)
    noise_left = problems.noise_is_left(calibration.residuals(theirs), calibration.residuals(ours))
    check = Check(calibration, [ResidualStats()] * len(image), noise_left)
    for core, box in detection.tiles(_boxes.whole(image.shape)):
        piece = Piece.read(plan, image, result, box)
        inner = _boxes.within(core, box)
        residuals = enumerate(calibration.residuals([piece]))
        check += Check(calibration, [calibration.statistics(piece, *each, inner) for each in residuals])
    return check
