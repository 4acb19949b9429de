"""NRRD, MetaImage and MRC, through SimpleITK."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchvex._files import require
from torchvex.io import axes, on_demand
from torchvex.io.format import CannotHold, Format, check_axes, check_dtype
from torchvex.io.picture import Color, Picture, check_size

_FROM_LPS = np.diag([-1.0, -1, 1, 1])  # ITK's world runs to the left and to the back; its own inverse
_LAYOUT = ("ITK_", "NRRD_", "Offset", "Transform", "ElementType", "ElementDataFile")  # how such keys begin
_KEPT_FIELDS = ("NRRD_content", "NRRD_measurement frame")


class _Native(NamedTuple):
    metadata: dict[str, str]


def library() -> Any:
    itk = require("SimpleITK", "itk")
    itk.ProcessObject.SetGlobalWarningDisplay(False)  # damage is reported once, as our own error
    return itk


def load(path: Path, reader_name: str, limit: int) -> Any:
    reader = library().ImageFileReader()
    reader.SetImageIO(reader_name)
    reader.SetFileName(str(path))
    try:
        reader.ReadImageInformation()
        check_size(reader.GetSize(), limit)
        return reader.Execute()
    except RuntimeError as error:  # whose text begins with a place in ITK's source
        raise ValueError(
            f"it is damaged, or of another format ({str(error).strip().splitlines()[-1]})"
        ) from None


def placement_of(image: Any, millimetres: float = 1.0) -> np.ndarray:
    count = image.GetDimension()
    space = min(count, 3)
    matrix = np.eye(4)
    steps = np.reshape(image.GetDirection(), (count, count)) * image.GetSpacing()
    matrix[:space, :space] = millimetres * steps[:space, :space]
    matrix[:space, 3] = np.multiply(millimetres, image.GetOrigin()[:space])
    return _FROM_LPS @ matrix


def picture_of(image: Any, unit: str) -> Picture:
    letters = "XYZTQ"[: image.GetDimension()]
    found = [axes.axis(letter, step, unit) for letter, step in zip(letters, image.GetSpacing(), strict=True)]
    data = library().GetArrayFromImage(image)
    samples = image.GetNumberOfComponentsPerPixel()
    is_colour = samples in (3, 4) and data.dtype == np.uint8
    return Picture(
        data,
        (*found[::-1], *axes.plain("" if data.ndim == len(letters) else "S" if is_colour else "C")),
        Color.UNSTATED if is_colour else Color.GREY,
        placement=placement_of(image, axes.METRES[unit] * 1e3),
    )


def _read(reader_name: str, unit: str, path: Path, limit: int) -> list[Picture]:
    image = load(path, reader_name, limit)
    metadata = {key: image.GetMetaData(key) for key in image.GetMetaDataKeys()}
    kept = {
        key: value for key, value in metadata.items() if not key.startswith(_LAYOUT) or key in _KEPT_FIELDS
    }
    unkept = ("labels and extended header",) if reader_name == "MRCImageIO" else ()
    return [replace(picture_of(image, unit), native=_Native(kept), unkept=unkept)]


def _mrc_reader(path: Path) -> Any:
    reader = library().ImageFileReader()
    reader.SetImageIO("MRCImageIO")
    reader.SetFileName(str(path))
    reader.ReadImageInformation()
    return reader


def _part_of_mrc(path: Path, box: on_demand.Box) -> Any:
    reader = _mrc_reader(path)
    sides = [range(length)[side] for length, side in zip(reader.GetSize(), box[::-1], strict=True)]
    reader.SetExtractIndex([side.start for side in sides])
    reader.SetExtractSize([len(side) for side in sides])
    return reader.Execute()


def _mrc_on_demand(path: Path) -> Picture | None:
    reader = _mrc_reader(path)
    shape = reader.GetSize()[::-1]
    if not on_demand.is_large(shape) or reader.GetNumberOfComponents() > 1:
        return None
    corner = picture_of(_part_of_mrc(path, (slice(1),) * len(shape)), "Å")
    if path.stat().st_size < corner.data.itemsize * np.prod(shape):
        raise ValueError("it is truncated")
    stored = on_demand.OnDemand(
        shape, corner.data.dtype, lambda box: library().GetArrayFromImage(_part_of_mrc(path, box))
    )
    return replace(corner, data=stored)


def _is_flat(placement: np.ndarray | None) -> bool:
    """Whether a 2-D image can have it."""
    return placement is None or np.allclose(placement[2], [0, 0, abs(placement[2, 2]), 0])


def _arrange(picture: Picture, path: Path) -> Picture:
    picture = picture.squeezed(keep="XYZ")
    check_axes(picture, "TZYXC" if "C" in picture.letters else "TZYXS")
    check_dtype(picture, "uint8 int8 uint16 int16 uint32 int32 uint64 int64 float32 float64")
    needs_depth = "T" in picture.letters or not _is_flat(picture.placement)
    return picture.widened("Z" if needs_depth else "").ordered("TZYXCS")


def _arrange_mrc(picture: Picture, path: Path) -> Picture:
    """Its bytes are signed for some readers and unsigned for others, so we write none."""
    picture = picture.squeezed(keep="XYZ")
    check_axes(picture, "ZYX")
    if picture.data.dtype.itemsize == 1:
        picture = replace(picture, data=picture.data.astype(np.int16))
    check_dtype(picture, "uint16 int16 float32")
    if picture.placement is not None:
        steps = (_FROM_LPS @ picture.placement)[:3, :3]
        is_straight = np.allclose(steps / np.linalg.norm(steps, axis=0), np.eye(3))
        if not is_straight:
            raise CannotHold("the directions of its axes")
    return picture.widened("Z").ordered("ZYX")


def _place(image: Any, picture: Picture, unit: str) -> None:
    count = image.GetDimension()
    space = min(count, 3)
    steps = np.diag(
        [picture.axis(letter).step_in("s" if letter == "T" else unit) or 1.0 for letter in "XYZT"[:count]]
    )
    origin = np.zeros(count)
    if picture.placement is not None:
        in_unit = (_FROM_LPS @ picture.placement) * (1e-3 / axes.METRES[unit])
        steps[:space, :space] = in_unit[:space, :space]
        origin[:space] = in_unit[:space, 3]
    spacing = np.linalg.norm(steps, axis=0)
    image.SetSpacing(spacing.tolist())
    image.SetDirection((steps / spacing).ravel().tolist())
    image.SetOrigin(origin.tolist())


def _write(writer_name: str, unit: str, path: Path, pictures: list[Picture]) -> None:
    itk = library()
    (picture,) = pictures
    data = np.asarray(picture.data, picture.data.dtype.name)
    image = itk.GetImageFromArray(data, isVector=picture.letters[-1] != "X")
    _place(image, picture, unit)
    if isinstance(picture.native, _Native):
        for key, value in picture.native.metadata.items():
            image.SetMetaData(key, value)
    try:
        itk.WriteImage(image, str(path), imageIO=writer_name)
    except RuntimeError as error:
        raise OSError(str(error).strip().splitlines()[-1]) from None


def _format(name: str, suffixes: tuple[str, ...], io_name: str, unit: str = "mm", **declared: Any) -> Format:
    usual: dict[str, Any] = {"write": partial(_write, io_name, unit), "arrange": _arrange}
    return Format(
        name, suffixes, partial(_read, io_name, unit), holds=("spacing", "placement"), **usual | declared
    )


NRRD = _format("NRRD", (".nrrd",), "NrrdImageIO")
METAIMAGE = _format("MetaImage", (".mha",), "MetaImageIO")
MRC = _format("MRC", (".mrc", ".rec"), "MRCImageIO", "Å", arrange=_arrange_mrc, on_demand=_mrc_on_demand)
# Two files cannot be replaced in one step.
NRRD_HEADER = _format("a detached NRRD header", (".nhdr",), "NrrdImageIO", write=None, written_as=".nrrd")
METAIMAGE_HEADER = _format(
    "a detached MetaImage header", (".mhd",), "MetaImageIO", write=None, written_as=".mha"
)
