"""A Dask image ``(C, *space)``, denoised lazily in overlapping chunks."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array
import numpy as np
from dask.array import Array

from torchvex.inference import memory, passes, tiling
from torchvex.inference.plan import Plan

_LEAST_CORE = 4  # margins; a smaller chunk would be mostly overlap
Work = Callable[..., None]


def _one_chunk(
    *chunks: np.ndarray, work: Work, plan: Plan, names: list[str], out_dtype: np.dtype
) -> np.ndarray:
    """The maps that `names` lists come first."""
    fields: dict[str, Any] = dict(zip(names, chunks, strict=False))
    arrays = chunks[len(names) :]
    out = np.empty_like(arrays[0], out_dtype)
    work(replace(plan, **fields), out, *arrays)
    return out


def _maps(plan: Plan) -> dict[str, Any]:
    maps = {} if plan.mask is None else {"mask": plan.mask}
    return maps | {"sigma": plan.sigma} if plan.sigma[0].size > 1 else maps


def without_maps(plan: Plan) -> Plan:
    """They travel in chunks, and not with the plan."""
    placeholders: dict[str, Any] = dict.fromkeys(_maps(plan))
    return replace(plan, **placeholders)


def _cut(length: int, size: int, margin: int) -> tuple[int, ...]:
    """Chunks of this size. The last is at least a margin long, or else it joins the one before."""
    count = (length - margin) // size if length % size else length // size - 1
    count = max(count, 0)
    return *[size] * count, length - size * count


def mapped(
    work: Work, plan: Plan, arrays: list[Array], dtype: np.dtype, tile: int | None, margins: Sequence[int]
) -> Array:
    """``work(plan, out, *arrays)`` on each chunk with its margins. `tile` is the size of a chunk's core."""
    image = arrays[0]
    chunks = [image.shape[:1]]
    for length, own_size, margin in zip(image.shape[1:], map(int, image.chunksize[1:]), margins, strict=True):
        size = max(tile or max(own_size, _LEAST_CORE * margin), margin, 1)
        chunks.append(_cut(length, tiling.on_stride(plan, size), margin))
    maps = [dask.array.broadcast_to(dask.array.asarray(one), image.shape) for one in _maps(plan).values()]
    return dask.array.map_overlap(
        _one_chunk,
        *(array.rechunk(tuple(chunks)) for array in [*maps, *arrays]),
        depth={axis: margin if len(chunks[axis]) > 1 else 0 for axis, margin in enumerate(margins, 1)},
        boundary="none",
        meta=image._meta.astype(dtype),
        dtype=dtype,
        work=work,
        plan=without_maps(plan),
        names=list(_maps(plan)),
        out_dtype=dtype,
    )


def _in_one_piece(plan: Plan, out: np.ndarray, chunk: np.ndarray) -> None:
    budget = memory.budget_for(plan.runner.device, tile=max(chunk.shape[1:]))
    tiling.fill(plan, budget, chunk, out, [0] * (chunk.ndim - 1))


def whole(plan: Plan, image: Array, dtype: np.dtype) -> Array:
    return mapped(_in_one_piece, plan, [image], dtype, max(image.shape[1:]), [0] * (image.ndim - 1))


def _in_tiles(margins: list[int], plan: Plan, out: np.ndarray, chunk: np.ndarray) -> None:
    fill = partial(tiling.fill, plan, image=chunk, out=out, margins=margins)
    memory.within_memory(fill, memory.budget_for(plan.runner.device, tile=None), chunk.size)


def overlapping(plan: Plan, image: Array, dtype: np.dtype, tile: int | None, margins: Sequence[int]) -> Array:
    return mapped(partial(_in_tiles, list(margins)), plan, [image], dtype, tile, margins)


def _some_frames(
    chunk: np.ndarray, block_info: Any = None, *, plans: Sequence[Plan], out_dtype: np.dtype
) -> np.ndarray:
    first, last = block_info[0]["array-location"][0]
    results = passes.run(plans[first:last], list(chunk), [out_dtype] * len(chunk), memory.CPU_SLAB)
    return np.stack([result.numpy(force=True) for result in results]).astype(out_dtype)


def in_batches(plans: list[Plan], images: Array, dtype: np.dtype) -> Array:
    """Small images ``(N, C, *space)`` whose plans can share a pass, and hold no map."""
    count = max(1, memory.CPU_SLAB * 4 // math.prod(images.shape[1:]))
    batches = images.rechunk((count, *images.shape[1:]))
    return batches.map_blocks(
        _some_frames, plans=tuple(plans), out_dtype=dtype, meta=images._meta.astype(dtype), dtype=dtype
    )
