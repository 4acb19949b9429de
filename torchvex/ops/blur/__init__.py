"""Separable filters with mirror borders."""

from collections.abc import Sequence

from torch import Tensor

from torchvex.ops.blur import reference
from torchvex.ops.blur.reference import Options
from torchvex.ops.dispatch import Operation
from torchvex.ops.grid import Spacing
from torchvex.ops.kernel import Inputs, Kernel


def _taps_fit(options: Options, inputs: Inputs) -> bool:
    x, taps = inputs
    return taps.shape[0] in (1, x.shape[1])


BLUR = Operation("blur", Options, reference.correlate, {"numba": Kernel("blur.cpu", "blur.cpu", _taps_fit)})


def separable(x: Tensor, taps: Sequence[Tensor]) -> Tensor:
    """Filter each spatial axis of ``(B, C, *space)`` with its own taps ``(C or 1, radius + 1)``."""
    for axis in range(-len(taps), 0):
        (x,) = BLUR(Options(axis), x, taps[axis])
    return x


def taps_per_axis(sigma: Tensor, bound: float, h: Spacing) -> list[Tensor]:
    """Each axis's taps ``(*sigma.shape, radius + 1)``, for widths up to `bound` in the units of `h`."""
    taps: list[Tensor] = []
    for axis, step in enumerate(h):
        if axis > 0 and step == h[axis - 1]:
            taps.append(taps[-1])
        else:
            in_pixels = sigma if step == 1 else sigma / step
            taps.append(reference.gaussian_taps(in_pixels, bound / step))
    return taps


def gaussian(x: Tensor, sigma: Tensor, bound: float, h: Spacing) -> Tensor:
    """G_σ ∗ x for ``(B, C, *space)``, with one σ or one per channel, in the units of `h`."""
    widths = sigma.to(x.dtype).reshape(-1)
    return separable(x, taps_per_axis(widths, bound, h))
