"""Fitted values for a model with another number of steps than it is shipped with."""

import math

import torch
from torch import nn

from torchvex.core.recipe import Options
from torchvex.core.unrolled import Unrolled
from torchvex.models import registry
from torchvex.models.storage import create_model
from torchvex.parts.steps import AOS

_IDLE = 0.01  # of its original's step size, for a copy; equal shares of it would diffuse far more in all


def _sources(fitted: int, wanted: int) -> list[int]:
    """For each new part, the fitted one that comes at the same share of the way."""
    return [int((index + 0.5) * fitted / wanted) for index in range(wanted)]


def _copy(fitted: nn.ModuleList, new: nn.ModuleList) -> None:
    for part, source in zip(new, _sources(len(fitted), len(new)), strict=True):
        part.load_state_dict(fitted[source].state_dict())


@torch.no_grad()
def fitted_at(name: str, steps: int, options: Options) -> Unrolled | None:
    """From weights that were fitted at this depth, or else from the usual ones.

    Fewer steps are longer, so it is None unless they are implicit. `options` are free ones.
    """
    model = create_model(name, steps=steps, **options)
    if not registry.is_ours(name):
        return None
    implicit = [layer for layer in model.layers if isinstance(layer, AOS)]
    if not implicit:
        return None
    tag = f"steps{steps}"
    fitted = create_model(name, pretrained=tag if registry.tagged_weights(name, tag) else True, **options)
    _copy(fitted.layers, model.layers)
    _copy(fitted.exponents, model.exponents)
    sources = _sources(fitted.steps, steps)
    for index, layer in enumerate(implicit):
        is_repeat = sources[index] in sources[:index]
        layer.tau.raw.add_(math.log(_IDLE if is_repeat else max(fitted.steps / steps, 1)))
    return model
