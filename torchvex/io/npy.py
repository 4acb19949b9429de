"""NumPy's format, which holds bare values."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torchvex._arrays import is_lazy
from torchvex.io import axes, on_demand, streaming
from torchvex.io.format import Format
from torchvex.io.picture import Alpha, Color, Picture, check_size


def _read(path: Path, limit: int) -> list[Picture]:
    data = np.load(path, mmap_mode="r", allow_pickle=False)
    check_size(data.shape, limit)
    return [Picture(np.array(data), axes.guessed(data.shape), Color.UNSTATED)]


def _on_demand(path: Path) -> Picture | None:
    data = np.load(path, mmap_mode="r", allow_pickle=False)
    if not on_demand.is_large(data.shape):
        return None
    stored = on_demand.mapped(path, data.offset, data.shape, data.dtype, "F" if np.isfortran(data) else "C")
    return Picture(stored, axes.guessed(data.shape), Color.UNSTATED)


def _parts(path: Path) -> Iterator[np.ndarray]:
    data = np.load(path, mmap_mode="r", allow_pickle=False)
    return streaming.in_order(on_demand.mapped(path, data.offset, (data.size,), data.dtype))


def _write(path: Path, pictures: list[Picture]) -> None:
    data = pictures[0].data
    with path.open("wb") as file:
        if not is_lazy(data):
            np.save(file, data)
            return
        header = {"descr": data.dtype.str, "fortran_order": False, "shape": data.shape}
        np.lib.format.write_array_header_1_0(file, header)
        for part in streaming.in_order(data):
            file.write(part.tobytes())


NPY = Format(
    "NumPy", (".npy",), _read, _write, on_demand=_on_demand, parts=_parts, alphas=(Alpha.NONE, Alpha.STRAIGHT)
)
