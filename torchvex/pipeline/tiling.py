"""Denoising an image ``(C, *space)`` that is too large for one pass, in overlapping tiles.

A tile's *core* is the part that it writes. Its *box* is the core with the margins that it reads.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchvex import _boxes
from torchvex._arrays import Array
from torchvex._boxes import Box, grown, within
from torchvex._progress import SILENT, Progress
from torchvex.diagnostics import bands
from torchvex.noise import nodata
from torchvex.noise.variance_stabilisation import Noisy
from torchvex.pipeline import checking, finishing, forward, memory, overlap
from torchvex.pipeline.checking import Calibration, Check, Piece
from torchvex.pipeline.memory import Budget
from torchvex.pipeline.plan import Plan

_CONTEXT = (0, nodata.REACH, nodata.REACH)  # what stabilising a voxel may read


def _share_of_budget(
    plan: Plan, budget: Budget, shape: Sequence[int], cores: Sequence[int], margins: Sequence[int]
) -> float:
    """Return the share of the budget that the largest tile with these core sizes takes."""
    channels, *space = shape
    sides = [
        min(core + (1 if 2 * core >= length else 2) * margin, length)
        for core, margin, length in zip(cores, margins, space, strict=True)
    ]
    samples = channels * math.prod(sides)
    if forward.goes_by_planes(plan):
        largest_plane = samples / min(sides)
        return max(channels * math.prod(cores) / budget.summed, 2 * largest_plane / budget.samples)
    if not plan.model.streams():
        return samples / budget.samples
    has_map = plan.sigma[0].size > 1 or plan.stabilisation.has_map()
    return memory.streamed_samples(channels, sides, has_map) / budget.samples


def fits(
    plan: Plan, budget: Budget, shape: Sequence[int], cores: Sequence[int], margins: Sequence[int]
) -> bool:
    return _share_of_budget(plan, budget, shape, cores, margins) <= 1


def _core_sizes(plan: Plan, budget: Budget, shape: Sequence[int], margins: Sequence[int]) -> list[int]:
    """Return the sides of the largest cores that fit the budget."""
    space = shape[1:]
    pieces = [1] * len(space)

    def cores_of(counts: list[int]) -> list[int]:
        return [math.ceil(length / count) for length, count in zip(space, counts, strict=True)]

    def saving(axis: int) -> float:
        """Return the memory that one more cut along an axis frees, over the overlap that it adds."""
        finer = [count + (i == axis) for i, count in enumerate(pieces)]
        now = _share_of_budget(plan, budget, shape, cores_of(pieces), margins)
        freed = now / _share_of_budget(plan, budget, shape, cores_of(finer), margins)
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
    """Yield slabs of a box across an axis, each of about `size` samples."""
    start = box[axis].start
    stop = box[axis].stop
    samples = math.prod(side.stop - side.start for side in box)
    thickness = max(1, size * (stop - start) // samples)
    for first in range(start, stop, thickness):
        yield *box[:axis], slice(first, min(first + thickness, stop)), *box[axis + 1 :]


def _slab_result(
    plan: Plan, budget: Budget, image: Array, slab: Box, axis: int, margins: Sequence[int]
) -> Tensor:
    """Return the stabilised result of the planes across `axis` in a slab. They need no overlap along it."""
    box = grown(slab, [0 if i == axis else margin for i, margin in enumerate(margins, 1)])
    read = grown(box, _CONTEXT)
    x, sigma = plan.within(read).stabilise(plan.load(image[read]))
    inside = slice(None), *within(box, read)
    noisy = Noisy(x[inside], sigma.expand_as(x)[inside] if sigma[0, 0].numel() > 1 else sigma)
    return forward.denoise_stabilised(plan, noisy, budget.slab, axes=[axis + 1])[0][within(slab, box)]


def _by_planes(plan: Plan, budget: Budget, image: Array, box: Box, margins: Sequence[int]) -> Tensor:
    """Return the stabilised result in a box, from a few planes at a time, of which only the sum is kept."""
    total = torch.zeros(_boxes.shape_of(box), dtype=torch.float32, device=plan.model.device)
    for axis in (1, 2, 3):
        weight = forward.plane_weight(plan, axis + 1)
        for slab in _slabs(box, axis, budget.slab):
            total[within(slab, box)] += weight * _slab_result(plan, budget, image, slab, axis, margins)
    return total


def margins_for(plan: Plan) -> list[int]:
    """Return margins that hold the model's overlap, and all that finishing a tile reads."""
    of_model = overlap.measure(plan)
    return [on_stride(plan, max(pair)) for pair in zip(of_model, bands.REACH[-len(of_model) :], strict=True)]


@dataclass(frozen=True)
class Tiles:
    """An image, and how its tiles are denoised.

    Attributes:
        margins: Around a core; all 0 if the image is not cut.
        calibration: None measures it on the result, for which the image must be one tile.
    """

    plan: Plan
    image: Array
    margins: Sequence[int]
    calibration: Calibration | None

    def _write_core(self, budget: Budget, core: Box, out: Array) -> Check:
        plan = self.plan
        by_planes = forward.goes_by_planes(plan)
        box = _boxes.clipped(grown(core, bands.REACH if by_planes else self.margins), self.image.shape)
        stored = plan.load(self.image[box])
        if by_planes:
            beyond = [max(margin - reach, 0) for margin, reach in zip(self.margins, bands.REACH, strict=True)]
            result = plan.stabilisation.inverse(_by_planes(plan, budget, self.image, box, beyond), stored)
        else:
            (result,) = forward.denoise([plan.within(box)], [stored], budget.slab)
        piece = Piece(plan.within(box), stored, result)
        calibration = self.calibration or checking.calibrate(plan, checking.pieces_of(piece))
        return finishing.write(piece, calibration, within(core, box), out)

    def write(self, budget: Budget, region: Box, out: Array, progress: Progress = SILENT) -> Check:
        """Denoise a region into `out`, in cores of the budget's `tile`, or else as large as fit."""
        shape = _boxes.shape_of(region)
        if budget.tile is None:
            sizes = _core_sizes(self.plan, budget, shape, self.margins)
        else:
            sizes = [budget.tile] * len(self.margins)
        checks = []
        for core in _boxes.cores(shape, [on_stride(self.plan, size) for size in sizes]):
            with progress.piece(math.prod(_boxes.shape_of(core))):
                checks.append(self._write_core(budget, _boxes.moved(core, region), out[core]))
        return sum(checks[1:], checks[0])
