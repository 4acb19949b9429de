"""Models by name and in files. A file is safetensors with metadata, and loading it never unpickles."""

import json
import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import safetensors.torch
import torch
from torch import Tensor, nn

from torchvex import _migrations, _plugins
from torchvex._files import atomic
from torchvex.core.networks import unwrapped
from torchvex.core.recipe import Options, Recipe
from torchvex.core.unrolled import Unrolled
from torchvex.models import intervals, limits, network_files, registry
from torchvex.models.catalogue import SUCCESSORS
from torchvex.models.intervals import Intervals
from torchvex.models.module_spec import declare, spec_of
from torchvex.models.paper import PaperModel

# Format 2 adds each Gaussian width's upper bound to the tensors, and 3 every option to the metadata.
FORMAT = 3
FREE_OPTIONS = ("checkpoint", "frozen", "channels")  # of our models; they leave fitted values' meaning alone
_OWN_PARTS = (
    "`load` could not rebuild this model from a name and plain options; build it in a function under "
    '@torchvex.register_model("name"), or save its state_dict() instead'
)


class _Stored(NamedTuple):
    path: Path
    name: str
    options: Options
    tensors: dict[str, Tensor]
    facts: dict[str, Any]  # of its spec, as far as the file says what it was fitted to
    intervals: Intervals | None


def create_model(name: str, pretrained: bool | str = False, **options: Any) -> Unrolled | Any:
    """Build a model by name, with its paper's constants or with the shipped weights.

    Args:
        name: One of `list_models`, or of `list_pretrained`.
        pretrained: Load the shipped weights, or those with this tag. Then `options` may only be
            ``checkpoint``, ``frozen``, ``channels``, or repeat what the weights were fitted with.
        **options: Keywords of the model's class, or of the function that is registered.

    Returns:
        An `Unrolled`; for a name that you registered, whichever module you build.

    Example:
        >>> vx.create_model("dmttv", pretrained=True, frozen=["k"]).steps
        5
    """
    if not pretrained and registry.is_model(name):
        return registry.build(name, options)
    weights = _weights(name, pretrained)
    stored = _read(weights.path)
    if not pretrained:  # by the name of tagged weights
        return registry.build(weights.model, stored.options | options)
    if registry.is_ours(weights.model):  # the name decides, since a file keeps what its fit started from
        stored = stored._replace(name=weights.model, facts={})
    model = _restore(stored, options)
    if registry.is_ours(weights.model):
        _migrations.mark_as_shipped(model)
    return model


def _weights(name: str, pretrained: bool | str) -> registry.Weights:
    if successor := SUCCESSORS.get(name):
        raise ValueError(f"the weights of {name!r} are no longer shipped; use its successor, {successor!r}")
    if isinstance(pretrained, str) and pretrained and registry.is_model(name):
        if (tagged := registry.tagged_weights(name, pretrained)) is None:
            raise ValueError(f"{name!r} has no weights called {pretrained!r}; use pretrained=True")
        return tagged
    if (weights := registry.weights_called(name)) is not None:
        return weights
    if registry.is_model(name):
        raise ValueError(f"{name!r} has no trained weights; use pretrained=False, or load a trained file")
    raise ValueError(f"unknown model {name!r}; {registry.hint(name)}")


def resolve(model: str | os.PathLike[str], **options: Any) -> nn.Module:
    """Shipped weights by name, or a saved file. A registered model that has none is as it is built."""
    name = str(model)
    if not registry.is_ours(name) and Path(name).suffix:
        return _restore(_read(Path(name)), options)
    if name in SUCCESSORS or registry.weights_called(name) is not None:
        return create_model(name, pretrained=True, **options)
    if not registry.is_model(name):
        return _restore(_read(Path(name)), options) if Path(name).exists() else create_model(name)
    built = _build_quietly(name, options)
    if next(built.parameters(), None) is not None:
        warnings.warn(
            f"{name!r} has no weights registered, so it has its starting values; "
            "to use trained ones, give its .safetensors file",
            stacklevel=2,
        )
    return built


def _kinds_of_part(model: nn.Module) -> list[tuple[str, str]]:
    """By name, since a builder may define its classes anew in each call."""
    return [(type(part).__module__, type(part).__qualname__) for part in model.modules()]


def recipe_of(model: nn.Module) -> Recipe | None:
    """A name and plain options that build the model again; None if there are none."""
    model = unwrapped(model)
    recipe = Recipe.written_on(model)
    name = registry.name_of(model)
    if recipe is None or name is None or not registry.is_model(name):
        return None
    try:
        options = json.loads(json.dumps(recipe.options, default=lambda value: value.tolist()))
    except AttributeError:
        return None
    twin = _build_quietly(name, options)
    keys = model.state_dict().keys()
    for path, inner in list(twin.named_modules()):
        if isinstance(inner, PaperModel):  # an earlier state dict may have changed the model's shape
            _migrations.match_state_dict(inner, keys, path and f"{path}.")
    return Recipe(name, options) if _kinds_of_part(twin) == _kinds_of_part(model) else None


