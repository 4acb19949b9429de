"""Running a job whose images are a Dask array. Each chunk reports its check when it is computed."""

import itertools
import math
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import dask
import dask.array
import numpy as np
from dask.array import Array

from torchvex import _boxes
from torchvex._boxes import Box
from torchvex.pipeline import checking, finishing, forward, memory, tiling
from torchvex.pipeline.checking import Calibration, Check, Excerpt, Piece
from torchvex.pipeline.job import Job
from torchvex.pipeline.outcome import Outcome, with_fallbacks
from torchvex.pipeline.plan import Plan
from torchvex.pipeline.series import lazy as lazy_series
from torchvex.pipeline.series import windows

_SMALL_IMAGE = 100_000  # samples of an image that no overlap would leave worth cutting
_BATCH_SAMPLES = 1_000_000  # of a chunk of small images
_MOST_CHECKED = 4  # images, before any is asked for
_LEAST_CORE = 4  # margins; a smaller chunk would be mostly overlap


def run(job: Job, checks_at_once: bool) -> Outcome:
    """Return the job's lazy result. With σ given no pixel is read, unless it `checks_at_once`."""
    indices = _checked_at_once(job) if checks_at_once or job.request.sigma is None else []
    checks = {index: _delayed_check(job, index).compute() for index in indices}
    job, changed = with_fallbacks(job, checks)
    if changed:
        return run(job, checks_at_once)
    outcome = Outcome(job, job.images, checks)
    report = _Report(outcome.add_chunk)
    has_maps = any(_maps(plan) for plan in job.plans)
    is_small = job.settings.tile is None and _is_one_chunk(job)
    all_series = windows.all_series(job)
    together = [_together(job, series, report) for series in all_series]
    if all_series and all_series[0].subspace.along_frames:
        outcome.results = np.stack(together, 1)
    elif is_small and not together and not has_maps and len({plan.batch_key() for plan in job.plans}) == 1:
        outcome.results = _in_batches(job, report)
    else:
        cubes = iter(together)
        plans = enumerate(job.plans)
        outcome.results = np.stack(
            [next(cubes) if one.subspace else _in_chunks(job, i, checks, report) for i, one in plans]
        )
    if checks_at_once and together:
        together[0].blocks[0].compute()
        outcome.include_chunks()
    return outcome


def _report_member(
    report: "_Report", places: list[tuple[int, int]], shape: Sequence[int], member: int, check: Check
) -> None:
    index, channel = places[member]
    core = slice(channel, channel + 1), *_boxes.whole(shape[1:])
    report(index, core, check.as_channel(channel, shape[0]))


def _together(job: Job, series: windows.Series, report: "_Report") -> Array:
    of_member = partial(_report_member, report, series.places, job.images.shape[1:])
    return lazy_series.denoised(series, cast(np.dtype, job.dtype), of_member)


@dataclass(frozen=True)
class _Report:
    """What a chunk calls with its check. In another process it does nothing, and so carries no job there."""

    receiver: Callable[[int, Box, Check], None] | None = None

    def __call__(self, index: int, core: Box, check: Check) -> None:
        if self.receiver is not None:
            self.receiver(index, core, check)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Report, ()


def _is_one_chunk(job: Job) -> bool:
    if job.settings.tile is None:
        return math.prod(job.images.shape[1:]) <= _SMALL_IMAGE
    return job.settings.tile >= max(job.images.shape[2:])


def _margins(job: Job, index: int) -> list[int]:
    return [0] * (job.images.ndim - 2) if _is_one_chunk(job) else tiling.margins_for(job.plans[index])


