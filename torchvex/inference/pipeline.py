"""The one way from images to denoised ones, for `denoise` and for the command: plan, then run."""

import math
from collections import defaultdict
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import torch

from torchvex._arrays import Array, Dtype, broadcast, is_lazy, permuted, torch_dtype
from torchvex.inference import boxes, finishing, lanes, memory, overlap, progress, tiling
from torchvex.inference.checks import yardstick
from torchvex.inference.checks.inspection import Checked, Inspection
from torchvex.inference.finishing import Findings, Finisher
from torchvex.inference.job import Job, View
from torchvex.inference.outcome import Outcome, gentler_plans
from torchvex.inference.plan import Plan
from torchvex.inference.planner import Planner, in_pixels
from torchvex.noise.validity import FillValues


@dataclass(frozen=True)
class Request:
    """Images ``(N, C, *space)``, in NumPy, PyTorch or Dask, and what is known about them.

    Attributes:
        sigma: None, a number, or an array of the images' rank that broadcasts to them.
        mask: None, or booleans of that kind. Pixels outside it stay as they are.
        spacing: As in `denoise`.
        color: Whether three channels may be RGB.
        joint: As in `denoise`. It overrules `color`.
        fill_values: Those that the images' file or container declares.
        series: Whether the images come from one recording, and so share one estimate of the noise.
        temporal: Whether the first axis of space is time, which `spacing` leaves out.
        dtype: Of the result, if it is not the images'.
    """

    images: Array
    sigma: Any = None
    mask: Array | None = None
    spacing: Sequence[float] | None = None
    color: bool = True
    joint: bool | None = None
    fill_values: FillValues = ()
    series: bool = False
    temporal: bool = False
    dtype: Dtype | None = None


