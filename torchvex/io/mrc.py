"""MRC, through mrcfile. A result has its source's header, with the mode and the statistics made anew."""

import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import torchvex
from torchvex._files import require
from torchvex.io import axes, damage, itk_geometry, on_demand
from torchvex.io.axes import Axis
from torchvex.io.format import CannotHold, Format, check_axes, check_dtype
from torchvex.io.picture import FROM_LPS, Color, Picture, check_size

_BYTES = 0  # modes
_RGB = 16
_HEADER = 1024  # bytes
_EXTENDED_LENGTH = slice(92, 96)
_IMOD_WORDS = slice(152, 160)  # its stamp, and its flags, of which the lowest says that bytes are signed
_IMOD_STAMP = 1146047817
_FIRST_VERSION = 20140  # since which bytes are signed
_IN_MM = 1e-7
_SUMMED_AT_ONCE = 2**22  # samples


class _Native(NamedTuple):
    header: Any  # mrcfile's record
    extended: bytes
    dtype: np.dtype  # in the file's byte order


def _library(part: str = "") -> Any:
    return require(f"mrcfile{part}", "formats")


def _has_signed_bytes(header: Any) -> bool:
    stamp, flags = np.frombuffer(header.tobytes()[_IMOD_WORDS], header.mode.dtype)
    if stamp == _IMOD_STAMP:
        return bool(flags & 1)
    is_recent = _FIRST_VERSION <= header.nversion < 2 * _FIRST_VERSION
    return header.dmax <= np.iinfo(np.int8).max and (is_recent or header.dmin < 0)


def _dtype(header: Any) -> np.dtype:
    if header.mode == _RGB or (header.mode == _BYTES and not _has_signed_bytes(header)):
        return np.dtype(np.uint8)
    return _library(".utils").data_dtype_from_header(header)


def _native(path: Path) -> _Native:
    mrcfile = _library()
    with path.open("rb") as file:  # mrcfile would first make room for whatever length is claimed
        length = file.read(_HEADER)[_EXTENDED_LENGTH]
    damage.check_length(path, _HEADER + min(int.from_bytes(length, "little"), int.from_bytes(length, "big")))
    # Files from before the year 2000 have no stamps.
    with warnings.catch_warnings(action="ignore"), mrcfile.open(path, "r", True, header_only=True) as opened:
        header = opened.header.copy()
        if min(header.nx, header.ny, header.nz) < 1:
            raise ValueError("it is damaged, or of another format; copy it again")
        return _Native(header, opened.extended_header.tobytes(), _dtype(header))


