"""What a TIFF holds beyond a `Picture`, for when it is written as a TIFF again."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from tifffile import PHOTOMETRIC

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


@dataclass(frozen=True)
class Native:
    """Of one series.

    Attributes:
        axes: tifffile's letters.
        options: Keywords of its writer that do not depend on the pixels' layout.
        tags: Descriptive ones, as its `extratags`.
        metadata: ImageJ's or tifffile's own dictionary; or else the description, which for OME is XML.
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
    appended: bool = False
    levels: list[tuple[int, int]] = field(default_factory=list)
    extras: list[dict[str, Any]] = field(default_factory=list)


def toggled_signs(lab: np.ndarray, sample_axis: int) -> np.ndarray:
    """TIFF stores a and b as signed numbers in an unsigned type. This offsets them, or takes that back."""
    out = lab.copy()
    np.moveaxis(out, sample_axis, 0)[1:3] ^= 1 << 8 * lab.itemsize - 1
    return out
