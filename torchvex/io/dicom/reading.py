"""From the files of a series to pictures."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchvex.io import axes, damage
from torchvex.io.dicom import discovery, values
from torchvex.io.dicom.frames import Frame, count_of, frames_of
from torchvex.io.dicom.stacking import Layout, layouts
from torchvex.io.picture import Color, Picture, check_size

_LEAST_FRAME = 8  # bytes, of the item that holds a compressed one


class Native(NamedTuple):
    paths: list[Path]  # of the whole series
    frames: list[Frame]  # of this picture's planes
    dtype: np.dtype


def _check_header(dataset: Any, path: Path, files_in_all: int, limit: int) -> None:
    """Before anything is made that is as long as it claims."""
    if not all(dataset.get(keyword) for keyword in ("Rows", "Columns", "BitsAllocated")):
        raise ValueError("it holds no image: it is a report or a plan, or truncated, or no DICOM file")
    count = count_of(dataset)
    check_size((files_in_all, count, dataset.Rows, dataset.Columns), limit)
    syntax = dataset.file_meta.TransferSyntaxUID
    if syntax.is_compressed:
        damage.check_length(path, count * _LEAST_FRAME)
    elif not syntax.is_deflated:
        damage.check_length(path, count * dataset.Rows * dataset.Columns * dataset.BitsAllocated // 8)


def _padding(layout: Layout, datasets: list[Any]) -> float | None:
    """The value of the pixels outside the scanned field, if all frames have the same."""
    found = set()
    for frame in layout.frames:
        stated = datasets[frame.file].get("PixelPaddingValue")
        is_there = isinstance(stated, int)
        found.add(float(values.from_stored(datasets[frame.file], stated, frame.scale)) if is_there else None)
    return found.pop() if len(found) == 1 else None


def _anchor(layout: Layout, dataset: Any) -> str | None:
    if "MOSAIC" in (dataset.get("ImageType") or ()):  # Siemens' slices, side by side in one frame
        return "mosaic of slices"
    return "frames' uneven places" if layout.placement is None else None


def _unfilled(layout: Layout, datasets: list[Any], paths: list[Path]) -> Picture:
    first = layout.frames[0]
    dataset = datasets[first.file]
    dtypes = {values.dtype_for(datasets[frame.file], frame.scale) for frame in layout.frames}
    dtype = np.result_type(*dtypes)
    is_colour = values.samples_of(dataset) > 1
    plane = (dataset.Rows, dataset.Columns, *[values.samples_of(dataset)] * is_colour)
    width, height = first.spacing or (None, None)
    in_plane = axes.axis("Y", height, "mm"), axes.axis("X", width, "mm"), *axes.plain("S" * is_colour)
    shape = (*layout.leading.values(), *plane)
    has_uneven_times = any(axis == axes.axis("T") for axis in layout.leading)
    native_only = {
        "table of values": "ModalityLUTSequence" in dataset,
        "range of padding": "PixelPaddingRangeLimit" in dataset,
        "time step": has_uneven_times and first.seconds is not None,
    }
    return Picture(
        np.empty(shape, dtype),
        (*layout.leading, *in_plane),
        Color.RGB if is_colour else Color.GREY,
        no_data=_padding(layout, datasets),
        placement=layout.placement,
        anchor=_anchor(layout, dataset),
        valid=np.ones(shape, bool) if "PixelPaddingRangeLimit" in dataset else None,
        native=Native(paths, layout.frames, dtype),
        native_only=tuple(name for name, is_there in native_only.items() if is_there),
        dispensable=("no-data value",),
        members=tuple(paths) if len(paths) > 1 else (),
    )


def planes_of(pictures: list[Picture]) -> dict[tuple[int, int], tuple[Frame, np.ndarray]]:
    """Each frame with a view of its plane, by the indices of its file and of itself."""
    planes = {}
    for picture in pictures:
        assert isinstance(picture.native, Native)
        rows, columns, *_ = picture.native.frames[0].kind
        is_colour = picture.color is Color.RGB
        stacked = np.asarray(picture.data).reshape(-1, rows, columns, *picture.data.shape[-1:] * is_colour)
        for frame, plane in zip(picture.native.frames, stacked, strict=True):
            planes[frame.file, frame.index] = frame, plane
    return planes


def _fill(pictures: list[Picture], paths: list[Path]) -> None:
    planes = planes_of(pictures)
    valid = planes_of([replace(one, data=one.valid) for one in pictures if one.valid is not None])
    for file, path in enumerate(paths):
        try:
            dataset = discovery.load(path, with_pixels=True)
            for index, stored in enumerate(values.decoded(dataset)):
                frame, plane = planes[file, index]
                plane[...] = values.from_stored(dataset, stored, frame.scale)
                if (file, index) in valid and (is_padding := values.padding_in(dataset, stored)) is not None:
                    valid[file, index][1][...] = ~is_padding
        except Exception as error:  # every codec has its own
            which = f"its file {path.name}: " if len(paths) > 1 else ""
            raise ValueError(which + damage.in_words(error)) from None


def _with_real_padding(picture: Picture) -> Picture:
    """Most scanners name a value, whether or not any pixel has it."""
    is_padded = picture.no_data is not None and (picture.data == picture.no_data).any()
    return picture if is_padded else replace(picture, no_data=None)


def read_series(paths: list[Path], limit: int) -> list[Picture]:
    with warnings.catch_warnings(action="ignore"):  # about values that break the standard
        datasets = [discovery.load(path, with_pixels=False) for path in paths]
        for dataset, path in zip(datasets, paths, strict=True):
            _check_header(dataset, path, len(paths), limit)
        frames = [frame for file, dataset in enumerate(datasets) for frame in frames_of(dataset, file)]
        pictures = [_unfilled(layout, datasets, paths) for layout in layouts(frames, datasets)]
        _fill(pictures, paths)
    return list(map(_with_real_padding, pictures))


def read(path: Path, limit: int) -> list[Picture]:
    return read_series([path], limit)
