"""Image files. A conversion keeps what the pixels mean or is refused, and a write is checked."""

import json
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchvex._arrays import is_lazy
from torchvex._files import scratch_beside, together
from torchvex.io import (
    axes,
    conversion,
    damage,
    dicom,
    fits,
    metaimage,
    microscopes,
    mrc,
    nifti,
    npy,
    nrrd,
    photos,
    streaming,
    tiff,
    zarr,
)
from torchvex.io.format import CannotHold, Format
from torchvex.io.picture import MAX_PIXELS, Picture, check_size

FORMATS = (
    *(photos.PNG, photos.JPEG, photos.BMP, photos.WEBP, tiff.TIFF, npy.NPY, nifti.NIFTI, zarr.ZARR),
    *(nrrd.NRRD, nrrd.HEADER, metaimage.METAIMAGE, metaimage.HEADER, mrc.MRC, fits.FITS, dicom.DICOM),
    *microscopes.FORMATS,
)
WRITTEN = tuple(one for one in FORMATS if one.write or one is dicom.DICOM)
_IN_EVERY_RECORD = {"version", "model", "noise", "subspace", "settings", "options"}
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
        raise ValueError(f"cannot read {path}: {damage.in_words(error)}") from None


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


def _long_stack(path: Path, source: Format, limit: int) -> list[Picture] | None:
    """Return the file's only series as a lazy picture, if it is long and its format allows that."""
    picture = source.on_demand(path) if source.on_demand else None
    if picture is None or not streaming.is_long(picture):
        return None
    check_size(picture.data.shape, max(limit, path.stat().st_size))  # no more than the file can hold
    return [streaming.lazy(picture)]


def read_all(
    path: Path,
    limit: int = MAX_PIXELS,
    letters: str | None = None,
    slices: Sequence[Path] = (),
    may_stream: bool = False,
) -> list[Picture]:
    """Return each series of a file; or the DICOM series of these `slices`, which `path` then only names.

    If it `may_stream`, a long stack stays in its file, as a Dask array.
    """
    if not path.exists():
        raise FileNotFoundError(f"there is no file {path}")
    source = dicom.DICOM if slices else known(path)
    with _reading(path):
        pictures = _long_stack(path, source, limit) if may_stream else None
        if pictures is None:
            pictures = dicom.read_series(list(slices), limit) if slices else source.read(path, limit)
    first, *others = (_named(picture, letters, path) for picture in pictures)
    files = slices or first.members or [path]
    padded = damage.doubts_about(files) if source.ends_in_pixels else ()
    return [replace(first, doubts=first.doubts + padded), *others]


def doubts(pictures: list[Picture]) -> list[str]:
    return [doubt for picture in pictures for doubt in picture.doubts]


def read(path: Path) -> Picture:
    """A file of one series."""
    first, *others = read_all(path)
    if others:
        raise ValueError(f"{path} holds {1 + len(others)} series; save each in a file of its own")
    for doubt in first.doubts:
        warnings.warn(doubt, stacklevel=2)
    return first


def read_on_demand(path: Path) -> Picture:
    """The same, for a reader that only slices its `data`. A large file stays on disk, if it can."""
    opener = known(path).on_demand
    with _reading(path):
        picture = opener(path) if opener and path.exists() else None
    if picture is None:
        return read(path)
    for doubt in damage.doubts_about([path]):
        warnings.warn(doubt, stacklevel=2)
    return _named(picture, None, path)


def writable(path: Path) -> Format:
    target = known(path)
    if target not in WRITTEN:
        raise ValueError(f"{target.name} is only read, so {path} cannot be written; use {target.written_as}")
    return target


def _remedy(source: Format, target: Format, dtype: np.dtype | None) -> str:
    if target is dicom.DICOM and source is target:
        return "write a .nrrd or a .nii.gz"
    if dtype is not None:
        return "leave --dtype out" if target is tiff.TIFF else "write a .tif, or leave --dtype out"
    if source is dicom.DICOM:
        return (
            "use --format dcm, or convert it with dcm2niix"
            if target is nrrd.NRRD
            else "write a .nrrd, or use --format dcm"
        )
    return f"write a {source.written_as or source.suffixes[0]}"


def check(pictures: list[Picture], source: Format, path: Path, dtype: np.dtype | None = None) -> list[str]:
    """Refuse unless `path` can hold these, once they are in `dtype`. Returns what it will still not keep."""
    target = writable(path)
    try:
        return conversion.check(pictures, source, target, path, dtype)
    except CannotHold as error:
        remedy = _remedy(source, target, dtype)
        raise ValueError(f"{target.name} cannot hold {error}, so {path} was not written; {remedy}") from None


