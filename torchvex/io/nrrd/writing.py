"""From a picture to a NRRD."""

from pathlib import Path

import numpy as np

from torchvex.io import itk_geometry
from torchvex.io.format import check_dtype
from torchvex.io.nrrd import values
from torchvex.io.nrrd.header import Header, field_of, library
from torchvex.io.picture import RECORD_KEY, Picture

_OF_THE_FILE = ("type", "endian", "encoding", "data file", "line skip", "byte skip", "block size", "number")
_TYPES = {"float32": "float", "float64": "double"}


def arrange(picture: Picture, path: Path) -> Picture:
    check_dtype(picture, itk_geometry.DTYPES)
    return picture if isinstance(picture.native, Header) else itk_geometry.arrange(picture, path)


def _kept_lines(header: Header, data: np.ndarray) -> list[str]:
    extremes = {"min": np.nanmin, "max": np.nanmax}
    lines = []
    for line in header.lines:
        name = field_of(line)
        if name in extremes:
            lines.append(f"{name}: {library().format_number(extremes[name](data).item())}")
        elif name not in _OF_THE_FILE and not line.startswith(f"{RECORD_KEY}:="):
            lines.append(line)
    return lines


def _new_lines(picture: Picture) -> list[str]:
    """As ITK writes them, since most programs read NRRD through it."""
    nrrd = library()
    steps, origin = itk_geometry.steps_and_origin(picture)
    count = len(origin)
    has_samples = picture.letters[-1] != "X"
    directions = np.vstack([np.full((int(has_samples), count), np.nan), steps.T])
    return [
        f"dimension: {picture.data.ndim}",
        "space: left-posterior-superior" if count == 3 else f"space dimension: {count}",
        f"sizes: {nrrd.format_number_list(picture.data.shape[::-1])}",
        f"space directions: {nrrd.format_optional_matrix(directions)}",
        f"kinds: {' '.join(['vector'] * has_samples + ['domain'] * count)}",
        f"space origin: {nrrd.format_vector(origin)}",
        *(f"{key}:={value}".replace("\n", "\\n") for key, value in picture.keys),
    ]


def write(path: Path, pictures: list[Picture]) -> None:
    (picture,) = pictures
    data = np.asarray(picture.data)
    native = picture.native if isinstance(picture.native, Header) else None
    is_compressed = native is not None and values.encoding_of(native) in ("gzip", "bzip2")
    encoding = values.encoding_of(native) if native and is_compressed else "raw"
    lines = [
        "NRRD0005",
        f"type: {_TYPES.get(data.dtype.name, data.dtype.name)}",
        *(_kept_lines(native, data) if native else _new_lines(picture)),
        *(["endian: little"] if data.itemsize > 1 else []),
        f"encoding: {encoding}",
        *([f"{RECORD_KEY}:={picture.record}"] if picture.record else []),
    ]
    with path.open("wb") as file:
        file.write("\n".join([*lines, "", ""]).encode(errors="surrogateescape"))
        values.write(file, data, encoding)
