"""Differences and smoothing on the models' grid, whose borders are mirrors: nothing flows through them.

Images are ``(B, C, *space)``, in 2-D or 3-D. `spacing` is the grid step along each spatial axis, as in
`State.spacing`; None is 1.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchvex.core.arguments import check_image, grid_spacing
from torchvex.core.parameters import Bounded, at_least_float32
from torchvex.ops import blur, grid

__all__ = ["divergence", "gaussian", "gradient"]


def gradient(u: Tensor, spacing: Sequence[float] | None = None) -> Tensor:
    """Forward differences, which are 0 at the last pixel of their axis.

    Args:
        u: ``(B, C, *space)``.
        spacing: The grid step along each spatial axis.

    Returns:
        ``(axes, B, C, *space)``, in the order of the spatial axes. So a map broadcasts to it, and
            ``.square().sum(0)`` is |∇u|².

    Example:
        >>> ramp = torch.arange(3.0).expand(1, 1, 2, 3)
        >>> down, across = vx.calculus.gradient(ramp)
        >>> across[0, 0, 0].tolist()
        [1.0, 1.0, 0.0]
    """
    check_image(u)
    h = grid_spacing(spacing, u.ndim - 2)
    return torch.stack([(grid.shift(u, axis, 1) - u) / h[axis] for axis in grid.axes(h)])


def _backward_difference(flux: Tensor, axis: int) -> Tensor:
    inner = flux.narrow(axis, 0, flux.shape[axis] - 1)
    border = torch.zeros_like(flux.narrow(axis, 0, 1))
    return torch.cat([inner, border], axis) - torch.cat([border, inner], axis)


def divergence(field: Tensor, spacing: Sequence[float] | None = None) -> Tensor:
    """Minus the adjoint of `gradient`. It sums to 0, so a step along it keeps the image's mean.

    Args:
        field: ``(axes, B, C, *space)``, as from `gradient`.
        spacing: The grid step along each spatial axis.

    Returns:
        ``(B, C, *space)``.

    Example:
        >>> u = torch.tensor([0.0, 1.0, 0.0]).expand(1, 1, 2, 3)
        >>> laplacian = vx.calculus.divergence(vx.calculus.gradient(u))
        >>> laplacian[0, 0, 0].tolist()
        [1.0, -2.0, 1.0]
    """
    if not isinstance(field, Tensor) or field.ndim not in (5, 6) or field.shape[0] != field.ndim - 3:
        found = tuple(field.shape) if isinstance(field, Tensor) else type(field).__name__
        raise ValueError(
            f"the field must be (2, B, C, H, W) or (3, B, C, D, H, W), as from `gradient`, but is {found}"
        )
    h = grid_spacing(spacing, field.ndim - 3)
    return grid.total(_backward_difference(field[axis], axis) / h[axis] for axis in grid.axes(h))


def _with_bound(width: float | Tensor | Bounded, like: Tensor) -> tuple[Tensor, float]:
    """The bound sets the filter's radius, wherever the width itself cannot be looked at."""
    if isinstance(width, Bounded):
        return width(), width.high
    if isinstance(width, Tensor):
        least, most = (float(end) for end in width.detach().aminmax())
        widths = width.to(like.device)
    else:
        least = most = float(width)
        widths = like.new_full((), most)
    if not 0 <= least <= most < math.inf:
        raise ValueError(f"width must be finite and at least 0, not {width}")
    return widths, most


def gaussian(u: Tensor, width: float | Tensor | Bounded, spacing: Sequence[float] | None = None) -> Tensor:
    """G ∗ u, shaped like `u`. The curve is cut at four standard deviations, and lowered to reach 0 there.

    Args:
        u: ``(B, C, *space)``.
        width: The standard deviation, in the units of `spacing`: a number, or a tensor with one value or one
            for each channel. To learn it, pass a `parts.Bounded` itself, which also compiles and exports.
        spacing: The grid step along each spatial axis.

    Example:
        >>> width = vx.parts.Bounded(1.0, 0.1, 3.0)
        >>> vx.calculus.gaussian(torch.rand(1, 1, 8, 8), width).shape
        torch.Size([1, 1, 8, 8])
    """
    check_image(u)
    x = at_least_float32(u).contiguous()
    widths, bound = _with_bound(width, x)
    if widths.numel() not in (1, u.shape[1]):
        raise ValueError(f"width needs one value or {u.shape[1]}, one for each channel, not {widths.numel()}")
    return blur.gaussian(x, widths.reshape(-1), bound, grid_spacing(spacing, u.ndim - 2)).to(u.dtype)
