"""A Dask image ``(C, *space)``, denoised lazily. Each chunk reports what its check has found."""

import itertools
import math
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import dask.array
import numpy as np
from dask.array import Array

from torchvex.inference import boxes, finishing, memory, tiling
from torchvex.inference.boxes import Box
from torchvex.inference.checks import yardstick
from torchvex.inference.checks.yardstick import Excerpt
from torchvex.inference.finishing import Findings, Finisher
from torchvex.inference.plan import Plan

_LEAST_CORE = 4  # margins; a smaller chunk would be mostly overlap
Report = Callable[[Box, Findings], None]  # is told of each part of an image that has been computed


def _maps(plan: Plan) -> dict[str, Any]:
    maps = {} if plan.mask is None else {"mask": plan.mask}
    return maps | {"sigma": plan.sigma} if plan.sigma[0].size > 1 else maps


def _for_tasks(plan: Plan) -> Plan:
    """Return it without what is as large as the image. Its maps travel in chunks."""
    placeholders: dict[str, Any] = dict.fromkeys(_maps(plan))
    return replace(plan, gentler=None, **placeholders)


def _measured(excerpts: list[Excerpt], noisy: list[np.ndarray], masks: list[np.ndarray | None]) -> Findings:
    read = [
        Excerpt(replace(excerpt.plan, mask=mask), values, excerpt.core)
        for excerpt, values, mask in zip(excerpts, noisy, masks, strict=True)
    ]
    return Finisher.from_excerpts(read[0].plan, read)


def measured(plan: Plan, image: Array, margins: Sequence[int]) -> Any:
    """Return the delayed `Finisher.from_excerpts`."""
    excerpts = list(yardstick.excerpts(replace(plan, gentler=None), image, margins))
    unread = [Excerpt(replace(one.plan, mask=None), np.empty(0), one.core) for one in excerpts]
    noisy = [one.noisy for one in excerpts]
    masks = [one.plan.mask for one in excerpts]
    return dask.delayed(partial(_measured, unread), pure=False)(noisy, masks)


def _cut(length: int, size: int, margin: int) -> tuple[int, ...]:
    """Chunks of this size. The last is at least a margin long, or else it joins the one before."""
    count = (length - margin) // size if length % size else length // size - 1
    count = max(count, 0)
    return *[size] * count, length - size * count


def _chunks(plan: Plan, image: Array, tile: int | None, margins: Sequence[int]) -> list[tuple[int, ...]]:
    found = [image.shape[:1]]
    for length, own_size, margin in zip(image.shape[1:], map(int, image.chunksize[1:]), margins, strict=True):
        size = max(tile or max(own_size, _LEAST_CORE * margin), margin, 1)
        found.append(_cut(length, tiling.on_stride(plan, size), margin))
    return found


@dataclass(frozen=True, eq=False)
class _Chunked:
    """The work on each chunk of one image. The maps that `names` lists come before the image's chunk."""

    plan: Plan
    names: list[str]
    chunks: Sequence[tuple[int, ...]]
    margins: Sequence[int]
    dtype: np.dtype
    report: Report

    def _core(self, block_id: Sequence[int]) -> Box:
        ends = [[0, *itertools.accumulate(lengths)] for lengths in self.chunks]
        return tuple(slice(own[index], own[index + 1]) for own, index in zip(ends, block_id, strict=True))

    def __call__(
        self, *arrays: np.ndarray, block_id: Any = None, known: Findings | None = None
    ) -> np.ndarray:
        *maps, chunk = arrays
        core = self._core(block_id)
        box = boxes.grown(core, self.margins)
        fields: dict[str, Any] = dict(zip(self.names, maps, strict=True))
        origin = (0, *(side.start for side in box[1:]))[-3:]
        plan = replace(self.plan, origin=origin, **fields)
        out = np.empty(boxes.shape_of(core), self.dtype)
        if known is None:
            budget = memory.budget_for(plan.runner.device, tile=max(chunk.shape[1:]))
            findings = tiling.Tiles(plan, chunk, self.margins, None).fill(budget, core, out)
        else:
            tiles = tiling.Tiles(plan, chunk, self.margins, known.finisher)
            fill = partial(tiles.fill, region=boxes.within(core, box), out=out)
            findings = memory.within_memory(fill, memory.budget_for(plan.runner.device, None), chunk.size)
        self.report(core, findings)
        return out


def _mapped(work: _Chunked, plan: Plan, image: Array, known: Any) -> Array:
    chunks = tuple(work.chunks)
    maps = [dask.array.broadcast_to(dask.array.asarray(one), image.shape) for one in _maps(plan).values()]
    depth = {axis: margin if len(chunks[axis]) > 1 else 0 for axis, margin in enumerate(work.margins, 1)}
    arrays = [dask.array.overlap.overlap(one.rechunk(chunks), depth, "none") for one in [*maps, image]]
    return dask.array.map_blocks(
        work.__call__,
        *arrays,
        name=f"denoise-{uuid.uuid4().hex}",
        chunks=chunks,
        meta=image._meta.astype(work.dtype),
        dtype=work.dtype,
        known=known,
    )


def whole(plan: Plan, image: Array, dtype: np.dtype, report: Report) -> Array:
    """Denoise the image as one chunk."""
    chunks = [(length,) for length in image.shape]
    work = _Chunked(_for_tasks(plan), list(_maps(plan)), chunks, [0] * (image.ndim - 1), dtype, report)
    return _mapped(work, plan, image, known=None)


def overlapping(
    plan: Plan,
    image: Array,
    dtype: np.dtype,
    report: Report,
    tile: int | None,
    margins: Sequence[int],
    known: Any,
) -> Array:
    """Denoise it in chunks with cores of the size `tile`. `known` is from `measured`, delayed or computed."""
    chunks = _chunks(plan, image, tile, margins)
    work = _Chunked(_for_tasks(plan), list(_maps(plan)), chunks, margins, dtype, report)
    return _mapped(
        work, plan, image, known if dask.is_dask_collection(known) else dask.delayed(known, traverse=False)
    )


def _some_frames(
    plans: Sequence[Plan],
    reports: Sequence[Report],
    dtype: np.dtype,
    chunk: np.ndarray,
    block_info: Any = None,
) -> np.ndarray:
    first, last = block_info[0]["array-location"][0]
    out = np.empty(chunk.shape, dtype)
    found = finishing.whole(plans[first:last], list(chunk), list(out), memory.CPU_SLAB)
    for report, findings in zip(reports[first:last], found, strict=True):
        report(boxes.whole(chunk.shape[1:]), findings)
    return out


def in_batches(plans: list[Plan], images: Array, dtype: np.dtype, reports: Sequence[Report]) -> Array:
    """Denoise small images ``(N, C, *space)`` whose plans can share a pass, and hold no map."""
    count = max(1, memory.CPU_SLAB * 4 // math.prod(images.shape[1:]))
    batches = images.rechunk((count, *images.shape[1:]))
    return batches.map_blocks(
        partial(_some_frames, list(map(_for_tasks, plans)), reports, dtype),
        name=f"denoise-{uuid.uuid4().hex}",
        meta=images._meta.astype(dtype),
        dtype=dtype,
    )
