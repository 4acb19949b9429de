"""Plain, multi-page, ImageJ, OME and Geo TIFF, through tifffile."""

import logging

from torchvex.io.format import Format
from torchvex.io.picture import Alpha, Color
from torchvex.io.tiff import large, reading, writing

logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # damage is reported once, as our own error

TIFF = Format(
    "TIFF",
    (".tif", ".tiff"),
    reading.read,
    writing.write,
    writing.arrange,
    writing.is_whole,
    on_demand=large.read,
    streams=True,
    colors=tuple(Color),
    alphas=tuple(Alpha),
    holds=("orientation", "spacing", "no-data value", "captions"),
)
