"""PNG, JPEG, BMP and WebP. Pixels stay as stored, and the EXIF orientation stays with them."""

import io
import logging
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import imagecodecs
import numpy as np
from PIL import ExifTags, Image, PngImagePlugin, WebPImagePlugin

from torchvex.io import axes, damage, photo_blocks
from torchvex.io.format import CannotHold, Format, check_axes, check_dtype
from torchvex.io.picture import Alpha, Color, Notes, Picture, check_size

_READ = ["PNG", "JPEG", "BMP", "WEBP"]  # whatever the suffix says
_ANIMATED = (PngImagePlugin.PngImageFile, WebPImagePlugin.WebPImageFile)
_OPTIONS: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 97, "subsampling": 0},
    "WEBP": {"lossless": True, "exact": True},
}
logging.getLogger("imagecodecs").setLevel(logging.ERROR)  # it warns about every interlaced file
_EXIF_MARK = b"Exif\0\0"
_JPEG_ERROR = 8  # grey levels, on average; far more than the quality loses


class _Native(NamedTuple):
    kind: str  # Pillow's name of its format
    content: bytes
    data: np.ndarray


def _has_grey_palette(image: Image.Image) -> bool:
    colours = np.reshape(image.getpalette() or [], (-1, 3))
    return image.mode == "P" and not image.has_transparency_data and bool((colours == colours[:, :1]).all())


def _open(path: Path) -> Image.Image:
    pillow_limit = Image.MAX_IMAGE_PIXELS
    Image.MAX_IMAGE_PIXELS = None  # ours applies instead
    try:
        return Image.open(path, formats=_READ)
    finally:
        Image.MAX_IMAGE_PIXELS = pillow_limit


def _check_end(path: Path, image: Any) -> None:
    """The decoder would take zeros for the rest of the picture. Pillow has read up to the first scan."""
    scans = path.read_bytes()[image.fp.tell() :]
    if scans.endswith(b"\0") and photo_blocks.JPEG_END not in scans:
        raise damage.Truncated


def _read(path: Path, limit: int) -> list[Picture]:
    with _open(path) as image:
        check_size(image.size, limit)
        if isinstance(image, _ANIMATED) and image.n_frames > 1:
            raise ValueError("it is animated; save its frames as a TIFF stack")
        if image.format in ("JPEG", "MPO"):
            _check_end(path, image)
        image.load()
        content = path.read_bytes()
        if _has_grey_palette(image):
            data = np.asarray(image.convert("L"))
        elif image.format == "PNG":
            data = imagecodecs.png_decode(content)  # Pillow would cut 16-bit colour to 8
        else:
            plain = {"1": "L", "P": "RGBA" if image.has_transparency_data else "RGB"}.get(image.mode)
            data = np.asarray(image.convert(plain) if plain else image)
        samples = data.shape[2] if data.ndim == 3 else 1
        is_cmyk = image.mode == "CMYK"
        picture = Picture(
            data,
            axes.plain("YXS"[: data.ndim]),
            Color.CMYK if is_cmyk else Color.RGB if samples > 2 else Color.GREY,
            Alpha.STRAIGHT if samples in (2, 4) and not is_cmyk else Alpha.NONE,
            orientation=image.getexif().get(ExifTags.Base.Orientation, 1),
            notes=Notes(*(image.info.get(key) or None for key in Notes._fields)),
            native=_Native(str(image.format).replace("MPO", "JPEG"), content, data),
            unkept=("further pictures",) if image.format == "MPO" else (),
        )
    return [picture]


def _arrange(kind: str, picture: Picture, path: Path) -> Picture:
    picture = picture.squeezed()
    check_axes(picture, "YXS")
    check_dtype(picture, "uint8 uint16" if kind == "PNG" else "uint8")
    colours = picture.length("S") - (picture.alpha is not Alpha.NONE)
    if picture.color is Color.UNSTATED:
        fits = colours in (1, 3) or (colours in (2, 4) and kind in ("PNG", "WEBP"))
    else:
        fits = colours == {Color.GREY: 1, Color.RGB: 3, Color.CMYK: 4}[picture.color]
    if not fits:
        raise CannotHold(f"{colours} samples that are not its colours")
    picture = picture.ordered("YXS")
    if kind != "WEBP" or picture.length("S") > 2:
        return picture
    picture = picture.widened("S").ordered("YXS")  # WebP has no grey
    return replace(picture, data=picture.data[..., [0, 0, 0, 1][: picture.length("S") + 2]], color=Color.RGB)


