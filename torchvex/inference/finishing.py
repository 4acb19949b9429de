"""From a model's result to the image that is returned: put back lost peaks, check, and round.

All three go by the same comparison of the result with the input, so they take it once, tile by tile.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchvex._arrays import Array, torch_dtype
from torchvex.inference import boxes, conversion, passes, rounding
from torchvex.inference.boxes import Box
from torchvex.inference.checks import losses, preserving, problems, yardstick
from torchvex.inference.checks.losses import Tally
from torchvex.inference.checks.yardstick import Excerpt, Piece, Scaled, Yardstick
from torchvex.inference.plan import Plan
from torchvex.noise import bands, holes

_MOST_SHIFT = 1.0  # σ; a result whose mean has moved further is in other units
_PHASES = 1009
_AROUND = 4.0  # pixels, over which the size of what was removed is averaged
_MOST_NOISE = 2.5  # times that size; the noise's σ is 1.25 times it in flat regions, and more in texture
_NEARBY = 13  # pixels; the side of the square whose weakest noise decides on a pixel's dither


def _noise_in_levels(scaled: Scaled) -> Tensor:
    """Return σ in the image's units, on the low side. A dim region's may be far below the claimed one."""
    removal = scaled.removal
    shown = _MOST_NOISE * bands.in_planes(removal.residual.abs(), _AROUND)
    share_known = bands.in_planes(removal.known.float(), _AROUND).clamp(min=1e-6)
    sigma = scaled.unit * removal.sigma.minimum(shown / share_known)
    sigma = sigma.where(removal.known, rounding.UNDITHERED_FROM)
    if sigma.min() >= rounding.UNDITHERED_FROM:
        return sigma
    return -holes.largest(-sigma, _NEARBY, padding=_NEARBY // 2)


@dataclass(frozen=True)
class Finisher:
    """What is measured once for an image, on a few pieces, so that all its tiles are finished alike.

    Attributes:
        patterns: For each channel, the power of a regular pattern in what was removed, in units of σ².
        is_in_place: Whether the result is in the input's units, so that a peak can be put back into it.
        phase: Of the dither. It differs from image to image, and depends on nothing but the image.
    """

    yardstick: Yardstick
    patterns: list[float]
    is_in_place: bool
    phase: float

    @classmethod
    def _of(cls, plan: Plan, pieces: Sequence[Piece]) -> Self:
        at_full_strength = pieces
        if plan.excess != 1:
            whole = (slice(None),) * plan.sigma.ndim
            again = (Excerpt(one.plan.at_full_strength(), one.noisy, whole) for one in pieces)
            at_full_strength = yardstick.denoised(again)
        stick = Yardstick.of(plan, at_full_strength)
        channels = range(len(plan.channels))
        removals = [[stick.removal(one, channel).removal for one in pieces] for channel in channels]
        shifts = [float((one.residual / one.sigma).mean()) for own in removals for one in own]
        is_in_place = np.median(np.abs(shifts or [0])) < _MOST_SHIFT
        total = sum(float(yardstick.known_values(one.plan, one.noisy).round().sum()) for one in pieces)
        phase = rounding.FRAME_STEP * (total % _PHASES)
        return cls(stick, list(map(problems.power_of_pattern, removals)), bool(is_in_place), phase)

    @classmethod
    def from_result(cls, plan: Plan, stored: Tensor, result: Tensor) -> Self:
        """Measure on the model's `result` for the whole image."""
        pieces = (_piece(plan, stored, result, box) for box in yardstick.scattered(stored.shape))
        return cls._of(plan, yardstick.enough(pieces))

    @classmethod
    def from_excerpts(cls, plan: Plan, excerpts: Iterable[Excerpt]) -> "Findings":
        """Measure before the image is denoised. The tallies are those of the pieces."""
        pieces = yardstick.denoised(excerpts)
        finisher = cls._of(plan, pieces)
        tallies = [finisher._finished(one, torch.float64, boxes.whole(one.noisy.shape))[1] for one in pieces]
        return Findings(finisher, losses.by_channel(tallies, len(plan.channels)))

    def _finished(self, piece: Piece, dtype: torch.dtype, core: Box) -> tuple[Tensor, list[Tally]]:
        """Return the piece's result in `dtype`, and each channel's tally over `core`."""
        plan = piece.plan
        phase = self.phase if plan.frame is None else rounding.FRAME_STEP * plan.frame
        channels = []
        tallies = []
        for index, gauge in enumerate(self.yardstick.gauges):
            scaled = self.yardstick.removal(piece, index)
            removal = scaled.removal
            values = piece.result[index]
            correction = (
                preserving.correction(gauge, removal) if plan.preserves and self.is_in_place else None
            )
            if correction is not None:
                values = values + scaled.unit * correction.to(values.dtype)
                removal = replace(removal, residual=removal.residual - correction)
            tallies.append(losses.tally(gauge, removal, piece, index, core))
            dither = None
            if not dtype.is_floating_point:
                dither = rounding.dither(_noise_in_levels(scaled), plan.origin[-values.ndim :], phase)
            channels.append(conversion.for_storage(plan, index, values, piece.noisy, dtype, dither))
        return torch.stack(channels), tallies

    def write(self, plan: Plan, stored: Tensor, result: Tensor, core: Box, out: Array) -> list[Tally]:
        """Finish the `core` of a model's `result` into `out`, and return each channel's tally over it.

        Args:
            plan: For just `stored`.
            stored: A part of the image, with margins around `core` where the image goes on.
            result: Shaped like it, in the model's units.
            core: In `stored`.
            out: Shaped like `core`.
        """
        tallies = []
        for tile, box in losses.tiles(core):
            inner = boxes.within(tile, box)
            values, own = self._finished(_piece(plan, stored, result, box), torch_dtype(out.dtype), inner)
            conversion.store(values[inner], out[boxes.within(tile, core)])
            tallies.append(own)
        return losses.by_channel(tallies, len(plan.channels))


class Findings(NamedTuple):
    """What finishing has measured in an image, or in a part of it."""

    finisher: Finisher
    tallies: list[Tally]  # for each channel


def whole(plans: Sequence[Plan], images: Sequence[Array], outs: Sequence[Array], slab: int) -> list[Findings]:
    """Denoise whole images of one shape into `outs`, as one batch. Their plans differ only in the noise."""
    all_stored = list(map(conversion.load, plans, images))
    results = passes.run(plans, all_stored, slab)
    found = []
    for plan, stored, result, out in zip(plans, all_stored, results, outs, strict=True):
        finisher = Finisher.from_result(plan, stored, result)
        found.append(Findings(finisher, finisher.write(plan, stored, result, boxes.whole(stored.shape), out)))
    return found


def _piece(plan: Plan, stored: Tensor, result: Tensor, box: Box) -> Piece:
    own = plan.within(box)
    return Piece(own, stored[box], conversion.in_own_units(own, result[box], stored[box]))
