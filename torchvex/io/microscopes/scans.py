"""From an acquisition with any axes to pictures that OME can hold."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from torchvex.io import axes
from torchvex.io.axes import Axis, Kind
from torchvex.io.picture import Caption, Color, Picture

_OF_OME = ("T", "Z", "C", "Y", "X", "S")
_EVEN = 0.1  # of a time step, by which others may differ


@dataclass(frozen=True)
class Scan:
    """One acquisition.

    Attributes:
        labels: Of the data's axes: one of OME's letters, or else a word such as "position".
        steps: In µm and in seconds, by the letters. One that is missing or 0 is unknown.
        entries: The names of the entries along a word's axis, where they have any.
    """

    name: str
    data: np.ndarray
    labels: Sequence[str]
    steps: Mapping[str, float | None]
    channels: Sequence[str] = ()
    entries: Mapping[str, Sequence[str]] = field(default_factory=dict)


def even_step(times: Sequence[float]) -> float | None:
    """None where the frames were taken at several rates."""
    steps = np.diff(times)
    if not steps.size:
        return None
    return float(steps.mean()) if np.allclose(steps, steps.mean(), rtol=_EVEN) else None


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


def pictures_of(scan: Scan) -> list[Picture]:
    """One for each position, tile, and whatever else OME has no axis for."""
    others = [axis for axis, label in enumerate(scan.labels) if label not in _OF_OME]
    data = np.moveaxis(scan.data, others, range(len(others)))
    own = tuple(_axis(label, scan.steps.get(label)) for label in scan.labels if label in _OF_OME)
    counts = data.shape[: len(others)]
    found = []
    for place in np.ndindex(counts):
        parts = zip(others, place, counts, strict=True)
        entries = [_entry(scan, scan.labels[axis], index) for axis, index, count in parts if count > 1]
        caption = Caption(_printable(", ".join([scan.name, *entries])), tuple(map(_printable, scan.channels)))
        picture = Picture(data[place], own, Color.RGB if "S" in scan.labels else Color.GREY, caption=caption)
        found.append(_with_rows(picture.squeezed()).ordered("".join(_OF_OME)))
    return found


def _printable(text: str) -> str:
    """XML has no place for control characters."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)
