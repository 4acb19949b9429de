"""σ of each image and channel in tensor operations alone, so that it neither stalls a GPU nor breaks a graph.

It measures on the same blocks and bands as `block_dct`, with masks in place of selections. Unlike `denoise`,
it has to be told the kind of noise.

It measures on the same blocks and bands as `blocks`, where masks here take the place of selections. Unlike
`denoise`, it is told the kind of noise, and tries no explanations.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchvex.noise.base import Noise
from torchvex.noise.kinds import QUIET, Auto, Camera, Gamma
from torchvex.noise.measure import block_dct
from torchvex.noise.statistics import gaussian_in_planes
from torchvex.noise.variance.growth import SMOOTHING

_WANTED_BLOCKS = 8000  # of a plane or a volume; blocks overlap as far as it takes to have this many
_EXPORTED_STRIDE = 4  # in a graph for any size
_CORRELATED = 2.0  # times the variance in the high band; quiet blocks with more power show a spectrum


class _Bands(NamedTuple):
    """Each is ``(B, C, blocks)``, as in `block_dct.Blocks`."""

    low: Tensor
    middle: Tensor
    high: Tensor
    top: Tensor
    is_usable: Tensor


def _cells(x: Tensor) -> Tensor:
    """Return the blocks of images ``(B, C, *space)`` as ``(B, C, blocks, height, width)``."""
    if torch.compiler.is_exporting():
        height = width = block_dct.SIDE
        stride = _EXPORTED_STRIDE
    else:
        height, width = (min(block_dct.SIDE, length) for length in x.shape[-2:])
        pixels = math.prod(x.shape[2:])
        stride = 1 + sum(pixels >= step**2 * _WANTED_BLOCKS for step in range(2, block_dct.SIDE + 1))
    return x.unfold(-2, height, stride).unfold(-2, width, stride).flatten(2, -3)


def _cosines(count: int, like: Tensor) -> Tensor:
    index = torch.arange(count, device=like.device, dtype=like.dtype)
    rows = (math.pi / count * index[:, None] * (index + 0.5)).cos()
    return rows / rows.square().sum(1, keepdim=True).sqrt()


def _band_weights(height: int, width: int, like: Tensor) -> Tensor:
    """Return ``(coefficients, 4)``, in which each column takes the mean of a band."""
    down, across = (torch.arange(count, device=like.device) for count in (height, width))
    frequency = (down[:, None] + across).flatten() / max(height + width - 2, 1)
    low = (frequency > 0) & (frequency < block_dct.MIDDLE)
    middle = (frequency >= block_dct.MIDDLE) & (frequency < block_dct.HIGH)
    bands = torch.stack([low, middle, frequency >= block_dct.HIGH, frequency >= block_dct.TOP], 1).to(
        like.dtype
    )
    return bands / bands.sum(0).clamp(min=1)


def _is_unspoiled(cells: Tensor) -> Tensor:
    """Return which blocks have neither a constant row or column, nor the image's extreme value."""
    has_constant_row = (cells.amax(4) == cells.amin(4)).any(3)
    has_constant_column = (cells.amax(3) == cells.amin(3)).any(3)
    highest, lowest = cells.amax((3, 4)), cells.amin((3, 4))
    is_clipped = (highest == highest.amax(2, keepdim=True)) | (lowest == lowest.amin(2, keepdim=True))
    is_rough = highest > lowest
    is_whole = ~(has_constant_row | has_constant_column | is_clipped)
    are_enough = is_whole.sum(2, keepdim=True) >= block_dct.FEWEST_BLOCKS
    return (are_enough & is_whole) | (~are_enough & is_rough)  # ONNX Runtime has no `where` for booleans


def _bands(x: Tensor, kind: Noise) -> _Bands:
    cells = _cells(x)
    height, width = cells.shape[3:]
    rows = cells.flatten(3)
    mean = rows.mean(3, keepdim=True)
    down, across = _cosines(height, x), _cosines(width, x)
    basis = (down[:, None, :, None] * across[None, :, None, :]).reshape(height * width, height * width)
    centred = rows - mean
    is_usable = _is_unspoiled(cells)
    if kind._grows():
        growth = kind.growth(mean)
        is_usable = is_usable & (growth[..., 0] > 0)
        centred = centred / growth.where(growth > 0, 1)
    powers = (centred @ basis.T).square() @ _band_weights(height, width, x)
    low, middle, high, top = powers.unbind(3)
    return _Bands(low, middle, high, top, is_usable)


def _white_variance(found: _Bands) -> Tensor:
    """Return the variance of the blocks whose lower bands noise alone could explain."""
    unranked = (found.low + 2 * found.middle) / 3
    structure, order = unranked.where(found.is_usable, math.inf).sort(2)
    high, top = found.high.gather(2, order), found.top.gather(2, order)
    rank = torch.arange(1, order.shape[2] + 1, device=order.device)
    usable = found.is_usable.sum(2, keepdim=True)
    flat = (structure < block_dct.NOISE_ALONE * high.cumsum(2) / rank).sum(2, keepdim=True)
    count = (
        flat.maximum(usable // block_dct.FLATTEST_SHARE).clamp(min=block_dct.FEWEST_BLOCKS).minimum(usable)
    )
    structure, high, top = (
        band.where(rank <= count, 0).sum(2) / count[..., 0].clamp(min=1) for band in (structure, high, top)
    )
    return torch.where(structure < block_dct.TEXTURE_FREE * high, high, top)


def _quiet_power(found: _Bands) -> Tensor:
    low, middle, high = block_dct.SHARES
    power = low * found.low + middle * found.middle + high * found.high
    usable = found.is_usable.sum(2, keepdim=True)
    ranked = power.where(found.is_usable, math.inf).sort(2).values
    return ranked.gather(2, (QUIET * usable).long()).where(usable > 0, 0)[..., 0]


def _variance(found: _Bands, kind: Noise) -> Tensor:
    if isinstance(kind, Camera):
        return kind._factor**2 * _quiet_power(found)
    white = _white_variance(found)
    if kind.is_white and not isinstance(kind, Auto):
        return white
    power = Camera._factor**2 * _quiet_power(found)
    return torch.where(power > _CORRELATED * white, power, white)


def sigma(x: Tensor, kind: Noise) -> Tensor:
    """Return the σ of ``(B, C, *space)`` that a model for this kind takes: ``(B, C, 1, …)``, or a map."""
    x = x.detach()
    if kind._grows():
        level = _variance(_bands(x, kind), kind).sqrt()
    else:  # in a unit of its own, whose squares float32 can hold
        unit = x.abs().flatten(2).amax(2).clamp(min=torch.finfo(x.dtype).tiny)
        level = unit * _variance(_bands(x / _per_channel(unit, x), kind), kind).sqrt()
    has_map = kind._grows() and not isinstance(kind, Gamma)
    return (
        _per_channel(level, x) * kind.growth(gaussian_in_planes(x, SMOOTHING))
        if has_map
        else _per_channel(level, x)
    )


def _per_channel(values: Tensor, x: Tensor) -> Tensor:
    return values.reshape(*values.shape, *[1] * (x.ndim - 2))
