"""From a result in floating point to the type that stores it, without shifting any region's mean.

Rounding moves a flat region by up to half a level. Where that would stand out of the noise, a dither is added
first. It depends on a pixel's place alone, so tiles and chunks give the same result as one piece.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchvex.noise.validity import FillValues

UNDITHERED_FROM = 10.0  # levels of σ, at which half a level is a twentieth of it
_WHOLLY_DITHERED_TO = 5.0  # levels of σ; between the two, what is left of the shift stays below σ/20
# The steps of an additive recurrence along Z, Y and X. Those of the plane are Roberts's R2 sequence, whose
# values spread evenly over any region, and the third is the golden ratio's.
_FRAME_STEP = 0.6180339887498949
_STEPS = (_FRAME_STEP, 0.5698402909980532, 0.7548776662466927)


def dither(sigma: Tensor, origin: Sequence[int], phase: float) -> Tensor:
    """Return what to add, within half a level, where the noise is `sigma` levels wide.

    Args:
        sigma: ``(*space)``, for a part of an image.
        origin: Where that part begins in the image.
        phase: A whole number that shifts the pattern, so that a mean over frames does not keep it.
    """
    position = torch.tensor(_FRAME_STEP * phase, dtype=torch.float64, device=sigma.device)
    for start, length, step in zip(origin, sigma.shape, _STEPS[-sigma.ndim :], strict=True):
        indices = torch.arange(start, start + length, dtype=torch.float64, device=sigma.device)
        position = position[..., None] + step * indices
    amplitude = (UNDITHERED_FROM - sigma) / (UNDITHERED_FROM - _WHOLLY_DITHERED_TO)
    return amplitude.clamp(0, 1) * (position.frac() - 0.5)


def _limits(dtype: torch.dtype) -> tuple[int, int]:
    return (0, 1) if dtype == torch.bool else (torch.iinfo(dtype).min, torch.iinfo(dtype).max)


def saturated(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Return floats that `dtype` can hold; rounded, if it holds integers."""
    if dtype.is_floating_point:
        limit = torch.finfo(dtype).max
        return values.clamp(-limit, limit) if dtype.itemsize < values.element_size() else values
    low, high = _limits(dtype)
    kind = np.float64 if values.dtype == torch.float64 else np.float32
    top = kind(high)
    if int(top) > high:  # a wide integer's maximum has rounded upwards
        top = np.nextafter(top, kind(0))
    return values.round().clamp(float(low), float(top))


def _free_neighbours(fill_value: float, fill_values: FillValues, dtype: torch.dtype) -> tuple[float, float]:
    """Return the nearest values of `dtype` below and above that are no fill values, or twice the only one."""
    if dtype.is_floating_point:
        value = torch.tensor(fill_value, dtype=dtype)
        below, above = torch.nextafter(value, value.new_tensor([-torch.inf, torch.inf])).tolist()
        return below, above
    distances = range(1, len(fill_values) + 1)
    below = max({fill_value - by for by in distances} - set(fill_values), default=fill_value)
    above = min({fill_value + by for by in distances} - set(fill_values), default=fill_value)
    low, high = _limits(dtype)
    return (below if below >= low else above), (above if above <= high else below)


def stored(
    values: Tensor, dtype: torch.dtype, fill_values: FillValues, added: Tensor | None = None
) -> Tensor:
    """Return `values` in `dtype`, after the dither is `added`. None of them becomes a fill value."""
    result = saturated(values if added is None else values + added, dtype)
    if dtype.is_floating_point:
        result = result.to(dtype)
    for fill_value in fill_values:
        is_taken = result.double() == fill_value
        if is_taken.any():
            below, above = _free_neighbours(fill_value, fill_values, dtype)
            nearest = torch.where(values < fill_value, result.new_tensor(below), result.new_tensor(above))
            result = torch.where(is_taken, nearest, result)
    return result.to(dtype)


def with_originals(result: Tensor, original: Tensor, where: Tensor) -> Tensor:
    """Return the result with the original's values at these pixels, as nearly as its type holds them."""
    if not where.any():
        return result
    if original.dtype != result.dtype:
        values = original.double()
        if values.isnan().any() and not result.is_floating_point():
            raise ValueError(
                f"the image has NaN pixels, which {result.dtype} cannot hold; use a floating-point dtype"
            )
        stays = ~values.isfinite() & result.is_floating_point()
        original = torch.where(stays, values, saturated(values, result.dtype)).to(result.dtype)
    # They are copied as bits, since PyTorch can do little with wide unsigned integers.
    bits = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}[result.element_size()]
    return torch.where(where, original.view(bits), result.view(bits)).view(result.dtype)
