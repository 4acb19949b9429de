"""OME-XML. What describes the images is kept, and what describes the file is written anew."""

import math
import uuid
import warnings
from typing import Any

import tifffile

from torchvex.io import axes
from torchvex.io.axes import Axis
from torchvex.io.picture import Color, Picture

_TYPES = {"float32": "float", "float64": "double"} | {
    name: name for name in ("int8", "int16", "int32", "uint8", "uint16", "uint32")
}


def calibration(xml: str, index: int) -> dict[str, Axis]:
    """Of the series with this index. tifffile's reader is quick, and takes invalid XML too."""
    found = tifffile.xml2dict(xml)["OME"]["Image"]
    stored = [
        image["Pixels"]
        for image in (found if isinstance(found, list) else [found])
        if "TiffData" in image["Pixels"]
    ]
    pixels = stored[index]
    sizes = {
        letter: axes.axis(
            letter, pixels.get(f"PhysicalSize{letter}"), pixels.get(f"PhysicalSize{letter}Unit", "µm")
        )
        for letter in "XYZ"
    }
    return sizes | {"T": axes.axis("T", pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))}


def has_type(picture: Picture) -> bool:
    return picture.data.dtype.name in _TYPES


def can_hold(picture: Picture) -> bool:
    is_plain = picture.color in (Color.GREY, Color.RGB, Color.UNSTATED)
    return is_plain and has_type(picture) and set(picture.letters) <= set("TZCYXS")


def fresh(picture: Picture) -> dict[str, Any]:
    """tifffile's `metadata`, from which it makes the XML."""
    metadata: dict[str, Any] = {"axes": picture.letters}
    for letter, key in {
        "X": "PhysicalSizeX",
        "Y": "PhysicalSizeY",
        "Z": "PhysicalSizeZ",
        "T": "TimeIncrement",
    }.items():
        own = picture.axis(letter)
        if own.step is not None and own.unit is not None:
            metadata |= {key: own.step, f"{key}Unit": own.unit}
    if picture.caption:
        metadata["Name"] = picture.caption.name
        if len(picture.caption.channels) == picture.length("C"):
            metadata["Channel"] = {"Name": list(picture.caption.channels)}
    return metadata


def _planes(picture: Picture) -> int:
    return math.prod(
        length
        for length, letter in zip(picture.data.shape, picture.letters, strict=True)
        if letter not in "YXS"
    )


def rewritten(xml: str, pictures: list[Picture]) -> str | None:
    """For one file with the planes of these series in order; None if the XML is not valid."""
    import ome_types

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about the identifiers that it repairs
            model = ome_types.from_xml(xml.encode(), validate=False)
    except Exception:  # its parser and its models each have their own
        return None
    stored = [image.pixels for image in model.images if image.pixels.tiff_data_blocks]
    if len(stored) != len(pictures):
        return None
    first = 0
    for pixels, picture in zip(stored, pictures, strict=True):
        pixels.tiff_data_blocks = [ome_types.model.TiffData(ifd=first, plane_count=_planes(picture))]
        if pixels.type.value != _TYPES[picture.data.dtype.name]:
            pixels.type = ome_types.model.PixelType(_TYPES[picture.data.dtype.name])
            pixels.significant_bits = None
        first += _planes(picture)
    model.uuid = uuid.uuid4().urn
    return f'<?xml version="1.0" encoding="UTF-8"?>{model.to_xml().strip()}'
