"""What is done to one channel around the model, so that the model sees noise that it knows."""

import torch
from torch import Tensor


class Treatment:
    """Nothing. The methods take tensors ``(…, H, W)`` of any shape, best in float64."""

    rescales = False  # whether `stabilise` leaves the image's units, for noise of variance 1
    varies = False  # whether it has a `level`

    def stabilise(self, x: Tensor) -> Tensor:
        return x

    def invert(self, denoised: Tensor) -> Tensor:
        return denoised

    def quantum(self) -> float:
        """If it `rescales`: what one event adds to a pixel."""
        raise NotImplementedError

    def level(self, x: Tensor) -> Tensor:
        """If it `varies`: a map by which σ is multiplied. `x` has no holes."""
        raise NotImplementedError

    def spread(self, x: Tensor) -> Tensor:
        """At each pixel, what a σ of 1 is in the image's units. `x` has no holes."""
        return self.level(x).to(x.dtype) if self.varies else torch.ones_like(x)

    def typical(self, sigma: float, planes: list[Tensor]) -> float:
        """σ in the units of these planes of the image, where it is relative to something."""
        return sigma

    def skew(self, sigma: Tensor) -> Tensor:
        """Of noise with this σ in the image's units, as far as its kind tells."""
        return torch.zeros_like(sigma)

    def expected(self, result: Tensor) -> Tensor:
        """The mean of noisy images whose truth is this."""
        return result

    def keeping_light(self, noisy: Tensor, result: Tensor, known: Tensor) -> "Treatment":
        """Return it with an inverse that would have left in `result` the light of `noisy`, where `known`."""
        return self

    def is_padding(self, x: Tensor) -> Tensor:
        """If it `rescales`: where pixels cannot be noisy ones, and have to stay as they are."""
        raise NotImplementedError

    def describe(self, sigma: float) -> str:
        return f"σ {sigma:.3g}"


PLAIN = Treatment()
