"""`denoise` and `estimate_sigma`, for NumPy arrays, tensors and Dask arrays."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchvex._arrays import is_lazy, permuted
from torchvex.inference.pipeline import Pipeline
from torchvex.inference.placement import Model
from torchvex.inference.plan import Planner
from torchvex.noise import blocks
from torchvex.noise.kinds import White

_MOST_COLOURS = 4


def _array(image: Any) -> Any:
    """A plain tensor on its own device, a Dask array, or a NumPy array."""
    if isinstance(image, Tensor):
        image = image.detach().as_subclass(Tensor)
        is_real = not image.is_complex()
    else:
        image = image if is_lazy(image) else np.asarray(image)
        is_real = image.dtype.kind in "biuf"
    if not is_real:
        raise TypeError(
            f"the image must hold real numbers, not {image.dtype}; pass real and imaginary parts as channels"
        )
    return image


def _empty_like(array: Any) -> Any:
    """In C order, whatever the array's strides."""
    return array.new_empty(array.shape) if isinstance(array, Tensor) else np.empty(array.shape, array.dtype)


class _Layout:
    """Views of an array as ``(batch, channel, *space)``."""

    def __init__(self, shape: tuple[int, ...], channel_axis: int | None, batch_axis: int | None) -> None:
        rank = len(shape)
        given = [axis for axis in (batch_axis, channel_axis) if axis is not None]
        named = [axis % rank for axis in given if -rank <= axis < rank]
        if len(set(named)) < len(given):
            raise ValueError(
                f"channel_axis and batch_axis must be different axes of an image of shape {shape}"
            )
        spatial = [axis for axis in range(rank) if axis not in named]
        _check_space(shape, [shape[axis] for axis in spatial], has_channels=channel_axis is not None)
        self._order = named + spatial
        self._added = [axis is None for axis in (batch_axis, channel_axis)]

    def enter(self, array: Any) -> Any:
        index = [None if added else slice(None) for added in self._added]
        return permuted(array, self._order)[tuple(index)]

    def leave(self, array: Any) -> Any:
        index = [0 if added else slice(None) for added in self._added]
        return permuted(array[tuple(index)], np.argsort(self._order).tolist())


def _check_space(shape: tuple[int, ...], space: list[int], has_channels: bool) -> None:
    if len(space) not in (2, 3):
        raise ValueError(
            f"shape {shape} leaves {len(space)} spatial axes, but there must be 2 or 3; "
            "name the others with channel_axis and batch_axis"
        )
    if len(space) == 3 and not has_channels and (space[2] <= _MOST_COLOURS or space[0] == 3):
        raise ValueError(
            f"shape {shape} looks like a colour image; name its channels, as in channel_axis=-1. "
            "For a volume this thin, add an axis: image[None], channel_axis=0"
        )


def _levels(sigma: Any, shape: tuple[int, ...], layout: _Layout) -> np.ndarray | None:
    """None, a number, or a map in the layout."""
    if sigma is None:
        return None
    level = _array(sigma)
    level = level.float().numpy(force=True) if isinstance(level, Tensor) else np.asarray(level)
    if level.ndim == 0:
        return level
    if level.ndim != len(shape) or any(a not in (1, b) for a, b in zip(level.shape, shape, strict=True)):
        raise ValueError(f"sigma of shape {level.shape} must have the image's rank and broadcast to {shape}")
    return layout.enter(level)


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
) -> Any:
    """Denoise an image or a volume. The result has its type, dtype, shape and units.

    Integers are rounded and saturated. NaN and infinite pixels stay as they are. A Dask array gives a lazy
    one; only the sample that the noise is estimated from is read at once.

    Args:
        image: A NumPy array, a tensor or a Dask array, of any real dtype.
        sigma: The noise's standard deviation in the image's units, or a map of the image's rank that
            broadcasts to it. None estimates it.
        model: A name, a saved file or a module. None picks the best shipped model.
        channel_axis: The axis of colours or channels, as in scikit-image.
        batch_axis: An axis of independent images, such as time points.
        spacing: The voxel size along each spatial axis, in any unit.
        noise: ``"white"``, ``"poisson"`` (signal-dependent), ``"camera"`` (correlated), or ``"auto"``.
        strength: Multiplies the noise level.
        tile: The size of a tile's core, to which the overlap is added. None tiles only images that
            would not fit in memory. If a GPU runs out of it all the same, the tiles shrink.
        device: Where to compute. None is a tensor's own device, else the GPU if there is one.

    Example:
        >>> noisy = np.random.default_rng(0).normal(100, 10, (64, 64)).astype(np.uint8)
        >>> bool(vx.denoise(noisy).std() < 2)
        True
    """
    array = _array(image)
    layout = _Layout(tuple(array.shape), channel_axis, batch_axis)
    if device is None and isinstance(image, Tensor):
        device = image.device
    pipeline = Pipeline(Planner(model, noise, strength, device), tile)
    if math.prod(array.shape) == 0:
        return array if is_lazy(array) else _empty_like(array)
    job = pipeline.plan(layout.enter(array), _levels(sigma, tuple(array.shape), layout), spacing)
    if is_lazy(array):
        return layout.leave(pipeline.run([job])[0])
    out = _empty_like(array)
    pipeline.run([replace(job, into=layout.enter(out))])
    return out


def estimate_sigma(image: Any, *, channel_axis: int | None = None, batch_axis: int | None = None) -> Any:
    """The standard deviation of white noise, in the image's units. Clipped and padded regions are left out.

    Returns:
        A float, the root mean square over channels; with `batch_axis`, an array of one per image.

    Example:
        >>> round(vx.estimate_sigma(np.random.default_rng(0).normal(0, 5, (256, 256))))
        5
    """
    array = _array(image)
    images = _Layout(tuple(array.shape), channel_axis, batch_axis).enter(array)
    found = [
        White().level(blocks.of_channels(blocks.sample(one))) if math.prod(one.shape) else 0.0
        for one in images
    ]
    return found[0] if batch_axis is None else np.array(found)
