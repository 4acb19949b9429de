"""σ for noisy images that come without a file: a user's own batches, and simulated cameras."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchvex.data.example import Example
from torchvex.data.preprocess import LEAST_LEVEL, LEAST_SIGMA
from torchvex.noise import sampling
from torchvex.noise.base import Noise
from torchvex.noise.kinds import Auto, Correlated, Gamma, White
from torchvex.noise.measure import block_dct
from torchvex.noise.select import selection
from torchvex.noise.variance.growth import Growth
from torchvex.pipeline.estimation import pilot_denoiser


def _sigma(image: Tensor, kind: Noise) -> float:
    """Return the σ of ``(C, *space)``. White noise needs pilots, since blocks take dense print for it."""
    windows = sampling.windows(image)
    if not (isinstance(kind, White) or kind._estimates()):
        return kind._sigma(block_dct.of_channels(windows))
    chosen = selection.select(windows, None, False, kind, partial(pilot_denoiser, image.device))
    return selection.combined(chosen).sigma


def _level_map(image: Tensor, kind: Noise) -> Tensor | None:
    """Return the map with one channel by which σ is multiplied, or None if this kind has none."""
    if kind._grows() and not isinstance(kind, Gamma):
        models = kind._from_levels([1.0] * len(image)).variance_models
    elif isinstance(kind, Correlated) and not kind._estimates():
        models = kind._estimate(
            block_dct.of_channels(sampling.windows(image)), is_color=False
        ).variance_models
    else:
        return None
    maps = [model.relative_sigma(x) for model, x in zip(models, image, strict=True)]
    return torch.stack(maps).mean(0, keepdim=True).clamp(min=LEAST_LEVEL)


def with_sigma(pair: Example, made_for: Noise) -> Example:
    """Return the pair with the σ, and the map of it, that a model for this noise will be told."""
    assert pair.noisy is not None
    sigma = torch.full([1] * pair.noisy.ndim, max(_sigma(pair.noisy, made_for), LEAST_SIGMA))
    return replace(pair, sigma=sigma, level=_level_map(pair.noisy, made_for))


def of_batch(images: Tensor, made_for: Noise) -> Tensor:
    """Return σ as ``(B,)`` for images ``(B, C, *space)`` in any units; as a map, if the noise grows."""
    kind = Correlated() if isinstance(made_for, Auto) else made_for
    sigma = images.new_tensor([_sigma(image, kind) for image in images.detach()], dtype=torch.float32)
    if kind._grows() and not isinstance(kind, Gamma):
        maps = [Growth(kind).level_map(image.float()) for image in images.detach()]
        sigma = sigma.view(-1, *[1] * (images.ndim - 1)) * torch.stack(maps)
        return sigma.maximum(LEAST_SIGMA * sigma.amax()).clamp(min=1e-12)
    contrast = images.detach().flatten(1).float().std(1, correction=0)
    return sigma.maximum(LEAST_SIGMA * contrast).clamp(min=1e-12)
