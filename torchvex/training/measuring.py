"""σ as `denoise` will estimate it, so that a model is fitted to what it will be told."""

import torch
from torch import Tensor

from torchvex.inference.recognition import Finding, recognise
from torchvex.noise import blocks, sampling
from torchvex.noise.base import Noise
from torchvex.noise.growth import Growth
from torchvex.noise.kinds import Auto, Correlated, Gamma, White
from torchvex.training.crops import Example

_LEAST_SIGMA = 1e-4  # the loss is divided by σ²
_LEAST_LEVEL = 0.02  # of the typical one


def _blocks(image: Tensor) -> list[blocks.Blocks]:
    return blocks.of_channels(sampling.windows(image))


def _found(image: Tensor, kind: Noise) -> Finding:
    return recognise(sampling.windows(image), None, False, kind, image.device)


def _level(image: Tensor, kind: Noise) -> float:
    """Blocks alone take dense print for white noise."""
    is_recognised = isinstance(kind, White) or kind._estimates()
    return _found(image, kind).sigma() if is_recognised else kind._level(_blocks(image))


def _level_map(image: Tensor, kind: Noise) -> Tensor | None:
    """One channel, by which σ is multiplied; None if this kind has no such map."""
    if not (isinstance(kind, Correlated) or kind._grows()) or isinstance(kind, Gamma):
        return None
    curves = kind._measure(_blocks(image), color=False).treatments
    maps = [
        curve.level(x) if curve.varies else torch.ones_like(x) for x, curve in zip(image, curves, strict=True)
    ]
    return torch.stack(maps).mean(0, keepdim=True).clamp(min=_LEAST_LEVEL)


def with_sigma(pair: Example, made_for: Noise) -> Example:
    """With "sigma"; and with "level", if that is to be multiplied by a map."""
    noisy = pair["noisy"]
    measured = pair | {"sigma": torch.full([1] * noisy.ndim, max(_level(noisy, made_for), _LEAST_SIGMA))}
    level = _level_map(noisy, made_for)
    return measured if level is None else measured | {"level": level}


def of_batch(images: Tensor, made_for: Noise) -> Tensor:
    """``(B,)``, for images ``(B, C, *space)`` in any units; a map, for a kind with a `growth`."""
    kind = Correlated() if isinstance(made_for, Auto) else made_for
    sigma = images.new_tensor([_level(image, kind) for image in images.detach()], dtype=torch.float32)
    if kind._grows() and not isinstance(kind, Gamma):
        maps = [Growth(kind.growth, kind.name).level(image.float()) for image in images.detach()]
        sigma = sigma.view(-1, *[1] * (images.ndim - 1)) * torch.stack(maps)
        return sigma.maximum(_LEAST_SIGMA * sigma.amax()).clamp(min=1e-12)
    spread = images.detach().flatten(1).float().std(1, correction=0)
    return sigma.maximum(_LEAST_SIGMA * spread).clamp(min=1e-12)
