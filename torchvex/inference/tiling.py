"""An image ``(C, *space)`` in memory that is too large for one pass.

A tile's *core* is the part that it writes. Its *box* is the core with the margins that it reads.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchvex._arrays import Array
from torchvex.inference import boxes, conversion, lanes, memory, passes
from torchvex.inference.boxes import Box, grown, within
from torchvex.inference.checks import losses
from torchvex.inference.finishing import Findings, Finisher
from torchvex.inference.memory import Budget
from torchvex.inference.plan import Plan
from torchvex.inference.progress import SILENT, Progress
from torchvex.noise import bands, holes

_CONTEXT = (0, holes.REACH, holes.REACH)  # what converting a voxel may read


def _load(
    plan: Plan, budget: Budget, shape: Sequence[int], cores: Sequence[int], margins: Sequence[int]
) -> float:
    """The share of the budget that the largest tile with these core sizes takes."""
    channels, *space = shape
    sides = [
        min(core + (1 if 2 * core >= length else 2) * margin, length)
        for core, margin, length in zip(cores, margins, space, strict=True)
    ]
    samples = channels * math.prod(sides)
    if passes.goes_by_planes(plan, len(space)):
        largest_plane = samples / min(sides)
        return max(channels * math.prod(cores) / budget.summed, 2 * largest_plane / budget.samples)
    if not memory.streams(plan.runner):
        return samples / budget.samples
    has_map = plan.sigma[0].size > 1 or any(channel.treatment.varies for channel in plan.channels)
    return memory.streamed_samples(channels, sides, has_map) / budget.samples


def fits(
    plan: Plan, budget: Budget, shape: Sequence[int], cores: Sequence[int], margins: Sequence[int]
) -> bool:
    return _load(plan, budget, shape, cores, margins) <= 1


def _core_sizes(plan: Plan, budget: Budget, shape: Sequence[int], margins: Sequence[int]) -> list[int]:
    """The largest that fit."""
    space = shape[1:]
    pieces = [1] * len(space)

    def cores_of(counts: list[int]) -> list[int]:
        return [math.ceil(length / count) for length, count in zip(space, counts, strict=True)]

    def saving(axis: int) -> float:
        """Of one more cut along it: the memory that it frees, against the overlap that it adds."""
        finer = [count + (i == axis) for i, count in enumerate(pieces)]
        now = _load(plan, budget, shape, cores_of(pieces), margins)
        freed = now / _load(plan, budget, shape, cores_of(finer), margins)
        return (freed - 1) * (space[axis] + 2 * margins[axis] * (pieces[axis] - 1)) / (margins[axis] + 1)

    while not fits(plan, budget, shape, cores := cores_of(pieces), margins):
        can_be_cut = [axis for axis, core in enumerate(cores) if core > max(margins[axis], 2)]
        if not can_be_cut:
            break
        pieces[max(can_be_cut, key=saving)] += 1
    return cores


def on_stride(plan: Plan, size: int) -> int:
    return math.ceil(size / plan.stride) * plan.stride


def _slabs(box: Box, axis: int, size: int) -> Iterator[Box]:
    start = box[axis].start
    stop = box[axis].stop
    samples = math.prod(side.stop - side.start for side in box)
    thickness = max(1, size * (stop - start) // samples)
    for first in range(start, stop, thickness):
        yield *box[:axis], slice(first, min(first + thickness, stop)), *box[axis + 1 :]


def _slab_result(
    plan: Plan, budget: Budget, image: Array, slab: Box, axis: int, margins: Sequence[int]
) -> Tensor:
    """Parallel planes need no overlap."""
    box = grown(slab, [0 if i == axis else margin for i, margin in enumerate(margins, 1)])
    read = grown(box, _CONTEXT)
    x, sigma = conversion.for_model(plan.within(read), conversion.load(plan, image[read]))
    inside = slice(None), *within(box, read)
    levels = sigma.expand_as(x)[inside] if sigma[0, 0].numel() > 1 else sigma
    return passes.across(plan, x[inside], levels, axis + 1, budget.slab)[0][within(slab, box)]


def _by_planes(plan: Plan, budget: Budget, image: Array, box: Box, margins: Sequence[int]) -> Tensor:
    """Return the model's result in a box, from a few planes at a time, of which only the sum is kept."""
    total = torch.zeros(boxes.shape_of(box), dtype=torch.float32, device=plan.runner.device)
    for axis in (1, 2, 3):
        for slab in _slabs(box, axis, budget.slab):
            total[within(slab, box)] += _slab_result(plan, budget, image, slab, axis, margins)
    return total


def with_context(plan: Plan, overlap: Sequence[int]) -> list[int]:
    """Return margins that hold the model's overlap, and all that finishing a tile reads."""
    return [on_stride(plan, max(pair)) for pair in zip(overlap, bands.REACH[-len(overlap) :], strict=True)]


@dataclass(frozen=True)
class Tiles:
    """An image, and how its tiles are denoised.

    Attributes:
        margins: Around a core; all 0 if the image is not cut.
        finisher: None measures one on the result, for which the image must be one tile.
    """

    plan: Plan
    image: Array
    margins: Sequence[int]
    finisher: Finisher | None

    def _fill_core(self, budget: Budget, core: Box, out: Array) -> Findings:
        plan = self.plan
        if passes.goes_by_planes(plan, len(self.margins)):
            box = boxes.clipped(grown(core, bands.REACH), self.image.shape)
            stored = conversion.load(plan, self.image[box])
            beyond = [max(margin - reach, 0) for margin, reach in zip(self.margins, bands.REACH, strict=True)]
            result = _by_planes(plan, budget, self.image, box, beyond)
        else:
            box = grown(core, self.margins)
            stored = conversion.load(plan, self.image[box])
            (result,) = passes.run([plan.within(box)], [stored], budget.slab)
        finisher = self.finisher or Finisher.from_result(plan, stored, result)
        return Findings(finisher, finisher.write(plan.within(box), stored, result, within(core, box), out))

    def fill(self, budget: Budget, region: Box, out: Array, progress: Progress = SILENT) -> Findings:
        """Denoise a region into `out`, in cores of the budget's `tile`, or else as large as fit."""
        shape = boxes.shape_of(region)
        if budget.tile is None:
            sizes = _core_sizes(self.plan, budget, shape, self.margins)
        else:
            sizes = [budget.tile] * len(self.margins)
        cores = list(boxes.cores(shape, [on_stride(self.plan, size) for size in sizes]))
        found: dict[int, Findings] = {}

        def fill_one(index: int) -> None:
            found[index] = self._fill_core(budget, boxes.moved(cores[index], region), out[cores[index]])

        pieces = [partial(fill_one, index) for index in range(len(cores))]
        with closing(lanes.finished(pieces, self.plan.runner, out)) as finishing:
            for core in cores:
                with progress.piece(math.prod(boxes.shape_of(core))):
                    next(finishing)
        tallies = losses.by_channel((one.tallies for one in found.values()), shape[0])
        return Findings(found[0].finisher, tallies)
