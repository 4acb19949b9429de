"""Gaussians with mirror borders, an axis at a time."""

from torch import Tensor

from torchvex.ops.blur import reference
from torchvex.ops.blur.reference import Options
from torchvex.ops.dispatch import Operation
from torchvex.ops.grid import Spacing, axes
from torchvex.ops.kernel import Inputs, Kernel, has_small_planes


def _widths_fit(options: Options, inputs: Inputs) -> bool:
    x, sigma = inputs
    return sigma.numel() in (1, x.shape[1])


def _gpu_supports(options: Options, inputs: Inputs) -> bool:
    return _widths_fit(options, inputs) and has_small_planes(options, inputs)


def _axis(options: Options, inputs: Inputs) -> tuple[int]:
    return (max(options.axis, -2),)  # all but the last are alike


BLUR = Operation(
    "blur",
    Options,
    reference.gaussian,
    {
        "numba": Kernel("blur.cpu", "blur.cpu", _widths_fit),
        "triton": Kernel("blur.gpu", "blur.gpu", _gpu_supports, variant=_axis),
    },
)


def gaussian(x: Tensor, sigma: Tensor, bound: float, h: Spacing) -> Tensor:
    """G_σ ∗ x for ``(B, C, *space)``, with one σ up to `bound`, or one per channel, in the units of `h`."""
    sigma = sigma.to(x.dtype)
    for axis in axes(h):
        (x,) = BLUR(Options(axis, float(h[axis]), bound), x, sigma)
    return x
