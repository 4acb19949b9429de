"""Image files. A conversion keeps what the pixels mean or is refused, and a write is checked."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchvex._files import atomic
from torchvex.io import axes, conversion, dicom, fits, itk, nifti, npy, photos, tiff, zarr
from torchvex.io.format import CannotHold, Format
from torchvex.io.picture import MAX_PIXELS, Picture

FORMATS = (
    *(photos.PNG, photos.JPEG, photos.BMP, photos.WEBP, tiff.TIFF, npy.NPY, nifti.NIFTI, zarr.ZARR),
    *(itk.NRRD, itk.NRRD_HEADER, itk.METAIMAGE, itk.METAIMAGE_HEADER, itk.MRC, fits.FITS, dicom.DICOM),
)
_BY_SUFFIX = {suffix: one for one in FORMATS for suffix in one.suffixes}


def suffix(path: Path) -> str | None:
    return next((one for one in _BY_SUFFIX if path.name.lower().endswith(one)), None)


def stem(path: Path) -> str:
    return path.name[: len(path.name) - len(suffix(path) or "")]


def format_of(path: Path) -> Format | None:
    """By its suffix. A DICOM file, or an array inside a store, may have none."""
    if found := suffix(path):
        return _BY_SUFFIX[found]
    if zarr.reading.is_store(path):
        return zarr.ZARR
    return dicom.DICOM if dicom.is_dicom(path) else None


def known(path: Path) -> Format:
    if (found := format_of(path)) is None:
        raise ValueError(f"{path} has no known image suffix; we read {' '.join(_BY_SUFFIX)}")
    return found


def _walk(folder: Path, above: frozenset[Path]) -> Iterator[Path]:
    """`above` is the folders that it lies in, to which a link may lead back."""
    above |= {folder.resolve()}
    for child in sorted(folder.iterdir()):
        if child.name.startswith("."):
            continue
        if format_of(child):
            yield child
        elif child.is_dir() and child.resolve() not in above:
            yield from _walk(child, above)


def find(folder: Path) -> list[Path]:
    """The images below a folder. Hidden files and other kinds of file are passed over."""
    if not folder.is_dir():
        raise FileNotFoundError(f"there is no folder {folder}")
    found = list(_walk(folder, frozenset()))
    if not found:
        raise FileNotFoundError(f"there are no images in {folder}; we read {' '.join(_BY_SUFFIX)}")
    return found


@contextmanager
def _reading(path: Path | str) -> Iterator[None]:
    try:
        yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # every codec has its own errors for a damaged file
        raise ValueError(f"cannot read {path}: {error}") from None


def _named(picture: Picture, letters: str | None, path: Path) -> Picture:
    """With the user's letters, if there are any. An axis that keeps its kind keeps its step."""
    if picture.data.dtype.kind not in "biuf":
        raise ValueError(
            f"cannot read {path}: it must hold real numbers, not {picture.data.dtype}; "
            "save the magnitude, or the real and imaginary parts as channels"
        )
    if letters and len(letters) == len(picture.axes):
        given = zip(axes.plain(letters), picture.axes, strict=True)
        picture = replace(picture, axes=tuple(own if own.kind == new.kind else new for new, own in given))
    named = picture.letters
    is_clear = {"X", "Y"} <= set(named) and all(named.count(letter) <= 1 for letter in "XYZCST")
    if not is_clear or len(letters or named) != picture.data.ndim:
        raise ValueError(
            f"cannot tell the axes of {path}, of shape {picture.data.shape}; name each, as in --axes TZYX"
        )
    return picture


def read_all(
    path: Path, limit: int = MAX_PIXELS, letters: str | None = None, slices: Sequence[Path] = ()
) -> list[Picture]:
    """Each series of a file; or the DICOM series of these `slices`, which `path` then only names."""
    if not path.exists():
        raise FileNotFoundError(f"there is no file {path}")
    source = dicom.DICOM if slices else known(path)
    with _reading(path):
        pictures = dicom.read_series(list(slices), limit) if slices else source.read(path, limit)
    return [_named(picture, letters, path) for picture in pictures]


def read(path: Path) -> Picture:
    """A file of one series."""
    first, *others = read_all(path)
    if others:
        raise ValueError(f"{path} holds {1 + len(others)} series; save each in a file of its own")
    return first


def read_on_demand(path: Path) -> Picture:
    """The same, for a reader that only slices its `data`. A large file stays on disk, if it can."""
    opener = known(path).on_demand
    with _reading(path):
        picture = opener(path) if opener and path.exists() else None
    return read(path) if picture is None else _named(picture, None, path)


def writable(path: Path) -> Format:
    target = known(path)
    if target.write is None:
        instead = ".nii.gz or .nrrd" if target is dicom.DICOM else target.written_as
        raise ValueError(f"{target.name} is only read, so {path} cannot be written; use {instead}")
    return target


def check(pictures: list[Picture], source: Format, path: Path, dtype: np.dtype | None = None) -> list[str]:
    """Refuse unless `path` can hold these, once they are in `dtype`. Returns what it will still not keep."""
    target = writable(path)
    try:
        return conversion.check(pictures, source, target, path, dtype)
    except CannotHold as error:
        remedy = f"write a {source.written_as or source.suffixes[0]}"
        if dtype is not None:
            remedy = "leave --dtype out" if target is tiff.TIFF else "write a .tif, or leave --dtype out"
        raise ValueError(f"{target.name} cannot hold {error}, so {path} was not written; {remedy}") from None


def write(path: Path, pictures: list[Picture]) -> None:
    """Whatever is at `path` stays until its successor has been read back."""
    target = writable(path)
    assert target.write is not None
    arranged = [conversion.converted(picture, target, path) for picture in pictures]
    with atomic(path) as temporary:
        target.write(temporary, arranged)
        if target.is_whole is not None:
            with _reading("back what was written"):
                found = target.read(temporary, max(picture.data.size for picture in arranged))
            if not target.is_whole(arranged, found):
                raise OSError("what was written does not read back; is the disk full?")
        if target.carry_over is not None and path.is_dir():
            target.carry_over(path, temporary)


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
