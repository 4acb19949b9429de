"""From a TIFF's series to pictures."""

import struct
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
from torchvex.io.picture import Alpha, Color, Notes, Picture, Scale, check_size
from torchvex.io.tiff import imagej, ome
from torchvex.io.tiff.native import (
    DIRECTORIES,
    NO_DATA,
    ORIENTATION,
    PHOTOMETRICS,
    RECORD,
    Native,
    own_tags,
    toggled_signs,
)
from torchvex.noise import validity

_LOSSLESS = ("NONE", "LZW", "ADOBE_DEFLATE", "DEFLATE", "PACKBITS", "ZSTD", "LZMA")
_JPEGS = (COMPRESSION.JPEG, COMPRESSION.OJPEG)  # whose decoders give RGB
EXIF_TAGS = (271, 272, 306, 315, 33432)  # make, model, date, artist, copyright
_GEO_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 50844)
_FIRST_PRIVATE = 32768
_PROFILE = 34675  # like the no-data value, it is written on each page anew
_SCANIMAGE = 0x07030301  # with which its block begins
_LARGEST_COPY = 2**31  # bytes, of a compressed TIFF that is no BigTIFF and may have to grow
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


def _from_scanimage(file: Any) -> dict[str, Axis]:
    stated = (file.scanimage_metadata or {}).get("FrameData", {})
    in_depth = stated.get("SI.hStackManager.numSlices", 1) != 1 and stated.get(
        "SI.hStackManager.enable", True
    )
    rate = stated.get("SI.hRoiManager.scanVolumeRate" if in_depth else "SI.hRoiManager.scanFrameRate")
    return {"T": axes.axis("T", 1 / rate, "s")} if isinstance(rate, int | float) and rate > 0 else {}


def _description(
    file: Any, series: Any, index: int, pixels: dict[str, Any]
) -> tuple[Any, Any, dict[str, Axis]]:
    """The flavour, its metadata, and the calibrated axes."""
    page = series.keyframe
    if series.kind == "ome":
        return "ome", file.ome_metadata, ome.calibration(pixels)
    if file.is_imagej:
        return "imagej", file.imagej_metadata, imagej.calibration(file.imagej_metadata, page.resolution)
    if series.kind == "shaped":
        metadata = file.shaped_metadata[index]
        return "shaped", metadata, _from_resolution(page) | _from_shaped(metadata)
    return "plain", "" if page.is_ome else page.description, _from_resolution(page) | _from_scanimage(file)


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


def _is_lookup(page: Any, flavour: str) -> bool:
    """Return whether a palette only says how grey values are shown, so that its indices are the image."""
    if page.photometric != PHOTOMETRIC.PALETTE:
        return False
    colours = page.colormap.astype(int)
    is_grey_ramp = (
        (colours == colours[0]).all() and (np.diff(colours[0]) > 0).all() and page.bitspersample >= 8
    )
    return flavour in ("imagej", "ome") or bool(is_grey_ramp)


def _can_be_copied(series: Any, color: Color) -> bool:
    """Return whether new pixels can take the place of the old ones in a copy of the file."""
    file = series.parent
    for level in series.levels:
        page = level.keyframe
        may_outgrow = page.compression != COMPRESSION.NONE and file.filehandle.size > _LARGEST_COPY
        is_as_stored = page.bitspersample == 8 * page.dtype.itemsize and page.fillorder == 1
        is_converted = page.is_subsampled or (page.photometric == PHOTOMETRIC.PALETTE and color is Color.RGB)
        if COMPRESSION(page.compression).name not in _LOSSLESS or is_converted or not is_as_stored:
            return False
        if page.imagedepth > 1 or (may_outgrow and not file.is_bigtiff):
            return False
    return not series.is_multifile and not ome.companion_of(file)


def _scanimage_header(file: Any) -> bytes:
    file.filehandle.seek(16)
    start = file.filehandle.read(16).ljust(16)
    magic, _, *lengths = struct.unpack("<4I", start)
    return start + file.filehandle.read(sum(lengths)) if magic == _SCANIMAGE else b""


def _only_in_a_copy(series: Any, flavour: str) -> tuple[str, ...]:
    """Return what a new file would lose. Only a plain one is written with the tags of each page."""
    found = [f"tag {tag.name}" for tag in series.keyframe.tags if tag.code in DIRECTORIES]
    second = series.pages[1] if flavour != "plain" and len(series.pages) > 1 else None
    if second is not None and not second.is_virtual and not second.parent.filehandle.closed:
        private = [tag.code for tag in second.aspage().tags if tag.code >= _FIRST_PRIVATE]
        found += [f"tag {code} of each page" for code in private if code not in (NO_DATA, _PROFILE)]
    return tuple(found)


def page_keywords(page: Any) -> dict[str, Any]:
    """Return the writer's keywords for what one page says about itself."""
    texts = {"description": "ImageDescription", "software": "Software"}
    stored = {
        key: page.tags[name].astuple()[3].rstrip(b"\0") for key, name in texts.items() if name in page.tags
    }
    return {"software": False} | stored | {"extratags": own_tags(page)}


