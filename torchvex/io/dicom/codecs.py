"""A decoding plugin for pydicom. Its own need more packages, and imagecodecs has all of these."""

from functools import cache
from typing import Any

import imagecodecs

from torchvex.io.dicom.discovery import library

_NAME = "torchvex"
_JPEG = ("50", "51", "57", "70")  # how their UIDs end
_JPEG_LS = ("80", "81")
_JPEG_2000 = ("90", "91", "201", "202", "203")
DECODER_DEPENDENCIES = {
    f"1.2.840.10008.1.2.4.{end}": ("imagecodecs",) for end in (*_JPEG, *_JPEG_LS, *_JPEG_2000)
}


def is_available(syntax: str) -> bool:
    return syntax in DECODER_DEPENDENCIES


def decode(frame: bytes, runner: Any) -> bytearray:
    """pydicom converts YBR itself, so JPEG's components stay as they are stored."""
    end = runner.transfer_syntax.rpartition(".")[2]
    if end in _JPEG:
        unchanged: dict[str, Any] = {"colorspace": "RGB", "outcolorspace": "RGB"}
        pixels = imagecodecs.jpeg8_decode(frame, **(unchanged if runner.samples_per_pixel == 3 else {}))
    else:
        pixels = imagecodecs.jpegls_decode(frame) if end in _JPEG_LS else imagecodecs.jpeg2k_decode(frame)
    if runner.photometric_interpretation in ("YBR_ICT", "YBR_RCT"):
        runner.set_option("photometric_interpretation", "RGB")
    runner.set_option("planar_configuration", 0)
    runner.set_option("bits_allocated", 8 * pixels.itemsize)
    return bytearray(pixels.tobytes())  # pydicom corrects signs in place


@cache
def plugin_for(syntax: str) -> str:
    """Its label, once it is registered; an empty one where pydicom needs none."""
    if not is_available(syntax):
        return ""
    library(".pixels").get_decoder(syntax).add_plugin(_NAME, (__name__, "decode"))
    return _NAME
