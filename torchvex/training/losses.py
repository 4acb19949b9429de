"""What a fit lowers. Images are ``(B, C, *space)``."""

from collections.abc import Callable

import torch.nn.functional as F
from torch import Tensor

from torchvex.core.arguments import one_of
from torchvex.metrics import mssim

Loss = Callable[[Tensor, Tensor], Tensor]
FLOOR = 0.1  # of σ², so that no crop that is already nearly clean rules the loss
_SSIM_WINDOW = 11


def _dissimilarity(result: Tensor, clean: Tensor) -> Tensor:
    if min(clean.shape[-2:]) < _SSIM_WINDOW:
        raise ValueError(f"the loss 'ssim' needs images of at least {_SSIM_WINDOW} pixels a side; use 'l1'")
    return 1 - mssim(result, clean)


_NAMED: dict[str, Loss] = {"l1": F.l1_loss, "mse": F.mse_loss, "ssim": _dissimilarity}


def named(loss: str | Loss | None) -> Loss | None:
    return _NAMED[one_of(loss, tuple(_NAMED), "loss")] if isinstance(loss, str) else loss


def variance(sigma: Tensor) -> Tensor:
    return sigma.square().flatten(1).mean(1).clamp(min=1e-30)


def log_error(error: Tensor, sigma: Tensor, floor: float) -> Tensor:
    """Of each image's mean squared `error`. The logarithm makes its mean a mean PSNR."""
    return (error / variance(sigma) + floor).log()