def _notes(picture: Picture) -> dict[str, Any]:
    """Pillow's keywords. EXIF is written anew only if its orientation is not the picture's."""
    notes = {key: value for key, value in picture.notes._asdict().items() if value}
    exif = Image.Exif()
    exif.load(notes.get("exif", b""))
    if exif.get(ExifTags.Base.Orientation, 1) != picture.orientation:
        exif[ExifTags.Base.Orientation] = picture.orientation
        notes["exif"] = exif.tobytes()
    if "exif" in notes:  # WebP stores it without this mark, and JPEG needs it
        notes["exif"] = _EXIF_MARK + notes["exif"].removeprefix(_EXIF_MARK)
    return notes


def _encoded(image: Image.Image, kind: str, notes: dict[str, Any]) -> bytes:
    """Encode in memory, since Pillow's encoders do not notice a full disk."""
    buffer = io.BytesIO()
    image.save(buffer, kind, **notes, **_OPTIONS.get(kind, {}))
    return buffer.getvalue()


def _write(kind: str, path: Path, pictures: list[Picture]) -> None:
    (picture,) = pictures
    data = np.array(picture.data, picture.data.dtype.name, order="C")
    native = picture.native if isinstance(picture.native, _Native) and picture.native.kind == kind else None
    notes = {} if native and kind in ("PNG", "JPEG") else _notes(picture)
    if kind == "PNG":  # Pillow cannot write colours of 16 bits, and imagecodecs no metadata
        source = native.content if native else _encoded(Image.new("L", (1, 1)), kind, notes)
        path.write_bytes(photo_blocks.png_like(source, bytes(imagecodecs.png_encode(data)), picture.record))
        return
    if kind == "WEBP" and picture.record:
        notes["xmp"] = photo_blocks.xmp_with(notes.get("xmp"), picture.record)
    is_cmyk = picture.color is Color.CMYK
    image = Image.frombytes("CMYK", data.shape[1::-1], data.tobytes()) if is_cmyk else Image.fromarray(data)
    if kind != "JPEG":
        path.write_bytes(_encoded(image, kind, notes))
        return
    is_unchanged = native is not None and np.array_equal(native.data, data)  # encoding again would lose more
    encoded = native.content if native and is_unchanged else _encoded(image, kind, notes)
    path.write_bytes(photo_blocks.jpeg_like(native.content if native else encoded, encoded, picture.record))


def _is_whole(tolerance: float, written: list[Picture], found: list[Picture]) -> bool:
    """WebP drops an alpha that is opaque everywhere."""
    before, after = (np.atleast_3d(np.asarray(pictures[0].data)) for pictures in (written, found))
    before = before[..., : after.shape[2]]
    return (
        before.shape == after.shape and np.abs(np.subtract(before, after, dtype=np.int32)).mean() <= tolerance
    )


def _read_record(path: Path) -> str | None:
    return photo_blocks.record_in(path.read_bytes())


def _format(name: str, suffixes: tuple[str, ...], tolerance: float = 0, **declared: Any) -> Format:
    kind = name.upper()
    parts = partial(_write, kind), partial(_arrange, kind), partial(_is_whole, tolerance)
    return Format(
        name, suffixes, _read, *parts, read_record=None if kind == "BMP" else _read_record, **declared
    )


_WITH_ALPHA = (Alpha.NONE, Alpha.STRAIGHT)
_WITH_CMYK = (Color.GREY, Color.RGB, Color.UNSTATED, Color.CMYK)
PNG = _format("PNG", (".png",), alphas=_WITH_ALPHA, holds=("orientation",))
JPEG = _format("JPEG", (".jpg", ".jpeg"), _JPEG_ERROR, colors=_WITH_CMYK, holds=("orientation",))
BMP = _format("BMP", (".bmp",))
WEBP = _format("WebP", (".webp",), alphas=_WITH_ALPHA, holds=("orientation",))
