"""Long stacks, which are read and written a few planes at a time, as Dask arrays."""

import math
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchvex.io import on_demand
from torchvex.io.on_demand import Box, OnDemand
from torchvex.io.picture import Picture

_FEWEST_SAMPLES = 10_000_000
_FEWEST_PLANES = 64
_MOST_HELD = 2**27
_CHUNK_BYTES = 2**23


def is_long(picture: Picture) -> bool:
    """Return whether the picture is too large to be held at once, and has many planes."""
    samples = math.prod(picture.data.shape)
    planes = samples // math.prod(map(picture.length, "YXS"))
    return samples > _FEWEST_SAMPLES and planes >= _FEWEST_PLANES


def is_too_large(samples: int) -> bool:
    """Return whether a file of any layout has too many samples to be held at once."""
    return samples > _MOST_HELD


def lazy(picture: Picture) -> Picture:
    """Return a picture that is read on demand with a Dask array, whose chunks hold whole planes."""
    import dask.array

    stored = picture.data
    dtype = stored.dtype.newbyteorder("=")
    in_order = OnDemand(stored.shape, dtype, lambda box: np.asarray(stored[box], dtype))
    sides = tuple(-1 if letter in "YXS" else "auto" for letter in picture.letters)
    chunks = dask.array.core.normalize_chunks(sides, stored.shape, _CHUNK_BYTES, dtype)
    meta = np.empty([0] * stored.ndim, dtype)
    return replace(picture, data=dask.array.from_array(in_order, chunks, name=False, fancy=False, meta=meta))


@dataclass(frozen=True)
class _RawFile:
    """It takes the chunks of an array. A map that stayed open would count all of them as memory."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype

    def __setitem__(self, box: Box, values: np.ndarray) -> None:
        np.memmap(self.path, self.dtype, "r+", shape=self.shape)[box] = values


def computed(picture: Picture, scratch: Path) -> Picture:
    """Compute a lazy picture once, into the file `scratch`. Return one that is read from there."""
    data = picture.data
    with scratch.open("wb") as file:  # a full disk is an error here, but would end a write through a map
        for start in range(0, data.nbytes, _CHUNK_BYTES):
            file.write(bytes(min(_CHUNK_BYTES, data.nbytes - start)))
    data.store(_RawFile(scratch, data.shape, data.dtype), lock=False, scheduler="threads")
    return lazy(replace(picture, data=on_demand.mapped(scratch, 0, data.shape, data.dtype)))


def in_order(data: Any, whole_axes: int = 0) -> Iterator[np.ndarray]:
    """Yield an array's values in order, in small parts. The last few axes are not cut."""
    size = math.prod(data.shape) * data.dtype.itemsize
    count = data.shape[0]
    if size <= _CHUNK_BYTES or data.ndim <= whole_axes:
        yield np.asarray(data[(slice(None),)])
    elif size // count > _CHUNK_BYTES and not isinstance(data, OnDemand):
        for index in range(count):
            yield from in_order(data[index], whole_axes)
    else:
        step = max(1, _CHUNK_BYTES * count // size)
        for start in range(0, count, step):
            yield np.asarray(data[(slice(start, start + step),)])


def checksum(parts: Iterable[np.ndarray]) -> int:
    """Return that of the values in order, wherever they are cut and whatever their bytes' order."""
    found = 0
    for part in parts:
        found = zlib.crc32(np.ascontiguousarray(part, part.dtype.newbyteorder("=")).data, found)
    return found
