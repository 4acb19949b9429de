"""Running a job: denoise its images in batches or in tiles, and again with a fallback if the check fails."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import cast

import numpy as np
import torch

from torchvex import _boxes, _progress
from torchvex._arrays import Array, is_lazy, torch_dtype
from torchvex.pipeline import checking, finishing, forward, memory, tiling
from torchvex.pipeline.checking import Calibration, Check
from torchvex.pipeline.job import Job
from torchvex.pipeline.memory import Budget
from torchvex.pipeline.outcome import Outcome, with_fallbacks
from torchvex.pipeline.series import windows


def run(job: Job, checks_at_once: bool = False) -> Outcome:
    """Denoise and check the job's images.

    A lazy result is not computed. If it `checks_at_once`, a few pieces of it are, even with σ given.
    """
    if is_lazy(job.images):
        from torchvex.pipeline import lazy

        return lazy.run(job, checks_at_once)
    results = _empty_results(job)
    checks: dict[int, Check] = {}
    _denoise_series(job, results, checks)
    waiting = [index for index, plan in enumerate(job.plans) if plan.subspace is None]
    while waiting:
        samples = len(waiting) * math.prod(results.shape[1:])
        with _progress.shown(samples, job.settings.progress) as progress:
            for budget in memory.shrinking_budgets(job.settings.device, job.settings.tile, samples):
                with budget.attempt():
                    _denoise(job, [i for i in waiting if i not in checks], budget, results, checks, progress)
        job, waiting = with_fallbacks(job, checks)
        checks = {index: check for index, check in checks.items() if index not in waiting}
    return Outcome(job, results, checks)


def _empty_results(job: Job) -> Array:
    if job.request.out is not None:
        return job.order.forward(job.request.out)
    if isinstance(job.images, torch.Tensor):
        return torch.empty_like(job.images, dtype=torch_dtype(job.dtype))
    return np.empty_like(job.images, cast(np.dtype, job.dtype))


def _denoise_series(job: Job, results: Array, checks: dict[int, Check]) -> None:
    """Write the results and checks of the frames or channels that are denoised together."""
    all_series = windows.all_series(job)
    samples = sum(math.prod(series.members.images.shape) for series in all_series)
    with _progress.shown(samples, job.settings.progress if all_series else None) as progress:
        for series in all_series:
            for member, check in enumerate(windows.write(series, results[series.selection], progress)):
                index, channel = series.places[member]
                own = check.as_channel(channel, results.shape[1])
                checks[index] = checks[index] + own if index in checks else own


def _denoise(
    job: Job,
    indices: Sequence[int],
    budget: Budget,
    results: Array,
    checks: dict[int, Check],
    progress: _progress.Progress,
) -> None:
    """Write these images' results and checks, each as it is done, so that a retry need not repeat it."""
    shape = tuple(results.shape[1:])
    samples = math.prod(shape)
    is_one_piece = samples <= budget.samples if budget.tile is None else budget.tile >= max(shape[1:])
    if not is_one_piece:
        calibrations: dict[int, Calibration] = {}
        for index in indices:
            checks[index] = _in_tiles(job, index, budget, results[index], calibrations, progress)
        return
    for batch in _batches(job, indices, most=max(1, budget.samples // samples)):
        plans = [job.plans[index] for index in batch]
        images = [job.plans[index].load(job.images[index]) for index in batch]
        with progress.piece(len(batch) * samples):
            denoised = forward.denoise(plans, images, budget.slab)
            for index, piece in zip(batch, map(checking.Piece, plans, images, denoised), strict=True):
                checks[index] = finishing.write_whole(piece, results[index])


def _batches(job: Job, indices: Sequence[int], most: int) -> list[list[int]]:
    """Return the indices in groups that can share a pass of the model."""
    size = min(most, job.settings.batch_size or most)
    alike = defaultdict(list)
    for index in indices:
        alike[job.plans[index].batch_key()].append(index)
    return [group[start : start + size] for group in alike.values() for start in range(0, len(group), size)]


def _in_tiles(
    job: Job,
    index: int,
    budget: Budget,
    out: Array,
    calibrations: dict[int, Calibration],
    progress: _progress.Progress,
) -> Check:
    """Denoise one large image. `calibrations` keeps those that the frames of a series share."""
    plan = job.plans[index]
    margins = [0] * (out.ndim - 1)
    measured = job.representative(index)
    # Measuring the overlap takes seconds, and a volume that is only read by planes has no cuts.
    is_cut = budget.tile is not None or not tiling.fits(plan, budget, out.shape, out.shape[1:], margins)
    if is_cut:
        margins = tiling.margins_for(plan)
    if is_cut and measured not in calibrations:
        excerpts = checking.excerpts(job.plans[measured], job.images[measured], margins)
        calibrations[measured] = finishing.check_excerpts(job.plans[measured], excerpts).calibration
    tiles = tiling.Tiles(plan, job.images[index], margins, calibrations.get(measured))
    return tiles.write(budget, _boxes.whole(out.shape), out, progress)
