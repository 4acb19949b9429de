"""OME-XML. What describes the images is kept, and what describes the file is written anew."""

import html
import math
import re
import uuid
import warnings
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape, quoteattr

import tifffile

from torchvex.io import axes
from torchvex.io.axes import Axis
from torchvex.io.picture import Color, Picture, Position

_TYPES = {"float32": "float", "float64": "double"} | {
    name: name for name in ("int8", "int16", "int32", "uint8", "uint16", "uint32")
}
_ID = "Annotation:torchvex"
_RECORD = re.compile(r"""Namespace=["']torchvex["'][^>]*>\s*<(\w+:)?Value>([^<]*)""")
_POINTER_LENGTH = 4096  # characters; XML that only points to a companion is shorter
_COMPANION = re.compile(r"""<(?:\w+:)?BinaryOnly\b[^>]*\sMetadataFile=["']([^"']+)""")


def _items(found: Any) -> list[Any]:
    return found if isinstance(found, list) else [found]


def stored_pixels(xml: str) -> list[dict[str, Any]]:
    """Return the description of each series. tifffile's reader is quick, and takes invalid XML too."""
    images = _items(tifffile.xml2dict(xml)["OME"]["Image"])
    return [image["Pixels"] for image in images if "TiffData" in image["Pixels"]]


def calibration(pixels: dict[str, Any]) -> dict[str, Axis]:
    sizes = {
        letter: axes.axis(
            letter, pixels.get(f"PhysicalSize{letter}"), pixels.get(f"PhysicalSize{letter}Unit", "µm")
        )
        for letter in "XYZ"
    }
    return sizes | {"T": axes.axis("T", pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))}


def stage_position(pixels: dict[str, Any]) -> Position | None:
    plane = _items(pixels.get("Plane") or {})[0]

    def along(letter: str) -> float | None:
        stated = plane.get(f"Position{letter}")
        metres = axes.METRES.get(axes.unit_of(plane.get(f"Position{letter}Unit")) or "µm", 1e-6)
        return stated * metres * 1e6 if isinstance(stated, int | float) else None

    position = along("X"), along("Y"), along("Z")
    return position if any(position) else None


def companion_of(file: Any) -> Path | None:
    """Return the file that holds this one's OME-XML, if that is another."""
    found = _COMPANION.search(file.pages.first.description, 0, _POINTER_LENGTH) if file.is_ome else None
    return Path(file.filehandle.dirname, Path(html.unescape(found[1])).name) if found else None


def renamed(xml: str, name: str) -> str:
    """Return the XML of a file that holds all its planes, for a copy with this name and other pixels."""
    if own := re.search(r"""<(?:\w+:)?OME\b[^>]*\sUUID=["']([^"']+)""", xml):
        xml = xml.replace(own[1], uuid.uuid4().urn)
    quoted = quoteattr(name.encode(errors="replace").decode())
    xml = re.sub(r"""(<(?:\w+:)?UUID\b[^>]*\sFileName=)("[^"]*"|'[^']*')""", lambda old: old[1] + quoted, xml)
    return re.sub(r"<((?:\w+:)?HashSHA1)>[^<]*</\1>", "", xml)


def record_in(xml: str) -> str | None:
    found = _RECORD.search(xml)
    return html.unescape(found[2]) if found else None


def with_record(xml: str, record: str | None) -> str:
    """Return the XML with the record as an annotation of its first image. All its other text stays."""
    if record is None:
        return xml
    if old := _RECORD.search(xml):
        return xml[: old.start(2)] + escape(record) + xml[old.end(2) :]
    image_end = re.search(r"</(\w+:)?Image>", xml)
    assert image_end is not None
    xml = (
        f'{xml[: image_end.start()]}<{image_end[1] or ""}AnnotationRef ID="{_ID}"/>{xml[image_end.start() :]}'
    )
    found = re.search(r"</(\w+:)?StructuredAnnotations>|<(\w+:)?StructuredAnnotations\b[^>]*/>", xml)
    prefix = (found[1] or found[2] if found else image_end[1]) or ""
    annotation = (
        f'<{prefix}CommentAnnotation ID="{_ID}" Namespace="torchvex">'
        f"<{prefix}Value>{escape(record)}</{prefix}Value></{prefix}CommentAnnotation>"
    )
    end = f"</{prefix}StructuredAnnotations>"
    if found:
        start = "" if found[0] == end else f"{found[0][:-2]}>"
        return xml[: found.start()] + start + annotation + end + xml[found.end() :]
    after_images = xml.rindex(image_end[0]) + len(image_end[0])
    return f"{xml[:after_images]}<{prefix}StructuredAnnotations>{annotation}{end}{xml[after_images:]}"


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
    known = {key: at for key, at in zip("XYZ", picture.stage_position or (), strict=False) if at is not None}
    if known:
        metadata["Plane"] = {}
    for letter, position in known.items():
        metadata["Plane"][f"Position{letter}"] = [position] * _planes(picture)
        metadata["Plane"][f"Position{letter}Unit"] = ["µm"] * _planes(picture)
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
