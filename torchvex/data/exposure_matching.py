"""Comparing two shots of a scene, however noisy both are: their content, and their exposure.

A block's mean is compared with its diagonal neighbour's, with which it shares the scene but not the noise.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

_BLOCK = 8  # pixels
_FEWEST_BLOCKS = 16
_SURE = 5.0  # standard errors
_HARMLESS = 0.01  # of the noise's variance; a mismatch with less is left alone
_STRUCTURE = 0.25  # of the blocks' variance, which one shot must have and the other lack
_ALIKE = 0.5  # the least share of its structure that a shot has in common with a repeat


class Exposure(NamedTuple):
    """The line noisy = gain·clean + offset, which holds but for the noise."""

    gain: float = 1.0
    offset: float = 0.0


class _Blocks(NamedTuple):
    """The means of blocks and of their diagonal neighbours, wherever both shots have data."""

    first: Tensor
    second: Tensor
    first_neighbour: Tensor
    second_neighbour: Tensor


def _blocks(pairs: Sequence[tuple[Tensor, Tensor]], side: int) -> _Blocks:
    """Return the block means of pairs ``(C, *space)``, which are NaN where they have no data."""
    columns = []
    for pair in pairs:
        planes = torch.stack(pair).double().flatten(1, -3)
        means = F.avg_pool2d(planes, side, ceil_mode=True)
        columns.append(torch.cat([means[..., :-1, :-1], means[..., 1:, 1:]]).flatten(1))
    table = torch.cat(columns, 1)
    return _Blocks(*table[:, table.isfinite().all(0)])


def _covariance(one: Tensor, other: Tensor) -> float:
    return float(((one - one.mean()) * (other - other.mean())).mean())


def show_one_scene(pairs: Sequence[tuple[Tensor, Tensor]]) -> bool:
    """Return whether the pairs show the same scene. Those too faint to tell are taken to."""
    found = _blocks(pairs, _BLOCK)
    if len(found.first) < _FEWEST_BLOCKS:
        return True
    own = (
        _covariance(found.first, found.first_neighbour) + _covariance(found.second, found.second_neighbour)
    ) / 2
    shared = (
        _covariance(found.first, found.second_neighbour) + _covariance(found.second, found.first_neighbour)
    ) / 2
    variance = float(found.first.var() + found.second.var()) / 2
    by_chance = _SURE / len(found.first) ** 0.5
    return shared >= _ALIKE * own or own - shared <= max(_STRUCTURE, by_chance) * variance


def _unclipped(noisy: Tensor) -> Tensor:
    """Return the image with NaN where it is saturated, which would pass for another gain."""
    return noisy.where(noisy < noisy.nan_to_num(-torch.inf).max(), torch.nan)


def _clipped(noisy: Tensor) -> float:
    """Return the share of the pixels at either end. Clipping moves their mean by up to 0.4 σ."""
    values = noisy[noisy.isfinite()]
    return float(((values == values.min()) | (values == values.max())).float().mean()) if len(values) else 0.0


def exposure(pairs: Sequence[tuple[Tensor, Tensor]]) -> Exposure:
    """Fit the exposure to pairs of noisy and clean. It is the identity, unless another clearly differs."""
    found = _blocks([(_unclipped(noisy), clean) for noisy, clean in pairs], _BLOCK // 2)
    noisy, clean, _, instrument = found
    if len(noisy) < _FEWEST_BLOCKS:
        return Exposure()
    relevance = _covariance(clean, instrument)
    has_structure = relevance > _SURE * float(clean.var()) / len(clean) ** 0.5
    gain = _covariance(noisy, instrument) / relevance if has_structure else 1.0
    offset = float(noisy.mean() - gain * clean.mean())

    mismatch = float((gain * clean + offset - clean).square().mean())
    of_blocks = float((noisy - gain * clean - offset).var())
    leverage = float(clean.var()) / relevance if has_structure else 1.0
    is_sure = mismatch > (_SURE * leverage) ** 2 * of_blocks / len(noisy)
    noise = torch.cat([(one - gain * other - offset).flatten() for one, other in pairs])
    harmless = _HARMLESS + max(_clipped(one) for one, _ in pairs) / 2
    matters = mismatch > harmless * float(noise.square().nanmean())
    return Exposure(gain, offset) if is_sure and matters else Exposure()
