"""`denoise` and `estimate_sigma`, for NumPy arrays, tensors and Dask arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchvex.inference import estimate, tiling
from torchvex.inference.choice import Model, choose


def _array(image: Any) -> Any:
    if isinstance(image, Tensor):
        image = image.detach().cpu()
        image = (image.float() if image.dtype == torch.bfloat16 else image).numpy()
    elif not hasattr(image, "dask"):
        image = np.asarray(image)
    if image.dtype.kind not in "biuf":
        raise TypeError(
            f"the image must hold real numbers, not {image.dtype}; pass real and imaginary parts as channels"
        )
    return image


class _Layout:
    """Views of an array as ``(batch, channel, *space)``."""

    def __init__(self, shape: tuple[int, ...], channel_axis: int | None, batch_axis: int | None) -> None:
        given, rank = [axis for axis in (batch_axis, channel_axis) if axis is not None], len(shape)
        if any(not -rank <= axis < rank for axis in given) or len({axis % rank for axis in given}) < len(
            given
        ):
            raise ValueError(
                f"channel_axis and batch_axis must be different axes of an image of shape {shape}"
            )
        self.order = [axis % rank for axis in given]
        self.order += [axis for axis in range(rank) if axis not in self.order]
        space = [shape[axis] for axis in self.order[len(given) :]]
        if len(space) not in (2, 3):
            raise ValueError(
                f"shape {shape} leaves {len(space)} spatial axes, but there must be 2 or 3; "
                "name the others with channel_axis and batch_axis"
            )
        if len(space) == 3 and channel_axis is None and (space[2] <= 4 or space[0] == 3):
            raise ValueError(
                f"shape {shape} looks like a colour image; name its channels, as in channel_axis=-1. "
                "For a volume this thin, add an axis: image[None], channel_axis=0"
            )
        self.missing = [axis is None for axis in (batch_axis, channel_axis)]

    def enter(self, array: Any) -> Any:
        return array.transpose(self.order)[
            tuple(None if missing else slice(None) for missing in self.missing)
        ]

    def leave(self, array: Any) -> Any:
        return array[tuple(0 if missing else slice(None) for missing in self.missing)].transpose(
            np.argsort(self.order).tolist()
        )


def denoise(
    image: Any,
    sigma: Any = None,
    model: Model = None,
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
        tile: The size of a tile's core, to which the overlap is added. None tiles only large images.
        device: Where to compute. None is a tensor's own device, else the GPU if there is one.

    Example:
        >>> noisy = np.random.default_rng(0).normal(100, 10, (64, 64)).astype(np.uint8)
        >>> bool(vx.denoise(noisy).std() < 2)
        True
    """
    array = _array(image)
    layout = _Layout(array.shape, channel_axis, batch_axis)
    if tile is not None and not (isinstance(tile, int | np.integer) and tile >= 1):
        raise ValueError(f"tile must be a whole number of pixels, at least 1, not {tile!r}")
    images = layout.enter(array) if array.size else []
    levels = [sigma if sigma is None else _array(sigma)] * len(images)
    if levels and np.asarray(levels[0]).ndim:
        level = np.asarray(levels[0])
        if level.ndim != array.ndim or any(
            a not in (1, b) for a, b in zip(level.shape, array.shape, strict=True)
        ):
            raise ValueError(
                f"sigma of shape {level.shape} must have the image's rank and broadcast to {array.shape}"
            )
        levels = list(layout.enter(level)) * (len(images) // len(layout.enter(level)))
    device = image.device if device is None and isinstance(image, Tensor) else device
    plans = [
        choose(one, level, model, noise=noise, strength=strength, spacing=spacing, device=device)
        for one, level in zip(images, levels, strict=True)
    ]
    if hasattr(array, "dask"):
        return (
            layout.leave(np.stack([tiling.lazy(*pair, tile) for pair in zip(plans, images, strict=True)]))
            if plans
            else array
        )
    out = np.empty(array.shape, array.dtype)
    tiling.in_memory(plans, images, layout.enter(out), tile)
    return torch.from_numpy(out).to(image.device, image.dtype) if isinstance(image, Tensor) else out


def estimate_sigma(image: Any, *, channel_axis: int | None = None, batch_axis: int | None = None) -> Any:
    """The standard deviation of white noise, in the image's units. Clipped and padded regions are left out.

    Returns:
        A float, the root mean square over channels; with `batch_axis`, an array of one per image.

    Example:
        >>> round(vx.estimate_sigma(np.random.default_rng(0).normal(0, 5, (256, 256))))
        5
    """
    array = _array(image)
    images = _Layout(array.shape, channel_axis, batch_axis).enter(array)
    found = np.array(
        [estimate.white_sigma(estimate.channels(estimate.sample(one))) if one.size else 0.0 for one in images]
    )
    return float(found[0]) if batch_axis is None else found
