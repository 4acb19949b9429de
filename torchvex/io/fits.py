"""FITS, through Astropy. Every image in a file is a series; its header and the other units are kept."""

import json
import re
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchvex._files import require
from torchvex.io import axes, damage
from torchvex.io.axes import Axis
from torchvex.io.format import Format, check_axes, check_dtype
from torchvex.io.picture import Color, Picture, check_size

# Parts of the names of extensions that describe an image, and are none.
_ANCILLARY = re.compile(
    "ERR|DQ|VAR|STAT|SIG|RMS|NOISE|UNC|MASK|FLAG|QUAL|BPM|WHT|WEIGHT|CON$|CTX|AREA|SAMP|TIME|PSF|EXP"
    "|D2IMARR|WCS-TAB|DXGEO|DYGEO"
)
_OF_IMAGES = ("SCI", "SCIENCE", "IMAGE", "DATA", "FLUX")
_RECORD = "Record of torchvex, in JSON:"  # the HISTORY card before those that hold it
_HISTORY_WIDTH = 72
_LAYOUT = ("BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX")
_TYPES = {"X": "X", "Y": "Y", "Z": "Z", "T": "TIME", "C": "CHANNEL"}
_BAYER = ("RGGB", "BGGR", "GRBG", "GBRG")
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
    picture = Picture(
        np.asarray(unit.data),
        _axes(unit.header, unit.shape),
        anchor=anchor,
        native=native,
        is_mosaic=len(unit.shape) == 2 and str(unit.header.get("BAYERPAT", "")).strip() in _BAYER,
    )
    if "BLANK" in unit.header and picture.data.dtype.kind == "u":  # in other types, Astropy makes it NaN
        picture = replace(picture, native_no_data=(unit.header["BLANK"] + unit.header.get("BZERO", 0),))
    if not _has_colours(unit.header, unit.shape):
        return picture
    return replace(picture.relabelled("Z", "S"), color=Color.UNSTATED, may_be_slices=True)


def _has_planes(unit: Any) -> bool:
    return unit.is_image and len(unit.shape) >= 2


def _is_ancillary(unit: Any) -> bool:
    stated = str(unit.header.get("HDUCLAS2", "")).upper()
    return stated in ("ERROR", "QUALITY") or bool(_ANCILLARY.search(unit.name.upper()))


def _family(unit: Any) -> str:
    """Return a unit's name without its number. Detectors are also named as N1 and S1, or not at all."""
    name = re.sub(r"[\d\W_]", "", unit.name.upper())
    return "" if len(name) < 2 or name == "PRIMARY" else name


def _images_and_others(units: Any) -> tuple[list[int], list[str]]:
    """Return the indices of the units that are images, and the names of those that may be and are copied."""
    possible = [index for index, unit in enumerate(units) if _has_planes(unit) and not _is_ancillary(unit)]
    families = {_family(units[index]) for index in possible[:1]} | set(_OF_IMAGES)
    images = [index for index in possible if _family(units[index]) in families]
    return images, [units[index].name for index in possible if _family(units[index]) not in families]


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
            images, unclear = _images_and_others(units)
            for index in images:
                check_size(units[index].shape, limit)
                pictures.append(_picture(units[index], _Native(path, index)))
            others = [unit.name for index, unit in enumerate(units) if unit.size and index not in images]
    _check_sums(path)
    if not pictures:
        raise ValueError("it holds no image")
    doubt = (
        f"{', '.join(unclear)} of {path} may be no image, so it is not denoised; if it is one, save it alone"
    )
    native_only = tuple(f"extension {name}" for name in others)
    return [replace(pictures[0], doubts=(doubt,) if unclear else (), native_only=native_only), *pictures[1:]]


def _read_record(path: Path) -> str | None:
    with warnings.catch_warnings(action="ignore"):
        cards = list(_library().getheader(path).get("HISTORY", ()))
    if _RECORD not in cards:
        return None
    following = "".join(cards[len(cards) - cards[::-1].index(_RECORD) :])
    return _first_json(following)


def _first_json(text: str) -> str | None:
    """Return the JSON with which a text begins. Other programs may have added to the history since."""
    with suppress(ValueError):
        return text[: json.JSONDecoder().raw_decode(text)[1]]
    return None


def _add_record(header: Any, record: str | None) -> None:
    if record:
        compact = json.dumps(json.loads(record), separators=(",", ":"))
        text = compact.replace(" ", "\\u0020")  # cards lose spaces
        cards = [text[start : start + _HISTORY_WIDTH] for start in range(0, len(text), _HISTORY_WIDTH)]
        header.extend([("HISTORY", card) for card in (_RECORD, *cards)], strip=False, end=True)


def _unit(picture: Picture, header: Any, is_primary: bool, is_packed: bool) -> Any:
    fits = _library()
    data = np.array(picture.data)
    if is_primary or not is_packed:
        return (fits.PrimaryHDU if is_primary else fits.ImageHDU)(data, header)
    return fits.CompImageHDU(data, header, compression_type="GZIP_2", quantize_level=0.0)  # without loss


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
    is_packed = path.suffix.lower() == ".fz"
    if not isinstance(first.native, _Native):
        image = _unit(first, _new_header(first), not is_packed, is_packed)
        units = fits.HDUList([fits.PrimaryHDU(), image] if is_packed else [image])
        _add_record(units[0].header, first.record)
        units.writeto(path)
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
            unit = _unit(picture, header, picture.native.unit == 0, is_packed)
            if picture.native_no_data and picture.data.dtype.kind in "iu":
                unit.header["BLANK"] = int(picture.native_no_data[0] - unit.header.get("BZERO", 0))
            units[picture.native.unit] = unit
        _add_record(units[0].header, first.record)
        units.writeto(path, output_verify="silentfix+ignore", checksum=had_checksums)


FITS = Format(
    "FITS",
    (".fits", ".fit", ".fts", ".fits.gz", ".fits.fz"),
    _read,
    _write,
    _arrange,
    read_record=_read_record,
    colors=(Color.GREY, Color.UNSTATED),
    holds=("spacing",),
)
