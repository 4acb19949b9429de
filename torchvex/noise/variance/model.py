"""The base class of the models of one channel's noise variance."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class VarianceModel:
    """A constant variance. Subclasses add a variance-stabilising transform, or a map of the level.

    The methods take tensors ``(…, H, W)`` without NaN, best in float64.
    """

    is_stabilising = False  # whether `forward` leaves the image's units
    has_map = False  # whether it has a `level_map`

    def forward(self, x: Tensor) -> Tensor:
        """Return the values that a denoiser is given."""
        return x

    def inverse(self, denoised: Tensor) -> Tensor:
        """Return the unbiased estimate of the image, from a denoiser's result."""
        return denoised

    def event_size(self) -> float:
        """Return what one photon adds to a pixel. Only a stabilising model has this."""
        raise NotImplementedError

    def is_padding(self, x: Tensor) -> Tensor:
        """Return where values lie outside the transform's domain. Only a stabilising model has this."""
        raise NotImplementedError

    def level_map(self, x: Tensor) -> Tensor:
        """Return the map by which a denoiser's σ is multiplied. Only a model that `has_map` has this."""
        raise NotImplementedError

    def relative_sigma(self, x: Tensor) -> Tensor:
        """Return each pixel's noise level in the image's units, if the denoiser's σ is 1."""
        return self.level_map(x).to(x.dtype) if self.has_map else torch.ones_like(x)

    def typical_sigma(self, sigma: float, planes: list[Tensor]) -> float:
        """Return the σ of a typical pixel of these planes, where `sigma` is relative to the brightness."""
        return sigma

    def skew(self, sigma: Tensor) -> Tensor:
        """Return the skewness of noise whose level is `sigma`, in the image's units."""
        return torch.zeros_like(sigma)

    def expected(self, result: Tensor) -> Tensor:
        """Return the mean of the noisy images whose true signal is `result`."""
        return result

    def with_mean_restored(self, noisy: Tensor, result: Tensor, known: Tensor) -> "VarianceModel":
        """Return the model whose inverse would have given `result` the mean of `noisy`, where `known`."""
        return self

    def describe(self, sigma: float) -> str:
        return f"σ {sigma:.3g}"


CONSTANT = VarianceModel()
