"""What any module can do as a denoiser."""

from dataclasses import replace
from typing import Any

from torch import nn

from torchvex.core.networks import is_lightning, unwrapped
from torchvex.core.part import narrowed
from torchvex.core.spec import ModelSpec


def _own(model: Any) -> ModelSpec | None:
    """Somebody's network may have a `spec` that means something else."""
    try:
        spec = model.spec
    except AttributeError:
        return None
    return spec if isinstance(spec, ModelSpec) else None


def _declared(model: nn.Module) -> ModelSpec | None:
    model = unwrapped(model)
    if (own := _own(model)) is not None:
        return own
    specs = {child: _declared(child) for child in model.children()}
    denoisers = [spec for spec in specs.values() if spec is not None]
    if len(denoisers) != 1:
        return None
    is_alone = not any(spec is None and _learns(child) for child, spec in specs.items())
    if not is_alone:
        return None
    # A plain module may reshape what it hands on, so only the meaning of σ is sure to carry over.
    return denoisers[0] if is_lightning(model) else ModelSpec(noise=denoisers[0].noise)


def _learns(module: nn.Module) -> bool:
    return next(module.parameters(), None) is not None


def spec_of(model: nn.Module) -> ModelSpec:
    """What the model declares, or the one that it wraps; less what its parts rule out."""
    return narrowed(_declared(model) or ModelSpec(), model)


def declare(model: nn.Module, **facts: Any) -> None:
    """Put them into the model's spec, unless that name is taken for something else, or cannot be set."""
    inner: Any = unwrapped(model)
    spec = spec_of(inner)
    is_taken = _own(inner) is None and "spec" in dir(inner)
    attribute = next((vars(base)["spec"] for base in type(inner).__mro__ if "spec" in vars(base)), None)
    is_read_only = isinstance(attribute, property) and attribute.fset is None
    if replace(spec, **facts) != spec and not (is_taken or is_read_only):
        inner.spec = replace(spec, **facts)
