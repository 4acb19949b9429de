"""A user's own network in a file: its plain state dict, with what it was fitted to as metadata."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import nn

from torchvex._files import atomic
from torchvex.core.spec import ModelSpec
from torchvex.models.module_spec import declare, spec_of
from torchvex.noise import names


def stored_facts(spec: ModelSpec) -> dict[str, str]:
    """For any model's metadata."""
    return names.stored(spec.noise) | (
        {"value_range": json.dumps(spec.value_range)} if spec.value_range else {}
    )


def facts_in(metadata: Mapping[str, str], path: Path) -> dict[str, Any]:
    """Fields of a spec, as far as the file has them."""
    try:
        facts = {
            "noise": names.restored(metadata),
            "value_range": json.loads(metadata.get("value_range", "null")),
        }
        facts = {name: value for name, value in facts.items() if value is not None}
        ModelSpec(**facts)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path} cannot be used: {error}") from None
    return facts


def save_network(network: nn.Module, path: Path, spec: ModelSpec, name: str, options: dict[str, Any]) -> None:
    """`name` is its class's. It is only ever shown to the user."""
    metadata = {"network": name, "network_kwargs": json.dumps(options, default=str), **stored_facts(spec)}
    with atomic(path) as temporary:
        safetensors.torch.save_model(network, str(temporary), metadata)


def not_by_name(path: Path, metadata: Mapping[str, str]) -> ValueError:
    """Why a file cannot be loaded by the name of a model."""
    if own := metadata.get("network"):
        return ValueError(
            f"{path} holds a network of your own; add --network {own}, or in Python pass the class to "
            "torchvex.load(path, network=…)"
        )
    return ValueError(
        f"{path} is not a torchvex model; use a file from torchvex.save or `torchvex fit`, "
        "and for a network of your own add --network"
    )


def _metadata(path: Path) -> dict[str, str]:
    if not path.is_file():
        raise FileNotFoundError(f"there is no model file {path}")
    try:
        with safetensors.safe_open(path, "pt") as file:
            return file.metadata() or {}
    except safetensors.SafetensorError:
        raise ValueError(f"{path} is damaged, or no .safetensors file; use one from `torchvex fit`") from None


def is_state_dict(path: Path) -> bool:
    """Whether it is a file that names no model."""
    return path.is_file() and "model" not in _metadata(path)


def load_network(path: Path, network: nn.Module | type[nn.Module]) -> nn.Module:
    metadata = _metadata(path)
    if isinstance(network, type) and issubclass(network, nn.Module):
        network = network(**json.loads(metadata.get("network_kwargs", "{}")))
    if not isinstance(network, nn.Module):
        raise TypeError(f"the network must be an nn.Module or such a class, not {network!r}")
    try:
        safetensors.torch.load_model(network, path)
    except RuntimeError:
        was = metadata.get("network") or metadata.get("model") or "another network"
        raise ValueError(
            f"the weights in {path} do not fit a {type(network).__name__}; they are of {was}"
        ) from None
    facts = facts_in(metadata, path)
    declare(network, **facts)
    if facts.get("value_range") and spec_of(network).value_range is None:
        raise ValueError(
            f"the scaling in {path} goes into the attribute `spec`, which your network uses; rename yours"
        )
    return network.eval()
