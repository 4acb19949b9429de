"""Threads and buffers for the kernels.

Numba's own parallel mode changes PyTorch's thread count and kills forked workers, so the kernels are
serial, release the GIL, and run on this pool.
"""

import math
import os
import sys
import weakref
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
import torch
from torch import Tensor

_WORTH_A_THREAD = 50_000  # pixels of a light kernel; less work is done before a thread has woken up
_PIECES = 6  # for each thread, taken as it comes free, so that a slow core does not hold up the rest
SMALL = 1 << 13  # samples of an image whose launches take longer to prepare than to run
LINE = 16  # floats in a cache line
_LARGE = 1 << 20  # floats
_LARGEST_SPARE = 1 << 23
_NOTHING = torch.empty(0, dtype=torch.float32, device="cpu")
# Freed results, for the next step. The system would unmap them on one thread, and then fault them in again.
_spare: deque[np.ndarray] = deque(maxlen=4)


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


class Launch(NamedTuple):
    """A call of `parallel` that is ready to be made."""

    kernel: Callable[..., None]
    pieces: int  # its `count`
    work: int
    arguments: tuple
    held: Sequence[Tensor] = ()  # those that the arguments know only by their addresses


def bound(launch: Launch) -> Launch:
    """For one that is made again and again: its kernel no longer looks at the arguments' types."""
    dispatcher: Any = launch.kernel
    kinds = tuple(map(numba.typeof, (0, launch.pieces, *launch.arguments)))
    return launch._replace(kernel=dispatcher.compile(kinds))


def run_all(launches: Sequence[Launch]) -> None:
    for kernel, pieces, work, arguments, _ in launches:
        if work < _WORTH_A_THREAD:
            kernel(0, pieces, *arguments)
        else:
            parallel(kernel, pieces, work, *arguments)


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


def _aligned(raw: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    skip = -raw.__array_interface__["data"][0] % (4 * LINE) // 4
    return raw[skip : skip + len(raw) - LINE].reshape(shape)


def buffer(*shape: int) -> np.ndarray:
    """Uninitialised floats that start on a cache line."""
    return _aligned(np.empty(math.prod(shape) + LINE, np.float32), shape)


def _recycled(length: int) -> np.ndarray:
    with suppress(IndexError):  # another thread took the last one
        for _ in range(len(_spare)):
            raw = _spare.popleft()
            if len(raw) == length:
                return raw
            _spare.append(raw)
    return np.empty(length, np.float32)


def empty(shape: Sequence[int]) -> Tensor:
    """A large one comes from NumPy, whose huge pages make the first touch several times cheaper."""
    size = math.prod(shape)
    if size < _LARGE:
        return _NOTHING.new_empty(shape)
    raw = _recycled(size + LINE)
    floats = _aligned(raw, shape)
    if size <= _LARGEST_SPARE:
        weakref.finalize(floats, _spare.append, raw)  # the tensor's storage is all that holds `floats`
    return torch.from_numpy(floats)
