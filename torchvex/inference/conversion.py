"""From a piece of an image, ``(C, *space)`` in its own dtype and units, to what a model takes, and back.

An image is a NumPy array or a tensor. A piece goes to the device as it is stored, and is converted there.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchvex._arrays import Array, as_tensor
from torchvex.inference import rounding
from torchvex.inference.boxes import Box
from torchvex.inference.plan import Channel, Plan
from torchvex.noise import holes, hot_pixels, validity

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
    if plan.mask is None and not plan.fill_values and not stored.is_floating_point():
        return None
    mask = None if plan.mask is None else as_tensor(plan.mask)
    valid = validity.is_valid(stored, plan.fill_values, mask)
    return None if valid.all() else ~valid


def unseen(plan: Plan, channel: Channel, stored: Tensor) -> Tensor | None:
    """Return the pixels of one channel that the model does not see: holes and hot pixels; or None."""
    missing = holes_in(plan, stored)
    if channel.hot_above is None:
        return missing
    if missing is None:
        return hot_pixels.where(stored.double(), channel.hot_above)
    return missing | hot_pixels.where(stored.double().masked_fill(missing, torch.nan), channel.hot_above)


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
        channel = plan.channels[box[0].start]
        missing = unseen(plan.within(box), channel, stored[box])
        level = _prepare(channel, stored[box], missing, x[box])
        if level is not None:
            sigma[box] *= level
    return Input(x[None].to(plan.runner.device), sigma[None].to(plan.runner.device))


def _converted(stored: Tensor, dtype: torch.dtype) -> Tensor:
    if stored.dtype == dtype:
        return stored
    values = stored.double()
    if dtype.is_floating_point:
        return torch.where(values.isfinite(), rounding.saturated(values, dtype), values).to(dtype)
    if values.isnan().any():
        raise ValueError(f"the image has NaN pixels, which {dtype} cannot hold; use a floating-point dtype")
    return rounding.saturated(values, dtype).to(dtype)


def _restore(out: Tensor, stored: Tensor, where: Tensor) -> None:
    """By their bits, since PyTorch can do little with wide unsigned integers."""
    bits = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}[out.element_size()]
    torch.where(where, _converted(stored, out.dtype).view(bits), out.view(bits), out=out.view(bits))


def _staying(plan: Plan, channel: Channel, stored: Tensor) -> Iterator[Tensor | None]:
    """Each kind of pixel that is left as it is."""
    yield unseen(plan, channel, stored)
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


def in_own_units(plan: Plan, result: Tensor, stored: Tensor) -> Tensor:
    """Return the model's `result` in the units of `stored`, and on its device, but in floating point."""
    result = result.to(stored.device)
    if all(channel.is_plain() for channel in plan.channels):
        return result
    return torch.stack(
        [channel.leave(one.double()) for channel, one in zip(plan.channels, result, strict=True)]
    )


def for_storage(
    plan: Plan, index: int, values: Tensor, stored: Tensor, dtype: torch.dtype, dither: Tensor | None
) -> Tensor:
    """Return one channel's `values` in `dtype`, with the pixels of `stored` that stay as they are."""
    channel = plan.channels[index]
    box = slice(index, index + 1), *[slice(None)] * values.ndim
    before = stored[box]
    if channel.ground is not None and channel.ground.is_lowest:
        values = values.clamp(min=before[0].double().clamp(max=channel.ground.value).to(values.dtype))
    out = rounding.stored(values, dtype, plan.fill_values, dither)[None].clone()
    for where in _staying(plan.within(box), channel, before):
        if where is not None:
            _restore(out, before, where)
    return out[0]
