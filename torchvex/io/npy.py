"""NumPy's format, which holds bare values."""

from pathlib import Path

import numpy as np

from torchvex.io import axes, on_demand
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


def _write(path: Path, pictures: list[Picture]) -> None:
    with path.open("wb") as file:
        np.save(file, np.asarray(pictures[0].data))


NPY = Format("NumPy", (".npy",), _read, _write, on_demand=_on_demand, alphas=(Alpha.NONE, Alpha.STRAIGHT))