def _checked_at_once(job: Job) -> list[int]:
    """Return a few images from all over the job, and all whose plans a check may change."""
    count = len(job.plans)
    step = math.ceil(count / _MOST_CHECKED)
    may_change = [index for index, plan in enumerate(job.plans) if plan.fallback is not None]
    chosen = set(map(job.representative, [*range(step // 2, count, step), *may_change]))
    return sorted(index for index in chosen if job.plans[index].subspace is None)


def _maps(plan: Plan) -> dict[str, Any]:
    """Return the parts of a plan that are as large as the image, and so travel in chunks."""
    maps = {} if plan.kept.mask is None else {"mask": plan.kept.mask}
    return maps | {"sigma": plan.sigma} if plan.sigma[0].size > 1 else maps


def _with_maps(plan: Plan, mask: Any = None, **others: Any) -> Plan:
    """Return the plan with other maps, and without the fallback, which holds the whole image."""
    return replace(plan, kept=replace(plan.kept, mask=mask), fallback=None, **others)


def _check_excerpts(unread: list[Excerpt], images: list[np.ndarray], masks: list[Any]) -> Check:
    parts = zip(unread, images, masks, strict=True)
    excerpts = [Excerpt(_with_maps(one.plan, mask), image, one.core) for one, image, mask in parts]
    return finishing.check_excerpts(excerpts[0].plan, excerpts)


def _delayed_check(job: Job, index: int) -> Any:
    """Return the delayed check of a few excerpts of an image, which holds its calibration."""
    excerpts = list(checking.excerpts(job.plans[index], job.images[index], _margins(job, index)))
    unread = [Excerpt(_with_maps(one.plan), np.empty(0), one.core) for one in excerpts]
    images = [one.noisy for one in excerpts]
    masks = [one.plan.kept.mask for one in excerpts]
    return dask.delayed(partial(_check_excerpts, unread), pure=False)(images, masks)


def _chunk_lengths(length: int, size: int, margin: int) -> tuple[int, ...]:
    """Cut a length into chunks of this size. A rest that is shorter than a margin joins the last."""
    count = max((length - margin) // size if length % size else length // size - 1, 0)
    return *[size] * count, length - size * count


def _chunks(job: Job, index: int, margins: Sequence[int]) -> tuple[tuple[int, ...], ...]:
    image: Any = job.images[index]
    if _is_one_chunk(job):
        return tuple((length,) for length in image.shape)
    found = [image.shape[:1]]
    for length, own_size, margin in zip(image.shape[1:], map(int, image.chunksize[1:]), margins, strict=True):
        size = max(job.settings.tile or max(own_size, _LEAST_CORE * margin), margin, 1)
        found.append(_chunk_lengths(length, tiling.on_stride(job.plans[index], size), margin))
    return tuple(found)


@dataclass(frozen=True, eq=False)
class _ChunkTask:
    """The work on each chunk of one image. It is given chunks of the named maps, and then of the image."""

    plan: Plan
    map_names: list[str]
    chunks: Sequence[tuple[int, ...]]
    margins: Sequence[int]
    dtype: np.dtype
    report: Callable[[Box, Check], None]

    def denoise(self, *arrays: np.ndarray, block_id: Any = None, check: Check | None = None) -> np.ndarray:
        *maps, chunk = arrays
        ends = [[0, *itertools.accumulate(lengths)] for lengths in self.chunks]
        core = tuple(slice(own[index], own[index + 1]) for own, index in zip(ends, block_id, strict=True))
        box = _boxes.grown(core, self.margins)
        origin = (0, *(side.start for side in box[1:]))[-3:]
        plan = _with_maps(self.plan, origin=origin, **dict(zip(self.map_names, maps, strict=True)))
        calibration: Calibration | None = check.calibration if check else None
        tiles = tiling.Tiles(plan, chunk, self.margins, calibration)
        out = np.empty(_boxes.shape_of(core), self.dtype)
        if calibration is None:  # the chunk is the whole image, which is calibrated on its own result
            budget = memory.budget_for(plan.model.device, tile=max(chunk.shape[1:]))
            self.report(core, tiles.write(budget, core, out))
            return out
        for budget in memory.shrinking_budgets(plan.model.device, None, chunk.size):
            with budget.attempt():
                self.report(core, tiles.write(budget, _boxes.within(core, box), out))
        return out


def _in_chunks(job: Job, index: int, checks: dict[int, Check], report: _Report) -> Array:
    """Return one image's lazy result, in chunks that overlap by the model's margins."""
    plan = job.plans[index]
    image: Any = job.images[index]
    margins = _margins(job, index)
    chunks = _chunks(job, index, margins)
    check = None
    if not _is_one_chunk(job):
        known = checks.get(job.representative(index))
        check = dask.delayed(known, traverse=False) if known else _delayed_check(job, index)
    maps = _maps(plan)
    dtype = cast(np.dtype, job.dtype)
    without_maps = _with_maps(plan, **dict.fromkeys(maps))
    task = _ChunkTask(without_maps, list(maps), chunks, margins, dtype, partial(report, index))
    arrays = [
        *(dask.array.broadcast_to(dask.array.asarray(one), image.shape) for one in maps.values()),
        image,
    ]
    depth = {axis: margin if len(chunks[axis]) > 1 else 0 for axis, margin in enumerate(margins, 1)}
    return dask.array.map_blocks(
        task.denoise,
        *(dask.array.overlap.overlap(one.rechunk(chunks), depth, "none") for one in arrays),
        name=f"denoise-{uuid.uuid4().hex}",
        chunks=chunks,
        meta=image._meta.astype(dtype),
        dtype=dtype,
        check=check,
    )


def _denoise_batch(
    plans: Sequence[Plan], report: _Report, dtype: np.dtype, chunk: np.ndarray, block_info: Any = None
) -> np.ndarray:
    first, last = block_info[0]["array-location"][0]
    images = list(map(plans[0].load, chunk))
    pieces = map(Piece, plans[first:last], images, forward.denoise(plans[first:last], images))
    out = np.empty(chunk.shape, dtype)
    for index, (piece, own) in enumerate(zip(pieces, out, strict=True), first):
        report(index, _boxes.whole(own.shape), finishing.write_whole(piece, own))
    return out


def _in_batches(job: Job, report: _Report) -> Array:
    """Return the lazy result of small images whose plans can share a pass, and hold no map."""
    images: Any = job.images
    dtype = cast(np.dtype, job.dtype)
    most = max(1, _BATCH_SAMPLES // math.prod(images.shape[1:]))
    batches = images.rechunk((min(most, job.settings.batch_size or most), *images.shape[1:]))
    return batches.map_blocks(
        partial(_denoise_batch, list(map(_with_maps, job.plans)), report, dtype),
        name=f"denoise-{uuid.uuid4().hex}",
        meta=images._meta.astype(dtype),
        dtype=dtype,
    )
