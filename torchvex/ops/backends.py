"""Which back end the user has asked for."""

import importlib.util
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

INSTALLED = {name: importlib.util.find_spec(name) is not None for name in ("numba", "triton")}
INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
_NAMES = ("auto", "reference", *INSTALLED)


class _Thread(threading.local):
    choice: str | None = None


_thread = _Thread()
_lock = threading.Lock()
_open_blocks: dict[object, str] = {}  # of all threads, the oldest first
_process_choice = "auto"


@contextmanager
def backend(name: str) -> Iterator[None]:
    """Choose the kernels inside a ``with`` block, for this thread and all that have no block of their own.

    Args:
        name: ``"auto"`` (Numba on the CPU, Triton on CUDA, else the reference), ``"reference"`` (plain
            PyTorch), ``"numba"`` or ``"triton"``. Asking for one that cannot run here raises. An operation
            that has no kernel in that back end runs its reference.

    Example:
        >>> with vx.backend("reference"):
        ...     y = vx.MTTV()(torch.rand(1, 1, 8, 8))
    """
    _check(name)
    with for_this_thread(name):
        if torch.compiler.is_compiling():  # a graph has no other threads, and cannot take a lock
            yield
        else:
            with _for_other_threads(name):
                yield


def current() -> str:
    return _thread.choice or _process_choice


@contextmanager
def for_this_thread(name: str) -> Iterator[None]:
    earlier = _thread.choice
    _thread.choice = name
    try:
        yield
    finally:
        _thread.choice = earlier


@contextmanager
def _for_other_threads(name: str) -> Iterator[None]:
    """Blocks of different threads may end in any order; the newest that is still open decides."""
    global _process_choice
    block = object()
    with _lock:
        _open_blocks[block] = name
        _process_choice = name
    try:
        yield
    finally:
        with _lock:
            del _open_blocks[block]
            _process_choice = next(reversed(_open_blocks.values()), "auto")


def _check(name: str) -> None:
    if name not in _NAMES:
        raise ValueError(f"unknown back end {name!r}; choose one of {', '.join(_NAMES)}")
    if not INSTALLED.get(name, True):
        raise RuntimeError(f"the {name} back end is missing; run `pip install {name}`, or use 'auto'")
    if name == "triton" and not (INTERPRETED or torch.cuda.is_available()):
        raise RuntimeError("the triton back end needs a CUDA GPU, and there is none; use 'auto'")
