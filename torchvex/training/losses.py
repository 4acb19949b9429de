"""The losses that a fit can lower. Each returns one value for each image ``(B, C, *space)`` of a batch.

Filters can learn to tell real noise from simulated probes, by the pattern of a demosaicing or of a JPEG. SURE
and R2R then fall while the result gets worse. The pseudo-label loss shows them no real noise.
"""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from torchvex.metrics import mse, mssim
from torchvex.models.loading import default_model
from torchvex.training.inputs import Batch

Model = Callable[..., Tensor]
Distance = Callable[[Tensor, Tensor], Tensor]  # between a result and the clean images
_SSIM_WINDOW = 11
_SURE_STEP = 0.03  # of σ: the step of the finite difference
_R2R_NOISE = 1.0  # of the image's noise; the best of 0.25, 0.5 and 1 on simulated folders
_R2R_NOISE_WITHOUT_SIGMA = 0.5  # such a network learns the raised level, which must stay near the true one


def _dissimilarity(result: Tensor, clean: Tensor) -> Tensor:
    if min(clean.shape[-2:]) < _SSIM_WINDOW:
        raise ValueError(f"the loss 'ssim' needs images of at least {_SSIM_WINDOW} pixels a side; use 'l1'")
    return 1 - mssim(result, clean)


DISTANCES: dict[str, Distance] = {"l1": F.l1_loss, "mse": F.mse_loss, "ssim": _dissimilarity}
SELF_SUPERVISED = "sure", "r2r", "pseudo-label"


def _variance(batch: Batch) -> Tensor:
    return batch.sigma.square().flatten(1).mean(1).clamp(min=1e-30)


def _squared_error(batch: Batch, result: Tensor, target: Tensor) -> Tensor:
    return mse(batch.where_known(result, target), target) / batch.share_known()


def _probe(batch: Batch) -> Tensor:
    probe = batch.sigma * torch.randn_like(batch.noisy) if batch.probe is None else batch.probe
    return batch.where_known(probe, torch.zeros_like(probe))


def log_mse_loss(batch: Batch, result: Tensor, target: Tensor) -> Tensor:
    """Return log(MSE/σ² + floor), whose mean over images is nearly a mean PSNR."""
    return (_squared_error(batch, result, target) / _variance(batch) + batch.floor).log()


def sure_loss(model: Model, batch: Batch, result: Tensor) -> Tensor:
    """Return Stein's unbiased estimate of the result's MSE/σ², with the probe of Ramani et al. (2008)."""
    probe = _probe(batch)
    nudged = model(batch.noisy + _SURE_STEP * probe, batch.sigma, **batch.keywords)
    correction = 2 * probe * (nudged - result) / _SURE_STEP - probe.square()
    error = _squared_error(batch, result, batch.noisy) + correction.flatten(1).mean(1) / batch.share_known()
    return error / _variance(batch)


def r2r_loss(model: Model, batch: Batch, takes_sigma: bool) -> Tensor:
    """Return the Recorrupted-to-Recorrupted loss (Pang et al. 2021).

    A probe is added to the input and subtracted from the target, which makes their noise independent.
    """
    added = _R2R_NOISE if takes_sigma else _R2R_NOISE_WITHOUT_SIGMA
    probe = _probe(batch)
    result = model(batch.noisy + added * probe, batch.sigma * (1 + added**2) ** 0.5, **batch.keywords)
    return _squared_error(batch, result, batch.noisy - probe / added) / _variance(batch)


def pseudo_label_loss(model: Model, batch: Batch) -> Tensor:
    """Return the error on a shipped model's result, which is given the probe as its noise."""
    noisy = batch.noisy
    teacher = default_model(noisy.device, False, dimensions=noisy.ndim - 2, is_color=noisy.shape[1] == 3)
    with torch.no_grad():
        label = teacher.module(noisy.float(), batch.sigma).to(noisy)
    return log_mse_loss(batch, model(label + _probe(batch), batch.sigma, **batch.keywords), label)
