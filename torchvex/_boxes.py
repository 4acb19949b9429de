"""Parts of an image ``(C, *space)``, as a slice for each axis."""

import itertools
import math
from collections.abc import Iterator, Sequence

Box = tuple[slice, ...]


def cores(shape: Sequence[int], sizes: Sequence[int]) -> Iterator[Box]:
    """Return boxes of these sizes in space, which cover the image once."""
    cuts = [[slice(0, shape[0])]]
    for length, size in zip(shape[1:], sizes, strict=True):
        cuts.append([slice(start, min(start + size, length)) for start in range(0, length, size)])
    return itertools.product(*cuts)


def grown(box: Box, margins: Sequence[int]) -> Box:
    channels, *sides = box
    wider = [slice(max(side.start - by, 0), side.stop + by) for side, by in zip(sides, margins, strict=True)]
    return channels, *wider


def within(inner: Box, outer: Box) -> Box:
    """Return `inner`, counted from the corner of `outer`."""
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(inner, outer, strict=True))


def at(origin: Sequence[int], shape: Sequence[int]) -> Box:
    """Return the box of an array ``(C, *space)`` that begins at the last indices of `origin`."""
    channels, *space = shape
    starts = origin[-len(space) :]
    return slice(0, channels), *(slice(a, a + length) for a, length in zip(starts, space, strict=True))


def whole(shape: Sequence[int]) -> Box:
    return tuple(slice(0, length) for length in shape)


def shape_of(box: Box) -> list[int]:
    return [side.stop - side.start for side in box]


def from_stride(box: Box, stride: int) -> Box:
    """Return it grown backwards, so that it begins at multiples of `stride`."""
    channels, *sides = box
    return channels, *(slice(side.start // stride * stride, side.stop) for side in sides)


def moved(inner: Box, outer: Box) -> Box:
    """Undo `within`."""
    return tuple(slice(a.start + b.start, a.stop + b.start) for a, b in zip(inner, outer, strict=True))


def clipped(box: Box, shape: Sequence[int]) -> Box:
    """Return the part of it that lies in an array of this shape."""
    return tuple(slice(side.start, min(side.stop, length)) for side, length in zip(box, shape, strict=True))


def spread(shape: Sequence[int], sides: Sequence[int], overlaps: Sequence[int]) -> list[Box]:
    """Return equal boxes that cover an image evenly, and overlap by at least so much along each axis."""
    cuts = [[slice(0, shape[0])]]
    for length, side, overlap in zip(shape[1:], sides, overlaps, strict=True):
        steps = math.ceil((length - side) / (side - overlap))
        starts = [(length - side) * step // max(steps, 1) for step in range(steps + 1)]
        cuts.append([slice(start, start + side) for start in starts])
    return list(itertools.product(*cuts))
