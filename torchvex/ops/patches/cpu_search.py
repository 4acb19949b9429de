"""The search. A row of leaders meets one row of candidates at a time, which so stays in L1."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchvex.ops.cpu.runtime import LINE, array, buffer, empty, parallel
from torchvex.ops.cpu.simd import (
    LANES,
    Array,
    helper,
    inner,
    kernel,
    lanes_below,
    load,
    lowest_lane,
    scratch,
    splat,
    store,
    where_above,
)
from torchvex.ops.patches.groups import FAR, MISSING, Groups

_TOGETHER = 4  # leaders that share each load of candidates


class _Lists(NamedTuple):
    """The best candidates so far, in order, with a row for each leader. They start at `LINE`."""

    distances: Array
    places: Array
    length: int


@helper
def leader(groups: Groups, index: int, length: int) -> int:
    return min(index * groups.stride + groups.stride // 2, length - 1)


@helper
def _measure(own: Array, j: int, packed: Array, at: int, out: Array) -> None:
    """The distances of four leaders, from `j` on, to one vector of candidates."""
    a = b = c = d = splat(0.0)
    first = np.uint64(j)
    for channel in range(np.uint64(packed.shape[1])):
        candidates = load(packed, at + np.int64(channel) * packed.shape[2])
        keys = own[channel, first:]
        to_a, to_b = candidates - keys[0], candidates - keys[1]
        to_c, to_d = candidates - keys[2], candidates - keys[3]
        a += to_a * to_a
        b += to_b * to_b
        c += to_c * to_c
        d += to_d * to_d
    store(out, 0, a)
    store(out, LANES, b)
    store(out, 2 * LANES, c)
    store(out, 3 * LANES, d)


@helper
def _admit(lists: _Lists, j: int, distance: float, place: int) -> None:
    """All that are farther move back by one. It has no branch, which would mostly be mispredicted."""
    start = j * lists.distances.shape[1] + LINE
    for at in range(start + (lists.length - 1) // LANES * LANES, start - 1, -LANES):
        here, before = load(lists.distances, at), load(lists.distances, at - 1)
        nearer = where_above(here, distance, splat(distance), here)
        its_place = where_above(here, distance, splat(np.float32(place)), load(lists.places, at))
        store(lists.places, at, where_above(before, distance, load(lists.places, at - 1), its_place))
        store(lists.distances, at, where_above(before, distance, before, nearer))


@helper
def _between(first: int, stop: int) -> int:
    """A bit for each of these lanes."""
    return (1 << min(max(stop, 0), LANES)) - (1 << min(max(first, 0), LANES))


@helper
def _scan(
    groups: Groups, width: int, own: Array, packed: Array, y: int, down: int, lists: _Lists, distances: Array
) -> None:
    """The row of leaders at `y`, against the candidates that lie `down` from it."""
    radius = groups.radius
    count = len(lists.places)
    row = (y + down) * packed.shape[1] * packed.shape[2]
    centre = (down + radius) * (2 * radius + 1) + radius
    for four in range(0, count, _TOGETHER):
        end = min(leader(groups, four + _TOGETHER - 1, width) + radius + 1, width)
        for first in range(max(leader(groups, four, width) - radius, 0), end, LANES):
            _measure(own, four, packed, row + first, distances)
            for j in range(four, min(four + _TOGETHER, count)):
                x = leader(groups, j, width) - first
                at = (j - four) * LANES
                better = lanes_below(load(distances, at), lists.distances[j, LINE + lists.length - 1])
                better &= _between(x - radius, x + radius + 1)
                while better:
                    lane = lowest_lane(better)
                    better &= better - 1
                    _admit(lists, j, distances[at + lane], centre + lane - x)


@inner
def _new_lists(count: int, length: int) -> _Lists:
    pitch = LINE + -(-length // LANES) * LANES
    distances, places = scratch(count * pitch), scratch(count * pitch)
    return _Lists(distances.reshape(count, pitch), places.reshape(count, pitch), length)


@kernel
def _search(start: int, stop: int, groups: Groups, width: int, packed: Array, places: Array) -> None:
    height, channels, _ = packed.shape
    _, count, length = places.shape
    own = np.empty((channels, count + _TOGETHER), np.float32)
    lists = _new_lists(count, length)
    distances = scratch(_TOGETHER * LANES)
    for i in range(start, stop):
        y = leader(groups, i, height)
        lists.distances[:] = FAR
        lists.distances[:, :LINE] = 0  # nothing moves in from before the first
        lists.places[:] = MISSING
        for channel, j in np.ndindex(own.shape):
            own[channel, j] = packed[y, channel, leader(groups, j, width)]
        for turn in range(2 * groups.radius + 1):  # near rows first: good candidates keep later ones out
            down = (turn + 1) // 2 * (1 if turn % 2 else -1)
            if 0 <= y + down < height:
                _scan(groups, width, own, packed, y, down, lists, distances)
        for j, rank in np.ndindex(count, length):
            places[i, j, rank] = lists.places[j, LINE + rank]


def forward(groups: Groups, keys: Tensor) -> list[Tensor]:
    batch, channels, height, width = keys.shape
    lines = -(-(width + LANES) // LINE) | 1  # odd, so that the channels fall into different sets of the cache
    packed = buffer(height, channels, lines * LINE)
    packed[..., width:] = FAR
    places = empty((batch, groups.leaders(height), groups.leaders(width), groups.members + 1))
    for image, found in zip(array(keys), places.numpy(), strict=True):
        packed[..., :width] = image.transpose(1, 0, 2)
        parallel(_search, len(found), height * width * groups.side(), groups, width, packed, found)
    return [places]
