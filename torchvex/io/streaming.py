"""Long stacks, which are read and written a few planes at a time, as Dask arrays."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchvex.io import on_demand
from torchvex.io.on_demand import Box, OnDemand
from torchvex.io.picture import Picture

_FEWEST_SAMPLES = 10_000_000
_FEWEST_PLANES = 64
_CHUNK_BYTES = 2**23


def is_long(picture: Picture) -> bool:
    """Return whether the picture is too large to be held at once, and has many planes."""
    samples = math.prod(picture.data.shape)
    planes = samples // math.prod(map(picture.length, "YXS"))
    return samples > _FEWEST_SAMPLES and planes >= _FEWEST_PLANES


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


def in_order(data: Any) -> Iterator[np.ndarray]:
    """Yield parts of a lazy array along its first axis."""
    step = max(1, _CHUNK_BYTES * len(data) // data.nbytes)
    for start in range(0, len(data), step):
        yield np.asarray(data[start : start + step])


def are_equal(written: Picture, found: Picture) -> bool:
    """Return whether two lazy pictures have the same values in the same order."""
    if written.data.size != found.data.size:
        return False
    pairs = zip(in_order(written.data), in_order(found.data.reshape(written.data.shape)), strict=True)
    return all(np.array_equal(a, b, equal_nan=True) for a, b in pairs)
