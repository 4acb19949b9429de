"""Parts of an image ``(C, *space)``, as a slice for each axis."""

import itertools
from collections.abc import Iterator, Sequence

Box = tuple[slice, ...]


def cores(shape: Sequence[int], sizes: Sequence[int]) -> Iterator[Box]:
    """Boxes of these sizes in space, which cover the image once."""
    cuts = [[slice(0, shape[0])]]
    for length, size in zip(shape[1:], sizes, strict=True):
        cuts.append([slice(start, min(start + size, length)) for start in range(0, length, size)])
    return itertools.product(*cuts)


def grown(box: Box, margins: Sequence[int]) -> Box:
    channels, *sides = box
    wider = [slice(max(side.start - by, 0), side.stop + by) for side, by in zip(sides, margins, strict=True)]
    return channels, *wider


def within(inner: Box, outer: Box) -> Box:
    """`inner`, counted from the corner of `outer`."""
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(inner, outer, strict=True))
