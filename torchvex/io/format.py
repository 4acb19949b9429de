"""What a file format says about itself."""

import math
from collections.abc import Callable, Iterator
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
        parts: It yields a file's values in order, a few at a time. With it, `write` takes lazy pictures.
        read_record: It returns the record in a file, if any. Without it, the record goes into a file beside.
        add_record: It puts the record into a written file, if `write` does not take it from the picture.
        longest_record: A longer one goes into a file beside.
        lost: It lists what these pictures of its own would lose at a path.
        native_type: That of its pictures' `native`, if such a picture keeps its scale in this format.
        holds: Of "orientation", "scale", "spacing", "placement", "no-data value", "captions"
            and "stage position".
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
    parts: Callable[[Path], Iterator[np.ndarray]] | None = None
    read_record: Callable[[Path], str | None] | None = None
    add_record: Callable[[Path, str], None] | None = None
    longest_record: float = math.inf
    lost: Callable[[list[Picture], Path], list[str]] | None = None
    native_type: type | None = None
    written_as: str | None = None
    colors: tuple[Color, ...] = (Color.GREY, Color.RGB, Color.UNSTATED)
    alphas: tuple[Alpha, ...] = (Alpha.NONE,)
    holds: tuple[str, ...] = ()
    ends_in_pixels: bool = True

    def streams(self) -> bool:
        """Return whether it writes a lazy picture without holding it whole."""
        return self.parts is not None or self.is_whole is None


def check_dtype(picture: Picture, allowed: str) -> None:
    if picture.data.dtype.name not in allowed.split():
        raise CannotHold(f"{picture.data.dtype.name} pixels")


def check_axes(picture: Picture, allowed: str) -> None:
    if not set(picture.letters) <= set(allowed):
        raise CannotHold(f"the axes {picture.letters}")
