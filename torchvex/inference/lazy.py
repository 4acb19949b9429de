"""A job whose images are a Dask array. Only a few pieces are denoised at once, to check the plans on."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from torchvex._arrays import Array
from torchvex.inference import chunks
from torchvex.inference.checks.chunked import Collector
from torchvex.inference.checks.inspection import Checked, Inspection
from torchvex.inference.job import Job
from torchvex.inference.outcome import Outcome, gentler_plans
from torchvex.inference.plan import Plan

_SMALL_IMAGE = 100_000  # samples of an image that no overlap would leave worth cutting
_MOST_CHECKED = 4  # images, before any is asked for
Margins = Callable[[Plan, Sequence[int]], list[int]]  # for a plan, and an image's shape


def _is_one_chunk(job: Job, tile: int | None) -> bool:
    if tile is None:
        return math.prod(job.images.shape[1:]) <= _SMALL_IMAGE
    return tile >= max(job.images.shape[2:])


def _measured(job: Job, index: int, tile: int | None, margins: Margins) -> Any:
    plan = job.plans[index]
    image: Any = job.images[index]
    around = [0] * (image.ndim - 1) if _is_one_chunk(job, tile) else margins(plan, image.shape)
    return chunks.measured(plan, image, around)


def _denoised(
    job: Job, tile: int | None, margins: Margins, known: dict[int, Any], collector: Collector
) -> Array:
    """`known` has the findings in those images that have been measured already."""
    images: Any = job.images
    dtype = cast(np.dtype, job.dtype)
    reports = [collector.report_of(index) for index in range(len(job.plans))]
    is_small = tile is None and _is_one_chunk(job, tile)
    has_maps = any(plan.mask is not None or plan.sigma[0].size > 1 for plan in job.plans)
    if is_small and not has_maps and len({plan.likeness() for plan in job.plans}) == 1:
        return chunks.in_batches(job.plans, images, dtype, reports)
    results = []
    for index, (plan, image, report) in enumerate(zip(job.plans, images, reports, strict=True)):
        if _is_one_chunk(job, tile):
            results.append(chunks.whole(plan, image, dtype, report))
        else:
            findings = known.get(job.representative(index)) or _measured(job, index, tile, margins)
            around = margins(plan, image.shape)
            results.append(chunks.overlapping(plan, image, dtype, report, tile, around, findings))
    return np.stack(results)


def _checked_at_once(job: Job) -> list[int]:
    """Return the images that stand for the job, and all whose plans a check may change."""
    count = len(job.plans)
    step = math.ceil(count / _MOST_CHECKED)
    may_change = [index for index, plan in enumerate(job.plans) if plan.gentler is not None]
    return sorted(set(map(job.representative, [*range(step // 2, count, step), *may_change])))


def run(job: Job, tile: int | None, margins: Margins, checks_at_once: bool) -> Outcome:
    """Return the job's lazy result. Unless it `checks_at_once`, or σ was measured, no pixel is read."""
    indices = _checked_at_once(job) if checks_at_once or job.is_measured else []
    known = {index: _measured(job, index, tile, margins).compute() for index in indices}
    checked = [Checked.of(job, index, findings) for index, findings in known.items()]
    if gentler := gentler_plans(job, checked):
        plans = [gentler.get(index, plan) for index, plan in enumerate(job.plans)]
        return run(replace(job, plans=plans), tile, margins, checks_at_once)
    collector = Collector(job)
    results = _denoised(job, tile, margins, known, collector)
    return Outcome(job, job.view.leave(results), Inspection(checked, results), collector)
