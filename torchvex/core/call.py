"""What one call of a model settles before its first layer, and applies after its last."""

from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import torch
from torch import Tensor

from torchvex.core import complex_images
from torchvex.core.spec import ModelSpec
from torchvex.core.state import State
from torchvex.ops.grid import concrete, is_map, space_axes

# Shares of a map's highest σ. Below the first, the gains of neighbours differ by more than float32 can hold.
_FAINTEST = 1e-6
_FOR_ZERO = 1e-3
_ONLY = {
    2: "this model takes 2-D images, (B, C, H, W); for volumes use 'vexnet2-3d' or 'dmttv-3d'",
    3: "this model takes volumes, (B, C, D, H, W); for images use 'vexnet2' or 'vexnet2-any'",
}


class Level(NamedTuple):
    """σ as the layers get it."""

    sigma: Tensor
    share: Tensor | None  # the caller's σ over this one, if any was raised

    @classmethod
    def of(cls, sigma: Tensor) -> "Level":
        if not is_map(sigma):
            return cls(sigma, None)
        highest = sigma.detach().amax(space_axes(sigma), keepdim=True)
        floor = _FAINTEST * highest
        if concrete(sigma) and bool((sigma.amin(space_axes(sigma), keepdim=True) >= floor).all()):
            return cls(sigma, None)
        raised = sigma.maximum(floor).where(sigma > 0, _FOR_ZERO * highest)
        return cls(raised, sigma / raised.where(highest > 0, 1))


class Call(NamedTuple):
    first: State
    dtype: torch.dtype  # of the result
    silent: Tensor | None  # where σ is 0, if it can be anywhere
    share: Tensor | None  # of its change that each pixel takes
    own_exponent: bool  # False if the caller gave one
    phase: Tensor | None = None  # of complex images, whose parts are then a batch of twice the size

    def result(self, u: Tensor) -> Tensor:
        if self.share is not None:
            u = self.first.f.lerp(u, self.share)
        if self.silent is not None:
            u = torch.where(self.silent, self.first.f, u)
        return (u if self.phase is None else complex_images.joined(u, self.phase, 0)).to(self.dtype)


def full_precision(x: Tensor) -> AbstractContextManager:
    """Autocast off, where it is on."""
    active = not x.is_meta and torch.is_autocast_enabled(x.device.type)
    return torch.autocast(x.device.type, enabled=False) if active else nullcontext()


def check_against(spec: ModelSpec, state: State) -> None:
    channels = state.u.shape[1]
    if spec.channels is not None and spec.channels != channels:
        raise ValueError(f"this model needs {spec.channels} channels, but x has {channels}")
    if len(state.spacing) not in spec.dimensions:
        raise ValueError(_ONLY[spec.dimensions[0]])
    if not spec.spacing and any(step != 1 for step in state.spacing):
        raise ValueError("this model's filters cannot use `spacing`; leave it out, or use 'dmttv'")
