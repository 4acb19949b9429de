"""The search. A row of leaders meets one row of candidates at a time, which so stays in L1."""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from torch import Tensor

from torchvex.ops.cpu.runtime import LINE, array, buffer, empty, parallel
from torchvex.ops.cpu.simd import LANES, Array, helper, kernel, lanes_below, load, scratch, splat, store
from torchvex.ops.patches.layout import FAR, MISSING, STRIDE, Groups, leaders

_SPAN = 2 * LANES  # candidates that are measured together


@helper
def leader(index: int, length: int) -> int:
    return min(index * STRIDE + STRIDE // 2, length - 1)


@helper
def _measure(own: Array, row: Array, first: int, out: Array) -> None:
    """The distances to a span of candidates. `row` is ``(K, pitch)``."""
    left = right = splat(0.0)
    for channel in range(len(own)):
        at = channel * row.shape[1] + first
        to_left = load(row, at) - own[channel]
        to_right = load(row, at + LANES) - own[channel]
        left += to_left * to_left
        right += to_right * to_right
    store(out, 0, left)
    store(out, LANES, right)


@helper
def _admit(nearest: Array, places: Array, distance: float, place: int) -> None:
    """Into lists that are in order, in place of their last."""
    rank = np.uint64(len(nearest) - 1)
    one = np.uint64(1)
    if distance >= nearest[rank]:
        return
    while rank > 0 and nearest[rank - one] > distance:
        nearest[rank] = nearest[rank - one]
        places[rank] = places[rank - one]
        rank -= one
    nearest[rank] = distance
    places[rank] = place


@kernel
def _search(start: int, stop: int, radius: int, width: int, packed: Array, places: Array) -> None:
    height, channels, _ = packed.shape
    side = 2 * radius + 1
    count = places.shape[1]
    own = np.empty((count, channels), np.float32)
    nearest = np.empty(places.shape[1:], np.float32)
    distances = scratch(_SPAN)
    for i in range(start, stop):
        y = leader(i, height)
        nearest[:] = FAR
        places[i] = MISSING
        for j in range(count):
            for channel in range(channels):
                own[j, channel] = packed[y, channel, leader(j, width)]
        for turn in range(side):  # near rows first: they hold good candidates, which keep later ones out
            down = (turn + 1) // 2 * (1 if turn % 2 else -1)
            if not 0 <= y + down < height:
                continue
            for j in range(count):
                x = leader(j, width)
                end = min(x + radius + 1, width)
                origin = (down + radius) * side + radius - x
                for first in range(max(x - radius, 0), end, _SPAN):
                    _measure(own[j], packed[y + down], first, distances)
                    worst = nearest[j, -1]
                    better = lanes_below(load(distances, 0), worst)
                    better |= lanes_below(load(distances, LANES), worst) << LANES
                    while better:
                        lane = trailing_zeros(better)
                        better &= better - 1
                        if first + lane < end:
                            _admit(nearest[j], places[i, j], distances[lane], origin + first + lane)


def forward(groups: Groups, keys: Tensor) -> list[Tensor]:
    batch, channels, height, width = keys.shape
    lines = -(-(width + _SPAN) // LINE) | 1  # odd, so that the channels fall into different sets of the cache
    packed = buffer(height, channels, lines * LINE)
    packed[..., width:] = FAR
    places = empty((batch, leaders(height), leaders(width), groups.members + 1))
    for image, found in zip(array(keys), places.numpy(), strict=True):
        packed[..., :width] = image.transpose(1, 0, 2)
        parallel(_search, len(found), height * width * groups.side(), groups.radius, width, packed, found)
    return [places]
