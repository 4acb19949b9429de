"""From pictures to a TIFF: of the source's flavour if it was one, and else of the simplest that will do."""

import itertools
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import Image

from torchvex._arrays import is_lazy
from torchvex.io.format import CannotHold, same_values
from torchvex.io.picture import Alpha, Color, Picture, Scale
from torchvex.io.tiff import imagej, ome, patching, reading
from torchvex.io.tiff.native import NO_DATA, ORIENTATION, PHOTOMETRICS, RECORD, Native, toggled_signs
from torchvex.io.tiff.reading import EXIF_TAGS

_LARGEST = 2**32 - 2**25  # bytes of pixels in a TIFF that is no BigTIFF
_COLOURS = {Color.GREY: 1, Color.INVERTED: 1, Color.CMYK: 4}  # samples; the rest have 3
_LAST_SAMPLE = {Alpha.NONE: "unspecified", Alpha.STRAIGHT: "unassalpha", Alpha.PREMULTIPLIED: "assocalpha"}


def _native(picture: Picture) -> Native | None:
    return picture.native if isinstance(picture.native, Native) else None


def _flavour(picture: Picture, path: Path) -> str:
    native = _native(picture)
    own = native.flavour if native else None
    if own == "imagej" and picture.scale != Scale():  # no other flavour holds its calibration
        return own
    if own == "ome":
        if not ome.has_type(picture):
            raise CannotHold(f"{picture.data.dtype.name} pixels under OME's metadata")
        return own
    wants_ome = (
        picture.caption or picture.stage_position or path.name.lower().endswith((".ome.tif", ".ome.tiff"))
    )
    if wants_ome and ome.can_hold(picture):
        return "ome"
    if own in ("plain", "shaped"):
        return own
    if (own == "imagej" or picture.is_calibrated()) and imagej.can_hold(picture):
        return "imagej"
    return "ome" if picture.axis("X").unit and ome.can_hold(picture) else "shaped"


def arrange(picture: Picture, path: Path) -> Picture:
    if picture.data.dtype == bool:
        raise CannotHold("booleans")
    if _native(picture) is None:
        picture = picture.ordered(imagej.ORDER).squeezed(keep="XYZTCQ")
    return picture.ordered(imagej.ORDER) if _flavour(picture, path) == "imagej" else picture


def _samples(picture: Picture) -> dict[str, Any]:
    count = picture.length("S")
    color = picture.color
    if color is Color.UNSTATED:
        color = Color.RGB if count in (3, 4) else Color.GREY
    extra = count - _COLOURS.get(color, 3)
    return {
        "photometric": PHOTOMETRICS[color],
        "planarconfig": None if count == 1 else "contig" if picture.letters.endswith("S") else "separate",
        "extrasamples": ["unspecified"] * (extra - 1) + [_LAST_SAMPLE[picture.alpha]] if extra > 0 else None,
    }


def _tags(picture: Picture) -> list[tuple]:
    native = _native(picture)
    if native:
        tags = list(native.tags)
    else:
        exif = Image.Exif()
        exif.load(picture.notes.exif or b"")
        tags = [(code, "s", 0, str(exif[code]).encode(), True) for code in EXIF_TAGS if code in exif]
    if picture.orientation != 1:
        tags.append((ORIENTATION, "H", 1, picture.orientation, False))
    if picture.no_data is not None:
        tags.append((NO_DATA, "s", 0, f"{picture.no_data:.17g}", False))
    return tags


def _shaped(picture: Picture) -> dict[str, Any]:
    calibrated = [axis for axis in picture.axes if axis.is_calibrated()]
    spacing = {
        "spacing": {axis.kind: axis.step for axis in calibrated},
        "units": {axis.kind: axis.unit for axis in calibrated},
    }
    return {"axes": picture.letters} | (spacing if calibrated else {})


def _description(picture: Picture, flavour: str) -> dict[str, Any]:
    """The writer's keywords that say what the pages are."""
    native = _native(picture)
    if native is None or native.flavour != flavour or flavour == "ome":
        if flavour == "imagej":
            return imagej.fresh(picture)
        earlier = (
            {"Description": str(native.metadata)}
            if native and native.flavour != "shaped" and native.metadata
            else {}
        )
        return {"metadata": (ome.fresh(picture) if flavour == "ome" else _shaped(picture)) | earlier}
    if flavour == "imagej":
        return {"metadata": imagej.kept(native.metadata, picture)}
    if flavour == "shaped":
        layout = ("shape", "truncated", *(["axes"] if native.appended else []))
        return {"metadata": {key: value for key, value in native.metadata.items() if key not in layout}}
    return {"description": native.metadata.encode() or None, "metadata": None}


def _options(picture: Picture) -> dict[str, Any]:
    """Those that every page of the series has."""
    native = _native(picture)
    options = _samples(picture) | {"extratags": _tags(picture), "iccprofile": picture.notes.icc_profile}
    if native is None:
        return options | (
            {"resolution": picture.notes.dpi, "resolutionunit": "inch"} if picture.notes.dpi else {}
        )
    own = dict(native.options)
    if picture.data.dtype != native.dtype:
        own["colormap"] = None
    if own["colormap"] is not None:
        own["photometric"] = None if native.flavour == "imagej" else "palette"
    if picture.color is Color.YCBCR:
        own["subsampling"] = 1, 1
    return options | own | {"extratags": options["extratags"] + own.get("extratags", [])}


