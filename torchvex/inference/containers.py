"""From what users hold their images in to a `Request`, and back."""

import os
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchvex._arrays import Array, is_labelled, is_lazy, torch_dtype
from torchvex.inference.layout import Layout
from torchvex.inference.pipeline import Request
from torchvex.noise import validity


def _stacked(images: Sequence[object]) -> np.ndarray:
    with suppress(ValueError, RuntimeError, TypeError):
        stack = np.asarray(images)
        if stack.dtype.kind not in "OSU":
            return stack
    raise TypeError("this list cannot be stacked into one array; call this once for each image instead")


def array_of(image: Any) -> Any:
    """A plain tensor on its own device, a Dask array, or a NumPy array."""
    if isinstance(image, str | bytes | os.PathLike):
        raise TypeError(
            "this takes an array, not a path; read the file first, as with tifffile.imread, "
            "or run `torchvex denoise FILE -o RESULT`"
        )
    if isinstance(image, list | tuple):
        image = _stacked(image)
    if isinstance(image, Tensor):
        image = image.detach().as_subclass(Tensor)
        is_real = not image.is_complex()
    else:
        image = image.data if is_labelled(image) else image
        image = image if is_lazy(image) else np.asarray(image)
        is_real = image.dtype.kind in "biuf"
    if not is_real:
        raise TypeError(
            f"the image must hold real numbers, not {image.dtype}; pass real and imaginary parts as channels"
        )
    return image


def result_dtype(array: Any, dtype: Any) -> Any:
    """In the array's own library."""
    if dtype is None:
        return array.dtype
    if isinstance(array, Tensor) or isinstance(dtype, torch.dtype):
        example = torch.empty(0, dtype=torch_dtype(dtype))
        return array_of(example if isinstance(array, Tensor) else example.numpy()).dtype
    return array_of(np.empty(0, dtype)).dtype


def empty_like(array: Any, dtype: Any) -> Any:
    """In C order, whatever the array's strides."""
    return (
        array.new_empty(array.shape, dtype=dtype)
        if isinstance(array, Tensor)
        else np.empty(array.shape, dtype)
    )


def _levels(sigma: object, layout: Layout) -> Array | None:
    """None, a number, or a map in the layout."""
    if sigma is None or (isinstance(sigma, str) and sigma == "auto"):
        return None
    level = array_of(sigma)
    level = level.cpu().double().numpy() if isinstance(level, Tensor) else np.asarray(level)
    return level if level.ndim == 0 else layout.enter_map(level, "sigma")


def fill_values_of(image: Any) -> validity.FillValues:
    """Return those that an xarray's attributes declare."""
    return validity.in_attributes(image.attrs, image.dtype) if is_labelled(image) else ()


def _with_data(image: Any) -> Any:
    """Where the container itself says that there is data; None if everywhere."""
    if is_lazy(image) and isinstance(image._meta, np.ma.MaskedArray):
        raise TypeError(
            "a masked Dask array would lose its mask; fill it with NaN, or pass its data and `mask`"
        )
    return ~np.ma.getmaskarray(image) if isinstance(image, np.ma.MaskedArray) else None


def mask_of(image: Any, mask: Any, layout: Layout) -> Any:
    """The pixels to denoise, in the layout; None for all."""
    if is_labelled(image) and is_labelled(mask):
        mask = mask.broadcast_like(image).transpose(*image.dims)
    given = None if mask is None else layout.enter_mask(array_of(mask) != 0)
    if (own := _with_data(image)) is None:
        return given
    if given is None:
        return layout.enter(own)
    return layout.enter(own) & np.asarray(given.cpu() if isinstance(given, Tensor) else given)


def like(image: Any, values: Any) -> Any:
    """In the container that the image came in."""
    if is_labelled(image):
        return image.copy(deep=False, data=values)
    if isinstance(image, np.ma.MaskedArray):
        fill = image.fill_value if values.dtype == image.dtype else None
        return np.ma.MaskedArray(values, np.ma.getmaskarray(image).copy(), fill_value=fill)
    return values


def device_for(image: object, device: str | torch.device | None) -> str | torch.device | None:
    return image.device if device is None and isinstance(image, Tensor) else device


def request(
    image: object,
    layout: Layout,
    sigma: object,
    mask: object,
    spacing: Sequence[float] | None,
    joint: bool | None = None,
) -> Request:
    if joint is not None and not isinstance(joint, bool | np.bool_):
        raise TypeError(f"joint must be True, False or None, not {joint!r}")
    return Request(
        layout.enter(array_of(image)),
        _levels(sigma, layout),
        mask_of(image, mask, layout),
        spacing[1:] if layout.by_slices and spacing is not None and np.ndim(spacing) else spacing,
        joint=None if joint is None or (joint and layout.has_time) else bool(joint),
        fill_values=fill_values_of(image),
        series=layout.by_slices or layout.is_series,
        temporal=layout.has_time,
    )
