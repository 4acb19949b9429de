"""Decide what noise an image has, and which model removes it."""

import math
import os
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import nn

from torchvex.inference import estimate
from torchvex.models.storage import resolve
from torchvex.parameters import one_of
from torchvex.state import grid_spacing

_CORRELATED = 3.0  # of `estimate.correlation`; chosen on the validation splits
Model = str | os.PathLike[str] | nn.Module | None


@dataclass
class Plan:
    """How one image ``(C, *space)`` is denoised. Every tile of it follows the same plan."""

    model: nn.Module
    name: str
    noise: str
    sigma: np.ndarray  # broadcasts to the image; after the transform, in channels that have one
    lines: list[tuple[float, float] | None]  # per channel: variance = a·x + b, to be stabilised
    offset: np.ndarray  # subtracted before going to float32
    spacing: tuple[float, ...] | None
    device: torch.device

    def __str__(self) -> str:
        levels = np.broadcast_to(self.sigma.reshape(len(self.sigma), -1).mean(1), len(self.lines))
        found = [
            f"variance {line[0]:.3g}·x{line[1]:+.3g}" if line else f"σ {s:.3g}"
            for s, line in zip(levels, self.lines, strict=True)
        ]
        found = list(dict.fromkeys(found))
        spacing = f", spacing {' '.join(f'{h:.3g}' for h in self.spacing)}" if self.spacing else ""
        listed = ", ".join(found[:4]) + ", …" * (len(found) > 4)
        return f"{self.noise} noise, {listed}; model {self.name}{spacing}"


def pick_device(device: str | torch.device | None) -> torch.device:
    try:
        chosen = torch.device(device or ("cuda" if torch.cuda.is_available() else "cpu"))
        torch.empty(0, device=chosen)
    except (RuntimeError, AssertionError, ImportError):
        raise ValueError(
            f"device {str(device)!r} is unknown or not present; use 'cpu', or a GPU that you have"
        ) from None
    return chosen


@cache
def _shipped(name: str, device: torch.device) -> nn.Module:
    return resolve(name).to(device)


def placed(model: str | os.PathLike[str] | nn.Module, device: torch.device) -> nn.Module:
    """The model on `device`; a caller's own module is not moved."""
    if not isinstance(model, nn.Module):
        return resolve(model).to(device) if os.path.exists(model) else _shipped(str(model), device)
    return model if all(p.device == device for p in model.parameters()) else deepcopy(model).to(device)


def _default(noise: str, dimensions: int, colour: bool, square: bool) -> str:
    if dimensions == 2 and not square:
        return "dmttv"
    return "vexnet-camera" if noise == "camera" else "vexnet-color" if colour else "vexnet"


def choose(
    image: Any,
    sigma: Any = None,
    model: Model = None,
    *,
    noise: str = "auto",
    strength: float = 1.0,
    spacing: Sequence[float] | None = None,
    colour: bool = True,
    device: str | torch.device | None = None,
) -> Plan:
    """`sigma` is None or broadcasts to `image`; `colour` lets three channels count as RGB."""
    one_of(noise, ("auto", "white", "poisson", "camera"), "noise")
    if not 0 <= strength < math.inf:
        raise ValueError(f"strength must be a number of at least 0, not {strength}")
    if sigma is not None and noise == "poisson":
        raise ValueError("Poisson noise has no single sigma; drop sigma, and adjust strength if need be")
    dimensions, count, per_channel = image.ndim - 1, len(image), (-1, *[1] * (image.ndim - 1))
    steps = grid_spacing(spacing, dimensions)
    steps = tuple(
        1.0 if h < 1.01 * min(steps) else h / min(steps) for h in steps
    )  # the models count in pixels
    target = pick_device(device)
    network = None if model is None else placed(model, target)
    relative = getattr(network, "_gamma", False)
    wide = image.dtype.itemsize >= 4 and image.dtype != np.float32 and not relative
    windows = estimate.sample(image) if sigma is None or wide else []
    lines: list[tuple[float, float] | None] = [None] * count
    if sigma is None:
        found = estimate.channels(windows)
        if noise == "auto" and (
            model == "vexnet-camera"
            or (dimensions == 2 and model is None and estimate.correlation(found) > _CORRELATED)
        ):
            noise = "camera"
        if relative:
            noise, sigma = "gamma", [estimate.relative_sigma(b) for b in found]
        elif noise == "camera":
            sigma = (
                [estimate.camera_sigma(found)]
                if count == 3 and colour
                else [estimate.camera_sigma([b]) for b in found]
            )
        else:
            fits = [estimate.variance_line(b) if noise != "white" else (0, 0, False) for b in found]
            lines = [(a, b) if matters or (noise == "poisson" and a > 0) else None for a, b, matters in fits]
            sigma = [1.0 if line else b.variance() ** 0.5 for line, b in zip(lines, found, strict=True)]
            noise = "poisson" if any(lines) else "white"
        sigma = np.reshape(sigma, per_channel)
    sigma = np.asarray(sigma, np.float32)
    if not (np.isfinite(sigma) & (sigma >= 0)).all():
        raise ValueError(
            "sigma must be finite and at least 0: the noise's standard deviation, in the image's units"
        )
    sigma = sigma if sigma.ndim else sigma.reshape(per_channel)
    levels = sigma.reshape(len(sigma), -1).mean(1)
    colour = colour and count == 3 and levels.max() <= 1.5 * levels.min()
    if network is None:
        model = _default(noise, dimensions, colour, max(steps) == 1)
        network = placed(model, target)
    offset = np.zeros(count)
    if wide:
        offset = np.array([np.median(c[np.isfinite(c)]) if np.isfinite(c).any() else 0 for c in windows[0]])
    name = type(model).__name__ if isinstance(model, nn.Module) else str(model)
    noise = "white" if noise == "auto" else noise
    return Plan(
        network,
        name,
        noise,
        sigma * np.float32(strength),
        lines,
        offset,
        steps if max(steps) > 1 else None,
        target,
    )
