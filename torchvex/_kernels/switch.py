"""Which back end runs a call."""

import importlib.util
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

_INSTALLED = {name: importlib.util.find_spec(name) is not None for name in ("numba", "triton")}
_NAMES = ("auto", "reference", *_INSTALLED)
_INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
_current = "auto"


@contextmanager
def backend(name: str) -> Iterator[None]:
    """Choose the kernels for the whole process, inside a ``with`` block.

    Args:
        name: ``"auto"`` (Numba on the CPU, Triton on CUDA, else the reference), ``"reference"`` (plain
            PyTorch), ``"numba"`` or ``"triton"``. Asking for one that cannot run here raises.

    Example:
        >>> with vx.backend("reference"):
        ...     y = vx.MTTV()(torch.rand(1, 1, 8, 8))
    """
    global _current
    if name not in _NAMES:
        raise ValueError(f"unknown back end {name!r}; choose one of {', '.join(_NAMES)}")
    if not _INSTALLED.get(name, True):
        raise RuntimeError(f"the {name} back end is missing; run `pip install {name}`, or use 'auto'")
    if name == "triton" and not (_INTERPRETED or torch.cuda.is_available()):
        raise RuntimeError("the triton back end needs a CUDA GPU, and there is none; use 'auto'")
    previous, _current = _current, name
    try:
        yield
    finally:
        _current = previous


def current() -> str:
    return _current


def choose(tensors: Sequence[Tensor]) -> str:
    """The back end for these inputs, of which the first is the image."""
    x = tensors[0]
    if _current == "reference" or x.dtype != torch.float32 or torch.compiler.is_exporting():
        return "reference"
    # Forward-mode and torch.func transforms are exact on plain PyTorch, to any order.
    if torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0:
        return "reference"
    if not torch.compiler.is_compiling() and (type(x) not in (Tensor, torch.nn.Parameter) or x.numel() == 0):
        return "reference"
    native = {"cpu": "numba", "cuda": "triton"}.get(x.device.type, "reference")
    if _current == "auto":
        return native if _INSTALLED.get(native) else "reference"
    if _current != native and not (_current == "triton" and _INTERPRETED):
        raise RuntimeError(f"the {_current} back end cannot run on {x.device.type}; move x, or use 'auto'")
    return _current