def save(model: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write a model to a ``.safetensors`` file, which `load` opens in this and every later release.

    It is one of ours, or one from `register_model`. It may be compiled, or inside DDP.
    """
    model = unwrapped(model)
    recipe = recipe_of(model)
    state = model.state_dict()
    if recipe is None or recipe.name is None or not all(isinstance(one, Tensor) for one in state.values()):
        raise ValueError(_OWN_PARTS)
    # Copies, since layers may share a tensor.
    tensors = {key: value.detach().cpu().contiguous().clone() for key, value in state.items()}
    options = registry.defaults_of(recipe.name, model) | recipe.options
    metadata = {"format": str(FORMAT), "model": recipe.name, "kwargs": json.dumps(options)}
    if measured := intervals.attached_to(model):
        metadata["intervals"] = measured.to_json()
    metadata |= network_files.stored_facts(spec_of(model))
    if package := registry.package_of(recipe.name):
        metadata["package"] = package
    with atomic(Path(path)) as temporary:
        temporary.write_bytes(safetensors.torch.save(tensors, metadata))


def load(path: str | os.PathLike[str], network: nn.Module | type[nn.Module] | None = None) -> Unrolled | Any:
    """Read a model that `save` or ``torchvex fit`` wrote. It imports nothing that the file names.

    Args:
        path: A ``.safetensors`` file.
        network: If the fit was of a network of your own: its class, or an instance to fill. It comes back
            ready for inference, with the scaling of the fit in its `spec`, which `denoise` applies.
    """
    return (
        _restore(_read(Path(path)), {})
        if network is None
        else network_files.load_network(Path(path), network)
    )


def _build_quietly(name: str, options: Options) -> nn.Module:
    with torch.random.fork_rng(devices=[]):  # saving and loading must not move the caller's random numbers
        return registry.build(name, options)


def _read(path: Path) -> _Stored:
    if not path.is_file():
        raise FileNotFoundError(f"there is no model file {path}")
    metadata: dict[str, str] = {}
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            tensors = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
        version = int(metadata["format"])
        if version <= FORMAT:
            options = dict(json.loads(metadata["kwargs"]))
            measured = Intervals.from_json(metadata["intervals"]) if "intervals" in metadata else None
            stored = _Stored(path, metadata["model"], options, tensors, {}, measured)
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError):
        raise network_files.not_by_name(path, metadata) from None
    if version > FORMAT:
        raise ValueError(
            f"{path} has format {version}, but this torchvex reads up to {FORMAT}; upgrade torchvex"
        )
    if not registry.is_model(stored.name):
        remedy = _plugins.remedy(metadata.get("package"))
        raise ValueError(f"{path} holds the unknown model {stored.name!r}; {remedy}")
    if fault := limits.fault(stored.options, tensors, registry.is_ours(stored.name)):
        raise ValueError(f"{path} cannot be used: {fault}; train or save the model again")
    if version < _migrations.COMPLETE_FROM:
        stored = stored._replace(options=_migrations.with_earlier_defaults(stored.name, stored.options))
    return stored._replace(facts=network_files.facts_in(metadata, path))


def _restore(stored: _Stored, options: Options) -> nn.Module:
    model = _build_quietly(stored.name, stored.options | options)
    _check_fitted_with(stored, {key: value for key, value in options.items() if key not in FREE_OPTIONS})
    declare(model, **stored.facts)
    tensors = dict(stored.tensors)
    first_key = next((key for key, _ in model.named_parameters() if key in tensors), None)
    try:
        for key, tensor in stored.tensors.items():
            if options.get("channels") and tensor.ndim == 0 and key.endswith((".raw", ".held")):
                tensors[key] = tensor.expand(options["channels"])
        if first_key is not None:
            model.to(tensors[first_key].dtype)
        model.load_state_dict(tensors)
    except (RuntimeError, KeyError):
        raise ValueError(
            f"the weights in {stored.path} do not fit a {stored.name!r} "
            f"with options {stored.options | options}"
        ) from None
    if stored.intervals is not None:
        intervals.attach(model, stored.intervals)
    return model


def _check_fitted_with(stored: _Stored, options: Options) -> None:
    """Options may only repeat what the weights were fitted with."""
    if not options:
        return
    asked = _structure(_build_quietly(stored.name, stored.options | options))
    if asked != _structure(_build_quietly(stored.name, stored.options)):
        raise ValueError(
            f"the weights of {stored.name!r} were not trained with {options}; "
            "drop that, or use pretrained=False"
        )


def _structure(model: nn.Module) -> list[object]:
    """Everything that a constructor's options decide: the parts, their settings and their starting values."""
    plain = bool | int | float | str | list | tuple
    found: list[object] = [*_kinds_of_part(model)]
    for part in model.modules():
        settings = {key: value for key, value in vars(part).items() if isinstance(value, plain)}
        settings.pop("_recipe", None)
        found.append((part.extra_repr(), settings))
    return found
