"""Threads and buffers for the kernels.

Numba's own parallel mode changes PyTorch's thread count and kills forked workers, so the kernels are
serial, release the GIL, and run on this pool.
"""

import math
import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

_WORTH_A_THREAD = 50_000  # pixels of a light kernel; less work is done before a thread has woken up
_PIECES = 6  # for each thread, taken as it comes free, so that a slow core does not hold up the rest


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchvex")


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_pool.cache_clear)  # a child inherits the pool without its threads


def parallel(kernel: Callable[..., None], count: int, work: int, *args: Any) -> None:
    """Call ``kernel(start, stop, *args)`` on ranges that together cover ``range(count)``."""
    threads = torch.get_num_threads()
    pieces = min(_PIECES * threads, count, work // _WORTH_A_THREAD)
    if threads == 1 or pieces <= 1:
        kernel(0, count, *args)
        return
    if threads < pieces < count:
        pieces -= pieces % threads
    ranges = [(count * i // pieces, count * (i + 1) // pieces) for i in range(pieces)]
    _share_out(lambda start, stop: kernel(start, stop, *args), ranges, min(threads, pieces))


def _share_out(work: Callable[[int, int], None], ranges: list[tuple[int, int]], threads: int) -> None:
    waiting = iter(ranges)

    def drain() -> None:
        for start, stop in waiting:
            work(start, stop)

    others = [_pool().submit(drain) for _ in range(1, threads)]
    try:
        drain()
    finally:
        for other in others:
            other.result()


def array(x: Tensor) -> np.ndarray:
    return x.contiguous().numpy(force=True)


def numbers(x: Tensor) -> tuple[float, ...]:
    """The few values of `x`, as a key for a cache."""
    return (x.item(),) if x.numel() == 1 else tuple(x.flatten().tolist())


def buffer(*shape: int) -> np.ndarray:
    """Uninitialised floats that start on a cache line."""
    size = math.prod(shape)
    raw = np.empty(size + 16, np.float32)
    skip = -raw.__array_interface__["data"][0] % 64 // 4
    return raw[skip : skip + size].reshape(shape)


def empty(shape: Sequence[int]) -> Tensor:
    # NumPy asks for huge pages, which makes the first touch of a large buffer several times cheaper.
    if math.prod(shape) >= 1 << 20:
        return torch.from_numpy(buffer(*shape))
    return torch.empty(shape, dtype=torch.float32, device="cpu")
