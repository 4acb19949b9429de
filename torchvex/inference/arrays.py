"""`denoise` and `estimate_sigma`, for NumPy arrays, tensors and Dask arrays."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchvex._arrays import is_labelled, is_lazy, torch_dtype
from torchvex.inference import advice
from torchvex.inference.layout import Layout
from torchvex.inference.pipeline import Pipeline, Request
from torchvex.inference.placement import Model
from torchvex.inference.planner import Planner
from torchvex.noise import blocks, sampling
from torchvex.noise.recognition import recognise


def _array(image: Any) -> Any:
    """A plain tensor on its own device, a Dask array, or a NumPy array."""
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


def _result_dtype(array: Any, dtype: Any) -> Any:
    """In the array's own library."""
    if dtype is None:
        return array.dtype
    if isinstance(array, Tensor) or isinstance(dtype, torch.dtype):
        example = torch.empty(0, dtype=torch_dtype(dtype))
        return _array(example if isinstance(array, Tensor) else example.numpy()).dtype
    return _array(np.empty(0, dtype)).dtype


def _empty_like(array: Any, dtype: Any) -> Any:
    """In C order, whatever the array's strides."""
    return (
        array.new_empty(array.shape, dtype=dtype)
        if isinstance(array, Tensor)
        else np.empty(array.shape, dtype)
    )


def _levels(sigma: Any, layout: Layout) -> np.ndarray | None:
    """None, a number, or a map in the layout."""
    if sigma is None:
        return None
    level = _array(sigma)
    level = level.cpu().double().numpy() if isinstance(level, Tensor) else np.asarray(level)
    return level if level.ndim == 0 else layout.enter_map(level, "sigma")


def _with_data(image: Any) -> Any:
    """Where the container itself says that there is data; None if everywhere."""
    if is_labelled(image):
        marker = image.attrs.get("_FillValue", image.attrs.get("nodata"))
        return None if marker is None else image.data != marker
    if is_lazy(image) and isinstance(image._meta, np.ma.MaskedArray):
        raise TypeError(
            "a masked Dask array would lose its mask; fill it with NaN, or pass its data and `mask`"
        )
    return ~np.ma.getmaskarray(image) if isinstance(image, np.ma.MaskedArray) else None


def _mask(image: Any, mask: Any, layout: Layout) -> Any:
    """The pixels to denoise, in the layout; None for all."""
    if is_labelled(image) and is_labelled(mask):
        mask = mask.broadcast_like(image).transpose(*image.dims)
    given = None if mask is None else layout.enter_mask(_array(mask) != 0)
    if (own := _with_data(image)) is None:
        return given
    return layout.enter(own) if given is None else layout.enter(own) & np.asarray(given)


def _like(image: Any, values: Any) -> Any:
    """In the container that the image came in."""
    if is_labelled(image):
        return image.copy(deep=False, data=values)
    if isinstance(image, np.ma.MaskedArray):
        fill = image.fill_value if values.dtype == image.dtype else None
        return np.ma.MaskedArray(values, np.ma.getmaskarray(image).copy(), fill_value=fill)
    return values


