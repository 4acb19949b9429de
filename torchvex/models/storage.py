"""Saved models: safetensors with metadata ``{format, model, kwargs, noise}``. Loading never unpickles."""

import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import safetensors.torch
import torch
from torch import Tensor, nn

from torchvex._files import atomic
from torchvex.core.spec import NOISES
from torchvex.core.unrolled import Recipe, Unrolled
from torchvex.models import limits
from torchvex.models.registry import build, list_models, name_of

FORMAT = 2  # 2 adds each Gaussian width's upper bound to the tensors; 1 takes it from the options
WEIGHTS = Path(__file__).parent / "weights"
FREE_OPTIONS = ("checkpoint", "frozen", "channels")  # options that leave the meaning of fitted values alone
_OWN_PARTS = "this model has parts of your own, which `load` could not rebuild; save its state_dict() instead"


class _Stored(NamedTuple):
    path: Path
    name: str
    options: dict[str, Any]
    tensors: dict[str, Tensor]
    noise: str | None  # what it was fitted to; None if the file does not say


def list_pretrained() -> list[str]:
    """The names that have fitted weights in the package."""
    return [name for name in list_models() if (WEIGHTS / f"{name}.safetensors").exists()]


def create_model(name: str, pretrained: bool | str = False, **options: Any) -> Unrolled:
    """Build a model by name, with its paper's constants or with the shipped weights.

    Args:
        name: One of `list_models`.
        pretrained: Load the shipped weights. Then `options` may only be ``checkpoint``, ``frozen``,
            ``channels``, or repeat what the weights were fitted with. ``"deblur"`` loads `hybrid`'s
            weights for use with an operator, and ``"tv"`` those of `dmttv` at the paper's small ε.
        **options: Keywords of the model's class.

    Example:
        >>> vx.create_model("dmttv", pretrained=True, frozen=["k"]).steps
        5
    """
    if not pretrained or name not in list_models():
        return build(name, options)
    if not isinstance(pretrained, str):
        return _restore(_read(WEIGHTS / f"{name}.safetensors")._replace(name=name, noise=None), options)
    path = WEIGHTS / f"{name}-{pretrained}.safetensors"
    if not path.exists() or path.stem in list_models():
        raise ValueError(f"{name!r} has no weights called {pretrained!r}; use pretrained=True")
    return _restore(_read(path), options)


def resolve(model: str | os.PathLike[str], **options: Any) -> Unrolled:
    """Shipped weights by name, or a saved file."""
    if str(model) not in list_models() and (Path(model).suffix or Path(model).exists()):
        return _restore(_read(Path(model)), options)
    return create_model(str(model), pretrained=True, **options)


def recipe_of(model: nn.Module) -> Recipe | None:
    """A name and plain options that build the model again; None if it has parts of the user's own."""
    if not isinstance(model, Unrolled) or (name := name_of(model)) is None:
        return None
    try:
        options = json.loads(json.dumps(model._recipe.options, default=lambda value: value.tolist()))
    except AttributeError:
        return None
    twin = _build_quietly(name, options)
    is_same = [type(part) for part in twin.modules()] == [type(part) for part in model.modules()]
    return Recipe(name, options) if is_same else None


def save(model: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write a model to a ``.safetensors`` file, which `load` opens in this and every later release."""
    if not isinstance(model, Unrolled) or (recipe := recipe_of(model)) is None:
        raise ValueError(_OWN_PARTS)
    name, options = recipe
    kwargs = json.dumps(options)
    tensors = {key: value.detach().cpu().contiguous() for key, value in model.state_dict().items()}
    metadata = {"format": str(FORMAT), "model": name, "kwargs": kwargs, "noise": model._spec.noise}
    with atomic(Path(path)) as temporary:
        temporary.write_bytes(safetensors.torch.save(tensors, metadata))


def load(path: str | os.PathLike[str]) -> Unrolled:
    """Read a model that `save` or ``torchvex fit`` wrote."""
    return _restore(_read(Path(path)), {})


def _build_quietly(name: str, options: dict[str, Any]) -> Unrolled:
    with torch.random.fork_rng(devices=[]):  # saving and loading must not move the caller's random numbers
        return build(name, options)


def _read(path: Path) -> _Stored:
    if not path.is_file():
        raise FileNotFoundError(f"there is no model file {path}")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata()
            tensors = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
        version = int(metadata["format"])
        if version <= FORMAT:
            options = dict(json.loads(metadata["kwargs"]))
            stored = _Stored(path, metadata["model"], options, tensors, metadata.get("noise"))
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError):
        raise ValueError(
            f"{path} is not a torchvex model; use a file from torchvex.save or `torchvex fit`"
        ) from None
    if version > FORMAT:
        raise ValueError(
            f"{path} has format {version}, but this torchvex reads up to {FORMAT}; upgrade torchvex"
        )
    if fault := limits.fault(stored.options, tensors):
        raise ValueError(f"{path} cannot be used: {fault}; fit or save the model again")
    return stored


def _restore(stored: _Stored, options: dict[str, Any]) -> Unrolled:
    model = _build_quietly(stored.name, stored.options | options)
    _check_fitted_with(stored, {key: value for key, value in options.items() if key not in FREE_OPTIONS})
    if stored.noise in NOISES:
        model._spec = replace(model._spec, noise=stored.noise)
    tensors = dict(stored.tensors)
    try:
        for key, tensor in stored.tensors.items():
            if options.get("channels") and tensor.ndim == 0 and not key.endswith("._extra_state"):
                tensors[key] = tensor.expand(options["channels"])
        first_key, _ = next(model.named_parameters())
        model.to(tensors[first_key].dtype).load_state_dict(tensors)
    except (RuntimeError, KeyError):
        raise ValueError(
            f"the weights in {stored.path} do not fit a {stored.name!r} "
            f"with options {stored.options | options}"
        ) from None
    return model


def _check_fitted_with(stored: _Stored, options: dict[str, Any]) -> None:
    """Options may only repeat what the weights were fitted with."""
    if not options:
        return
    asked = _structure(_build_quietly(stored.name, stored.options | options))
    if asked != _structure(_build_quietly(stored.name, stored.options)):
        raise ValueError(
            f"the weights of {stored.name!r} were not fitted with {options}; "
            "drop that, or use pretrained=False"
        )


def _structure(model: nn.Module) -> list[Any]:
    """Everything that a constructor's options decide: the parts, their settings and their starting values."""
    plain = bool | int | float | str | list | tuple
    found = []
    for part in model.modules():
        settings = {key: value for key, value in vars(part).items() if isinstance(value, plain)}
        settings.pop("_recipe", None)
        found.append((type(part), part.extra_repr(), settings))
    return found
