"""The one way from images to denoised ones, for `denoise` and for the command: plan, then run."""

import math
from collections import defaultdict
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import torch

from torchvex._arrays import Array, Dtype, broadcast, is_lazy, permuted, torch_dtype
from torchvex.inference import conversion, lanes, memory, overlap, passes, progress, tiling
from torchvex.inference.checks import preserving
from torchvex.inference.job import Job, View
from torchvex.inference.plan import Plan
from torchvex.inference.planner import Planner, in_pixels

_SMALL_IMAGE = 100_000  # samples of a lazy image that no overlap would leave worth cutting


@dataclass(frozen=True)
class Request:
    """Images ``(N, C, *space)``, in NumPy, PyTorch or Dask, and what is known about them.

    Attributes:
        sigma: None, a number, or an array of the images' rank that broadcasts to them.
        mask: None, or booleans of that kind. Pixels outside it stay as they are.
        spacing: As in `denoise`.
        color: Whether three channels may be RGB.
        series: Whether the images come from one recording, and so share one estimate of the noise.
        temporal: Whether the first axis of space is time, which `spacing` leaves out.
        dtype: Of the result, if it is not the images'.
    """

    images: Array
    sigma: Any = None
    mask: Array | None = None
    spacing: Sequence[float] | None = None
    color: bool = True
    series: bool = False
    temporal: bool = False
    dtype: Dtype | None = None


class _Task(NamedTuple):
    plan: Plan
    image: Array
    out: Array

    def size(self) -> int:
        return math.prod(self.image.shape)


