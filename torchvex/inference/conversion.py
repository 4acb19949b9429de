"""From a piece of an image, ``(C, *space)`` in its own dtype and units, to what a model takes, and back.

An image is a NumPy array or a tensor. A piece goes to the device as it is stored, and is converted there.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchvex._arrays import as_tensor
from torchvex.inference.plan import Plan
from torchvex.ops import blur

_FILL_WIDTHS = (1.0, 4.0)  # of the Gaussians that fill holes, one after the other
_REACHED = 1e-4  # the least weight of good pixels under such a Gaussian


def load(plan: Plan, piece: Any) -> Tensor:
    """The stored values, where they will be converted. Only CUDA is sure to have float64."""
    device = plan.runner.device
    return as_tensor(piece).to(device if device.type == "cuda" else "cpu")


def store(values: Tensor, out: Any) -> None:
    if isinstance(out, Tensor):
        out.copy_(values)
    else:
        out[...] = values.numpy(force=True)


def is_finite(stored: Tensor) -> bool:
    return not stored.is_floating_point() or bool(stored.isfinite().all())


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


def for_model(plan: Plan, stored: Tensor) -> Tensor:
    """``(1, C, *space)`` in float32 on the model's device: finite, and with white noise."""
    x = stored.new_empty(1, *stored.shape, dtype=torch.float32)
    for channel, out, line, offset in zip(stored, x[0], plan.lines, plan.offset.tolist(), strict=True):
        if line:
            out.copy_(line.stabilise(channel.double()))
        else:
            out.copy_(channel.double() - offset if offset else channel)
    if not is_finite(stored):
        x = _filled(x.masked_fill(~stored.isfinite(), torch.nan))
    return x.to(plan.runner.device)


def _saturated(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Floats that `dtype` can hold; rounded, if it holds integers."""
    if dtype.is_floating_point:
        limit = torch.finfo(dtype).max
        return values.clamp(-limit, limit) if dtype.itemsize < 4 else values
    low, high = (0, 1) if dtype == torch.bool else (torch.iinfo(dtype).min, torch.iinfo(dtype).max)
    kind = np.float64 if values.dtype == torch.float64 else np.float32
    top = kind(high)
    if int(top) > high:  # a wide integer's maximum has rounded upwards
        top = np.nextafter(top, kind(0))
    return values.round().clamp(float(low), float(top))


def _restore(out: Tensor, stored: Tensor, where: Tensor) -> None:
    """By their bits, since PyTorch can do little with wide unsigned integers."""
    bits = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}[out.element_size()]
    torch.where(where, stored.view(bits), out.view(bits), out=out.view(bits))


def from_model(plan: Plan, result: Tensor, stored: Tensor, sigma: np.ndarray) -> Tensor:
    """The model's `result` in the dtype and units of `stored`, whose bad and noiseless pixels stay."""
    out = stored.new_empty(stored.shape)
    channels = zip(result.to(stored.device), stored, out, plan.lines, plan.offset.tolist(), strict=True)
    for denoised, channel, target, line, offset in channels:
        if line:
            target.copy_(_saturated(line.invert(denoised.double()), stored.dtype))
            _restore(target, channel, where=line.is_padding(channel.double()))
        else:
            target.copy_(_saturated(denoised.double() + offset if offset else denoised, stored.dtype))
    if not is_finite(stored):
        _restore(out, stored, where=~stored.isfinite())
    if not sigma.all():
        _restore(out, stored, where=torch.from_numpy(sigma == 0).to(stored.device))
    return out
