"""From a TIFF's series to pictures."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import Image
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from torchvex.io import axes, damage
from torchvex.io.axes import Axis
from torchvex.io.on_demand import OnDemand
from torchvex.io.picture import Alpha, Color, Notes, Picture, check_size
from torchvex.io.tiff import imagej, ome
from torchvex.io.tiff.native import NO_DATA, ORIENTATION, PHOTOMETRICS, Native, toggled_signs
from torchvex.noise import validity

_LOSSLESS = ("NONE", "LZW", "ADOBE_DEFLATE", "DEFLATE", "PACKBITS", "ZSTD", "LZMA")
_JPEGS = (COMPRESSION.JPEG, COMPRESSION.OJPEG)  # whose decoders give RGB
EXIF_TAGS = (271, 272, 306, 315, 33432)  # make, model, date, artist, copyright
_GEO_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 50844)
_DESCRIPTIVE_TAGS = (269, 285, 286, 287, 316)  # names, position, computer
_COLOUR_TAGS = (318, 319, 332, 333, 529)  # white point, primaries, inks, YCbCr
_FOREIGN_TAGS = (700, 33723, 34377, 42112)  # XMP, IPTC, Photoshop, GDAL
_KEPT_TAGS = EXIF_TAGS + _GEO_TAGS + _DESCRIPTIVE_TAGS + _COLOUR_TAGS + _FOREIGN_TAGS
_WRITTEN_ANEW = (34675, NO_DATA, 50838, 50839)  # the ICC profile, and ImageJ's
_FIRST_PRIVATE = 32768
_FINEST_PRINT = 2540  # dots per inch; a finer resolution is a microscope's
_COLORS = {photometric: color for color, photometric in PHOTOMETRICS.items()}
_ALPHAS = {EXTRASAMPLE.ASSOCALPHA: Alpha.PREMULTIPLIED, EXTRASAMPLE.UNASSALPHA: Alpha.STRAIGHT}


def check_complete(file: Any, series: Any) -> None:
    """tifffile would fill what is missing with zeros."""
    if None in series.pages:
        raise ValueError("some of its planes are missing: it is truncated, or one of its files is not there")
    for page in series.pages:
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
        if max(ends) > page.parent.filehandle.size:
            raise damage.Truncated
    if file.is_imagej and file.imagej_metadata.get("images", 0) * series.keyframe.size > series.size:
        raise damage.Truncated


def _has_no_tags(file: Any, index: int) -> bool:
    file.filehandle.seek(file.pages[index].offset)
    return not any(file.filehandle.read(file.tiff.tagnosize))


def check_chain(file: Any) -> None:
    """A list of pages that is cut off still points to the next one, or to zeros, which are no page."""
    handle = file.filehandle
    handle.seek(file.pages.next_page_offset)
    if any(handle.read(file.tiff.offsetsize)):
        raise damage.Truncated
    handle.seek(file.pages.next_page_offset - file.tiff.tagsize)
    last_tag = handle.read(file.tiff.tagsize)
    if not any(last_tag) or _has_no_tags(file, len(file.pages) - 1):
        raise damage.Truncated


def _color(page: Any, is_lookup: bool) -> Color:
    if "PhotometricInterpretation" not in page.tags:
        return Color.RGB if page.samplesperpixel in (3, 4) else Color.GREY
    if page.photometric == PHOTOMETRIC.PALETTE:
        return Color.GREY if is_lookup else Color.RGB
    if page.photometric == PHOTOMETRIC.YCBCR and page.compression in _JPEGS:
        return Color.RGB
    if page.photometric not in _COLORS:
        raise ValueError(f"its colours are {PHOTOMETRIC(page.photometric).name}; save it as grey or as RGB")
    return _COLORS[page.photometric]


def _from_palette(data: np.ndarray, letters: str, colormap: np.ndarray) -> tuple[np.ndarray, str]:
    colours = (colormap >> 8 if colormap.max() > 255 else colormap).astype(np.uint8).T
    if "S" not in letters:
        return colours[data.astype(np.intp)], letters + "S"
    samples = np.moveaxis(data, letters.index("S"), -1)
    alpha = (samples[..., 1:] >> 8 * (data.itemsize - 1)).astype(np.uint8)
    return np.concatenate([colours[samples[..., 0]], alpha], -1), letters.replace("S", "") + "S"


def _pixels(series: Any, color: Color) -> tuple[np.ndarray, str]:
    page = series.keyframe
    data = series.asarray()
    if page.photometric == PHOTOMETRIC.PALETTE and color is Color.RGB:
        return _from_palette(data, series.axes, page.colormap)
    if isinstance(page.bitspersample, int) and page.bitspersample < 8:
        data = data.astype(np.uint8) * np.uint8(255 // (2**page.bitspersample - 1))
    if color is Color.LAB and data.dtype.kind == "u" and "S" in series.axes:
        data = toggled_signs(data, series.axes.index("S"))
    return data, series.axes


def _from_resolution(page: Any) -> dict[str, Axis]:
    """Dots per inch are a size for printing, and say nothing about the scene."""
    unit = {RESUNIT.CENTIMETER: "cm", RESUNIT.MILLIMETER: "mm", RESUNIT.MICROMETER: "µm"}.get(
        page.resolutionunit
    )
    if page.resolutionunit == RESUNIT.INCH and min(page.resolution) > _FINEST_PRINT:
        unit = "in"
    dots = zip("XY", page.resolution, strict=True)
    return {letter: axes.axis(letter, 1 / count, unit) for letter, count in dots if count and unit}


def _from_shaped(metadata: dict[str, Any]) -> dict[str, Axis]:
    """As we write it where neither ImageJ nor OME will do."""
    spacing = metadata.get("spacing")
    units = metadata.get("units")
    steps = spacing.items() if isinstance(spacing, dict) else ()
    return {
        name: axes.axis(name, step, units.get(name) if isinstance(units, dict) else None)
        for name, step in steps
    }


def _description(file: Any, series: Any, index: int) -> tuple[Any, Any, dict[str, Axis]]:
    """The flavour, its metadata, and the calibrated axes."""
    page = series.keyframe
    if series.kind == "ome":
        return "ome", file.ome_metadata, ome.calibration(file.ome_metadata, index)
    if file.is_imagej:
        return "imagej", file.imagej_metadata, imagej.calibration(file.imagej_metadata, page.resolution)
    if series.kind == "shaped":
        metadata = file.shaped_metadata[index]
        return "shaped", metadata, _from_resolution(page) | _from_shaped(metadata)
    return "plain", "" if page.is_ome else page.description, _from_resolution(page)


def _options(page: Any, is_lookup: bool) -> dict[str, Any]:
    compression = COMPRESSION(page.compression)
    options = {
        "compression": compression if compression.name in _LOSSLESS else "zlib",
        "resolution": page.resolution if all(page.resolution) else None,
        "resolutionunit": page.resolutionunit,
        "tile": (page.tilelength, page.tilewidth) if page.is_tiled else None,
        "colormap": page.colormap if is_lookup else None,
    }
    if page.photometric == PHOTOMETRIC.YCBCR and compression not in _JPEGS:
        options["extratags"] = [page.tags[532].astuple()] if 532 in page.tags else []
    return options


def _notes(page: Any) -> Notes:
    exif = Image.Exif()
    exif.update({code: page.tags[code].value for code in EXIF_TAGS if code in page.tags})
    dpi = (
        page.resolution
        if page.resolutionunit == RESUNIT.INCH and 1 < min(page.resolution) <= _FINEST_PRINT
        else None
    )
    return Notes(exif.tobytes() if exif else None, page.iccprofile, dpi=dpi)


def _letters(stored: str, flavour: str) -> str:
    """Plain pages are slices, unless --axes says otherwise."""
    unnamed = [letter for letter in stored if letter in "QI"]
    is_stack = len(unnamed) == 1 and "Z" not in stored and flavour != "ome"
    return stored.replace(unnamed[0], "Z") if is_stack else stored


def picture_of(file: Any, series: Any, index: int, limit: int, in_file: OnDemand | None = None) -> Picture:
    """`in_file` takes the place of its pixels, which are then not read."""
    page = series.keyframe
    check_size(tuple(n for n, axis in zip(series.shape, series.axes, strict=True) if axis != "S"), limit)
    check_complete(file, series)
    flavour, metadata, calibrated = _description(file, series, index)
    is_lookup = flavour in ("imagej", "ome") and page.photometric == PHOTOMETRIC.PALETTE
    color = _color(page, is_lookup)
    data, stored = _pixels(series, color) if in_file is None else (in_file, series.axes)
    letters = _letters(stored, flavour)
    tags = [tag.astuple() for tag in page.tags if tag.code in _KEPT_TAGS]
    levels = [(level.keyframe.imagelength, level.keyframe.imagewidth) for level in series.levels[1:]]
    native = Native(
        flavour, stored, data.dtype, file.byteorder, _options(page, is_lookup), tags, metadata, levels=levels
    )
    private = [
        tag.name
        for tag in page.tags
        if tag.code >= _FIRST_PRIVATE and tag.code not in _KEPT_TAGS + _WRITTEN_ANEW
    ]
    members = {Path(one.parent.filehandle.path) for one in series.pages}
    return Picture(
        data,
        tuple(calibrated.get(letter, axes.axis(letter)) for letter in letters),
        color,
        _ALPHAS.get(page.extrasamples[-1], Alpha.NONE) if page.extrasamples else Alpha.NONE,
        orientation=int(page.tags.valueof(ORIENTATION, 1)),
        no_data=validity.number(page.tags[NO_DATA].value) if NO_DATA in page.tags else None,
        anchor="place on the map" if any(code in page.tags for code in _GEO_TAGS) else None,
        notes=_notes(page),
        native=native,
        unkept=tuple(f"tag {name}" for name in private),
        members=tuple(sorted(members)) if len(members) > 1 else (),
    )


def _as_it_came(series: Any) -> dict[str, Any]:
    page = series.keyframe
    is_decoded = page.photometric == PHOTOMETRIC.YCBCR and page.compression in _JPEGS
    return {
        "data": series.asarray(),
        "photometric": PHOTOMETRIC.RGB if is_decoded else page.photometric,
        "planarconfig": page.planarconfig if page.samplesperpixel > 1 else None,
        "colormap": page.colormap,
        "subfiletype": page.subfiletype,
    }


def _with_native(picture: Picture, **changes: Any) -> Picture:
    assert isinstance(picture.native, Native)
    return replace(picture, native=replace(picture.native, **changes))


def _is_appended(pictures: list[Picture]) -> bool:
    """Whether a program wrote one stack a page at a time."""
    kinds = {(one.data.shape, one.data.dtype, one.letters, one.color) for one in pictures}
    is_bare = all(
        isinstance(one.native, Native)
        and one.native.flavour == "shaped"
        and set(one.native.metadata) <= {"shape", "axes"}
        for one in pictures
    )
    return len(pictures) > 1 and len(kinds) == 1 and is_bare and set(pictures[0].letters) <= set("YXS")


def read(path: Path, limit: int) -> list[Picture]:
    with tifffile.TiffFile(path) as file:
        is_extra = [bool(series.keyframe.is_reduced or series.keyframe.is_mask) for series in file.series]
        is_extra = [False] * len(is_extra) if all(is_extra) else is_extra
        pictures = [
            picture_of(file, series, i, limit) for i, series in enumerate(file.series) if not is_extra[i]
        ]
        extras = [_as_it_came(series) for series, one in zip(file.series, is_extra, strict=True) if one]
        check_chain(file)
    if not pictures:
        raise ValueError("it holds no image")
    if _is_appended(pictures):
        stack = np.stack([picture.data for picture in pictures])
        pictures = [
            _with_native(
                replace(pictures[0], data=stack, axes=axes.plain("Q") + pictures[0].axes), appended=True
            )
        ]
    return [*pictures[:-1], _with_native(pictures[-1], extras=extras)]
