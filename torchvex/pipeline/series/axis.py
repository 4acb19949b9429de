"""Whether an axis with no name runs through a volume, or through the frames or bands of a series.

In a volume, neighbouring planes are more alike than distant ones. The planes of a series show one scene, so
their detail stays alike however far apart they are. Separate stains are not alike even as neighbours.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchvex._arrays import Array, as_tensor, permuted
from torchvex.noise import nodata, validity
from torchvex.noise.statistics import gaussian_in_planes

_PLACES = 6  # along the axis, at each of which two neighbouring groups of planes are read
_GROUPS = 16  # into which the planes would be divided
_MOST_AVERAGED = 8  # planes in a group
_LARGEST_SIDE = 192
_SMALLEST_SIDE = 16
# These were set on generated movies, cubes and volumes, and on the training volumes.
_DETAIL_WIDTHS = (1.2, 4.0)  # pixels; a difference of Gaussians
_FADING_DISTANCE = 16  # planes, over which a volume's likeness falls to 1 / e or less
_LEAST_LIKENESS = 0.3  # of a series' distant planes, over that of its neighbours
_OVER_CHANCE = 3.0
_CLEAR_DETAIL = 0.4  # the least clarity at which planes can be called unrelated
_UNRELATED, _RELATED = 0.15, 0.6  # the likeness of neighbours, over their clarity


def _mean_plane(planes: Array) -> Tensor:
    """Return the middle of the mean of planes ``(N, H, W)``, standardised and without holes."""
    box = [slice(max(n - _LARGEST_SIDE, 0) // 2, (n + _LARGEST_SIDE) // 2) for n in planes.shape[1:]]
    values = as_tensor(planes[:, *box]).cpu().double()
    mean = nodata.inpainted(values.where(validity.is_valid(values), torch.nan).nanmean(0)[None, None])[0, 0]
    centred = mean - mean.mean()
    return (centred / centred.std()).nan_to_num(0).float()


def _detail(planes: Tensor) -> Tensor:
    """Return the detail of planes ``(N, H, W)``, each with a norm of 1.

    Stripes are left out, since a cut across a series has the same ones wherever it is made.
    """
    fine, coarse = (gaussian_in_planes(planes[None], width)[0] for width in _DETAIL_WIDTHS)
    detail = fine - coarse
    detail = detail - detail.mean(1, keepdim=True)
    detail = detail - detail.mean(2, keepdim=True)
    return (detail / detail.norm(dim=(1, 2), keepdim=True)).nan_to_num(0)


def _likeness(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum((1, 2)).abs()


def _likeness_to_mixture(planes: Tensor, others: Tensor, is_distant: Tensor) -> Tensor:
    """Return each plane's correlation with the best mixture of those `others` that are distant from it."""
    found = []
    for plane, chosen in zip(planes.flatten(1), is_distant, strict=True):
        distant = others.flatten(1)[chosen].T
        found.append((distant @ (torch.linalg.pinv(distant) @ plane)).norm())
    return torch.stack(found)


def _clarity(planes: Tensor) -> float:
    """Return how much of the planes' detail is not noise: the likeness of their even and odd columns."""
    return float(_likeness(_detail(planes[..., :-1:2]), _detail(planes[..., 1::2])).median())


def _neighbours(stack: Array, size: int) -> tuple[np.ndarray, Tensor, Tensor]:
    """Return a few places along the first axis, the mean of `size` planes at each, and that of the next."""
    starts = np.unique(np.linspace(0, len(stack) - 2 * size, _PLACES).round().astype(int))
    planes = torch.stack([_mean_plane(stack[at : at + size]) for at in starts.tolist()])
    following = torch.stack([_mean_plane(stack[at : at + size]) for at in (starts + size).tolist()])
    return starts, planes, following


def _are_unrelated(stack: Array) -> bool:
    """Return whether the planes ``(N, H, W)`` have clear detail, which even neighbours do not share."""
    _, planes, following = _neighbours(stack, size=1)
    clarity = _clarity(planes)
    near = float(_likeness(_detail(planes), _detail(following)).median())
    return clarity > _CLEAR_DETAIL and near < _UNRELATED * clarity


def _distant_likeness(stack: Array) -> float:
    """Return how alike the planes ``(N, H, W)`` are over a third of their axis, or 0 if a volume's may be."""
    count, height, width = stack.shape
    size = int(np.clip(count // _GROUPS, 1, _MOST_AVERAGED))
    distance = max(count // 3, 2)
    starts, planes, following = _neighbours(stack, size)
    is_distant = torch.tensor(np.abs(starts[:, None] - (starts + size)) >= distance)
    used = is_distant.any(1)
    if not used.any():
        return 0.0
    detail, next_detail = _detail(planes), _detail(following)
    near = _likeness(detail, next_detail).clamp(min=_RELATED * _clarity(planes))[used]
    far = _likeness_to_mixture(detail[used], next_detail, is_distant[used])
    moved = next_detail.roll((height // 3, width // 4), (1, 2))
    by_chance = _likeness_to_mixture(detail[used], moved, is_distant[used])
    needed = max(math.exp(-distance / _FADING_DISTANCE), _LEAST_LIKENESS)
    # One place may fail, as a dead band does. In a symmetric volume, the two in the middle fail.
    second_lowest = (far / near).sort().values[:2].max()
    is_clear = second_lowest > needed and far.median() > _OVER_CHANCE * by_chance.median()
    return float(second_lowest) if is_clear else 0.0


def series_axis(volume: Array) -> int | None:
    """Return the first or the last axis of ``(D, H, W)`` if it is that of a series, and else None."""
    stacks = {0: volume, 2: permuted(volume, [2, 0, 1])}
    possible = [axis for axis, one in stacks.items() if len(one) > 1 and min(one.shape[1:]) >= _SMALLEST_SIDE]
    if possible and _are_unrelated(stacks[possible[0]]):
        return possible[0]
    likeness = {axis: _distant_likeness(stacks[axis]) for axis in possible}
    return max((axis for axis in possible if likeness[axis]), key=likeness.__getitem__, default=None)
