"""The kinds of array that an image may be: NumPy, Dask or PyTorch."""

import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor


def is_lazy(array: object) -> bool:
    """Whether it is a Dask array, found out without importing Dask."""
    dask_array = sys.modules.get("dask.array")
    return dask_array is not None and isinstance(array, dask_array.Array)


def as_tensor(array: Any) -> Tensor:
    """The same values in the same type; a copy, where PyTorch cannot use the array's memory."""
    if isinstance(array, Tensor):
        return array
    array = np.asarray(array)
    dtype = np.dtype(f"{array.dtype.kind}{min(array.dtype.itemsize, 8)}")  # in this machine's byte order
    return torch.from_numpy(np.require(array, dtype, ["C_CONTIGUOUS", "ALIGNED", "WRITEABLE"]).view(dtype))


def permuted(array: Any, order: list[int]) -> Any:
    return array.permute(order) if isinstance(array, Tensor) else array.transpose(order)
