"""What NRRD and MetaImage share: up to three axes of space and one of time, in DICOM's world."""

from pathlib import Path

import numpy as np

from torchvex.io import axes
from torchvex.io.format import check_axes, check_dtype
from torchvex.io.picture import FROM_LPS, Picture

DTYPES = "uint8 int8 uint16 int16 uint32 int32 uint64 int64 float32 float64"


def _is_flat(placement: np.ndarray | None) -> bool:
    """Whether a 2-D image can have it."""
    return placement is None or np.allclose(placement[2], [0, 0, abs(placement[2, 2]), 0])


def arrange(picture: Picture, path: Path) -> Picture:
    picture = picture.squeezed(keep="XYZ")
    check_axes(picture, "TZYXC" if "C" in picture.letters else "TZYXS")
    check_dtype(picture, DTYPES)
    needs_depth = "T" in picture.letters or not _is_flat(picture.placement)
    return picture.widened("Z" if needs_depth else "").ordered("TZYXCS")


def steps_and_origin(picture: Picture, unit: str = "mm") -> tuple[np.ndarray, np.ndarray]:
    """A column for each of X, Y, Z and T that it has, and the first pixel's place. Time is in seconds."""
    letters = [letter for letter in "XYZT" if letter in picture.letters]
    steps = np.diag(
        [picture.axis(letter).step_in("s" if letter == "T" else unit) or 1.0 for letter in letters]
    )
    origin = np.zeros(len(letters))
    if picture.placement is not None:
        space = min(len(letters), 3)
        in_unit = (FROM_LPS @ picture.placement) * (1e-3 / axes.METRES[unit])
        steps[:space, :space] = in_unit[:space, :space]
        origin[:space] = in_unit[:space, 3]
    return steps, origin


def placement_of(steps: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """The inverse, from millimetres."""
    rows, columns = np.minimum(steps.shape, 3)
    matrix = np.eye(4)
    matrix[:rows, :columns] = steps[:rows, :columns]
    matrix[:rows, 3] = origin[:rows]
    if (rows, columns) == (3, 2):  # a plane in space
        normal = np.cross(*steps[:3].T)
        matrix[:3, 2] = normal / np.linalg.norm(normal)
    return FROM_LPS @ matrix


def are_colours(samples: int, dtype: np.dtype) -> bool:
    """Where a file does not say."""
    return samples in (3, 4) and dtype == np.uint8