def files_of(path: Path, sources: Sequence[Path]) -> list[Path]:
    """Return the image files that `write` makes, of which `path` is the first. A DICOM series has more."""
    return dicom.files_of(path, sources) if format_of(path) is dicom.DICOM else [path]


def _record_path(result: Path) -> Path:
    """Return where a result's record is, if its format has no place for it."""
    return result.with_name(f"{result.name}.torchvex.json")


def _computed(pictures: list[Picture], target: Format, temporary: Path) -> list[Picture]:
    """Return the pictures with their lazy values computed once: into files, if they are many."""
    is_large = streaming.is_too_large(sum(picture.data.size for picture in pictures))
    found = []
    for index, picture in enumerate(pictures):
        if is_lazy(picture.data) and target.parts and (is_large or streaming.is_long(picture)):
            found.append(streaming.computed(picture, scratch_beside(temporary, str(index))))
        else:
            found.append(replace(picture, data=np.asarray(picture.data)))
    return found


def _reads_back(path: Path, target: Format, written: list[Picture]) -> bool:
    if target.is_whole is None:
        return True
    with _reading("back what was written"):
        if target.parts and any(is_lazy(picture.data) for picture in written):
            parts = (part for picture in written for part in streaming.in_order(picture.data))
            return streaming.checksum(parts) == streaming.checksum(target.parts(path))
        return target.is_whole(written, target.read(path, sum(picture.data.size for picture in written)))


def _write_images(paths: list[Path], target: Format, pictures: list[Picture], run: str) -> None:
    if target.write is None:
        is_whole = dicom.write_series(paths, pictures, run)
    else:
        target.write(paths[0], pictures)
        is_whole = _reads_back(paths[0], target, pictures)
    if not is_whole:
        raise OSError("what was written does not read back; is the disk full?")


def write(
    path: Path,
    pictures: list[Picture],
    overwrite: bool = True,
    run: str = "",
    record: Callable[[], str] | None = None,
    beside: Mapping[Path, bytes] | None = None,
) -> None:
    """Write all files of a result, or none. What they replace stays until its successor has been read back.

    Args:
        path: Its suffix gives the format.
        pictures: The series of one file.
        overwrite: Whether files that exist are replaced.
        run: DICOM files of one series that are written under the same `run` belong to one new series.
        record: It returns the result's record as JSON. It is called once lazy pictures have been computed.
        beside: The contents of further files that belong to the result.
    """
    target = writable(path)
    arranged = [conversion.converted(picture, target, path) for picture in pictures]
    images = files_of(path, arranged[0].members)
    beside = dict(beside or {})
    # A lazy result's record can only grow by its few problems, so its place is known now.
    if record and (target.read_record is None or len(record()) > target.longest_record):
        beside[_record_path(path)] = b""
    with together([*images, *beside], overwrite) as temporaries:
        first = temporaries[0]
        if target.is_whole is not None:
            arranged = _computed(arranged, target, first)
        if record and _record_path(path) in beside:
            beside[_record_path(path)] = record().encode()
        elif record:
            arranged[0] = replace(arranged[0], record=record())
        _write_images(temporaries[: len(images)], target, arranged, run)
        if target.carry_over is not None and path.is_dir():
            target.carry_over(path, first)
        if record and target.add_record:
            target.add_record(first, record())
        for temporary, content in zip(temporaries[len(images) :], beside.values(), strict=True):
            temporary.write_bytes(content)


def read_record(path: Path) -> dict[str, Any] | None:
    """Return the record of a result, from the file or from beside it; None if it has none."""
    reader = known(path).read_record
    beside = _record_path(path)
    with _reading(path):
        text = reader(path) if reader else None
    if text is None and beside.is_file():
        text = beside.read_text(encoding="utf-8-sig", errors="replace")
    with suppress(ValueError):  # another program may have cut it short
        found = json.loads(text or "")
        return found if isinstance(found, dict) and found.keys() >= _IN_EVERY_RECORD else None
    return None


def to_unit_range(reference: np.ndarray) -> Callable[[np.ndarray], Tensor]:
    """Scales values like these: 8-bit data by 255, other data by its range unless it fits."""
    low, high = (
        (0.0, 255.0) if reference.dtype == np.uint8 else (float(reference.min()), float(reference.max()))
    )
    if low >= 0 and high <= 1:
        low, high = 0.0, 1.0
    return lambda values: (torch.from_numpy(np.array(values, np.float32)) - low) / max(high - low, 1e-30)


def unit_range(picture: Picture) -> Tensor:
    """``(N, C, *space)`` in [0, 1]."""
    images = np.asarray(picture.images())
    return to_unit_range(images)(images)
