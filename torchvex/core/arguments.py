"""Checks on what a caller hands to a model. Each error names its remedy."""

import math
from collections.abc import Iterable
from typing import Literal

import numpy as np
import torch
from torch import Tensor, fx

from torchvex.noise.base import Noise
from torchvex.noise.kinds import White
from torchvex.noise.measure import on_device
from torchvex.ops.grid import Spacing, concrete

Sigma = Literal["auto"] | float | np.number | np.ndarray | Tensor | None

_WHITE = White()
_BAD_SIGMA = "sigma must be finite and at least 0: pass the noise's standard deviation, in the units of x"


def check_image(x: object, allows_complex: bool = False) -> None:
    if isinstance(x, fx.Proxy):
        raise TypeError(
            "torch.fx cannot trace into torchvex's layers; use torch.export.export, or torch.compile"
        )
    if not isinstance(x, Tensor):
        raise TypeError(f"x must be a tensor, not {type(x).__name__}; for arrays use torchvex.denoise")
    if x.is_complex() and not allows_complex:
        raise TypeError("this takes real images; pass the real and imaginary parts as channels")
    if not (x.is_floating_point() or x.is_complex()):
        raise TypeError(f"x must be floating point, not {x.dtype}; use x.float(), or torchvex.denoise")
    if x.ndim not in (4, 5):
        raise ValueError(
            f"x must be (B, C, H, W) or (B, C, D, H, W), but its shape is {tuple(x.shape)}; "
            "add the missing axes, as in x[None, None]"
        )


def noise_level(sigma: Sigma, x: Tensor, kind: Noise = _WHITE) -> Tensor:
    """Return σ as a tensor that broadcasts to `x`. None and "auto" measure it, as this `kind`'s."""
    if sigma is None or (isinstance(sigma, str) and sigma == "auto"):
        return on_device.sigma(x, kind)
    if isinstance(sigma, str) and sigma.isalpha():
        raise ValueError(f"sigma must be a number, a tensor or 'auto', not {sigma!r}")
    if isinstance(sigma, np.ndarray):
        sigma = torch.tensor(sigma)
    if not isinstance(sigma, Tensor):
        value = float(sigma)
        if not torch.compiler.is_compiling() and not 0 <= value < math.inf:
            raise ValueError(f"{_BAD_SIGMA} (got {value})")
        return x.new_full([1] * x.ndim, value)
    if concrete(sigma) and not bool(((sigma >= 0) & (sigma < math.inf)).all()):
        raise ValueError(f"{_BAD_SIGMA} (got a tensor with negative, infinite or NaN entries)")
    if sigma.ndim <= 1:
        sigma = sigma.reshape(sigma.numel(), *[1] * (x.ndim - 1))
    return matching(sigma, x, "sigma", others="a number, one value per image, or ")


def per_image_noise_level(sigma: Sigma, x: Tensor) -> Tensor:
    """Return the σ of measurements that an operator has made of the images `x`, one for each or for all."""
    if sigma is None or (isinstance(sigma, str) and sigma == "auto"):
        raise ValueError("an operator changes the noise, so give sigma; estimate_sigma(y) may find it")
    if isinstance(sigma, Tensor) and sigma.shape[1:].numel() == 1:
        sigma = sigma.flatten()  # it may have the rank of the measurements
    level = noise_level(sigma, x)
    if math.prod(level.shape[1:]) > 1:
        raise ValueError("with an operator, sigma must be a number, or one per image")
    return level


def matching(value: object, x: Tensor, name: str, others: str = "") -> Tensor:
    """A tensor that broadcasts to `x`, on its device and in its dtype. `others` lists other allowed forms."""
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a tensor that broadcasts to x, not {type(value).__name__}")
    if value.ndim != x.ndim or any(a != b and a != 1 for a, b in zip(value.shape, x.shape, strict=True)):
        raise ValueError(
            f"{name} of shape {tuple(value.shape)} does not fit x of shape {tuple(x.shape)}; "
            f"pass {others}a tensor of x's rank that broadcasts to x"
        )
    return value.to(x.device, x.dtype)


def grid_spacing(spacing: float | Iterable[float] | None, dimensions: int) -> Spacing:
    if spacing is None:
        return (1.0,) * dimensions
    given = [spacing] * dimensions if isinstance(spacing, int | float) else spacing
    steps = tuple(float(step) for step in given)
    if len(steps) != dimensions or not all(0 < step < math.inf for step in steps):
        raise ValueError(
            f"spacing must be {dimensions} positive numbers, one per spatial axis, not {spacing}"
        )
    return steps


def one_of(value: str, choices: tuple[str, ...], name: str) -> str:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but is {value!r}")
    return value
