"""The kinds of array that an image may be: NumPy, Dask or PyTorch."""

import sys
from typing import TYPE_CHECKING, TypeAlias, TypeGuard, Union

import numpy as np
import torch
from numpy.typing import ArrayLike, DTypeLike
from torch import Tensor

if TYPE_CHECKING:
    import dask.array

Array: TypeAlias = Union[np.ndarray, Tensor, "dask.array.Array"]
Dtype: TypeAlias = np.dtype | torch.dtype


def is_lazy(array: object) -> TypeGuard["dask.array.Array"]:
    """Return whether it is a Dask array, without importing Dask."""
    dask_array = sys.modules.get("dask.array")
    return dask_array is not None and isinstance(array, dask_array.Array)


def is_labelled(array: object) -> bool:
    """Return whether it is an xarray, without importing that."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(array, xarray.DataArray)


def _native(dtype: np.dtype) -> np.dtype:
    """Return the type in this machine's byte order, and no wider than PyTorch's."""
    return np.dtype(f"{dtype.kind}{min(dtype.itemsize, 16 if dtype.kind == 'c' else 8)}")


def as_tensor(array: Array | ArrayLike) -> Tensor:
    """Return the same values in the same type. They are copied if PyTorch cannot use their memory."""
    if isinstance(array, Tensor):
        return array
    array = np.asarray(array)
    dtype = _native(array.dtype)
    return torch.from_numpy(np.require(array, dtype, ["C_CONTIGUOUS", "ALIGNED", "WRITEABLE"]).view(dtype))


def torch_dtype(dtype: torch.dtype | DTypeLike) -> torch.dtype:
    if isinstance(dtype, torch.dtype):
        return dtype
    return torch.from_numpy(np.empty(0, _native(np.dtype(dtype)))).dtype


def cast_to(array: Array, dtype: Dtype) -> Array:
    if isinstance(array, Tensor):
        return array.to(torch_dtype(dtype))
    return array.astype(dtype)  # type: ignore[arg-type]


def broadcast(array: Array, shape: tuple[int, ...]) -> Array:
    return array.expand(shape) if isinstance(array, Tensor) else np.broadcast_to(array, shape)


def permuted(array: Array, order: list[int]) -> Array:
    return array.permute(order) if isinstance(array, Tensor) else array.transpose(order)


def copy_into(out: Array, values: Tensor) -> None:
    if isinstance(out, Tensor):
        out.copy_(values)
    else:
        out[...] = values.numpy(force=True)


def centre_crop(image: Array, side: int = 96) -> Tensor:
    """Return the middle of the middle plane of ``(C, *space)``, in float64."""
    *depth, height, width = image.shape[1:]
    box = [slice(max(length - side, 0) // 2, (length + side) // 2) for length in (height, width)]
    return as_tensor(image[:, *(length // 2 for length in depth), *box]).cpu().double()
