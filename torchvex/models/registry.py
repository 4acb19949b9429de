"""The fixed table of names. Saved models are rebuilt through it, and through nothing else."""

import difflib
from collections.abc import Callable
from functools import partial
from typing import Any

from torchvex.models.vexnet import VexNet
from torchvex.unrolled import Unrolled

_TABLE: dict[str, Callable[..., Unrolled]] = {
    "vexnet": VexNet,
    "vexnet-small": partial(VexNet, steps=4, filters=24, hidden=24),
    "vexnet-color": partial(VexNet, filters=40, hidden=32, color=True),
    "vexnet-camera": partial(VexNet, filters=40, hidden=32, color=True),
}


def list_models() -> list[str]:
    """The names that `create_model` knows."""
    return list(_TABLE)


def build(name: str, options: dict[str, Any]) -> Unrolled:
    if name not in _TABLE:
        close = difflib.get_close_matches(str(name), _TABLE, 1)
        hint = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(_TABLE)}"
        raise ValueError(f"unknown model {name!r}; {hint}")
    try:
        model = _TABLE[name](**options)
    except TypeError as error:
        raise TypeError(f"bad option for {name!r}: {str(error).split('() ')[-1]}") from None
    model._recipe = (name, options)
    return model


def name_of(model: Unrolled) -> str | None:
    """The name under which `build` gives this model, if there is one."""
    name = model._recipe[0]
    return name if name in _TABLE else next((k for k, v in _TABLE.items() if v is type(model)), None)
