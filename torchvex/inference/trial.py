"""Denoising a few patches under an explanation of their noise, to see what that would remove."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchvex.inference.placement import placed
from torchvex.models.catalogue import default_name
from torchvex.noise import blocks
from torchvex.noise.evidence import Outcome
from torchvex.noise.explanations import Explanation
from torchvex.noise.patches import Patches
from torchvex.noise.photons import VarianceLine
from torchvex.noise.treatment import Treatment

_SAME_LEVEL = 1.5  # a colour model takes one σ, so the channels' may differ by this factor at most
_FORGIVEN = 1.2  # times σ; a trial that removes more shows that σ is too low
_LEAST_SPREAD = 0.2  # of the typical σ
_NO_SHIFT = 0.03  # of what is removed
_MOST_LIGHT = 1.25  # the largest factor by which the light is corrected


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
    return Outcome(explanation, result.where(patches.known, noisy))


def _with_its_light(treatment: Treatment, noisy: Tensor, result: Tensor) -> Treatment:
    """The transform for photons loses light if the noise is only nearly theirs, as speckle is."""
    removed = noisy - result
    if not isinstance(treatment, VarianceLine) or abs(removed.mean()) <= _NO_SHIFT * removed.std():
        return treatment
    dark = treatment.dark_level()
    factor = float((noisy.mean() - dark) / (result.mean() - dark))
    is_credible = 1 / _MOST_LIGHT < factor < _MOST_LIGHT
    return replace(treatment, light=treatment.light * factor) if is_credible else treatment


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
    channels = zip(explanation.measured.treatments, patches.noisy, tried.result, patches.known, strict=True)
    treatments = [_with_its_light(one, noisy[known], result[known]) for one, noisy, result, known in channels]
    factor = _shortfall(tried, patches)
    sigma = [factor * level for level in explanation.measured.sigma]
    measured = explanation.measured._replace(sigma=sigma, treatments=treatments)
    return Explanation(explanation.story, measured, factor * explanation.sigma)
