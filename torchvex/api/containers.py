"""From what users hold their images in to a `Request`, and back."""

import os
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchvex._arrays import Array, is_labelled, is_lazy, torch_dtype
from torchvex.api.complex_parts import is_complex
from torchvex.api.user_axes import UserAxes
from torchvex.noise import validity
from torchvex.pipeline.job import Request


def _stacked(images: Sequence[object]) -> np.ndarray:
    with suppress(ValueError, RuntimeError, TypeError):
        stack = np.asarray(images)
        if stack.dtype.kind not in "OSU":
            return stack
    raise TypeError("this list cannot be stacked into one array; call this once for each image instead")


def array_of(image: Any, allows_complex: bool = False) -> Any:
    """Return the image as a plain tensor on its own device, a Dask array, or a NumPy array."""
    if isinstance(image, str | bytes | os.PathLike):
        raise TypeError(
            "this takes an array, not a path; read the file first, as with tifffile.imread, "
            "or call denoise_file, or run `torchvex denoise FILE -o RESULT`"
        )
    if isinstance(image, list | tuple):
        image = _stacked(image)
    if isinstance(image, Tensor):
        image = image.detach().as_subclass(Tensor)
        image = image.resolve_conj()
        kind = "c" if image.is_complex() else "f"
    else:
        image = image.data if is_labelled(image) else image
        image = image if is_lazy(image) else np.asarray(image)
        kind = image.dtype.kind
    if kind == "c" and not allows_complex:
        raise TypeError(
            f"this must hold real numbers, not {image.dtype}; pass real and imaginary parts as channels"
        )
    if kind not in "biufc":
        raise TypeError(f"the image must hold real numbers or complex ones, not {image.dtype}")
    return image


def result_dtype(array: Any, dtype: Any) -> Any:
    """Return the result's dtype, as the array's own library spells it."""
    if dtype is None:
        return array.dtype
    example: Any
    if isinstance(array, Tensor) or isinstance(dtype, torch.dtype):
        example = torch.empty(0, dtype=torch_dtype(dtype))
        example = example if isinstance(array, Tensor) else example.numpy()
    else:
        example = np.empty(0, dtype)
    if is_complex(array) and not is_complex(example):
        raise TypeError(
            f"a complex image has a complex result, not {example.dtype}; take its modulus afterwards"
        )
    return array_of(example, allows_complex=is_complex(array)).dtype


def empty_like(array: Any, dtype: Any) -> Any:
    """Return an empty array in C order, whatever the array's strides."""
    return (
        array.new_empty(array.shape, dtype=dtype)
        if isinstance(array, Tensor)
        else np.empty(array.shape, dtype)
    )


def _levels(sigma: object, axes: UserAxes) -> Array | None:
    """Return σ as None, a number, or a map in the pipeline's order of axes."""
    if sigma is None or (isinstance(sigma, str) and sigma == "auto"):
        return None
    level = array_of(sigma)
    level = level.cpu().double().numpy() if isinstance(level, Tensor) else np.asarray(level)
    return level if level.ndim == 0 else axes.forward_map(level, "sigma")


def fill_values_of(image: Any) -> validity.FillValues:
    """Return those that an xarray's attributes declare."""
    return validity.in_attributes(image.attrs, image.dtype) if is_labelled(image) else ()


def _with_data(image: Any) -> Any:
    """Return where the container itself says that there is data, or None if everywhere."""
    if is_lazy(image) and isinstance(image._meta, np.ma.MaskedArray):
        raise TypeError(
            "a masked Dask array would lose its mask; fill it with NaN, or pass its data and `mask`"
        )
    return ~np.ma.getmaskarray(image) if isinstance(image, np.ma.MaskedArray) else None


def mask_of(image: Any, mask: Any, axes: UserAxes) -> Any:
    """Return the pixels to denoise in the pipeline's order of axes, or None for all."""
    if is_labelled(image) and is_labelled(mask):
        mask = mask.broadcast_like(image).transpose(*image.dims)
    given = None if mask is None else axes.forward_mask(array_of(mask) != 0)
    if (own := _with_data(image)) is None:
        return given
    if given is None:
        return axes.forward(own)
    return axes.forward(own) & np.asarray(given.cpu() if isinstance(given, Tensor) else given)


def like(image: Any, values: Any) -> Any:
    """Return the values in the container that the image came in."""
    if is_labelled(image):
        return image.copy(deep=False, data=values)
    if isinstance(image, np.ma.MaskedArray):
        fill = image.fill_value if values.dtype == image.dtype else None
        return np.ma.MaskedArray(values, np.ma.getmaskarray(image).copy(), fill_value=fill)
    if isinstance(image, Tensor) and type(image) not in (Tensor, torch.nn.Parameter):
        return image.detach().to(values.dtype, copy=True).copy_(values)  # so that it keeps what it carries
    return values


def device_for(image: object, device: str | torch.device | None) -> str | torch.device | None:
    return image.device if device is None and isinstance(image, Tensor) else device


def request(
    image: object,
    axes: UserAxes,
    sigma: object,
    mask: object,
    spacing: Sequence[float] | None,
    joint: bool | None = None,
    allows_complex: bool = False,
) -> Request:
    array = array_of(image, allows_complex)
    if 0 in array.shape:
        raise ValueError(f"an image of shape {tuple(array.shape)} has no pixels")
    if joint is not None and not isinstance(joint, bool | np.bool_):
        raise TypeError(f"joint must be True, False or None, not {joint!r}")
    return Request(
        axes.forward(array),
        _levels(sigma, axes),
        mask_of(image, mask, axes),
        spacing,
        may_be_color=axes.has_channels,
        joint=None if joint is None or (joint and axes.is_series) else bool(joint),
        fill_values=fill_values_of(image),
        is_series=axes.is_series,
        joint_frames=None if joint is None else bool(joint),
        may_be_series=spacing is None and not (axes.is_series or axes.is_batch),
    )