class Pipeline:
    """Holds what is found once for many images: the models, and their overlaps.

    Args:
        planner: The settings for the noise and the model.
        tile: The size of a tile's core. None tiles only large images.
        watcher: Seconds after which a progress bar appears, or who is told instead; None for nobody.
        preserve: As in `denoise`.
    """

    def __init__(
        self,
        planner: Planner,
        tile: int | None = None,
        watcher: progress.Watcher = None,
        preserve: bool = False,
    ) -> None:
        if tile is not None and not (isinstance(tile, int | np.integer) and tile >= 1):
            raise ValueError(f"tile must be a whole number of pixels, at least 1, not {tile!r}")
        self.planner = planner
        self._tile = tile
        self._watcher = watcher
        self._preserve = preserve
        self._overlaps: dict[tuple, list[int]] = {}

    def _view(self, space: Sequence[int], steps: Sequence[float]) -> View:
        axes = list(range(len(space)))
        is_plane = len(space) == 3 and 1 in space and self.planner.takes_planes()
        if is_plane:
            first = space.index(1)
        elif len(space) == 3 and self.planner.wants_coarsest_first():
            first = int(np.argmax(steps))
        else:
            first = 0
        return View([first, *(axis for axis in axes if axis != first)], is_plane)

    def plan(self, request: Request) -> Job:
        space = tuple(request.images.shape[2:])
        dimensions = len(space) - request.temporal
        steps = in_pixels(request.spacing, dimensions) or (1.0,) * dimensions
        steps = (1.0, *steps) if request.temporal else steps
        view = self._view(space, (1.0,) if request.temporal else steps)
        spacing = [steps[axis] for axis in view.axes[view.drops_first :]]
        images = view.enter(request.images)
        sigma = view.enter(request.sigma)
        mask = None if request.mask is None else broadcast(view.enter(request.mask), images.shape)

        if request.series and np.ndim(sigma) == 0:
            order = [1, 0, *range(2, images.ndim)]
            measured = None if mask is None else permuted(mask, order)
            shared = self.planner.plan(
                permuted(images, order), sigma, spacing, request.color, measured, len(spacing)
            )
            plans = [shared] * len(images)
        else:
            levels = (
                [sigma] * len(images)
                if np.ndim(sigma) == 0
                else broadcast(sigma, (len(images), *sigma.shape[1:]))
            )
            plans = [
                self.planner.plan(
                    images[i], levels[i], spacing, request.color, None if mask is None else mask[i]
                )
                for i in range(len(images))
            ]
        if mask is not None:
            plans = [replace(plan, mask=mask[i]) for i, plan in enumerate(plans)]
        dtype = images.dtype if request.dtype is None else request.dtype
        is_measured = sigma is None
        is_automatic = is_measured and self.planner.is_automatic()
        return Job(images, plans, view, dtype, is_measured, is_automatic, self._preserve)

    def run(self, jobs: Sequence[Job]) -> list[Array]:
        """Each job's result, laid out like its request; lazy if that is. Small images share passes."""
        if not self._preserve:
            return self._denoise(jobs)
        unrounded = self._denoise([_unrounded(job) for job in jobs])
        return list(map(_preserved, jobs, unrounded))

    def _denoise(self, jobs: Sequence[Job]) -> list[Array]:
        results = []
        tasks = []
        for job in jobs:
            if is_lazy(job.images):
                result = self._lazily(job)
            else:
                result = _out(job)
                tasks += list(map(_Task, job.plans, job.images, result))
            results.append(job.view.leave(result))
        if tasks:
            budget = memory.budget_for(tasks[0].plan.runner.device, self._tile)
            samples = sum(task.size() for task in tasks)
            with progress.shown(samples, self._watcher) as bar:
                memory.within_memory(partial(self._finish, tasks, bar), budget, samples)
        return results

    def _finish(self, waiting: list[_Task], bar: progress.Progress, budget: memory.Budget) -> None:
        """A task leaves `waiting` when it is done, so that another try takes only the rest."""
        alike = defaultdict(list)
        for task in waiting:
            alike[_likeness(task.plan), task.image.shape].append(task)
        waiting[:] = [task for group in alike.values() for task in group]
        for group in alike.values():
            if not _is_one_piece(group[0].image.shape, budget):
                for task in group:
                    self._in_tiles(task, budget, bar)
                    del waiting[0]
                continue
            size = max(1, budget.samples // group[0].size())
            batches = [group[start : start + size] for start in range(0, len(group), size)]
            pieces = [partial(_together, batch, budget) for batch in batches]
            with closing(lanes.finished(pieces, group[0].plan.runner, group[0].out)) as finishing:
                for batch in batches:
                    with bar.piece(len(batch) * batch[0].size()):
                        next(finishing)
                    del waiting[: len(batch)]

    def _overlap(self, plan: Plan, shape: Sequence[int]) -> list[int]:
        channels = shape[0]
        dimensions = len(shape) - 1
        key = _likeness(plan), channels, dimensions
        if key not in self._overlaps:
            self._overlaps[key] = overlap.measure(plan, channels, dimensions)
        return self._overlaps[key]

    def _in_tiles(self, task: _Task, budget: memory.Budget, bar: progress.Progress) -> None:
        shape = task.image.shape
        margins = [0] * (len(shape) - 1)
        # Measuring the overlap takes seconds, and a volume that is only read by planes has no cuts.
        if budget.tile is not None or not tiling.fits(task.plan, budget, shape, shape[1:], margins):
            margins = self._overlap(task.plan, shape)
        tiling.fill(task.plan, budget, task.image, task.out, margins, bar)

    def _lazily(self, job: Job) -> Array:
        from torchvex.inference import chunks

        assert is_lazy(job.images)
        dtype = cast(np.dtype, job.dtype)
        is_small = self._tile is None and math.prod(job.images.shape[1:]) <= _SMALL_IMAGE
        has_maps = any(plan.mask is not None or plan.sigma[0].size > 1 for plan in job.plans)
        if is_small and not has_maps and len(set(map(_likeness, job.plans))) == 1:
            return chunks.in_batches(job.plans, job.images, dtype)
        results = []
        for plan, image in zip(job.plans, job.images, strict=True):
            if is_small or (self._tile is not None and self._tile >= max(image.shape[1:])):
                results.append(chunks.whole(plan, image, dtype))
            else:
                results.append(
                    chunks.overlapping(plan, image, dtype, self._tile, self._overlap(plan, image.shape))
                )
        return np.stack(results)


def _out(job: Job) -> Array:
    if job.into is not None:
        return job.view.enter(job.into)
    if isinstance(job.images, torch.Tensor):
        return torch.empty_like(job.images, dtype=torch_dtype(job.dtype))
    return np.empty_like(job.images, cast(np.dtype, job.dtype))


def _unrounded(job: Job) -> Job:
    """With a result in floating point that holds the image's values."""
    is_wide = any(channel.offset or channel.scale != 1 for plan in job.plans for channel in plan.channels)
    return replace(job, dtype=np.dtype(np.float64 if is_wide else np.float32), into=None)


def _preserved(job: Job, unrounded: Array) -> Array:
    images = zip(job.plans, job.images, job.view.enter(unrounded), strict=True)
    if is_lazy(job.images):
        return job.view.leave(
            np.stack([preserving.lazily(*one, cast(np.dtype, job.dtype)) for one in images])
        )
    result = _out(job)
    for one, out in zip(images, result, strict=True):
        preserving.fill(*one, out)
    return job.view.leave(result)


def _likeness(plan: Plan) -> tuple:
    """Plans that agree in this can share a pass, and an overlap."""
    return id(plan.runner), plan.spacing, plan.arrangement


def _is_one_piece(shape: Sequence[int], budget: memory.Budget) -> bool:
    if budget.tile is None:
        return math.prod(shape) <= budget.samples
    return budget.tile >= max(shape[1:])


def _together(tasks: list[_Task], budget: memory.Budget) -> None:
    plans, images, outs = zip(*tasks, strict=True)
    results = passes.run(plans, images, [out.dtype for out in outs], budget.slab)
    for result, out in zip(results, outs, strict=True):
        conversion.store(result, out)