def denoise(
    image: Any,
    sigma: Any = None,
    model: Model | None = None,
    *,
    channel_axis: int | None = None,
    batch_axis: int | None = None,
    spacing: Sequence[float] | None = None,
    noise: str = "auto",
    strength: float = 1.0,
    tile: int | None = None,
    device: str | torch.device | None = None,
    time_axis: int | None = None,
    mask: Any = None,
    dtype: Any = None,
    progress: bool = False,
) -> Any:
    """Denoise an image or a volume. The result has its type, dtype, shape and units.

    Integers are rounded and saturated. NaN, infinite and masked pixels stay as they are. A Dask array gives
    a lazy one; only the sample that the noise is estimated from is read at once. You get a warning if almost
    nothing was removed from an image that looks noisy, or if rounding spoils the result.

    Args:
        image: A NumPy array, a masked array, an xarray, a tensor or a Dask array, of any real dtype.
        sigma: The noise's standard deviation in the image's units, or a map of the image's rank that
            broadcasts to it. None estimates it.
        model: A name, a saved file or a module. None picks the best shipped model.
        channel_axis: The axis of colours or channels, as in scikit-image.
        batch_axis: An axis of independent images, each with its own estimate of the noise.
        spacing: The voxel size along each spatial axis, in any unit.
        noise: ``"auto"``; ``"white"``; ``"poisson"``, which grows with brightness; ``"camera"``;
            ``"correlated"``, of any spectrum and growth; ``"speckle"``; or ``"rician"``, which also removes
            the bias of a magnitude image.
        strength: Multiplies the noise level.
        tile: The size of a tile's core, to which the overlap is added. None tiles only images that
            would not fit in memory. If a GPU runs out of it all the same, the tiles shrink.
        device: Where to compute. None is a tensor's own device, else the GPU if there is one.
        time_axis: An axis of frames that are denoised together, which can blur fast events. In a series
            of volumes, each slice is a movie of its own.
        mask: Where to denoise, as in scikit-image: pixels where it is 0 stay, and are left out of the
            estimate. It has the shape of the spatial axes, or the image's rank and broadcasts to it.
        dtype: The result's, if it is to differ from the image's. The units stay.
        progress: Show a progress bar.

    Example:
        >>> noisy = np.random.default_rng(0).normal(100, 10, (64, 64)).astype(np.uint8)
        >>> bool(vx.denoise(noisy).std() < 2)
        True
    """
    array = _array(image)
    layout = Layout(tuple(array.shape), channel_axis, batch_axis, time_axis)
    dtype = _result_dtype(array, dtype)
    if device is None and isinstance(image, Tensor):
        device = image.device
    pipeline = Pipeline(Planner(model, noise, strength, device), tile, bar_after=0 if progress else None)
    if math.prod(array.shape) == 0:
        return _like(image, array.astype(dtype) if is_lazy(array) else _empty_like(array, dtype))
    request = Request(
        layout.enter(array),
        _levels(sigma, layout),
        _mask(image, mask, layout),
        spacing[1:] if layout.by_slices and spacing is not None and np.ndim(spacing) else spacing,
        series=layout.by_slices,
        temporal=time_axis is not None,
        dtype=dtype,
    )
    job = pipeline.plan(request)
    out = None if is_lazy(array) else _empty_like(array, dtype)
    (result,) = pipeline.run([job if out is None else replace(job, into=layout.enter(out))])
    for remark in advice.on_result(job, result, strength):
        warnings.warn(remark, stacklevel=2)
    return _like(image, layout.leave(result) if out is None else out)


def _sigma_of(image: Any, mask: Any) -> float:
    if not math.prod(image.shape):
        return 0.0
    found = blocks.of_channels(sampling.windows(image, mask=mask))
    return recognise(found, color=False).level(found)


def estimate_sigma(image: Any, *, channel_axis: int | None = None, batch_axis: int | None = None) -> Any:
    """The noise's standard deviation, in the image's units. Clipped, padded and masked regions are left out.

    For magnitude MRI it is the σ of each part of the complex noise. For correlated noise it is the typical
    level that `denoise` finds, which counts slow variations for less.

    Returns:
        A float, the root mean square over channels; with `batch_axis`, an array of one per image.

    Example:
        >>> round(vx.estimate_sigma(np.random.default_rng(0).normal(0, 5, (256, 256))))
        5
    """
    array = _array(image)
    layout = Layout(tuple(array.shape), channel_axis, batch_axis)
    masks = _mask(image, None, layout)
    found = [_sigma_of(one, None if masks is None else masks[i]) for i, one in enumerate(layout.enter(array))]
    return found[0] if batch_axis is None else np.array(found)
