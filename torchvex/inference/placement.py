"""Getting a model onto the device that will run it."""

import os
from copy import deepcopy
from functools import cache

import torch
from torch import nn

from torchvex.core.networks import undistributed
from torchvex.models.registry import is_ours
from torchvex.models.storage import resolve
from torchvex.ops.torch_private import differs_in_training

Model = str | os.PathLike[str] | nn.Module


def pick_device(device: str | torch.device | None) -> torch.device:
    """None is the GPU, if there is one."""
    try:
        chosen = torch.device(device or ("cuda" if torch.cuda.is_available() else "cpu"))
        return torch.empty(0, device=chosen).device  # with its index, as a parameter's device has
    except (RuntimeError, AssertionError, ImportError):
        raise ValueError(
            f"device {str(device)!r} is unknown or not present; use 'cpu', or a GPU that you have"
        ) from None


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
