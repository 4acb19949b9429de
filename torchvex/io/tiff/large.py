"""A large TIFF whose pixels stay in the file."""

import os
import sys
from collections.abc import Iterator
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from torchvex.io import on_demand, streaming
from torchvex.io.on_demand import OnDemand
from torchvex.io.picture import Picture
from torchvex.io.tiff import ome, reading

_AS_STORED = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.RGB)


def _in_segments(path: Path, series: Any) -> OnDemand:
    """tifffile finds the strips or tiles of a box through Zarr."""
    import zarr

    @cache
    def opened(process: int) -> Any:
        """Forked processes must not share a position in the file."""
        return zarr.open(tifffile.imread(path, aszarr=True, level=0), mode="r")

    return OnDemand(series.shape, series.dtype, lambda box: opened(os.getpid())[box])


def parts(path: Path) -> Iterator[np.ndarray]:
    """Yield the values of all series in order, a few planes at a time."""
    with tifffile.TiffFile(path) as file:
        for series in reading.image_series(file):
            if series.dataoffset is None:
                yield from (page.asarray() for page in series.pages)
            else:
                dtype = np.dtype(file.byteorder + series.dtype.char)
                yield from streaming.in_order(
                    on_demand.mapped(path, series.dataoffset, (series.size,), dtype)
                )


def read(path: Path) -> Picture | None:
    with reading.opened(path) as file:
        series, *others = file.series
        page = series.keyframe
        is_plain = page.photometric in _AS_STORED and page.bitspersample >= 8
        if others or not is_plain or ome.companion_of(file) or not on_demand.is_large(series.shape):
            return None
        reading.check_chain(file)
        if series.dataoffset is not None and not series.is_multifile:
            dtype = np.dtype(file.byteorder + series.dtype.char)
            stored = on_demand.mapped(path, series.dataoffset, series.shape, dtype)
        elif find_spec("zarr"):
            stored = _in_segments(path, series)
        else:
            return None
        (picture,) = reading.pictures_of(file, sys.maxsize, stored)
        return picture
