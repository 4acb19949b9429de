"""What a TIFF holds beyond a `Picture`, for when it is written as a TIFF again."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
from tifffile import PHOTOMETRIC

from torchvex.io.gdal import without_statistics
from torchvex.io.picture import Color

PHOTOMETRICS = {
    Color.GREY: PHOTOMETRIC.MINISBLACK,
    Color.INVERTED: PHOTOMETRIC.MINISWHITE,
    Color.RGB: PHOTOMETRIC.RGB,
    Color.CMYK: PHOTOMETRIC.SEPARATED,
    Color.YCBCR: PHOTOMETRIC.YCBCR,
    Color.LAB: PHOTOMETRIC.CIELAB,
}
ORIENTATION = 274
NO_DATA = 42113
GDAL_NOTES = 42112
RECORD = 65321  # in the range that TIFF leaves free for any program
EXTREMES = {340: np.nanmin, 341: np.nanmax}
# Those that describe how the pixels are stored, or that the writer makes from a picture.
_LAYOUT = {*range(254, 260), 262, 266, 270, 273, 274, *range(277, 285), 288, 289, 292, 293, 296, 317, 320}
_LAYOUT |= {*range(322, 326), 330, *range(338, 342), 347, *range(512, 522), *range(530, 533), 32997, 32998}
_WRITTEN_ANEW = {305, 34675, NO_DATA, 50674, 50838, 50839, RECORD}  # software, profile, LERC's and ImageJ's
DIRECTORIES = {400, 34665, 34853, 40965}  # they point to tags of their own, such as EXIF's
_NOT_COPIED = _LAYOUT | _WRITTEN_ANEW | DIRECTORIES


@dataclass(frozen=True)
class Native:
    """Of one series.

    Attributes:
        axes: tifffile's letters.
        options: Keywords of its writer that do not depend on the pixels' layout.
        tags: Those of its first page that do not describe its layout, as its `extratags`.
        metadata: ImageJ's or tifffile's own dictionary; or else the description, which for OME is XML.
        source: The file that it was read from.
        index: Its own among that file's series.
        can_be_copied: Whether new pixels can take the place of its old ones in a copy of that file.
        letters: Those of its picture when it was read.
        header: What lies between the file's header and its first page, if that is ScanImage's.
        only_in_a_copy: What a new TIFF would lose, in words.
        appended: Whether each page was a series of its own.
        levels: The height and width of each level of a pyramid.
        extras: Thumbnails and masks that follow it, as keywords of the writer.
    """

    flavour: Literal["plain", "shaped", "imagej", "ome"]
    axes: str
    dtype: np.dtype
    byteorder: Any
    options: dict[str, Any]
    tags: list[tuple]
    metadata: Any
    source: Path
    index: int
    can_be_copied: bool
    letters: str
    header: bytes
    only_in_a_copy: tuple[str, ...]
    appended: bool = False
    levels: list[tuple[int, int]] = field(default_factory=list)
    extras: list[dict[str, Any]] = field(default_factory=list)


def own_tags(page: Any) -> list[tuple]:
    """Return a page's tags that a new file has to copy, as the writer's `extratags`."""
    tags = [tag.astuple() for tag in page.tags if tag.code not in _NOT_COPIED]
    return [
        (code, "s", 0, without_statistics(value).rstrip(b"\0"), once)
        if code == GDAL_NOTES
        else (code, *rest, value, once)
        for code, *rest, value, once in tags
    ]


def toggled_signs(lab: np.ndarray, sample_axis: int) -> np.ndarray:
    """TIFF stores a and b as signed numbers in an unsigned type. This offsets them, or takes that back."""
    out = lab.copy()
    np.moveaxis(out, sample_axis, 0)[1:3] ^= 1 << 8 * lab.itemsize - 1
    return out
