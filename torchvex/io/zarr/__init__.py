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
    streams=True,
    carry_over=replacing.carry_over,
    alphas=(Alpha.NONE, Alpha.STRAIGHT),
    holds=("spacing",),
)
