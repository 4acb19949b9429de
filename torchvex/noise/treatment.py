"""What is done to one channel around the model, so that the model sees noise that it knows."""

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

    def is_padding(self, x: Tensor) -> Tensor:
        """If it `rescales`: where pixels cannot be noisy ones, and have to stay as they are."""
        raise NotImplementedError

    def describe(self, sigma: float) -> str:
        return f"σ {sigma:.3g}"


PLAIN = Treatment()
