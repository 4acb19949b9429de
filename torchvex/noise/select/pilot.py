"""Pilot denoising: a few patches are denoised under a candidate, to see what that would remove."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchvex.noise.estimate import NoiseEstimate
from torchvex.noise.measure import block_dct
from torchvex.noise.select.candidates import Candidate, NoiseType
from torchvex.noise.select.pilot_patches import PilotPatches
from torchvex.noise.variance_stabilisation import ChannelStabilisation, Noisy, VarianceStabilisation

# It takes the patches as a batch, whether their noise is white, and whether they are in colour.
PilotDenoiser = Callable[[Noisy, bool, bool], Tensor]

_SAME_LEVEL = 1.5  # a colour model takes one σ, so the channels' may differ by this factor at most
_MOST_REMOVED = 1.2  # times σ; a pilot that removes more shows that σ is too low
_LEAST_SIGMA = 0.2  # of the typical σ


class Pilot(NamedTuple):
    candidate: Candidate
    result: Tensor  # (C, N, h, w), in the image's units


def suits_a_color_model(levels: Sequence[float]) -> bool:
    """Return whether the noise levels of red, green and blue are nearly equal."""
    return bool(max(levels) <= _SAME_LEVEL * min(levels))


def _stabilisation(estimate: NoiseEstimate, noisy: Tensor) -> VarianceStabilisation:
    """Return the transform to a mean of 0 and a σ of 1, in which float32 holds any image."""
    unit = max(estimate.levels)
    channels = zip(estimate.variance_models, noisy, strict=True)
    return VarianceStabilisation(
        tuple(ChannelStabilisation(model, float(model.forward(x).mean()), unit) for model, x in channels)
    )


def _with_mean_restored(estimate: NoiseEstimate, result: Tensor, patches: PilotPatches) -> NoiseEstimate:
    channels = zip(estimate.variance_models, patches.noisy, result, patches.known, strict=True)
    models = tuple(model.with_mean_restored(noisy, own, known) for model, noisy, own, known in channels)
    return replace(estimate, variance_models=models)


@torch.no_grad()
def run(candidate: Candidate, patches: PilotPatches, denoiser: PilotDenoiser) -> Pilot:
    """Denoise the patches as if their noise were the candidate's."""
    estimate = candidate.estimate
    noisy = patches.noisy
    if not any(estimate.levels):
        return Pilot(candidate, noisy)
    is_color = len(noisy) == 3 and suits_a_color_model(estimate.levels)
    stabilisation = _stabilisation(estimate, noisy)
    (x,), (sigma,) = stabilisation.forward(noisy, noisy.new_tensor(estimate.levels).view(-1, 1, 1, 1))
    batch = Noisy(x.transpose(0, 1), sigma.transpose(0, 1))
    denoised = denoiser(batch, estimate.is_white, is_color).transpose(0, 1)
    result = stabilisation.inverse(denoised, noisy).where(patches.known, noisy)
    if candidate.type is NoiseType.SPECKLE:  # a logarithm always lowers the mean, so that is corrected first
        estimate = _with_mean_restored(estimate, result, patches)
        result = _stabilisation(estimate, noisy).inverse(denoised, noisy).where(patches.known, noisy)
    return Pilot(replace(candidate, estimate=estimate), result)


def _sigma_factor(pilot: Pilot, patches: PilotPatches) -> float:
    """Return the factor by which a volume's σ is too low, or 1.

    The pilot's 2-D model removes correlated noise even at too low a σ. The model for volumes does not.
    """
    estimate = pilot.candidate.estimate
    if estimate.is_white or patches.next_frame is None:
        return 1.0
    sigma = estimate.sigma_map(patches.noisy).clamp(min=_LEAST_SIGMA * estimate.sigma)
    removed = ((patches.noisy - pilot.result) / sigma).flatten(0, 1)[None]
    factor = math.sqrt(block_dct.mean_power(removed) / patches.known.double().mean())
    return factor if factor > _MOST_REMOVED else 1.0


def corrected(pilot: Pilot, patches: PilotPatches) -> Candidate:
    """Return the pilot's candidate, with its mean and its σ corrected by what the pilot removed."""
    estimate = _with_mean_restored(pilot.candidate.estimate, pilot.result, patches)
    factor = _sigma_factor(pilot, patches)
    levels = tuple(factor * level for level in estimate.levels)
    return Candidate(pilot.candidate.type, replace(estimate, sigma=factor * estimate.sigma, levels=levels))
