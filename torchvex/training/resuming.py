"""Checks on a checkpoint before a fit goes on from it."""

from collections.abc import Container
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.utilities.apply_func import apply_to_collection
from torch import Tensor

from torchvex import _migrations
from torchvex.models import registry
from torchvex.models.storage import recipe_of
from torchvex.training.module import Denoiser


def _read(path: Path, parameters: Container[str]) -> dict[str, Any]:
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        found = {"shapes": _shapes(checkpoint["state_dict"]), **checkpoint.get("hyper_parameters", {})}
    except Exception:  # each stage of the reader has its own errors for a damaged file
        raise ValueError(
            f"the checkpoint {path} is truncated, or is none; start again, with --overwrite"
        ) from None
    if earlier := _migrations.earlier_recipe(checkpoint):
        found |= {"options": earlier.options, "earlier": earlier}
    weights = [value for name, value in checkpoint["state_dict"].items() if name in parameters]
    moments = [state["state"] for state in checkpoint.get("optimizer_states", [])]
    apply_to_collection([weights, moments], Tensor, _check_finite, path)
    return found


def _check_finite(values: Tensor, path: Path) -> None:
    if not values.isfinite().all():
        raise ValueError(
            f"the checkpoint {path} holds NaN or infinite values; "
            "start again, with --overwrite and a lower --model.lr"
        )


def _shapes(state: dict[str, Any]) -> dict[str, Any]:
    return {key: value.shape for key, value in state.items() if not key.endswith(("_extra_state", ".held"))}


def prepare(path: Path, module: Denoiser) -> None:
    """Check that the fit is the checkpoint's. One from before the defaults changed keeps its own model."""
    stored = _read(path, dict(module.named_parameters()))
    earlier = stored.get("earlier")
    if earlier and earlier.name == registry.name_of(module.model):
        module.model = registry.build(*earlier)
    recipe = recipe_of(module.model)
    today = {"shapes": _shapes(module.state_dict()), "optimizer": module.optimizer}
    today |= {} if recipe is None else recipe._asdict()
    changed = [key for key, value in today.items() if stored.get(key, value) != value]
    if changed:
        was = ", ".join(f"{key} {stored[key]}" for key in changed if key != "shapes") or "another model"
        raise ValueError(
            f"the checkpoint {path} was trained with {was}; repeat those settings, or use another --out"
        )
