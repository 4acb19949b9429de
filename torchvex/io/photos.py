"""PNG, JPEG, BMP and WebP. Pixels stay as stored, and the EXIF orientation stays with them."""

import io
import logging
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import Image, PngImagePlugin, WebPImagePlugin

from torchvex.io.picture import Picture, check_size

_FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".bmp": "BMP", ".webp": "WEBP"}
SUFFIXES = tuple(_FORMATS)
_ANIMATED = (PngImagePlugin.PngImageFile, WebPImagePlugin.WebPImageFile)
_KEPT = ("exif", "icc_profile", "dpi", "xmp")
_OPTIONS: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 97, "subsampling": 0},
    "WEBP": {"lossless": True, "exact": True},
}
logging.getLogger("imagecodecs").setLevel(logging.ERROR)  # it warns about every interlaced file
_PNG_HEADER = 33  # the signature and the IHDR chunk


def _open(path: Path) -> Image.Image:
    pillow_limit = Image.MAX_IMAGE_PIXELS
    Image.MAX_IMAGE_PIXELS = None  # ours applies instead
    try:
        return Image.open(path, formats=list(set(_FORMATS.values())))
    finally:
        Image.MAX_IMAGE_PIXELS = pillow_limit


def read(path: Path, limit: int) -> Picture:
    with _open(path) as image:
        check_size(image.size, limit)
        if isinstance(image, _ANIMATED) and image.n_frames > 1:
            raise ValueError("it is animated; save its frames as a TIFF stack")
        image.load()
        meta = {key: image.info[key] for key in _KEPT if image.info.get(key)} | {"mode": image.mode}
        if isinstance(image, PngImagePlugin.PngImageFile):
            meta["png"] = _png_info(image)
            data = imagecodecs.png_decode(path.read_bytes())  # Pillow would cut 16-bit colour to 8
        else:
            plain = {"1": "L", "P": "RGBA" if image.has_transparency_data else "RGB"}.get(image.mode)
            data = np.asarray(image.convert(plain) if plain else image)
    alpha = data.ndim == 3 and data.shape[2] in (2, 4) and meta["mode"] != "CMYK"
    return Picture(data, "YXS"[: data.ndim], alpha=int(alpha), meta=meta)


def _png_info(image: PngImagePlugin.PngImageFile) -> PngImagePlugin.PngInfo:
    info = PngImagePlugin.PngInfo()
    for key, text in image.text.items():
        info.add_text(key, text)
    for chunk, key in ((b"gAMA", "gamma"), (b"cHRM", "chromaticity")):
        if key in image.info:
            info.add(chunk, np.round(np.multiply(image.info[key], 1e5)).astype(">u4").tobytes())
    if "srgb" in image.info:
        info.add(b"sRGB", bytes([image.info["srgb"]]))
    return info


def write(path: Path, picture: Picture) -> None:
    kind = _FORMATS[path.suffix.lower()]
    data = picture.data
    cmyk = picture.meta.get("mode") == "CMYK"
    depths = ("uint8", "uint16") if kind == "PNG" else ("uint8",)
    lost_alpha = picture.alpha and kind in ("JPEG", "BMP")
    if (
        picture.axes not in ("YX", "YXS")
        or data.dtype.name not in depths
        or lost_alpha
        or (cmyk and kind != "JPEG")
    ):
        raise ValueError(
            f"{kind} cannot hold this {data.dtype} image with axes {picture.axes} whole; write a .tif"
        )
    kept = {key: picture.meta[key] for key in _KEPT if key in picture.meta}
    if kind != "PNG":
        image = Image.frombytes("CMYK", data.shape[1::-1], data.tobytes()) if cmyk else Image.fromarray(data)
        image.save(path, kind, **kept, **_OPTIONS.get(kind, {}))
        return
    # Pillow writes the metadata and imagecodecs the pixels, since neither can do both at 16 bits.
    carrier = io.BytesIO()
    Image.new("L", (1, 1)).save(carrier, "PNG", pnginfo=picture.meta.get("png"), **kept)
    chunks = carrier.getvalue()[_PNG_HEADER : carrier.getvalue().rindex(b"IDAT") - 4]
    pixels = bytes(imagecodecs.png_encode(np.array(data, data.dtype.name, order="C")))
    path.write_bytes(pixels[:_PNG_HEADER] + chunks + pixels[_PNG_HEADER:])
