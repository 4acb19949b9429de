"""NIfTI, through NiBabel."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.lib import recfunctions

from torchvex._files import require
from torchvex.io import axes, damage
from torchvex.io.format import CannotHold, Format, check_axes, check_dtype
from torchvex.io.picture import Alpha, Color, Picture, Scale, check_size

_UNITS = {"m": "meter", "mm": "mm", "µm": "micron"}
_LABELS = (1002, 1003)  # intents
_COMMENT = 6  # the code of an extension that is text
_MARK = b"torchvex "  # with which the record's begins
_LONGEST = 32767  # pixels along an axis of NIfTI-1


class _Native(NamedTuple):
    kind: Any  # NiBabel's class
    header: Any
    affine: np.ndarray


def _read(path: Path, limit: int) -> list[Picture]:
    image = require("nibabel", "nifti").load(path, mmap=False)
    check_size(image.shape, limit)
    if image.header["intent_code"] in _LABELS:
        raise ValueError("its header says that its values are labels, which have no noise")
    damage.check_if_gzipped(path)
    space_unit, time_unit = image.header.get_xyzt_units()
    unit = axes.unit_of(space_unit) or "mm"
    steps = zip("XYZTQQQ", image.header.get_zooms(), [unit] * 3 + [time_unit] * 4, strict=False)
    found = tuple(axes.axis(letter, float(step), own_unit) for letter, step, own_unit in steps)
    # The stored numbers, not the scaled ones: the models don't care about units, and nothing is requantised.
    data = np.asarray(image.dataobj.get_unscaled())
    picture = Picture(
        data,
        found,
        scale=Scale(float(image.dataobj.slope), float(image.dataobj.inter)),
        placement=np.diag([axes.METRES[unit] * 1e3] * 3 + [1]) @ image.affine,
        native=_Native(type(image), image.header, image.affine),
    )
    if not data.dtype.names:
        return [picture]
    alpha = Alpha.STRAIGHT if len(data.dtype.names) == 4 else Alpha.NONE
    samples = recfunctions.structured_to_unstructured(data)
    return [replace(picture, data=samples, axes=found + axes.plain("S"), color=Color.RGB, alpha=alpha)]


def _arrange(picture: Picture, path: Path) -> Picture:
    if "S" in picture.letters and picture.length("S") > 1:
        is_rgb = picture.color is not Color.GREY and picture.length("S") in (3, 4)
        if not is_rgb or picture.data.dtype != np.uint8:
            raise CannotHold("colour samples other than 8-bit RGB")
    check_dtype(picture, "uint8 int8 uint16 int16 uint32 int32 uint64 int64 float32 float64")
    if isinstance(picture.native, _Native):
        return picture
    picture = picture.squeezed(keep="XYZ")
    check_axes(picture, "XYZTCS")
    needed = "ZT" if "C" in picture.letters else "Z" if "T" in picture.letters else ""
    return picture.widened(needed).ordered("XYZTCS")


def _stored(picture: Picture) -> np.ndarray:
    data = np.asarray(picture.data)
    if "S" not in picture.letters:
        return data
    return recfunctions.unstructured_to_structured(data, names=list("RGBA"[: data.shape[-1]]))


def _new_image(nibabel: Any, picture: Picture, data: np.ndarray) -> Any:
    own_unit = picture.axis("X").unit
    is_small = (
        own_unit is not None and axes.METRES[own_unit] < axes.METRES["mm"] and picture.placement is None
    )
    unit = "µm" if is_small else "mm"
    affine = picture.placement
    if affine is None:
        affine = np.diag([*(picture.axis(letter).step_in(unit) or 1.0 for letter in "XYZ"), 1.0])
    kind = nibabel.Nifti1Image if max(data.shape) <= _LONGEST else nibabel.Nifti2Image
    image = kind(data, affine, dtype=data.dtype)
    time = picture.axis("T")
    image.header["pixdim"][4] = time.step_in("s") or 1.0
    image.header.set_xyzt_units(_UNITS[unit] if own_unit else None, "sec" if time.unit else None)
    return image


def _write(path: Path, pictures: list[Picture]) -> None:
    nibabel = require("nibabel", "nifti")
    (picture,) = pictures
    data = _stored(picture)
    if isinstance(picture.native, _Native):
        image = picture.native.kind(data, picture.native.affine, picture.native.header, dtype=data.dtype)
    else:
        image = _new_image(nibabel, picture, data)
    image.header.set_slope_inter(*picture.scale)
    if "glmax" in image.header:
        image.header["glmin"] = image.header["glmax"] = 0  # the old extremes
    if picture.record:
        extensions = image.header.extensions
        extensions[:] = [one for one in extensions if not one.content.startswith(_MARK)]
        extensions.append(nibabel.nifti1.Nifti1Extension(_COMMENT, _MARK + picture.record.encode()))
    nibabel.save(image, path)


def _read_record(path: Path) -> str | None:
    contents = (one.content for one in require("nibabel", "nifti").load(path).header.extensions)
    return next(
        (one.removeprefix(_MARK).rstrip(b"\0").decode() for one in contents if one.startswith(_MARK)), None
    )


NIFTI = Format(
    "NIfTI",
    (".nii", ".nii.gz"),
    _read,
    _write,
    _arrange,
    read_record=_read_record,
    alphas=(Alpha.NONE, Alpha.STRAIGHT),
    holds=("scale", "spacing", "placement"),
)
