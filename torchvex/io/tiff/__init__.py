"""Plain, multi-page, ImageJ, OME and Geo TIFF, through tifffile."""

import logging

from torchvex.io.format import Format
from torchvex.io.picture import Alpha, Color
from torchvex.io.tiff import large, reading, writing
from torchvex.io.tiff.native import Native

logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # damage is reported once, as our own error

TIFF = Format(
    "TIFF",
    (".tif", ".tiff"),
    reading.read,
    writing.write,
    writing.arrange,
    writing.is_whole,
    on_demand=large.read,
    parts=large.parts,
    read_record=reading.read_record,
    lost=writing.lost,
    native_type=Native,
    colors=tuple(Color),
    alphas=tuple(Alpha),
    holds=("orientation", "spacing", "no-data value", "captions", "stage position"),
)
