"""Loading a model for inference, on the device that will run it."""

import hashlib
import os
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, wraps
from typing import ParamSpec, TypeVar

import torch
from torch import nn

from torchvex.core.networks import can_take_sigma, can_take_spacing, undistributed, unwrapped
from torchvex.core.spec import ModelSpec
from torchvex.core.unrolled import Unrolled
from torchvex.models.catalogue import default_name
from torchvex.models.module_spec import spec_of
from torchvex.models.registry import is_ours, name_of, weights_called
from torchvex.models.storage import resolve
from torchvex.noise.kinds import Gamma
from torchvex.ops import backends
from torchvex.ops.torch_private import differs_in_training

Model = str | os.PathLike[str] | nn.Module
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@cache
def _fault_of(device: torch.device) -> str:
    """Return why PyTorch cannot compute on a card that it lists, or an empty string if it can."""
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
    """Return the device that is asked for. None is the GPU, if there is one that works."""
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
    """Decorate a function so that it ignores `torch.set_default_device`."""

    @wraps(function)
    def wrapped(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu"):
            return function(*arguments, **keywords)

    return wrapped


@dataclass(frozen=True, eq=False)
class LoadedModel:
    """A module that is ready for inference, with what is known about it.

    Attributes:
        name: For messages. It may be a file's path.
        takes_spacing: Whether it has that keyword. The spec says whether the steps may differ from 1.
        overlaps: Those that have been measured for tiles, by what else they depend on.
    """

    module: nn.Module
    name: str
    device: torch.device
    spec: ModelSpec
    takes_sigma: bool
    takes_spacing: bool
    overlaps: dict[tuple, list[int]] = field(default_factory=dict, repr=False)

    def is_relative(self) -> bool:
        """Return whether its σ is a share of the brightness."""
        return isinstance(self.spec.noise, Gamma)

    def prefers_planes(self) -> bool:
        """Return whether it takes a volume of one plane as an image. A user's network may not."""
        dimensions = self.spec.dimensions
        return dimensions == (2,) or (2 in dimensions and isinstance(unwrapped(self.module), Unrolled))

    def streams(self) -> bool:
        """Return whether it takes a large volume a few planes at a time, in little memory."""
        has_kernels = self.device.type == "cpu" and backends.current() != "reference"
        is_for_volumes = has_kernels and self.spec.dimensions == (3,)
        return is_for_volumes and isinstance(self.module, Unrolled) and self.module._is_one_operation()

    def public_name(self) -> str:
        """Return its registered name, which holds no path, or ``"custom"`` if it has none."""
        return self.name if weights_called(self.name) else name_of(unwrapped(self.module)) or "custom"

    @cached_property
    def weights_sha256(self) -> str:
        """The SHA-256 of the bytes of its state dict's tensors, in their order."""
        digest = hashlib.sha256()
        for value in unwrapped(self.module).state_dict().values():
            if isinstance(value, torch.Tensor):
                digest.update(value.cpu().contiguous().reshape(-1).view(torch.uint8).numpy().tobytes())
        return digest.hexdigest()


def _described(module: nn.Module, name: str, device: torch.device) -> LoadedModel:
    spec = spec_of(module)
    takes_sigma = can_take_sigma(module)
    if not takes_sigma and spec.value_range is None:  # it knows only the units that it was fitted in
        spec = replace(spec, value_range=(0.0, 1.0))
    return LoadedModel(module, name, device, spec, takes_sigma, can_take_spacing(module))


def _from_name(name_or_file: str, device: torch.device) -> LoadedModel:
    with torch.inference_mode(False):  # a gradient may pass through it later
        module = resolve(name_or_file).to(device).requires_grad_(False).eval()
    return _described(module, name_or_file, device)


_shipped = cache(_from_name)  # only ours: a file may change, and so may what a name is registered for


def loaded(model: Model | LoadedModel, device: torch.device) -> LoadedModel:
    """Return the model on `device`, ready for inference. A caller's own module is copied, not changed."""
    if isinstance(model, LoadedModel):
        return model
    if not isinstance(model, nn.Module):
        return _shipped(str(model), device) if is_ours(str(model)) else _from_name(str(model), device)
    module = undistributed(model)
    if any(part.training and differs_in_training(part) for part in module.modules()):
        module = deepcopy(module).to(device).eval()
    elif any(parameter.device != device for parameter in module.parameters()):
        module = deepcopy(module).to(device)
    return _described(module, type(unwrapped(model)).__name__, device)


def default_model(
    device: torch.device, is_white: bool, dimensions: int, is_color: bool, is_isotropic: bool = True
) -> LoadedModel:
    """Return the shipped model that `denoise` takes for such an image."""
    return loaded(default_name(is_white, dimensions, is_color, is_isotropic), device)
