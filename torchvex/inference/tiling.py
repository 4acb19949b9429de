"""An image ``(C, *space)`` in memory that is too large for one pass.

A tile's *core* is the part that it writes. Its *box* is the core with the margins that it reads.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchvex.inference import conversion, passes
from torchvex.inference.memory import Budget
from torchvex.inference.plan import Plan

_FILL_MARGINS = (3, 3, 3)  # a NaN is filled from its neighbours
Box = tuple[slice, ...]  # the channels, then space


def fits(
    plan: Plan, budget: Budget, shape: Sequence[int], cores: Sequence[int], margins: Sequence[int]
) -> bool:
    """Whether a tile with these core sizes fits in memory."""
    channels, *space = shape
    sides = [
        min(core + 2 * margin, length) for core, margin, length in zip(cores, margins, space, strict=True)
    ]
    samples = channels * math.prod(sides)
    if not passes.goes_by_planes(plan, len(space)):
        return samples <= budget.samples
    largest_plane = samples / min(sides)
    return channels * math.prod(cores) <= budget.summed and largest_plane <= budget.samples / 2


def _core_sizes(plan: Plan, budget: Budget, shape: Sequence[int], margins: Sequence[int]) -> list[int]:
    """The largest that fit."""
    space = shape[1:]
    cores = list(space)
    while not fits(plan, budget, shape, cores, margins):
        axis = max(range(len(cores)), key=lambda i: cores[i] / (margins[i] + 1))  # where a cut wastes least
        if cores[axis] <= max(margins[axis], 2):
            break
        pieces = math.ceil(space[axis] / cores[axis]) + 1
        cores[axis] = min(cores[axis] - 1, math.ceil(space[axis] / pieces))
    return cores


def on_stride(plan: Plan, size: int) -> int:
    stride = plan.runner.spec.stride
    return math.ceil(size / stride) * stride


def _cores(shape: Sequence[int], sizes: Sequence[int]) -> Iterator[Box]:
    cuts = [[slice(0, shape[0])]]
    for length, size in zip(shape[1:], sizes, strict=True):
        cuts.append([slice(start, min(start + size, length)) for start in range(0, length, size)])
    return itertools.product(*cuts)


def _grown(box: Box, margins: Sequence[int]) -> Box:
    channels, *sides = box
    grown = [slice(max(side.start - by, 0), side.stop + by) for side, by in zip(sides, margins, strict=True)]
    return channels, *grown


def _within(inner: Box, outer: Box) -> Box:
    """`inner`, counted from the corner of `outer`."""
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(inner, outer, strict=True))


def _sigma_in(plan: Plan, box: Box) -> np.ndarray:
    index = [side if length > 1 else slice(None) for side, length in zip(box, plan.sigma.shape, strict=True)]
    return plan.sigma[tuple(index)]


def _slabs(box: Box, axis: int, size: int) -> Iterator[Box]:
    start = box[axis].start
    stop = box[axis].stop
    samples = math.prod(side.stop - side.start for side in box)
    thickness = max(1, size * (stop - start) // samples)
    for first in range(start, stop, thickness):
        yield *box[:axis], slice(first, min(first + thickness, stop)), *box[axis + 1 :]


def _slab_result(
    plan: Plan, budget: Budget, image: Any, slab: Box, axis: int, margins: Sequence[int]
) -> Tensor:
    """Parallel planes need no overlap."""
    box = _grown(slab, [0 if i == axis else margin for i, margin in enumerate(margins, 1)])
    read = box
    stored = conversion.load(plan, image[read])
    if not conversion.is_finite(stored):
        read = _grown(box, _FILL_MARGINS)
        stored = conversion.load(plan, image[read])
    x = conversion.for_model(plan, stored)[0][_within(box, read)][None]
    sigma = torch.tensor(_sigma_in(plan, box)[None], device=x.device)
    return passes.across(plan, x, sigma, axis + 1, budget.slab)[0][_within(slab, box)]


def _fill_by_planes(
    plan: Plan, budget: Budget, image: Any, out: Any, core: Box, margins: Sequence[int]
) -> None:
    """A few planes at a time, of which only the sum is kept."""
    total = torch.zeros(out[core].shape, dtype=torch.float32, device=plan.runner.device)
    for axis in (1, 2, 3):
        for slab in _slabs(core, axis, budget.slab):
            total[_within(slab, core)] += _slab_result(plan, budget, image, slab, axis, margins)
    for slab in _slabs(core, 1, budget.slab):
        stored = conversion.load(plan, image[slab])
        result = conversion.from_model(plan, total[_within(slab, core)], stored, _sigma_in(plan, slab))
        conversion.store(result, out[slab])


def fill(plan: Plan, budget: Budget, image: Any, out: Any, margins: Sequence[int]) -> None:
    """Denoise `image` into `out`, in cores of the budget's `tile`, or else as large as fit."""
    if budget.tile is None:
        sizes = _core_sizes(plan, budget, image.shape, margins)
    else:
        sizes = [budget.tile] * len(margins)
    for core in _cores(image.shape, [on_stride(plan, size) for size in sizes]):
        if passes.goes_by_planes(plan, len(margins)):
            _fill_by_planes(plan, budget, image, out, core, margins)
        else:
            box = _grown(core, margins)
            (result,) = passes.run([plan], [image[box]], [_sigma_in(plan, box)], budget.slab)
            conversion.store(result[_within(core, box)], out[core])
