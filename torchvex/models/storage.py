"""Saved models: safetensors with JSON metadata ``{format, model, kwargs}``. Loading never unpickles."""

import json
import os
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from torchvex._files import atomic
from torchvex.models.registry import build, list_models, name_of
from torchvex.unrolled import Unrolled

FORMAT = 1
WEIGHTS = Path(__file__).parent / "weights"
FREE_OPTIONS = ("checkpoint", "frozen", "channels")  # options that leave the meaning of fitted values alone


def list_pretrained() -> list[str]:
    """The names that have fitted weights in the package."""
    return [name for name in list_models() if (WEIGHTS / f"{name}.safetensors").exists()]


def create_model(name: str, pretrained: bool | str = False, **options: Any) -> Unrolled:
    """Build a model by name, with its paper's constants or with the shipped weights.

    Args:
        name: One of `list_models`.
        pretrained: Load the shipped weights. Then `options` may only be ``checkpoint``, ``frozen``,
            ``channels``, or repeat what the weights were fitted with. ``"deblur"`` loads `hybrid`'s
            weights for use with an operator.
        **options: Keywords of the model's class.

    Example:
        >>> vx.create_model("dmttv", pretrained=True, frozen=["k"]).steps
        5
    """
    if not pretrained or name not in list_models():
        return build(name, options)
    path = WEIGHTS / (
        f"{name}-{pretrained}.safetensors" if isinstance(pretrained, str) else f"{name}.safetensors"
    )
    if isinstance(pretrained, str) and (not path.exists() or path.stem in list_models()):
        raise ValueError(f"{name!r} has no weights called {pretrained!r}; use pretrained=True")
    return _restore(path, options)


def resolve(model: str | os.PathLike[str], **options: Any) -> Unrolled:
    """Shipped weights by name, or a saved file."""
    if str(model) not in list_models() and (Path(model).suffix or Path(model).exists()):
        return _restore(Path(model), options)
    return create_model(str(model), pretrained=True, **options)


def save(model: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write a model to a ``.safetensors`` file, which `load` opens in this and every later release."""
    refusal = (
        "this model has parts of your own, which `load` could not rebuild; save its state_dict() instead"
    )
    name = name_of(model) if isinstance(model, Unrolled) else None
    if name is None or not isinstance(model, Unrolled):
        raise ValueError(refusal)
    options = dict(model._recipe[1])
    try:
        kwargs = json.dumps(options, default=lambda value: value.tolist())
    except AttributeError:
        raise ValueError(refusal) from None
    with torch.random.fork_rng(devices=[]):
        twin = build(name, options)
    if [type(m) for m in twin.modules()] != [type(m) for m in model.modules()]:
        raise ValueError(refusal)
    tensors = {key: value.detach().cpu().contiguous() for key, value in model.state_dict().items()}
    with atomic(Path(path)) as temporary:
        metadata = {"format": str(FORMAT), "model": name, "kwargs": kwargs}
        temporary.write_bytes(safetensors.torch.save(tensors, metadata))


def load(path: str | os.PathLike[str]) -> Unrolled:
    """Read a model that `save` or ``torchvex fit`` wrote."""
    return _restore(Path(path), {})


def _read(path: Path) -> tuple[str, dict[str, Any], dict[str, Tensor]]:
    if not path.is_file():
        raise FileNotFoundError(f"there is no model file {path}")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata, tensors = file.metadata(), {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
        version = int(metadata["format"])
        if version <= FORMAT:
            return metadata["model"], dict(json.loads(metadata["kwargs"])), tensors
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError):
        raise ValueError(
            f"{path} is not a torchvex model; use a file from torchvex.save or `torchvex fit`"
        ) from None
    raise ValueError(f"{path} has format {version}, but this torchvex reads up to {FORMAT}; upgrade torchvex")


def _restore(path: Path, options: dict[str, Any]) -> Unrolled:
    name, saved, tensors = _read(path)
    with torch.random.fork_rng(devices=[]):  # loading must not move the caller's random numbers
        model = build(name, saved | options)
        fitted = {key: value for key, value in options.items() if key not in FREE_OPTIONS}
        if fitted and _structure(build(name, saved | fitted)) != _structure(build(name, saved)):
            raise ValueError(
                f"the weights of {name!r} were not fitted with {fitted}; drop that, or use pretrained=False"
            )
    if options.get("channels"):
        tensors = {k: v.expand(options["channels"]) if v.ndim == 0 else v for k, v in tensors.items()}
    try:
        model.to(next(iter(tensors.values())).dtype).load_state_dict(tensors)
    except (RuntimeError, StopIteration):
        raise ValueError(
            f"the weights in {path} do not fit a {name!r} with options {saved | options}"
        ) from None
    return model


def _structure(model: nn.Module) -> list[Any]:
    """Everything that a constructor's options decide: the parts, their settings and their starting values."""
    plain = bool | int | float | str | list
    return [
        (type(m), m.extra_repr(), {k: v for k, v in vars(m).items() if isinstance(v, plain)})
        for m in model.modules()
    ]
