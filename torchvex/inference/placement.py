"""Getting a model onto the device that will run it."""

import os
from copy import deepcopy
from functools import cache

import torch
from torch import nn

from torchvex.models.storage import resolve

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
        return resolve(name_or_file).to(device).requires_grad_(False)


_shipped = cache(_frozen)  # a file may change


def placed(model: Model, device: torch.device) -> nn.Module:
    """The model on `device`. A caller's own module is copied, not moved."""
    if isinstance(model, nn.Module):
        is_there = all(parameter.device == device for parameter in model.parameters())
        return model if is_there else deepcopy(model).to(device)
    if os.path.exists(model):
        return _frozen(str(model), device)
    return _shipped(str(model), device)
