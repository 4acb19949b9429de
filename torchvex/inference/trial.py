"""Denoising a few patches under an explanation of their noise, to see what that would remove."""

import math
from dataclasses import replace

import numpy as np
import torch

from torchvex.inference.placement import placed
from torchvex.models.catalogue import default_name
from torchvex.noise import blocks
from torchvex.noise.evidence import Outcome
from torchvex.noise.explanations import Explanation, Story
from torchvex.noise.patches import Patches
from torchvex.noise.treatment import Treatment

_SAME_LEVEL = 1.5  # a colour model takes one σ, so the channels' may differ by this factor at most
_FORGIVEN = 1.2  # times σ; a trial that removes more shows that σ is too low
_LEAST_SPREAD = 0.2  # of the typical σ


def suits_a_color_model(sigma: np.ndarray) -> bool:
    """`sigma` is that of red, green and blue."""
    return bool(sigma.max() <= _SAME_LEVEL * sigma.min())


@torch.no_grad()
def outcome(explanation: Explanation, patches: Patches, device: torch.device) -> Outcome:
    """By the default model for planes, whichever model the image itself will get."""
    measured = explanation.measured
    noisy = patches.noisy
    sigma = np.broadcast_to(measured.sigma, len(noisy))
    if not sigma.any():
        return Outcome(explanation, noisy)
    color = len(noisy) == 3 and suits_a_color_model(sigma)
    model = placed(default_name(measured.is_white, 2, color, isotropic=True), device)

    channels = list(zip(measured.treatments, noisy, strict=True))
    stable = torch.stack([treatment.stabilise(x) for treatment, x in channels])
    has_map = any(treatment.varies for treatment in measured.treatments)
    levels = measured.spread(noisy) if has_map else noisy.new_tensor(sigma).view(-1, 1, 1, 1)
    # In these units float32 holds any image.
    offset = stable.mean((1, 2, 3), keepdim=True)
    unit = float(sigma.max())
    x, levels = ((values / unit).transpose(0, 1).float().to(device) for values in (stable - offset, levels))
    denoised = model(x, levels).to(noisy.device).double().transpose(0, 1) * unit + offset
    result = torch.stack([treatment.invert(y) for (treatment, _), y in zip(channels, denoised, strict=True)])
    tried = Outcome(explanation, result.where(patches.known, noisy))
    if explanation.story is not Story.SPECKLE:
        return tried
    # A logarithm always loses light, so it is judged after that is made good.
    lit = _keeping_light(tried, patches)
    result = torch.stack([treatment.invert(y) for treatment, y in zip(lit, denoised, strict=True)])
    explanation = replace(explanation, measured=measured._replace(treatments=lit))
    return Outcome(explanation, result.where(patches.known, noisy))


def _keeping_light(tried: Outcome, patches: Patches) -> list[Treatment]:
    treatments = tried.explanation.measured.treatments
    channels = zip(treatments, patches.noisy, tried.result, patches.known, strict=True)
    return [one.keeping_light(noisy, result, known) for one, noisy, result, known in channels]


def _shortfall(tried: Outcome, patches: Patches) -> float:
    """The model for planes forgives a σ that is too low, and removes more. The one for volumes does not."""
    measured = tried.explanation.measured
    if measured.is_white or patches.beside is None:
        return 1.0
    spread = measured.spread(patches.noisy).clamp(min=_LEAST_SPREAD * tried.explanation.sigma)
    removed = ((patches.noisy - tried.result) / spread).flatten(0, 1)[None]
    factor = math.sqrt(blocks.mean_power(removed) / patches.known.double().mean())
    return factor if factor > _FORGIVEN else 1.0


def corrected(tried: Outcome, patches: Patches) -> Explanation:
    """By what the trial removed."""
    explanation = tried.explanation
    treatments = _keeping_light(tried, patches)
    factor = _shortfall(tried, patches)
    sigma = [factor * level for level in explanation.measured.sigma]
    measured = explanation.measured._replace(sigma=sigma, treatments=treatments)
    return Explanation(explanation.story, measured, factor * explanation.sigma)
