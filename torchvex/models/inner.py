"""The model inside a layer of another network, and the gate that lets it in."""

import warnings

from torch import nn

from torchvex.core.parameters import Bounded
from torchvex.core.recipe import Options
from torchvex.models import registry
from torchvex.models.catalogue import SUCCESSORS
from torchvex.models.module_spec import spec_of
from torchvex.models.storage import FREE_OPTIONS, create_model
from torchvex.noise.kinds import Gamma

_MOST_GATE = 2.0  # beyond 1 the layer is exaggerated, and below 0 it sharpens


def _by_name(name: str, options: Options) -> nn.Module:
    """With fitted values, if there are any for these options; and with a warning, if they rule those out."""
    if "pretrained" in options or not (name in SUCCESSORS or registry.weights_called(name)):
        return create_model(name, **options)
    free = {key: value for key, value in options.items() if key in FREE_OPTIONS}
    shaping = options.keys() - free.keys()
    if not shaping:
        return create_model(name, pretrained=True, **free)
    model = create_model(name, **options)
    warnings.warn(
        f"no weights of {name!r} were trained with this {' and '.join(sorted(shaping))}, so it starts from "
        "untrained values; pass pretrained=False if that is what you want",
        stacklevel=4,
    )
    return model


def inner_model(model: str | nn.Module, options: Options) -> nn.Module:
    if isinstance(model, nn.Module) and options:
        raise TypeError(f"the options {', '.join(options)} go with a model's name, not with a module")
    layer = model if isinstance(model, nn.Module) else _by_name(model, options)
    if isinstance(spec_of(layer).noise, Gamma):
        raise ValueError("a model for multiplicative noise cannot be used here; use 'dmttv'")
    return layer


def gate(start: float = 0.0) -> Bounded:
    return Bounded(start, -_MOST_GATE, _MOST_GATE, "gate")
