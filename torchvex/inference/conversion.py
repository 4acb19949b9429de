"""From a piece of an image, ``(C, *space)`` in its own dtype and units, to what a model takes, and back.

An image is a NumPy array or a tensor. A piece goes to the device as it is stored, and is converted there.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvex._arrays import Array, Dtype, as_tensor, torch_dtype
from torchvex.inference.boxes import Box
from torchvex.inference.plan import Channel, Plan
from torchvex.noise import holes

_SLAB = 1_000_000  # samples of a volume that are in float64 at a time


class Input(NamedTuple):
    """In float32, on the model's device."""

    x: Tensor  # (1, C, *space), finite
    sigma: Tensor  # broadcasts to it


def load(plan: Plan, piece: Array) -> Tensor:
    """The stored values, where they will be converted. Only CUDA is sure to have float64."""
    device = plan.runner.device
    return as_tensor(piece).to(device if device.type == "cuda" else "cpu")


def store(values: Tensor, out: Array) -> None:
    if isinstance(out, Tensor):
        out.copy_(values)
    else:
        out[...] = values.numpy(force=True)


def _slabs(stored: Tensor) -> Iterator[Box]:
    """One channel of whole planes at a time."""
    whole = slice(None)
    for index in range(len(stored)):
        channel = slice(index, index + 1)
        if stored.ndim == 3:
            yield channel, whole, whole
            continue
        thickness = max(1, _SLAB // stored[0, 0].numel())
        for first in range(0, stored.shape[1], thickness):
            yield channel, slice(first, first + thickness), whole, whole


def holes_in(plan: Plan, stored: Tensor) -> Tensor | None:
    """Where there is no data, or it is outside the mask; None if nowhere."""
    known = holes.has_data(stored) if stored.is_floating_point() else None
    if plan.mask is not None:
        mask = as_tensor(plan.mask).to(stored.device)
        known = mask if known is None else known & mask
    return None if known is None or known.all() else ~known


def _prepare(channel: Channel, stored: Tensor, missing: Tensor | None, out: Tensor) -> Tensor | None:
    """Write the model's values to `out`. Returns the map by which σ is multiplied, if there is one."""
    out.copy_(stored if channel.is_plain() else channel.enter(stored.double()))
    if missing is not None:
        out.copy_(holes.filled(out.masked_fill(missing, torch.nan)[None])[0])
    return channel.treatment.level(channel.leave(out.double())) if channel.treatment.varies else None


def for_model(plan: Plan, stored: Tensor) -> Input:
    """`plan` is for just this piece."""
    x = stored.new_empty(stored.shape, dtype=torch.float32)
    sigma = torch.tensor(plan.sigma, device=stored.device)
    if any(channel.treatment.varies for channel in plan.channels):
        sigma = sigma.expand_as(x).clone()
    for box in _slabs(stored):
        missing = holes_in(plan.within(box), stored[box])
        level = _prepare(plan.channels[box[0].start], stored[box], missing, x[box])
        if level is not None:
            sigma[box] *= level
    return Input(x[None].to(plan.runner.device), sigma[None].to(plan.runner.device))


def _saturated(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Floats that `dtype` can hold; rounded, if it holds integers."""
    if dtype.is_floating_point:
        limit = torch.finfo(dtype).max
        return values.clamp(-limit, limit) if dtype.itemsize < values.element_size() else values
    low, high = (0, 1) if dtype == torch.bool else (torch.iinfo(dtype).min, torch.iinfo(dtype).max)
    kind = np.float64 if values.dtype == torch.float64 else np.float32
    top = kind(high)
    if int(top) > high:  # a wide integer's maximum has rounded upwards
        top = np.nextafter(top, kind(0))
    return values.round().clamp(float(low), float(top))


def _converted(stored: Tensor, dtype: torch.dtype) -> Tensor:
    if stored.dtype == dtype:
        return stored
    values = stored.double()
    if dtype.is_floating_point:
        return torch.where(values.isfinite(), _saturated(values, dtype), values).to(dtype)
    if values.isnan().any():
        raise ValueError(f"the image has NaN pixels, which {dtype} cannot hold; use a floating-point dtype")
    return _saturated(values, dtype).to(dtype)


def _restore(out: Tensor, stored: Tensor, where: Tensor) -> None:
    """By their bits, since PyTorch can do little with wide unsigned integers."""
    bits = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}[out.element_size()]
    torch.where(where, _converted(stored, out.dtype).view(bits), out.view(bits), out=out.view(bits))


def _staying(plan: Plan, channel: Channel, stored: Tensor) -> Iterator[Tensor | None]:
    """Each kind of pixel that is left as it is."""
    yield holes_in(plan, stored)
    if not plan.sigma.all():
        yield torch.from_numpy(plan.sigma == 0).to(stored.device)
    if channel.treatment.rescales:
        yield channel.treatment.is_padding(stored.double())
    if channel.blank is not None:
        yield holes.blank(stored.double(), channel.blank)
    if channel.ground is not None:
        yield stored.double() == channel.ground.value


def left_alone(plan: Plan, channel: Channel, stored: Tensor) -> Tensor:
    """Where pixels of one channel stay as they are."""
    found = torch.zeros_like(stored, dtype=torch.bool)
    for where in _staying(plan, channel, stored):
        if where is not None:
            found |= where
    return found


def _write(plan: Plan, channel: Channel, values: Tensor, stored: Tensor, out: Tensor) -> None:
    """One channel's result, in the image's units."""
    if channel.ground is not None and channel.ground.is_lowest:
        values = values.clamp(min=stored.double().clamp(max=channel.ground.value).to(values.dtype))
    out.copy_(_saturated(values, out.dtype).to(out.dtype))
    for where in _staying(plan, channel, stored):
        if where is not None:
            _restore(out, stored, where)


def from_model(plan: Plan, result: Tensor, stored: Tensor, dtype: Dtype) -> Tensor:
    """The model's `result` in the units of `stored` and in `dtype`, which is NumPy's or PyTorch's."""
    out = stored.new_empty(stored.shape, dtype=torch_dtype(dtype))
    for box in _slabs(stored):
        channel = plan.channels[box[0].start]
        values = result[box].to(stored.device)
        if not channel.is_plain():
            values = channel.leave(values.double())
        _write(plan.within(box), channel, values, stored[box], out[box])
    return out


def from_values(plan: Plan, values: Tensor, stored: Tensor, dtype: Dtype) -> Tensor:
    """The same for a result that is in those units already."""
    out = stored.new_empty(stored.shape, dtype=torch_dtype(dtype))
    for box in _slabs(stored):
        _write(plan.within(box), plan.channels[box[0].start], values[box], stored[box], out[box])
    return out
