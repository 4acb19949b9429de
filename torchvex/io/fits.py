"""FITS, through Astropy. Every image in a file is a series; its header and the other units are kept."""

import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchvex._files import require
from torchvex.io import axes, damage
from torchvex.io.axes import Axis
from torchvex.io.format import Format, check_axes, check_dtype
from torchvex.io.picture import Color, Picture, check_size

# Extensions that describe an image, and are none.
_ANCILLARY = re.compile(
    "ERR|DQ|VAR|IVAR|STAT|SIGMA|RMS|UNCERT|MASK|FLAG|QUAL|BPM|WHT|WEIGHT|CON$|CTX|AREA|SAMP|TIME|PSF"
    "|WCSDVARR|D2IMARR|WCS-TAB|DXGEO|DYGEO"
)
_LAYOUT = ("BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX")
_TYPES = {"X": "X", "Y": "Y", "Z": "Z", "T": "TIME", "C": "CHANNEL"}
_UNITS = {"µm": "um", "Å": "Angstrom", "µs": "us"}


class _Native(NamedTuple):
    source: Path
    unit: int  # its index in the file


def _library() -> Any:
    return require("astropy.io.fits", "fits")


def _axes(header: Any, shape: tuple[int, ...]) -> tuple[Axis, ...]:
    """The third is depth and further ones are independent, unless their types say otherwise."""
    found = []
    for number, letter in enumerate("XYZ".ljust(len(shape), "Q")[: len(shape)], 1):
        stated = str(header.get(f"CTYPE{number}", "")).strip()
        own = {name: kind for kind, name in _TYPES.items()}.get(stated)
        is_free = own is not None and (own == letter or (number > 2 and own not in "XY"))
        letter = own if own and is_free else "Q" if stated == "STOKES" and number > 2 else letter
        unit = axes.unit_of(header.get(f"CUNIT{number}"))
        found.append(axes.axis(letter, header.get(f"CDELT{number}") if is_free else None, unit))
    return tuple(found[::-1])


def _has_colours(header: Any, shape: tuple[int, ...]) -> bool:
    """Astronomers' programs store red, green and blue as three planes, and few of them say so."""
    stated = str(header.get("CTYPE3", "")).strip()
    is_bare = not stated and "CDELT3" not in header
    return len(shape) == 3 and shape[0] == 3 and (stated == "RGB" or is_bare)


def _picture(unit: Any, native: _Native) -> Picture:
    is_on_the_sky = "-" in str(unit.header.get("CTYPE1", ""))
    anchor = "place on the sky" if is_on_the_sky else None
    picture = Picture(np.asarray(unit.data), _axes(unit.header, unit.shape), anchor=anchor, native=native)
    if "BLANK" in unit.header and picture.data.dtype.kind == "u":  # in other types, Astropy makes it NaN
        picture = replace(picture, native_no_data=(unit.header["BLANK"] + unit.header.get("BZERO", 0),))
    if not _has_colours(unit.header, unit.shape):
        return picture
    return replace(picture.relabelled("Z", "S"), color=Color.UNSTATED, may_be_slices=True)


def _is_image(unit: Any) -> bool:
    return unit.is_image and len(unit.shape) >= 2 and not _ANCILLARY.match(unit.name.upper())


def _check_sums(path: Path) -> None:
    damage.check_if_gzipped(path)
    with (
        warnings.catch_warnings(action="ignore"),
        _library().open(path, memmap=False, disable_image_compression=True) as units,
    ):
        if any(unit.verify_datasum() == 0 for unit in units):
            raise ValueError(
                "its data does not match its DATASUM; copy it again, or if it was edited on purpose, "
                "run: fitscheck --write --force FILE"
            )


def _read(path: Path, limit: int) -> list[Picture]:
    pictures = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about cards that break the standard
        warnings.filterwarnings("error", ".*(truncated|Error validating header)")
        with _library().open(path, memmap=False, lazy_load_hdus=False) as units:
            for index, unit in enumerate(units):
                if not _is_image(unit):
                    continue
                check_size(unit.shape, limit)
                pictures.append(_picture(unit, _Native(path, index)))
    _check_sums(path)
    if not pictures:
        raise ValueError("it holds no image")
    return pictures


def _arrange(picture: Picture, path: Path) -> Picture:
    check_dtype(picture, "uint8 int8 uint16 int16 uint32 int32 uint64 int64 float32 float64")
    if isinstance(picture.native, _Native):
        return picture
    picture = picture.squeezed(keep="XYZ")
    check_axes(picture, "TCZYX")
    return picture.ordered("TCZYX")


def _new_header(picture: Picture) -> Any:
    header = _library().Header()
    for number, axis in enumerate(picture.axes[::-1], 1):
        header[f"CTYPE{number}"] = _TYPES[axis.kind]
        unit = "mm" if axis.unit == "in" else axis.unit
        if axis.step is not None:
            header[f"CDELT{number}"] = axis.step_in(unit)
        if unit is not None:
            header[f"CUNIT{number}"] = _UNITS.get(unit, unit)
    return header


def _write(path: Path, pictures: list[Picture]) -> None:
    fits = _library()
    first = pictures[0]
    if not isinstance(first.native, _Native):
        fits.PrimaryHDU(np.array(first.data), _new_header(first)).writeto(path)
        return
    with (
        warnings.catch_warnings(),
        fits.open(first.native.source, memmap=False, do_not_scale_image_data=True) as units,
    ):
        warnings.simplefilter("ignore")
        had_checksums = "CHECKSUM" in units[0].header
        for picture in pictures:
            assert isinstance(picture.native, _Native)
            header = units[picture.native.unit].header.copy()
            for key in _LAYOUT:
                header.remove(key, ignore_missing=True)
            kind = fits.ImageHDU if picture.native.unit else fits.PrimaryHDU  # compression would round floats
            units[picture.native.unit] = kind(np.array(picture.data), header)
        units.writeto(path, output_verify="silentfix+ignore", checksum=had_checksums)


FITS = Format(
    "FITS",
    (".fits", ".fit", ".fts", ".fits.gz"),
    _read,
    _write,
    _arrange,
    colors=(Color.GREY, Color.UNSTATED),
    holds=("spacing",),
)
