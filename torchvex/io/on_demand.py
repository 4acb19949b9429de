"""Arrays that stay in their files. Each gives what a tuple of slices asks for, and holds nothing."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

LARGE = 4_000_000  # samples; a smaller file is read at once
Box = tuple[slice, ...]


@dataclass(frozen=True)
class OnDemand:
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Box], np.ndarray]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, box: Box) -> np.ndarray:
        return self.read(box)


def is_large(shape: tuple[int, ...]) -> bool:
    return math.prod(shape) > LARGE


def mapped(
    path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype, order: Literal["C", "F"] = "C"
) -> OnDemand:
    """Of values that lie in one run. A map that stayed open would count all that it had read as memory."""
    return OnDemand(
        shape, dtype, lambda box: np.array(np.memmap(path, dtype, "r", offset, shape, order)[box])
    )
