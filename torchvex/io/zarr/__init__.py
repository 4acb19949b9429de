"""Zarr arrays and OME-Zarr images, read and written chunk by chunk."""

from torchvex.io.format import Format
from torchvex.io.picture import Alpha
from torchvex.io.zarr import reading, replacing, writing

ZARR = Format(
    "Zarr",
    (".zarr",),
    reading.read,
    writing.write,
    writing.arrange,
    is_whole=None,
    read_record=reading.read_record,
    add_record=writing.add_record,
    native_type=reading.Native,
    carry_over=replacing.carry_over,
    alphas=(Alpha.NONE, Alpha.STRAIGHT),
    holds=("spacing",),
)
