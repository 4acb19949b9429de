"""Getting a model onto the device that will run it."""

import os
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from copy import deepcopy
from functools import cache, wraps
from typing import ParamSpec, TypeVar

import torch
from torch import nn

from torchvex.core.networks import undistributed
from torchvex.models.registry import is_ours
from torchvex.models.storage import resolve
from torchvex.ops.torch_private import differs_in_training

Model = str | os.PathLike[str] | nn.Module
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@cache
def _fault_of(device: torch.device) -> str:
    """PyTorch lists a card that it has no code for, and fails only at the first computation."""
    try:
        torch.ones(1, device=device).add(1).item()
    except torch.OutOfMemoryError:
        return ""  # whoever needs the memory says so
    except RuntimeError as error:
        return str(error).partition("\n")[0]
    return ""


def _present(device: str | torch.device) -> torch.device:
    try:
        return torch.empty(0, device=device).device  # with its index, as a parameter's device has
    except (RuntimeError, AssertionError, ImportError):
        raise ValueError(
            f"device {str(device)!r} is unknown or not present; use 'cpu', or a GPU that you have"
        ) from None


def pick_device(device: str | torch.device | None) -> torch.device:
    """None is the GPU, if there is one that works."""
    if not device and not torch.cuda.is_available():
        return torch.device("cpu")
    chosen = _present(device) if device else torch.device("cuda")
    fault = _fault_of(chosen) if chosen.type == "cuda" else ""
    if not fault:
        return _present(chosen)
    if device:
        raise ValueError(
            f"this PyTorch cannot compute on {device} ({fault}); use 'cpu', or a build for your GPU"
        )
    warnings.warn(f"this PyTorch cannot compute on your GPU ({fault}), so the CPU is used", stacklevel=2)
    return torch.device("cpu")


def with_cpu_as_default(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For an entry point whose statistics are made on the host, whatever `torch.set_default_device` says."""

    @wraps(function)
    def wrapped(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu"):
            return function(*arguments, **keywords)

    return wrapped


def _frozen(name_or_file: str, device: torch.device) -> nn.Module:
    with torch.inference_mode(False):  # a gradient may pass through it later
        return resolve(name_or_file).to(device).requires_grad_(False).eval()


_shipped = cache(_frozen)  # a file may change, and so may what a name is registered for


def placed(model: Model, device: torch.device) -> nn.Module:
    """The model on `device`, and ready for inference. A caller's own module is copied, not changed."""
    if isinstance(model, nn.Module):
        module = undistributed(model)
        if any(part.training and differs_in_training(part) for part in module.modules()):
            return deepcopy(module).to(device).eval()
        is_there = all(parameter.device == device for parameter in module.parameters())
        return module if is_there else deepcopy(module).to(device)
    return _shipped(str(model), device) if is_ours(str(model)) else _frozen(str(model), device)