def _picture(
    series: Any, index: int, pixels: dict[str, Any], limit: int, in_file: OnDemand | None
) -> Picture:
    """Return one series. `pixels` is its part of the OME-XML."""
    file, page = series.parent, series.keyframe
    check_size(tuple(n for n, axis in zip(series.shape, series.axes, strict=True) if axis != "S"), limit)
    check_complete(file, series)
    flavour, metadata, calibrated = _description(file, series, index, pixels)
    is_lookup = _is_lookup(page, flavour)
    color = _color(page, is_lookup)
    data, stored = _pixels(series, color) if in_file is None else (in_file, series.axes)
    found_axes = tuple(calibrated.get(letter, axes.axis(letter)) for letter in _letters(stored, flavour))
    native = Native(
        flavour,
        stored,
        data.dtype,
        file.byteorder,
        _options(page, is_lookup),
        own_tags(page),
        metadata,
        Path(file.filehandle.path),
        index,
        _can_be_copied(series, color),
        "".join(axis.kind for axis in found_axes),
        _scanimage_header(file),
        _only_in_a_copy(series, flavour),
        levels=[(level.keyframe.imagelength, level.keyframe.imagewidth) for level in series.levels[1:]],
    )
    members = {Path(one.parent.filehandle.path) for one in series.pages} | {
        ome.companion_of(file) or native.source
    }
    has_curve = flavour == "imagej" and imagej.has_curve(metadata)
    private = [
        f"tag {page.tags[code].name}"
        for code, *_ in native.tags
        if code >= _FIRST_PRIVATE and code not in EXIF_TAGS
    ]
    return Picture(
        data,
        found_axes,
        color,
        _ALPHAS.get(page.extrasamples[-1], Alpha.NONE) if page.extrasamples else Alpha.NONE,
        imagej.scale(metadata) if flavour == "imagej" and data.dtype.kind != "f" else Scale(),
        orientation=int(page.tags.valueof(ORIENTATION, 1)),
        no_data=validity.number(page.tags[NO_DATA].value) if NO_DATA in page.tags else None,
        anchor="place on the map" if any(code in page.tags for code in _GEO_TAGS) else None,
        notes=_notes(page),
        native=native,
        native_only=(*private, *native.only_in_a_copy, *["calibration curve"] * has_curve),
        members=tuple(sorted(members)) if len(members) > 1 else (),
        stage_position=ome.stage_position(pixels),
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


def opened(path: Path) -> tifffile.TiffFile:
    """Open a file, with the OME-XML of its companion if it has one."""
    with tifffile.TiffFile(path) as file:
        companion = ome.companion_of(file)
    if companion is None:
        return tifffile.TiffFile(path)
    if not companion.is_file():
        raise ValueError(f"its axes are described in {companion.name}, which is not beside it; copy that too")
    if companion.suffix.lower() in (".tif", ".tiff"):
        return tifffile.TiffFile(path, omexml=str(tifffile.tiffcomment(companion)))
    return tifffile.TiffFile(path, omexml=companion.read_text(encoding="utf-8-sig"))


def image_series(file: Any) -> list[Any]:
    """Return the file's series that are neither thumbnails nor masks."""
    images = [one for one in file.series if not (one.keyframe.is_reduced or one.keyframe.is_mask)]
    return images or file.series


def _with_mask(picture: Picture, masks: list[np.ndarray]) -> Picture:
    """Return a single image with the mask band of its size, as GDAL writes one."""
    plane = picture.length("Y"), picture.length("X")
    mask = next((one for one in masks if one.shape == plane), None)
    if mask is None or not set(picture.letters) <= set("YXS"):
        return picture
    index = tuple(None if letter == "S" else slice(None) for letter in picture.letters)
    return replace(picture, valid=(mask != 0)[index], native_only=(*picture.native_only, "mask band"))


def pictures_of(file: Any, limit: int, in_file: OnDemand | None = None) -> list[Picture]:
    """Return the file's series. `in_file` stands for the pixels of a single one, which are not read."""
    images = image_series(file)
    numbers = {id(series): index for index, series in enumerate(file.series)}
    described = ome.stored_pixels(file.ome_metadata) if images and images[0].kind == "ome" else []
    pictures = []
    for series in images:
        index = numbers.pop(id(series))
        pictures.append(_picture(series, index, described[index] if described else {}, limit, in_file))
    extras = [_as_it_came(file.series[index]) for index in numbers.values()]
    check_chain(file)
    if not pictures:
        raise ValueError("it holds no image")
    if _is_appended(pictures):
        stack = np.stack([picture.data for picture in pictures])
        stacked = replace(pictures[0], data=stack, axes=axes.plain("Q") + pictures[0].axes)
        pictures = [_with_native(stacked, appended=True)]
    masks = [one["data"] for one in extras if one["subfiletype"] & tifffile.FILETYPE.MASK]
    beside = Path(f"{file.filehandle.path}.msk")
    masks += [tifffile.imread(beside, key=0)] if beside.is_file() else []
    return [_with_mask(one, masks) for one in (*pictures[:-1], _with_native(pictures[-1], extras=extras))]


def read(path: Path, limit: int) -> list[Picture]:
    with opened(path) as file:
        return pictures_of(file, limit)


def read_record(path: Path) -> str | None:
    with tifffile.TiffFile(path) as file:
        in_xml = ome.record_in(file.ome_metadata) if file.ome_metadata else None
        return in_xml or file.pages.first.tags.valueof(RECORD)
