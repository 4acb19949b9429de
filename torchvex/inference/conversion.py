"""From a piece of an image, ``(C, *space)`` in its own dtype and units, to what a model takes, and back."""

import numpy as np
import torch
from torch import Tensor

from torchvex.inference.plan import Plan
from torchvex.ops import blur

_FILL_WIDTHS = (1.0, 4.0)  # of the Gaussians that fill holes, one after the other
_REACHED = 1e-4  # the least weight of good pixels under such a Gaussian


def _filled(x: Tensor) -> Tensor:
    """Stand-ins for NaN and infinite pixels: the mean of the nearest good ones."""
    good = x.isfinite()
    spacing = (1.0,) * (x.ndim - 2)
    for width in _FILL_WIDTHS:
        total = blur.gaussian(torch.where(good, x, 0), x.new_tensor(width), width, spacing)
        weight = blur.gaussian(good.to(x.dtype), x.new_tensor(width), width, spacing)
        x = torch.where(good, x, total / weight)
        good = good | (weight > _REACHED)
        if good.all():
            return x
    return torch.where(good, x, x[good].median() if good.any() else 0)


def to_tensor(plan: Plan, piece: np.ndarray) -> Tensor:
    """``(1, C, *space)`` in float32 on the plan's device: finite, and with white noise."""
    x = torch.empty(1, *piece.shape, dtype=torch.float32)
    for stored, out, line, offset in zip(piece, x.numpy()[0], plan.lines, plan.offset, strict=True):
        if line:
            out[...] = line.stabilise(stored.astype(np.float64))
        else:
            out[...] = stored - offset if offset else stored
    if piece.dtype.kind == "f" and not (finite := np.isfinite(piece)).all():
        x = _filled(x.masked_fill(torch.from_numpy(~finite), torch.nan))
    return x.to(plan.runner.device)


def _saturated(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Floats that `dtype` can hold; rounded, if it holds integers."""
    if dtype.kind == "f":
        limit = np.finfo(dtype).max
        return values.clip(-limit, limit) if dtype.itemsize < 4 else values
    low, high = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    top = values.dtype.type(high)
    if int(top) > high:  # a wide integer's maximum has rounded upwards
        top = np.nextafter(top, top.dtype.type(0))
    return np.rint(values).clip(low, top)


def to_array(plan: Plan, result: np.ndarray, piece: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """The model's `result` in the dtype and units of `piece`, whose bad and noiseless pixels stay."""
    out = np.empty(piece.shape, piece.dtype)
    for denoised, stored, target, line, offset in zip(
        result, piece, out, plan.lines, plan.offset, strict=True
    ):
        if line:
            target[...] = _saturated(line.invert(denoised.astype(np.float64)), piece.dtype)
            np.copyto(target, stored, where=line.is_padding(stored))
        else:
            target[...] = _saturated(denoised + offset if offset else denoised, piece.dtype)
    if piece.dtype.kind == "f":
        np.copyto(out, piece, where=~np.isfinite(piece))
    if not sigma.all():
        np.copyto(out, piece, where=sigma == 0)
    return out
