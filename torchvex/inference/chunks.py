"""A Dask image ``(C, *space)``, denoised lazily in overlapping chunks."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dask.array
import numpy as np

from torchvex.inference import memory, passes, tiling
from torchvex.inference.plan import Plan

_LEAST_CORE = 4  # margins; a smaller chunk would be mostly overlap


def _one_chunk(
    chunk: np.ndarray,
    *maps: np.ndarray,
    plan: Plan,
    names: list[str],
    margins: list[int],
    tile: int | None,
    out_dtype: Any,
) -> np.ndarray:
    fields: dict[str, Any] = dict(zip(names, maps, strict=True))
    own_plan = replace(plan, **fields)
    out = np.empty_like(chunk, out_dtype)

    def fill(budget: memory.Budget) -> None:
        tiling.fill(own_plan, budget, chunk, out, margins)

    budget = memory.budget_for(plan.runner.device, tile)
    if tile is None:
        memory.within_memory(fill, budget, chunk.size)
    else:  # a whole image, which must not be cut
        fill(budget)
    return out


def _mapped(plan: Plan, image: Any, chunks: Any, dtype: Any, **options: Any) -> Any:
    """Maps travel in chunks too, and not with the plan."""
    maps = {} if plan.mask is None else {"mask": plan.mask}
    if plan.sigma[0].size > 1:
        maps["sigma"] = plan.sigma
    arrays = [
        image,
        *(dask.array.broadcast_to(dask.array.asarray(one), image.shape) for one in maps.values()),
    ]
    placeholders: dict[str, Any] = dict.fromkeys(maps)
    return dask.array.map_overlap(
        _one_chunk,
        *(array.rechunk(chunks) for array in arrays),
        boundary="none",
        meta=image._meta.astype(dtype),
        dtype=dtype,
        plan=replace(plan, **placeholders),
        names=list(maps),
        out_dtype=dtype,
        **options,
    )


def whole(plan: Plan, image: Any, dtype: Any) -> Any:
    margins = [0] * (image.ndim - 1)
    return _mapped(plan, image, -1, dtype, depth=0, margins=margins, tile=max(image.shape[1:]))


def _some_frames(
    chunk: np.ndarray, block_info: Any = None, *, plans: Sequence[Plan], out_dtype: Any
) -> np.ndarray:
    first, last = block_info[0]["array-location"][0]
    results = passes.run(plans[first:last], list(chunk), [out_dtype] * len(chunk), memory.CPU_SLAB)
    return np.stack([result.numpy(force=True) for result in results]).astype(out_dtype)


def in_batches(plans: list[Plan], images: Any, dtype: Any) -> Any:
    """Small images ``(N, C, *space)`` whose plans can share a pass, and hold no map."""
    count = max(1, memory.CPU_SLAB * 4 // math.prod(images.shape[1:]))
    batches = images.rechunk((count, *images.shape[1:]))
    return batches.map_blocks(
        _some_frames, plans=tuple(plans), out_dtype=dtype, meta=images._meta.astype(dtype), dtype=dtype
    )


def _cut(length: int, size: int, margin: int) -> tuple[int, ...]:
    """Chunks of this size. The last is at least a margin long, or else it joins the one before."""
    count = (length - margin) // size if length % size else length // size - 1
    count = max(count, 0)
    return *[size] * count, length - size * count


def overlapping(plan: Plan, image: Any, dtype: Any, tile: int | None, margins: Sequence[int]) -> Any:
    chunks = [image.shape[:1]]
    for length, own_size, margin in zip(image.shape[1:], image.chunksize[1:], margins, strict=True):
        size = max(tile or max(own_size, _LEAST_CORE * margin), margin, 1)
        chunks.append(_cut(length, tiling.on_stride(plan, size), margin))
    depth = {axis: margin if len(chunks[axis]) > 1 else 0 for axis, margin in enumerate(margins, 1)}
    return _mapped(plan, image, tuple(chunks), dtype, depth=depth, margins=list(margins), tile=None)
