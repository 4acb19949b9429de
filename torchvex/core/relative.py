"""Scales for multiplicative noise, whose σ is a share of the brightness."""

from torch import Tensor

from torchvex.ops.grid import space_axes

SIGMA_REF = 1 / 3  # nine looks
_LEAST_BRIGHTNESS = 1e-18
_DARKEST = 1e-2  # share of the mean below which the noise is not taken to shrink any further


def brightness(f: Tensor) -> Tensor:
    """The mean magnitude of each image and channel of ``(B, C, *space)``, in that rank."""
    return f.abs().mean(space_axes(f), keepdim=True).clamp(min=_LEAST_BRIGHTNESS)


def level(u: Tensor, f: Tensor) -> Tensor:
    """The noise at each pixel of `u`, over that at the `brightness` of `f`."""
    return (u / brightness(f)).abs().clamp(min=_DARKEST)
