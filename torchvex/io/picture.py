"""An image in memory, with what its numbers mean. Every format reads into this, and writes from it."""

import math
from dataclasses import dataclass, replace
from enum import Enum
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from torchvex.io.axes import Axis, Kind
from torchvex.noise import validity

MAX_PIXELS = 1_000_000_000
RECORD_KEY = "torchvex"  # under which formats with named texts hold a result's record
FROM_LPS = np.diag([-1.0, -1, 1, 1])  # from a world that runs to the left and to the back; its own inverse
Position = tuple[float | None, float | None, float | None]


class Color(Enum):
    """What the samples of a pixel are, alpha aside."""

    GREY = "grey"  # or several, each a grey image
    INVERTED = "min-is-white"
    RGB = "RGB"
    CMYK = "CMYK"
    YCBCR = "YCbCr"
    LAB = "Lab"  # with a and b offset by half of their range
    UNSTATED = "unstated"  # a bare array's


class Alpha(Enum):
    """What the last sample is."""

    NONE = "no alpha"
    STRAIGHT = "alpha"
    PREMULTIPLIED = "premultiplied alpha"


class Scale(NamedTuple):
    """value = slope·stored + intercept."""

    slope: float = 1.0
    intercept: float = 0.0


class Notes(NamedTuple):
    """What travels between photo formats and TIFF."""

    exif: bytes | None = None
    icc_profile: bytes | None = None
    xmp: bytes | None = None
    dpi: tuple[float, float] | None = None


class Caption(NamedTuple):
    """What a microscope's user called a series and its channels."""

    name: str
    channels: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Picture:
    """One series of a file.

    Attributes:
        data: A NumPy or Dask array, as it is stored.
        orientation: EXIF's number for how it is turned for display; 1 is not at all.
        no_data: The stored value that marks pixels without data.
        native_no_data: More such values, which only its own format's record declares.
        placement: The 4×4 matrix from (x, y, z) in pixels to right, anterior and superior in millimetres.
        anchor: What else ties it to the world, in words; only its own format can hold that.
        native: Its own format's record of the file, which no other format looks at.
        unkept: What the file holds that we cannot write again, in words.
        members: The files that it was read from, if there are several.
        may_be_slices: Whether its samples are only taken for colours, and could as well be slices.
        keys: Free text under names, which travels between NRRD and MetaImage.
        native_only: What only its own format keeps, in words. Any other gets a warning.
        dispensable: Of a format's `holds`, those whose loss is only a warning.
        valid: Booleans that broadcast to `data`, and are False where the file marks a pixel as holding none.
        is_mosaic: Whether the file says that its pixels lie under a mosaic of colour filters.
        stage_position: Of its first plane, as x, y and z in µm. One that is unknown is None.
        record: How torchvex made it, as JSON in ASCII; only on a file's first picture, and only for writing.
        doubts: Signs that its file may be damaged, each a whole message.
    """

    data: Any
    axes: tuple[Axis, ...]
    color: Color = Color.GREY
    alpha: Alpha = Alpha.NONE
    scale: Scale = Scale()  # noqa: RUF009
    orientation: int = 1
    no_data: float | None = None
    placement: np.ndarray | None = None
    anchor: str | None = None
    notes: Notes = Notes()  # noqa: RUF009
    native: object = None
    unkept: tuple[str, ...] = ()
    members: tuple[Path, ...] = ()
    may_be_slices: bool = False
    caption: Caption | None = None
    keys: tuple[tuple[str, str], ...] = ()
    native_only: tuple[str, ...] = ()
    dispensable: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    native_no_data: tuple[float, ...] = ()
    valid: np.ndarray | None = None
    is_mosaic: bool = False
    stage_position: Position | None = None
    record: str | None = None

    @property
    def letters(self) -> str:
        return "".join(axis.kind for axis in self.axes)

    def axis(self, letter: str) -> Axis:
        """An uncalibrated one, if it has none such."""
        return self.axes[self.letters.index(letter)] if letter in self.letters else Axis(Kind(letter))

    def length(self, letter: str) -> int:
        return self.data.shape[self.letters.index(letter)] if letter in self.letters else 1

    def fill_values(self) -> validity.FillValues:
        """Return all the stored values that mark pixels without data."""
        return validity.declared([self.no_data, *self.native_no_data], self.data.dtype)

    def is_calibrated(self) -> bool:
        return any(axis.is_calibrated() for axis in self.axes)

    def relabelled(self, old: str, new: str) -> Self:
        """The axis with the letter `old` becomes an uncalibrated one of another kind."""
        return replace(self, axes=tuple(Axis(Kind(new)) if axis.kind == old else axis for axis in self.axes))

    def transposed(self, order: list[int]) -> Self:
        return replace(self, data=self.data.transpose(order), axes=tuple(self.axes[index] for index in order))

    def ordered(self, letters: str) -> Self:
        """With these axes last and in this order, as far as it has them."""
        return self.transposed(
            sorted(range(len(self.axes)), key=lambda index: letters.find(self.letters[index]))
        )

    def squeezed(self, keep: str = "XY") -> Self:
        """Without the other axes of length 1."""
        kept = [
            length > 1 or axis.kind in keep for axis, length in zip(self.axes, self.data.shape, strict=True)
        ]
        data = self.data[tuple(slice(None) if is_kept else 0 for is_kept in kept)]
        return replace(
            self, data=data, axes=tuple(axis for axis, one in zip(self.axes, kept, strict=True) if one)
        )

    def widened(self, letters: str) -> Self:
        """With an axis of length 1, in front, for each of these that it lacks."""
        missing = tuple(Axis(Kind(letter)) for letter in letters if letter not in self.letters)
        return replace(self, data=self.data[(None,) * len(missing)], axes=missing + self.axes)

    def steps(self) -> tuple[float, ...] | None:
        """The voxel size as Z, Y, X in one unit, if the file gives all of it."""
        unit = self.axis("X").unit
        steps = [self.axis(letter).step_in(unit) for letter in "ZYX" if letter in self.letters]
        known = tuple(step for step in steps if step is not None)
        return known if len(known) == len(steps) else None

    def _for_denoising(self) -> tuple[list[int], tuple[int, ...]]:
        """The order of the axes that puts independent ones first, and the shape ``(N, C, *space)``."""
        channel = "S" if "S" in self.letters else "C"
        space = [letter for letter in "ZYX" if letter in self.letters]
        last = "".join([channel, *space])
        order = sorted(range(len(self.axes)), key=lambda index: last.find(self.letters[index]))
        return order, (-1, self.length(channel), *map(self.length, space))

    def images(self) -> Any:
        """The data without alpha, as ``(N, C, *space)``."""
        order, shape = self._for_denoising()
        return self.data.transpose(order).reshape(shape)[:, : shape[1] - (self.alpha is not Alpha.NONE)]

    def with_images(self, images: Any) -> Self:
        """The inverse of `images`."""
        if self.alpha is not Alpha.NONE:
            alpha = replace(self, alpha=Alpha.NONE).images()[:, -1:]
            images = np.concatenate([images, alpha.astype(images.dtype)], 1)
        order, _ = self._for_denoising()
        data = images.reshape([self.data.shape[index] for index in order])
        return replace(self, data=data.transpose(np.argsort(order).tolist()))


def check_size(shape: tuple[int, ...], limit: float) -> None:
    if math.prod(shape) > limit:
        raise ValueError(
            f"it claims {math.prod(shape):,} pixels, over the limit of {limit:,}; raise --max-pixels"
        )
