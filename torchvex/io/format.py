"""What a file format says about itself."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchvex.io.picture import Alpha, Color, Picture


class CannotHold(ValueError):
    """Its text is the thing that a format has no place for."""


def same_values(written: list[Picture], found: list[Picture]) -> bool:
    """The order of the axes is the writer's, so only axes of length 1 may differ."""
    if len(written) != len(found):
        return False
    pairs = (
        (np.asarray(a.data).squeeze(), np.asarray(b.data).squeeze())
        for a, b in zip(written, found, strict=True)
    )
    return all(np.array_equal(a, b, equal_nan=True) for a, b in pairs)


def _as_it_is(picture: Picture, path: Path) -> Picture:
    return picture


@dataclass(frozen=True)
class Format:
    """The defaults describe a format that holds bare values.

    Attributes:
        read: From a path and a limit on the pixels, to the file's series.
        write: None if we only read it, and for DICOM, whose series is several files.
        written_as: The suffix that a folder's results get, if that is another format's.
        arrange: Gives a picture the axes and the dtype in which it is stored at a path, or raises
            `CannotHold`.
        is_whole: Compares what was written with what reads back; None if `write` checks by itself.
        carry_over: Copies what else an old store holds into its successor.
        on_demand: A large file of one series with its data left in the file; None for any other.
        streams: Whether `write` takes a lazy picture without holding it whole.
        holds: Of "orientation", "scale", "spacing", "placement", "no-data value" and "captions".
        ends_in_pixels: Whether a copy that is padded with zeros can pass for whole.
    """

    name: str
    suffixes: tuple[str, ...]
    read: Callable[[Path, int], list[Picture]]
    write: Callable[[Path, list[Picture]], None] | None
    arrange: Callable[[Picture, Path], Picture] = _as_it_is
    is_whole: Callable[[list[Picture], list[Picture]], bool] | None = same_values
    carry_over: Callable[[Path, Path], None] | None = None
    on_demand: Callable[[Path], Picture | None] | None = None
    streams: bool = False
    written_as: str | None = None
    colors: tuple[Color, ...] = (Color.GREY, Color.RGB, Color.UNSTATED)
    alphas: tuple[Alpha, ...] = (Alpha.NONE,)
    holds: tuple[str, ...] = ()
    ends_in_pixels: bool = True


def check_dtype(picture: Picture, allowed: str) -> None:
    if picture.data.dtype.name not in allowed.split():
        raise CannotHold(f"{picture.data.dtype.name} pixels")


def check_axes(picture: Picture, allowed: str) -> None:
    if not set(picture.letters) <= set(allowed):
        raise CannotHold(f"the axes {picture.letters}")
