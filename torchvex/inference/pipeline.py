"""The one way from images to denoised ones, for `denoise` and for the command: plan, then run."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from torchvex._arrays import is_lazy
from torchvex.inference import conversion, memory, overlap, passes, tiling
from torchvex.inference.plan import Plan, Planner


@dataclass(frozen=True)
class Job:
    """Independent images ``(N, C, *space)``, in NumPy, PyTorch or Dask, and a plan for each."""

    images: Any
    plans: list[Plan]
    into: Any = None  # where the result goes; by default, a new array


class _Task(NamedTuple):
    plan: Plan
    image: Any
    out: Any

    def size(self) -> int:
        return math.prod(self.image.shape)


class Pipeline:
    """Holds what is found once for many images: the models, and their overlaps.

    Args:
        planner: The settings for the noise and the model.
        tile: The size of a tile's core. None tiles only large images.
    """

    def __init__(self, planner: Planner, tile: int | None = None) -> None:
        if tile is not None and not (isinstance(tile, int | np.integer) and tile >= 1):
            raise ValueError(f"tile must be a whole number of pixels, at least 1, not {tile!r}")
        self._planner = planner
        self._tile = tile
        self._overlaps: dict[tuple, list[int]] = {}

    def plan(
        self, images: Any, sigma: Any = None, spacing: Sequence[float] | None = None, color: bool = True
    ) -> Job:
        """`sigma` is None, a number, or an array of the images' rank that broadcasts to them."""
        if np.ndim(sigma) == 0:
            levels = [sigma] * len(images)
        else:
            levels = list(np.broadcast_to(sigma, (len(images), *sigma.shape[1:])))
        plans = [self._planner.plan(*pair, spacing, color) for pair in zip(images, levels, strict=True)]
        return Job(images, plans)

    def run(self, jobs: Sequence[Job]) -> list[Any]:
        """Each job's result, laid out like its images; lazy if they are. Small images share passes."""
        results = []
        tasks = []
        for job in jobs:
            if is_lazy(job.images):
                results.append(np.stack(list(map(self._lazily, job.plans, job.images))))
            else:
                results.append(np.empty_like(job.images) if job.into is None else job.into)
                tasks += list(map(_Task, job.plans, job.images, results[-1]))
        if tasks:
            budget = memory.budget_for(tasks[0].plan.runner.device, self._tile)
            memory.within_memory(partial(self._finish, tasks), budget, sum(task.size() for task in tasks))
        return results

    def _finish(self, waiting: list[_Task], budget: memory.Budget) -> None:
        """A task leaves `waiting` when it is done, so that another try takes only the rest."""
        alike = defaultdict(list)
        for task in waiting:
            alike[id(task.plan.runner), task.plan.spacing, task.image.shape].append(task)
        waiting[:] = [task for group in alike.values() for task in group]
        for group in alike.values():
            is_one_piece = _is_one_piece(group[0].image.shape, budget)
            batch_size = max(1, budget.samples // group[0].size()) if is_one_piece else 1
            for start in range(0, len(group), batch_size):
                batch = group[start : start + batch_size]
                if is_one_piece:
                    _together(batch, budget)
                else:
                    self._in_tiles(batch[0], budget)
                del waiting[: len(batch)]

    def _overlap(self, plan: Plan, shape: Sequence[int]) -> list[int]:
        channels = shape[0]
        dimensions = len(shape) - 1
        key = id(plan.runner), plan.spacing, channels, dimensions
        if key not in self._overlaps:
            self._overlaps[key] = overlap.measure(plan, channels, dimensions)
        return self._overlaps[key]

    def _in_tiles(self, task: _Task, budget: memory.Budget) -> None:
        shape = task.image.shape
        margins = [0] * (len(shape) - 1)
        # Measuring the overlap takes seconds, and a volume that is only read by planes has no cuts.
        if budget.tile is not None or not tiling.fits(task.plan, budget, shape, shape[1:], margins):
            margins = self._overlap(task.plan, shape)
        tiling.fill(task.plan, budget, task.image, task.out, margins)

    def _lazily(self, plan: Plan, image: Any) -> Any:
        from torchvex.inference import chunks

        if self._tile is not None and self._tile >= max(image.shape[1:]):
            return chunks.whole(plan, image)
        return chunks.overlapping(plan, image, self._tile, self._overlap(plan, image.shape))


def _is_one_piece(shape: Sequence[int], budget: memory.Budget) -> bool:
    if budget.tile is None:
        return math.prod(shape) <= budget.samples
    return budget.tile >= max(shape[1:])


def _together(tasks: list[_Task], budget: memory.Budget) -> None:
    plans, images, outs = zip(*tasks, strict=True)
    results = passes.run(plans, images, [plan.sigma for plan in plans], budget.slab)
    for result, out in zip(results, outs, strict=True):
        conversion.store(result, out)
