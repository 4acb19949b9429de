"""From an acquisition with any axes to pictures that OME can hold."""

import itertools
import math
import threading
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace

import numpy as np

from torchvex.io import axes, streaming
from torchvex.io.axes import Axis, Kind
from torchvex.io.on_demand import Box, OnDemand
from torchvex.io.picture import Caption, Color, Picture, Position, check_size

_OF_OME = ("T", "Z", "C", "Y", "X", "S")
_READING = threading.Lock()  # the makers' libraries have one position in their file


class _Owner:
    """A file stays open for as long as one of these is held."""


@dataclass(frozen=True)
class Scan:
    """One acquisition.

    Attributes:
        labels: Of its axes: one of OME's letters, or else a word such as "position".
        read: From indices along the leading axes, to the values along the last `block_axes`.
        steps: In µm and in seconds, by the letters. One that is missing or 0 is unknown.
        entries: The names of the entries along a word's axis, where they have any.
        position: From the indices along the words' axes, to the stage's position.
    """

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    labels: Sequence[str]
    read: Callable[[tuple[int, ...]], np.ndarray]
    block_axes: int
    steps: Mapping[str, float | None]
    channels: Sequence[str] = ()
    entries: Mapping[str, Sequence[str]] = field(default_factory=dict)
    position: Callable[[dict[str, int]], Position | None] = lambda _: None
    owner: _Owner | None = None


def _axis(letter: str, step: float | None) -> Axis:
    return axes.axis(letter, step and float(step), "s" if letter == "T" else "µm")


def _with_rows(picture: Picture) -> Picture:
    """In a section along Z, or a line scanned over time, that axis takes the place of the rows."""
    if "Y" in picture.letters:
        return picture
    letter = next((one for one in "ZT" if picture.length(one) > 1), None)
    if letter is None:
        return picture.widened("Y")
    rows = replace(picture.axis("Z"), kind=Kind.Y) if letter == "Z" else Axis(Kind.Y)
    return replace(picture, axes=tuple(rows if axis.kind == letter else axis for axis in picture.axes))


def _entry(scan: Scan, word: str, index: int) -> str:
    names = scan.entries.get(word, ())
    return (names[index] if index < len(names) else "") or f"{word} {index + 1}"


def _on_demand(scan: Scan, fixed: dict[int, int], shape: tuple[int, ...]) -> OnDemand:
    """Return the part of a scan that has these indices along some axes."""
    leading = len(scan.shape) - scan.block_axes

    def read(box: Box) -> np.ndarray:
        sides = iter([*box, *[slice(None)] * len(shape)])
        whole = [
            slice(fixed[axis], fixed[axis] + 1) if axis in fixed else next(sides)
            for axis in range(len(scan.shape))
        ]
        ranges = [range(length)[side] for length, side in zip(scan.shape, whole, strict=True)]
        found = np.empty(list(map(len, ranges)), scan.dtype)
        for index, place in zip(
            np.ndindex(found.shape[:leading]), itertools.product(*ranges[:leading]), strict=True
        ):
            with _READING:
                found[index] = scan.read(place).reshape(scan.shape[leading:])[*whole[leading:]]
        return found.squeeze(tuple(fixed))

    return OnDemand(shape, scan.dtype, read)


def _pictures_of(scan: Scan, is_lazy: bool) -> Iterator[Picture]:
    """Yield one for each position, tile, and whatever else OME has no axis for."""
    others = [axis for axis, label in enumerate(scan.labels) if label not in _OF_OME]
    own = tuple(_axis(label, scan.steps.get(label)) for label in scan.labels if label in _OF_OME)
    shape = tuple(length for axis, length in enumerate(scan.shape) if axis not in others)
    counts = [scan.shape[axis] for axis in others]
    for place in np.ndindex(*counts):
        parts = zip(others, place, counts, strict=True)
        entries = [_entry(scan, scan.labels[axis], index) for axis, index, count in parts if count > 1]
        caption = Caption(_printable(", ".join([scan.name, *entries])), tuple(map(_printable, scan.channels)))
        fixed = dict(zip(others, place, strict=True))
        picture = Picture(
            _on_demand(scan, fixed, shape),
            own,
            Color.RGB if "S" in scan.labels else Color.GREY,
            caption=caption,
            stage_position=scan.position({scan.labels[axis]: index for axis, index in fixed.items()}),
        )
        picture = streaming.lazy(picture) if is_lazy else replace(picture, data=picture.data[()])
        yield _with_rows(picture.squeezed()).ordered("".join(_OF_OME))


def pictures_of(scans: Sequence[Scan], file: ExitStack, limit: int) -> list[Picture]:
    """Return the pictures of a file's scans. Those of a large one are lazy, and keep the `file` open."""
    samples = sum(math.prod(scan.shape) for scan in scans)
    check_size((samples,), limit)
    is_lazy = streaming.is_too_large(samples)
    if is_lazy:
        owner = _Owner()
        weakref.finalize(owner, file.pop_all().close)
        scans = [replace(scan, owner=owner) for scan in scans]
    return [picture for scan in scans for picture in _pictures_of(scan, is_lazy)]


def _printable(text: str) -> str:
    """XML has no place for control characters."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)
