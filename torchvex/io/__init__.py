"""Image files: what goes in comes out."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchvex._files import atomic
from torchvex.io import arrays, photos, tiff
from torchvex.io.picture import MAX_PIXELS, Picture

_FORMATS: dict[str, tuple[Callable[[Path, int], Picture], Callable[[Path, Picture], None]]] = {
    **dict.fromkeys(photos.SUFFIXES, (photos.read, photos.write)),
    **dict.fromkeys(tiff.SUFFIXES, (tiff.read, tiff.write)),
    **dict.fromkeys((".nii", ".nii.gz"), (arrays.read_nifti, arrays.write_nifti)),
    ".npy": (arrays.read_npy, arrays.write_npy),
    ".zarr": (arrays.read_zarr, arrays.write_zarr),
}


def suffix(path: Path) -> str | None:
    return next((s for s in _FORMATS if path.name.lower().endswith(s)), None)


def stem(path: Path) -> str:
    return path.name[: len(path.name) - len(suffix(path) or "")]


def known(path: Path) -> str:
    if (found := suffix(path)) is None:
        raise ValueError(f"{path} has no known image suffix; use one of {' '.join(_FORMATS)}")
    return found


def find(folder: Path) -> list[Path]:
    """The images below a folder. Hidden files and other kinds of file are passed over."""
    if not folder.is_dir():
        raise FileNotFoundError(f"there is no folder {folder}")

    def walk(place: Path) -> list[Path]:
        if place.name.startswith(".") or (suffix(place) is None and not place.is_dir()):
            return []
        return [place] if suffix(place) else [p for child in sorted(place.iterdir()) for p in walk(child)]

    found = [path for child in sorted(folder.iterdir()) for path in walk(child)]
    if not found:
        raise FileNotFoundError(f"there are no images in {folder}; known suffixes are {' '.join(_FORMATS)}")
    return found


def read(path: Path, limit: int = MAX_PIXELS, axes: str | None = None) -> Picture:
    if not path.exists():
        raise FileNotFoundError(f"there is no file {path}")
    reader = _FORMATS[known(path)][0]
    try:
        picture = reader(path, limit)
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # every codec has its own errors for a damaged file
        raise ValueError(f"cannot read {path}: {error}") from None
    if axes:
        picture = replace(picture, axes=axes.upper())
    named = picture.axes
    if (
        len(named) != picture.data.ndim
        or not {"X", "Y"} <= set(named)
        or any(named.count(a) > 1 for a in "XYZCS")
    ):
        raise ValueError(
            f"cannot tell the axes of {path}, of shape {picture.data.shape}; name each, as in --axes TZYX"
        )
    return picture


def write(path: Path, picture: Picture) -> None:
    writer = _FORMATS[known(path)][1]
    with atomic(path) as temporary:
        writer(temporary, picture)


def unit_range(picture: Picture, like: Picture | None = None, values: np.ndarray | None = None) -> Tensor:
    """``(N, C, *space)`` in [0, 1]: 8-bit data over 255, other data by its range unless it fits.

    Args:
        picture: Whose images these are.
        like: Scale them as this one's, which has the same units.
        values: Take these in place of the images, in their units.
    """
    reference = np.asarray((like or picture).images())
    x = torch.from_numpy(np.array(picture.images() if values is None else values, np.float32))
    if reference.dtype == np.uint8:
        return x / 255
    low = float(reference.min())
    high = float(reference.max())
    return x if low >= 0 and high <= 1 else (x - low) / max(high - low, 1e-30)
