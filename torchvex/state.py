"""What one layer hands to the next, and the checks on what a caller hands to the first."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchvex.functional.grid import Spacing, concrete

SIGMA_REF = 25 / 255
Sigma = float | np.number | np.ndarray | Tensor | None


@dataclass(frozen=True)
class State:
    """The diffusion after some number of layers. A part of your own gets one and returns a tensor.

    Attributes:
        u: The current image, in the units of the input.
        f: The noisy input.
        gain: σ_ref/σ, broadcastable to `u`. Multiply differences by it, and the model works in any units.
        spacing: The grid step along each spatial axis.
        maps: ``"p"`` is the exponent, where the model has one; else ``"g"`` is the diffusivity.
        guide: The image to compute maps from, if the caller gave one.
        operator: The blur or other linear map, if the caller gave one.
    """

    u: Tensor
    f: Tensor
    gain: Tensor
    spacing: Spacing
    maps: dict[str, Tensor] = field(default_factory=dict)
    guide: Tensor | None = None
    operator: Any = None
    _memory: dict[str, Tensor] = field(default_factory=dict, repr=False)
    _watched: bool = field(default=False, repr=False)  # whether anyone will look at optional maps

    @property
    def source(self) -> Tensor:
        """The image that maps are computed from: the guide, or else `u`."""
        return self.u if self.guide is None else self.guide

    @property
    def p(self) -> Tensor:
        """The exponent map in force."""
        if "p" not in self.maps:
            raise ValueError("this model has no exponent map; give it an exponent module, or pass `exponent`")
        return self.maps["p"]


def check_image(x: Any) -> None:
    if not isinstance(x, Tensor):
        raise TypeError(f"x must be a tensor, not {type(x).__name__}; for arrays use torchvex.denoise")
    if not x.is_floating_point():
        raise TypeError(f"x must be floating point, not {x.dtype}; use x.float(), or torchvex.denoise")
    if x.ndim not in (4, 5):
        raise ValueError(
            f"x must be (B, C, H, W) or (B, C, D, H, W), but its shape is {tuple(x.shape)}; "
            "add the missing axes, as in x[None, None]"
        )


def noise_level(sigma: Sigma, x: Tensor, default: float) -> Tensor:
    """σ as a tensor of the rank of `x`."""
    remedy = "sigma must be finite and at least 0: pass the noise's standard deviation, in the units of x"
    if isinstance(sigma, np.ndarray):
        sigma = torch.tensor(sigma)
    if not isinstance(sigma, Tensor):
        value = default if sigma is None else float(sigma)
        if not torch.compiler.is_compiling() and not 0 <= value < math.inf:
            raise ValueError(f"{remedy} (got {value})")
        return x.new_full([1] * x.ndim, value)
    if concrete(sigma) and not bool(((sigma >= 0) & (sigma < math.inf)).all()):
        raise ValueError(f"{remedy} (got a tensor with negative, infinite or NaN entries)")
    if sigma.ndim <= 1:
        sigma = sigma.reshape(sigma.numel(), *[1] * (x.ndim - 1))
    return matching(sigma, x, "sigma", "a number, one value per image, or ")


def matching(value: Tensor, x: Tensor, name: str, others: str = "") -> Tensor:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a tensor that broadcasts to x, not {type(value).__name__}")
    if value.ndim != x.ndim or any(a != b and a != 1 for a, b in zip(value.shape, x.shape, strict=True)):
        raise ValueError(
            f"{name} of shape {tuple(value.shape)} does not fit x of shape {tuple(x.shape)}; "
            f"pass {others}a tensor of x's rank that broadcasts to x"
        )
    return value.to(x.device, x.dtype)


def grid_spacing(spacing: Any, dimensions: int) -> Spacing:
    if spacing is None:
        return (1.0,) * dimensions
    steps = (
        (float(spacing),) * dimensions
        if isinstance(spacing, int | float)
        else tuple(float(h) for h in spacing)
    )
    if len(steps) != dimensions or not all(0 < h < math.inf for h in steps):
        raise ValueError(
            f"spacing must be {dimensions} positive numbers, one per spatial axis, not {spacing}"
        )
    return steps