@dataclass(eq=False)
class _Task:
    """One image of a job. It has `findings` once it is done."""

    job: Job
    index: int
    out: Array
    findings: Findings | None = None

    @property
    def plan(self) -> Plan:
        return self.job.plans[self.index]

    @property
    def image(self) -> Array:
        return self.job.images[self.index]

    def size(self) -> int:
        return math.prod(self.out.shape)

    def checked(self) -> Checked:
        assert self.findings is not None
        return Checked.of(self.job, self.index, self.findings)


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
        preserve: bool = True,
    ) -> None:
        if tile is not None and not (isinstance(tile, int | np.integer) and tile >= 1):
            raise ValueError(f"tile must be a whole number of pixels, at least 1, not {tile!r}")
        self.planner = planner
        self._tile = tile
        self._watcher = watcher
        self._preserve = preserve
        self._known_margins: dict[tuple, list[int]] = {}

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

        plan_one = partial(
            self.planner.plan,
            spacing=spacing,
            color=request.color,
            joint=request.joint,
            fill_values=request.fill_values,
        )
        # With σ given there is little to find out, and planning each lazy image would read them all.
        is_planned_once = request.series or (is_lazy(images) and sigma is not None)
        if is_planned_once and np.ndim(sigma) == 0:
            order = [1, 0, *range(2, images.ndim)]
            measured = None if mask is None else permuted(mask, order)
            shared = plan_one(permuted(images, order), sigma, mask=measured, dimensions=len(spacing))
            is_series = sigma is None and len(images) > 1
            plans = [replace(shared, frame=index if is_series else None) for index in range(len(images))]
        else:
            levels = (
                [sigma] * len(images)
                if np.ndim(sigma) == 0
                else broadcast(sigma, (len(images), *sigma.shape[1:]))
            )
            plans = [
                plan_one(images[i], levels[i], mask=None if mask is None else mask[i])
                for i in range(len(images))
            ]
        plans = [
            replace(plan, mask=None if mask is None else mask[i], preserves=self._preserve)
            for i, plan in enumerate(plans)
        ]
        dtype = images.dtype if request.dtype is None else request.dtype
        is_measured = sigma is None
        return Job(images, plans, view, dtype, is_measured, is_measured and self.planner.is_automatic())

    def run(self, jobs: Sequence[Job], checks_at_once: bool = False) -> list[Outcome]:
        """Denoise and check them. Small images share passes.

        Args:
            jobs: From `plan`.
            checks_at_once: Check a few pieces of a lazy result now, even if planning has read none.
        """
        in_memory = iter(self._in_memory([job for job in jobs if not is_lazy(job.images)]))
        return [self._lazily(job, checks_at_once) if is_lazy(job.images) else next(in_memory) for job in jobs]

    def denoised(self, request: Request) -> Array:
        (outcome,) = self.run([self.plan(request)])
        return outcome.result

    def _lazily(self, job: Job, checks_at_once: bool) -> Outcome:
        from torchvex.inference import lazy

        return lazy.run(job, self._tile, self._margins, checks_at_once)

    def _in_memory(self, jobs: Sequence[Job]) -> list[Outcome]:
        outs = list(map(_out, jobs))
        tasks = [[_Task(job, *one) for one in enumerate(out)] for job, out in zip(jobs, outs, strict=True)]
        waiting = [task for own in tasks for task in own]
        while waiting:
            self._denoise(waiting)
            waiting = [task for own in tasks for task in _replanned(own)]
        return [
            Outcome(own[0].job, job.view.leave(out), Inspection([task.checked() for task in own], out))
            for job, out, own in zip(jobs, outs, tasks, strict=True)
        ]

    def _denoise(self, tasks: list[_Task]) -> None:
        budget = memory.budget_for(tasks[0].plan.runner.device, self._tile)
        samples = sum(task.size() for task in tasks)
        with progress.shown(samples, self._watcher) as bar:
            memory.within_memory(partial(self._finish, tasks, bar), budget, samples)

    def _finish(self, tasks: list[_Task], bar: progress.Progress, budget: memory.Budget) -> None:
        """Do those that are not done yet, so that another try takes only the rest."""
        alike = defaultdict(list)
        for task in tasks:
            if task.findings is None:
                alike[task.plan.likeness(), tuple(task.out.shape)].append(task)
        for group in alike.values():
            if not _is_one_piece(group[0].out.shape, budget):
                self._in_tiles(group, budget, bar)
                continue
            size = max(1, budget.samples // group[0].size())
            batches = [group[start : start + size] for start in range(0, len(group), size)]
            pieces = [partial(_together, batch, budget) for batch in batches]
            with closing(lanes.finished(pieces, group[0].plan.runner, group[0].out)) as finished:
                for batch in batches:
                    with bar.piece(len(batch) * batch[0].size()):
                        next(finished)

    def _margins(self, plan: Plan, shape: Sequence[int]) -> list[int]:
        channels = shape[0]
        dimensions = len(shape) - 1
        key = plan.likeness(), channels, dimensions
        if key not in self._known_margins:
            self._known_margins[key] = tiling.with_context(plan, overlap.measure(plan, channels, dimensions))
        return self._known_margins[key]

    def _in_tiles(self, tasks: list[_Task], budget: memory.Budget, bar: progress.Progress) -> None:
        """Denoise large images of one shape, whose plans are alike."""
        shape = tasks[0].out.shape
        margins = [0] * (len(shape) - 1)
        # Measuring the overlap takes seconds, and a volume that is only read by planes has no cuts.
        is_cut = budget.tile is not None or not tiling.fits(tasks[0].plan, budget, shape, shape[1:], margins)
        if is_cut:
            margins = self._margins(tasks[0].plan, shape)
        finishers: dict[tuple[int, int], Finisher] = {}
        for task in tasks:
            job = task.job
            index = job.representative(task.index)
            if is_cut and (id(job), index) not in finishers:
                excerpts = yardstick.excerpts(job.plans[index], job.images[index], margins)
                finishers[id(job), index] = Finisher.from_excerpts(job.plans[index], excerpts).finisher
            tiles = tiling.Tiles(task.plan, task.image, margins, finishers.get((id(job), index)))
            task.findings = tiles.fill(budget, boxes.whole(shape), task.out, bar)


def _replanned(tasks: list[_Task]) -> list[_Task]:
    """Give gentler plans to those of one job's tasks whose results are condemned, and return these."""
    job = tasks[0].job
    gentler = gentler_plans(job, [task.checked() for task in tasks])
    job = replace(job, plans=[gentler.get(index, plan) for index, plan in enumerate(job.plans)])
    for task in tasks:
        task.job = job
        if task.index in gentler:
            task.findings = None
    return [tasks[index] for index in gentler]


def _out(job: Job) -> Array:
    if job.into is not None:
        return job.view.enter(job.into)
    if isinstance(job.images, torch.Tensor):
        return torch.empty_like(job.images, dtype=torch_dtype(job.dtype))
    return np.empty_like(job.images, cast(np.dtype, job.dtype))


def _is_one_piece(shape: Sequence[int], budget: memory.Budget) -> bool:
    if budget.tile is None:
        return math.prod(shape) <= budget.samples
    return budget.tile >= max(shape[1:])


def _together(tasks: list[_Task], budget: memory.Budget) -> None:
    plans = [task.plan for task in tasks]
    images = [task.image for task in tasks]
    found = finishing.whole(plans, images, [task.out for task in tasks], budget.slab)
    for task, findings in zip(tasks, found, strict=True):
        task.findings = findings
