"""The windows of a series that is a Dask array, each as a task."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import dask.array
import numpy as np
from torch import Tensor

from torchvex.pipeline.checking import Check
from torchvex.pipeline.plan import Plan, SubspacePlan
from torchvex.pipeline.series import windows
from torchvex.pipeline.series.members import Members
from torchvex.pipeline.series.windows import Series, Window


def _with_mask(plan: Plan, mask: Any) -> Plan:
    """Return the plan with another mask, and without the fallback, which holds the whole series."""
    return replace(plan, kept=replace(plan.kept, mask=mask), fallback=None)


def _denoise(plans: list[Plan], subspace: SubspacePlan, images: np.ndarray, masks: list[Any]) -> Window:
    return windows.denoise(Members(images, list(map(_with_mask, plans, masks))), subspace)


def _tail(length: int, window: Window) -> Tensor:
    return window.result[length:].clone()


def _finish(
    first: int, end: int, dtype: np.dtype, report: Callable, window: Window, earlier: Tensor | None
) -> np.ndarray:
    out = np.empty((end - first, *window.result.shape[1:]), dtype)
    for index, check in enumerate(windows.finish(window, earlier, out), first):
        report(index, check)
    return out


def denoised(series: Series, dtype: np.dtype, report: Callable[[int, Check], None]) -> dask.array.Array:
    """Return the lazy result, with a chunk for each window. It reports each member's index and check."""
    count, *space = series.members.images.shape
    cuts = windows.cut(series.members.images.shape)
    ends = [first for first, _ in cuts[1:]] + [count]
    chunks = []
    earlier = None
    for (first, last), end in zip(cuts, ends, strict=True):
        members = series.members[first:last]
        plans = [_with_mask(plan, None) for plan in members.plans]
        masks = [plan.kept.mask for plan in members.plans]
        window = dask.delayed(partial(_denoise, plans, series.subspace), pure=False)(members.images, masks)
        chunk = dask.delayed(partial(_finish, first, end, dtype, report), pure=False)(window, earlier)
        chunks.append(dask.array.from_delayed(chunk, (end - first, *space), dtype))
        earlier = dask.delayed(partial(_tail, end - first), pure=False)(window)
    return dask.array.concatenate(chunks)
