"""Losses for noisy images alone, one for each image. A batch's probe is other noise like its own.

Filters can learn to tell real noise from the probes, by the pattern of a demosaicing or of a JPEG. Stein's
estimate and recorrupting then fall while the result gets worse. Redrawing shows them no real noise.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchvex.inference.placement import placed
from torchvex.metrics import mse
from torchvex.models.catalogue import default_name
from torchvex.training import losses
from torchvex.training.inputs import Batch

Model = Callable[..., Tensor]
_NUDGE = 0.03  # of σ: the step of the finite difference in Stein's estimate
_ADDED = 1.0  # of the noise, to recorrupt an image; the best of 0.25, 0.5 and 1 on simulated folders
_ADDED_UNTOLD = 0.5  # a network that takes no σ learns the raised level, so that must stay near the true one


def _probe(batch: Batch) -> Tensor:
    probe = batch.sigma * torch.randn_like(batch.noisy) if batch.probe is None else batch.probe
    return batch.where_known(probe, torch.zeros_like(probe))


def _error(batch: Batch, result: Tensor, target: Tensor) -> Tensor:
    return mse(batch.where_known(result, target), target) / batch.share_known()


def stein(model: Model, batch: Batch, result: Tensor) -> Tensor:
    """An estimate of the result's squared error, in units of the noise's variance."""
    probe = _probe(batch)
    nudged = model(batch.noisy + _NUDGE * probe, batch.sigma, **batch.keywords)
    correction = 2 * probe * (nudged - result) / _NUDGE - probe.square()
    error = _error(batch, result, batch.noisy) + correction.flatten(1).mean(1) / batch.share_known()
    return error / losses.variance(batch.sigma)


def recorrupted(model: Model, batch: Batch, takes_sigma: bool = True) -> Tensor:
    """Pang and others (2021): noise that is added to the input is taken from the target."""
    added = _ADDED if takes_sigma else _ADDED_UNTOLD
    probe = _probe(batch)
    result = model(batch.noisy + added * probe, batch.sigma * (1 + added**2) ** 0.5, **batch.keywords)
    return _error(batch, result, batch.noisy - probe / added) / losses.variance(batch.sigma)


def redrawn(model: Model, batch: Batch) -> Tensor:
    """The probe goes onto a shipped model's result, which is then the target."""
    noisy = batch.noisy
    name = default_name(is_white=False, dimensions=noisy.ndim - 2, color=noisy.shape[1] == 3, isotropic=True)
    with torch.no_grad():
        scene = placed(name, noisy.device)(noisy.float(), batch.sigma).to(noisy)
    result = model(scene + _probe(batch), batch.sigma, **batch.keywords)
    return losses.log_error(_error(batch, result, scene), batch.sigma, batch.floor)
