"""A Dask image ``(C, *space)``, denoised lazily in overlapping chunks."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dask.array
import numpy as np

from torchvex.inference import memory, tiling
from torchvex.inference.plan import Plan

_LEAST_CORE = 4  # margins; a smaller chunk would be mostly overlap


def _one_chunk(
    chunk: np.ndarray,
    sigma: np.ndarray | None = None,
    *,
    plan: Plan,
    margins: list[int],
    tile: int | None = None,
) -> np.ndarray:
    own_plan = plan if sigma is None else replace(plan, sigma=sigma)
    out = np.empty_like(chunk)

    def fill(budget: memory.Budget) -> None:
        # Without margins, the chunk is a whole image that must not be cut.
        tiling.fill(own_plan, budget if tile is None else replace(budget, tile=tile), chunk, out, margins)

    memory.within_memory(fill, memory.budget_for(plan.runner.device, tile), chunk.size)
    return out


def whole(plan: Plan, image: Any) -> Any:
    margins = [0] * (image.ndim - 1)
    options = {"plan": plan, "margins": margins, "tile": max(image.shape[1:])}
    return image.rechunk(-1).map_blocks(_one_chunk, meta=image._meta, **options)


def _cut(length: int, size: int, margin: int) -> tuple[int, ...]:
    """Chunks of this size. The last is at least a margin long, or else it joins the one before."""
    count = (length - margin) // size if length % size else length // size - 1
    count = max(count, 0)
    return *[size] * count, length - size * count


def overlapping(plan: Plan, image: Any, tile: int | None, margins: Sequence[int]) -> Any:
    chunks = [image.shape[:1]]
    for length, own_size, margin in zip(image.shape[1:], image.chunksize[1:], margins, strict=True):
        size = max(tile or max(own_size, _LEAST_CORE * margin), margin, 1)
        chunks.append(_cut(length, tiling.on_stride(plan, size), margin))
    inputs = [image]
    if plan.sigma[0].size > 1:  # a map travels in chunks too, and not with the plan
        inputs.append(dask.array.broadcast_to(dask.array.from_array(plan.sigma), image.shape))
        plan = replace(plan, sigma=np.empty(0, np.float32))
    depth = {axis: margin if len(chunks[axis]) > 1 else 0 for axis, margin in enumerate(margins, 1)}
    return dask.array.map_overlap(
        _one_chunk,
        *(array.rechunk(tuple(chunks)) for array in inputs),
        depth=depth,
        boundary="none",
        meta=image._meta,
        plan=plan,
        margins=list(margins),
    )
