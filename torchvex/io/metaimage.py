"""MetaImage, through SimpleITK."""

import os
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from torchvex._files import require
from torchvex.io import axes, damage, itk_geometry, plain_name
from torchvex.io.format import Format
from torchvex.io.picture import RECORD_KEY, Color, Picture, check_size

_LAYOUT = ("ITK_", "Offset", "Transform", "ElementType", "ElementDataFile")  # how such keys begin
_INFLATED_AT_ONCE = 2**16  # bytes, which may grow a thousandfold
_ANY_WRAPPER = 32 + zlib.MAX_WBITS  # zlib's or gzip's
_LONGEST_TEXT = 30_000  # that ITK reads back under one key
_STDERR = 2


def _library() -> Any:
    itk = require("SimpleITK", "itk")
    itk.ProcessObject.SetGlobalWarningDisplay(False)
    return itk


@contextmanager
def _quietly() -> Iterator[None]:
    """ITK prints what is wrong by itself, in many lines. We report it once."""
    sys.stderr.flush()
    with tempfile.TemporaryFile() as unread, os.fdopen(os.dup(_STDERR)) as stderr:
        os.dup2(unread.fileno(), _STDERR)
        try:
            yield
        finally:
            os.dup2(stderr.fileno(), _STDERR)


def _fields(file: BinaryIO) -> dict[bytes, bytes]:
    """The header ends with the name of the data's file."""
    fields = {}
    for line in file:
        key, _, value = (part.strip() for part in line.partition(b"="))
        fields[key] = value
        if key == b"ElementDataFile":
            return fields
    raise damage.Truncated


def _check_stream(file: BinaryIO) -> None:
    """ITK goes on after an error in it."""
    inflater = zlib.decompressobj(_ANY_WRAPPER)
    while not inflater.eof and (part := file.read(_INFLATED_AT_ONCE)):
        inflater.decompress(part)
    if not inflater.eof:
        raise damage.Truncated


def _checked_data_files(path: Path) -> tuple[Path, ...]:
    """Of a detached header that names one file."""
    with path.open("rb") as file:
        fields = _fields(file)
        name = fields[b"ElementDataFile"]
        is_compressed = fields.get(b"CompressedData", b"").lower() == b"true"
        if name.upper() == b"LOCAL":
            if is_compressed:
                _check_stream(file)
            return ()
    detached = path.parent / os.fsdecode(name)
    if not detached.is_file():
        return ()
    if is_compressed and b"HeaderSize" not in fields:
        with detached.open("rb") as file:
            _check_stream(file)
    return (detached,)


def _picture(image: Any, members: tuple[Path, ...]) -> Picture:
    count = image.GetDimension()
    found = [axes.axis(*pair, "mm") for pair in zip("XYZTQ", image.GetSpacing(), strict=False)]
    data = _library().GetArrayFromImage(image)
    is_colour = itk_geometry.are_colours(image.GetNumberOfComponentsPerPixel(), data.dtype)
    steps = np.reshape(image.GetDirection(), (count, count)) * image.GetSpacing()
    keys = [key for key in image.GetMetaDataKeys() if not key.startswith(_LAYOUT) and key != RECORD_KEY]
    return Picture(
        data,
        (*found[::-1], *axes.plain("" if data.ndim == count else "S" if is_colour else "C")),
        Color.UNSTATED if is_colour else Color.GREY,
        placement=itk_geometry.placement_of(steps, np.array(image.GetOrigin())),
        keys=tuple((key, image.GetMetaData(key)) for key in keys),
        members=members,
    )


def _read(path: Path, limit: int) -> list[Picture]:
    reader = _library().ImageFileReader()
    reader.SetImageIO("MetaImageIO")
    with plain_name.of(path, with_neighbours=True) as name, _quietly():
        reader.SetFileName(name)
        try:
            reader.ReadImageInformation()
            check_size((*reader.GetSize(), reader.GetNumberOfComponents()), limit)
            members = _checked_data_files(path)
            return [_picture(reader.Execute(), members)]
        except RuntimeError:  # whose text is a place in ITK's source
            raise ValueError("it is damaged, or of another format; copy it again") from None


def _write(path: Path, pictures: list[Picture]) -> None:
    itk = _library()
    (picture,) = pictures
    data = np.asarray(picture.data, picture.data.dtype.name)
    image = itk.GetImageFromArray(data, isVector=picture.letters[-1] != "X")
    steps, origin = itk_geometry.steps_and_origin(picture)
    spacing = np.linalg.norm(steps, axis=0)
    image.SetSpacing(spacing.tolist())
    image.SetDirection((steps / spacing).ravel().tolist())
    image.SetOrigin(origin.tolist())
    for pair in (*picture.keys, *([(RECORD_KEY, picture.record)] if picture.record else [])):
        image.SetMetaData(*(text.encode(errors="backslashreplace").decode() for text in pair))
    try:
        with plain_name.of(path) as name, _quietly():
            itk.WriteImage(image, name, imageIO="MetaImageIO")
    except RuntimeError as error:
        raise OSError(str(error).strip().splitlines()[-1]) from None


def _read_record(path: Path) -> str | None:
    with path.open("rb") as file:
        return _fields(file).get(RECORD_KEY.encode(), b"").decode() or None


METAIMAGE = Format(
    "MetaImage",
    (".mha",),
    _read,
    _write,
    itk_geometry.arrange,
    read_record=_read_record,
    longest_record=_LONGEST_TEXT,
    holds=("spacing", "placement"),
)
# Two files cannot be replaced in one step.
HEADER = Format("a detached MetaImage header", (".mhd",), _read, None, written_as=".mha")