def _lengths(header: Any, path: Path) -> dict[str, int]:
    """Of each axis, by its letter. Many tomograms have the space group of a stack, but not its `mz`."""
    sections = int(header.nz)
    plane = {"Y": int(header.ny), "X": int(header.nx)} | ({"S": 3} if header.mode == _RGB else {})
    if _library(".utils").spacegroup_is_volume_stack(header.ispg) and header.mz and not sections % header.mz:
        return {"T": sections // int(header.mz), "Z": int(header.mz)} | plane
    is_stack = path.suffix.lower() == ".mrcs" or (header.ispg == 0 and header.mz == 1)
    return {"T" if is_stack and sections > 1 else "Z": sections} | plane


def _cell_axes(header: Any) -> list[int]:
    """Which of the cell's axes the columns, the rows and the sections run along."""
    stated = [int(header[key]) - 1 for key in ("mapc", "mapr", "maps")]
    return stated if sorted(stated) == [0, 1, 2] else [0, 1, 2]


def _cell_directions(header: Any) -> np.ndarray:
    """A unit column for each of the cell's axes: the first along x, the second in the plane of x and y."""
    angles = np.array(header.cellb.item())
    alpha, beta, gamma = np.cos(np.radians(angles)).round(12)
    products = np.array([[1, gamma, beta], [gamma, 1, alpha], [beta, alpha, 1]])
    is_a_cell = np.all(angles > 0) and np.linalg.det(products) > 1e-6
    return np.linalg.cholesky(products).T if is_a_cell else np.eye(3)


def _voxel_axes(header: Any) -> dict[str, Axis]:
    samples = np.array([header.mx, header.my, header.mz])
    with np.errstate(all="ignore"):
        sizes = np.array(header.cella.item()) / samples
    along = zip("XYZ", sizes[_cell_axes(header)], strict=True)
    return {letter: axes.axis(letter, float(size), "Å") for letter, size in along}


def _placement(header: Any, origin: np.ndarray) -> np.ndarray:
    """An origin counts before a start, as in ChimeraX."""
    sizes = [axis.step or 1.0 for axis in _voxel_axes(header).values()]
    steps = _cell_directions(header)[:, _cell_axes(header)] * sizes
    start = [header.nxstart, header.nystart, header.nzstart]
    return itk_geometry.placement_of(_IN_MM * steps, _IN_MM * (origin if origin.any() else steps @ start))


def _stored(path: Path, limit: float) -> Picture:
    """With its data left in the file."""
    native = _native(path)
    header = native.header
    lengths = _lengths(header, path)
    shape = tuple(lengths.values())
    check_size(shape, limit)
    offset = _HEADER + len(native.extended)
    damage.check_length(path, offset + math.prod(shape) * native.dtype.itemsize)
    calibrated = _voxel_axes(header)
    origin = np.nan_to_num(header.origin.item())
    return Picture(
        on_demand.mapped(path, offset, shape, native.dtype),
        tuple(calibrated.get(letter, axes.axis(letter)) for letter in lengths),
        Color.RGB if "S" in lengths else Color.GREY,
        placement=_placement(header, origin),
        native=native,
        native_only=("extended header",) if any(native.extended) else (),
        dispensable=() if origin.any() else ("placement",),
    )


def _read(path: Path, limit: int) -> list[Picture]:
    picture = _stored(path, limit)
    return [replace(picture, data=picture.data[()])]


def _on_demand(path: Path) -> Picture | None:
    picture = _stored(path, math.inf)
    return picture if on_demand.is_large(picture.data.shape) else None


def _arrange(picture: Picture, path: Path) -> Picture:
    native = picture.native if isinstance(picture.native, _Native) else None
    if native and native.dtype.name == picture.data.dtype.name:
        return picture
    if picture.data.dtype.itemsize == 1:  # bytes are signed for some readers, and unsigned for others
        picture = replace(picture, data=picture.data.astype(np.int16))
    check_dtype(picture, "uint16 int16 float16 float32")
    if native and native.header.mode != _RGB:
        return picture
    picture = picture.squeezed(keep="XYZ")
    check_axes(picture, "TYX" if path.suffix.lower() == ".mrcs" and "T" in picture.letters else "ZYX")
    if picture.placement is not None:
        steps = (FROM_LPS @ picture.placement)[:3, :3]
        is_straight = np.allclose(steps / np.linalg.norm(steps, axis=0), np.eye(3))
        if not is_straight:
            raise CannotHold("the directions of its axes")
    return picture.ordered("TZYX") if "T" in picture.letters else picture.widened("Z").ordered("ZYX")


def _new_native(picture: Picture, path: Path) -> _Native:
    """mrcfile fills in a header for a file that holds no values yet."""
    steps, origin = itk_geometry.steps_and_origin(picture.relabelled("T", "Z"), "Å")
    is_stack = "T" in picture.letters or len(picture.data) == 1 or path.suffix.lower() == ".mrcs"
    with _library().new(path) as file:
        header = file.header.copy()
    header.nx, header.ny, header.nz = picture.data.shape[::-1]
    header.mx, header.my, header.mz = header.nx, header.ny, 1 if is_stack else header.nz
    header.ispg = 0 if is_stack else 1
    header.cella = tuple(np.diag(steps) * [header.mx, header.my, header.mz])
    header.origin = tuple(origin)
    return _Native(header, b"", np.dtype(np.int8))


def _statistics(data: np.ndarray) -> dict[str, float]:
    """A part at a time, since a sum in the data's own type would overflow. Holes do not count."""
    values = data.reshape(-1)
    parts = [values[start : start + _SUMMED_AT_ONCE] for start in range(0, values.size, _SUMMED_AT_ONCE)]
    count = sum(np.isfinite(part).sum() for part in parts)
    if not count:
        return {"dmin": 0, "dmax": -1, "dmean": -2, "rms": -1}  # which says that they are unknown

    def finite() -> Any:
        return (part[np.isfinite(part)].astype(np.float64) for part in parts)

    mean = sum(part.sum() for part in finite()) / count
    return {
        "dmin": min(part.min(initial=np.inf) for part in finite()),
        "dmax": max(part.max(initial=-np.inf) for part in finite()),
        "dmean": mean,
        "rms": math.sqrt(sum(np.square(part - mean).sum() for part in finite()) / count),
    }


def _add_label(header: Any) -> None:
    """Name this program among the labels, if one is free. They are too short for the record."""
    if 0 <= header.nlabl < len(header.label):
        header.label[header.nlabl] = f"Written by torchvex {torchvex.__version__}".ljust(
            header.label.itemsize
        )
        header.nlabl += 1


def _write(path: Path, pictures: list[Picture]) -> None:
    """Not with mrcfile's `set_data`, which would reset the cell's grid, and knows no unsigned bytes."""
    (picture,) = pictures
    native = picture.native if isinstance(picture.native, _Native) else _new_native(picture, path)
    header = native.header.copy()
    data = np.ascontiguousarray(picture.data, picture.data.dtype.newbyteorder(header.mode.dtype.byteorder))
    if data.dtype.name != native.dtype.name:
        header.mode = _library(".utils").mode_from_dtype(data.dtype)
    for key, value in _statistics(data).items():
        header[key] = value
    if data.dtype.itemsize == 1 and _dtype(header) != data.dtype:  # only its old range told its sign
        header.dmin, header.dmax = native.header.dmin, native.header.dmax
    _add_label(header)
    with path.open("wb") as file:
        file.write(header.tobytes() + native.extended)
        file.write(data.data)


MRC = Format(
    "MRC",
    (".mrc", ".rec", ".mrcs"),
    _read,
    _write,
    _arrange,
    on_demand=_on_demand,
    holds=("spacing", "placement"),
)