def _stored(picture: Picture) -> np.ndarray:
    data = np.asarray(picture.data)
    is_signed_lab = picture.color is Color.LAB and data.dtype.kind == "u" and "S" in picture.letters
    return toggled_signs(data, picture.letters.index("S")) if is_signed_lab else data


def _reduced(picture: Picture, data: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    for letter, length in zip("YX", size, strict=True):
        axis = picture.letters.index(letter)
        data = data.take(np.arange(length) * data.shape[axis] // length, axis)
    return data


def _write_page_by_page(
    writer: tifffile.TiffWriter, picture: Picture, native: Native, options: dict[str, Any]
) -> None:
    """Write a plain series, each of whose pages keeps its own description and tags."""
    others = [tag for tag in options["extratags"] if tag not in native.tags]
    with tifffile.TiffFile(native.source) as file:
        pages: Any = file.series[native.index].pages
        for index, values in enumerate(patching.pages_of(picture)):
            page = pages[index // pages[0].keyframe.imagedepth]
            own = reading.page_keywords(page.keyframe if page.is_virtual else page.aspage())
            own["extratags"] += [tag for tag in others if not index or tag[0] != RECORD]
            writer.write(values, metadata=None, **options | own)


def _write_series(
    writer: tifffile.TiffWriter, picture: Picture, description: dict[str, Any], flavour: str
) -> None:
    native = _native(picture)
    options = _options(picture)
    if picture.record and flavour != "ome":
        options["extratags"].append((RECORD, "s", 0, picture.record, True))
    if native and flavour == "plain" and not native.levels:
        _write_page_by_page(writer, picture, native, options)
        return
    if is_lazy(picture.data) and not options.get("tile") and not (native and native.levels):
        writer.write(
            patching.pages_of(picture),
            shape=picture.data.shape,
            dtype=picture.data.dtype,
            **options | description,
        )
        return
    data = _stored(picture)
    if native and native.appended and picture.letters[0] == "Q":
        for page in data:
            writer.write(page, **options | description)
        return
    levels = native.levels if native else []
    writer.write(data, subifds=len(levels) if flavour == "ome" and levels else None, **options | description)
    for size in levels:
        small: dict[str, Any] = {
            "subfiletype": 1,
            "metadata": {} if flavour == "shaped" else None,
            "extratags": [],
        }
        writer.write(_reduced(picture, data, size), **options | small)


def _is_copied(picture: Picture, path: Path) -> bool:
    """Return whether the result is its source's copy. Another type, flavour or layout needs a new file."""
    native = _native(picture)
    if native is None or not native.can_be_copied or picture.data.dtype.name != native.dtype.name:
        return False
    has_new_axes = native.flavour == "imagej" and picture.letters != native.letters
    has_new_axes |= native.appended and picture.letters[0] != "Q"
    return _flavour(picture, path) == native.flavour and not has_new_axes


def lost(pictures: list[Picture], path: Path) -> list[str]:
    """Return what a TIFF's result will not keep, in words."""
    if all(_is_copied(picture, path) for picture in pictures):
        return []
    found = []
    for picture, native in ((one, _native(one)) for one in pictures):
        if native:
            is_converted = _flavour(picture, path) != native.flavour
            found += [*native.only_in_a_copy, *["ScanImage header"] * bool(native.header and is_converted)]
    return found


def write(path: Path, pictures: list[Picture]) -> None:
    native = _native(pictures[0])
    if native and all(_is_copied(picture, path) for picture in pictures):
        patching.write(path, pictures, native.source)
        return
    _write_anew(path, pictures)
    if pictures[0].record and _flavour(pictures[0], path) == "ome":
        xml = ome.with_record(str(tifffile.tiffcomment(path)), pictures[0].record)
        tifffile.tiffcomment(path, xml.encode())


def _write_anew(path: Path, pictures: list[Picture]) -> None:
    flavour = _flavour(pictures[0], path)
    native = _native(pictures[0])
    xml = ome.rewritten(native.metadata, pictures) if native and native.flavour == "ome" else None
    descriptions = [_description(picture, flavour) for picture in pictures]
    if xml is not None:
        descriptions = [
            {"description": None if index else xml.encode(), "metadata": None}
            for index in range(len(pictures))
        ]
    header = native.header if native and flavour == "plain" else b""
    is_large = sum(picture.data.nbytes for picture in pictures) > _LARGEST
    extras = itertools.chain.from_iterable(one.extras for one in map(_native, pictures) if one)
    with tifffile.TiffWriter(
        path,
        bigtiff=bool(header) or (is_large and flavour != "imagej"),
        byteorder=native.byteorder if native else None,
        imagej=flavour == "imagej",
        ome=flavour == "ome" and xml is None,
    ) as writer:
        writer.filehandle.write(header)
        for picture, description in zip(pictures, descriptions, strict=True):
            _write_series(writer, picture, description, flavour)
        for extra in extras:
            writer.write(metadata={} if flavour == "shaped" else None, **extra)


def is_whole(written: list[Picture], found: list[Picture]) -> bool:
    """Plain pages do not say how they group into series, or into axes."""

    def in_a_row(pictures: list[Picture]) -> list[Picture]:
        values = [np.asarray(picture.data).ravel() for picture in pictures]
        return [replace(pictures[0], data=values[0] if len(values) == 1 else np.concatenate(values))]

    return same_values(in_a_row(written), in_a_row(found))
