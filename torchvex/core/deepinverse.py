"""What DeepInverse's wrappers ask of a denoiser, beyond being called with an image and σ."""

from typing import Any

from torch import Tensor, nn


class DeepInverseDenoiser(nn.Module):
    """The base class of our models."""

    @staticmethod
    def _handle_sigma(*arguments: Any, **keywords: Any) -> Tensor:
        """Shape a noise level as DeepInverse does. Only that library calls this, so it is installed."""
        from deepinv.models import Denoiser

        return Denoiser._handle_sigma(*arguments, **keywords)
