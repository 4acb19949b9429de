"""`denoise` and `estimate_sigma`, for NumPy arrays, tensors and Dask arrays."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from torchvex._arrays import is_lazy
from torchvex.inference import advice, containers
from torchvex.inference.job import Job
from torchvex.inference.layout import Layout
from torchvex.inference.pipeline import Pipeline
from torchvex.inference.placement import Model, with_cpu_as_default
from torchvex.inference.planner import Planner
from torchvex.inference.recognition import recognise
from torchvex.noise.base import Noise
from torchvex.noise.sampling import Sample
from torchvex.noise.validity import FillValues


@with_cpu_as_default
def denoise(
    image: Any,
    sigma: Any = None,
    model: Model | None = None,
    *,
    channel_axis: int | None = None,
    batch_axis: int | None = None,
    spacing: Sequence[float] | None = None,
    noise: str | Noise = "auto",
    strength: float = 1.0,
    tile: int | None = None,
    device: str | torch.device | None = None,
    time_axis: int | None = None,
    mask: Any = None,
    dtype: Any = None,
    progress: bool | Callable[[float], None] = False,
    preserve: bool = True,
    joint: bool | None = None,
) -> Any:
    """Denoise an image or a volume. The result has its type, dtype, shape and units.

    Integers are rounded and saturated. Where the noise is under ten levels wide they are dithered too, so
    that every region keeps its mean. Pixels that hold no measurement stay as they are: NaN, infinite and
    masked ones, fill values, and a detector's gaps.

    What was removed is checked as in `assess`. A result that has lost too much is replaced by a gentler one,
    and each problem that remains is a warning. You also get one for hot pixels, and if the noise has two
    explanations, with the setting that gives the other.

    A Dask array gives a lazy one. Only a sample is read at once, on which the noise is estimated. Each chunk
    is checked as it is computed, so a warning may come then.

    Args:
        image: A NumPy array, a masked array, an xarray, a tensor or a Dask array, of any real dtype.
        sigma: The noise's standard deviation in the image's units, or a map of the image's rank that
            broadcasts to it. None estimates it.
        model: A name, a saved file or a module. None picks the best shipped model. A module is called as
            ``model(x, sigma)``, or as ``model(x)``, in the image's own units, if it takes no more.
        channel_axis: The axis of colours or channels, as in scikit-image.
        batch_axis: An axis of independent images, each with its own estimate of the noise.
        spacing: The voxel size along each spatial axis, in any unit.
        noise: ``"auto"``; ``"white"``; ``"poisson"``, which grows with brightness; ``"camera"``;
            ``"correlated"``, of any spectrum and growth; ``"speckle"``; ``"gamma"``; ``"rician"``, which
            also removes the bias of a magnitude image; or a `noise.Noise`.
        strength: Multiplies the noise level.
        tile: The size of a tile's core, to which the overlap is added. None tiles only images that
            would not fit in memory. If a GPU runs out of it all the same, the tiles shrink.
        device: Where to compute. None is a tensor's own device, else the GPU if there is one.
        time_axis: An axis of frames that are denoised together, which can blur fast events. In a series
            of volumes, each slice is a movie of its own.
        mask: Where to denoise, as in scikit-image: pixels where it is 0 stay, and are left out of the
            estimate. It has the shape of the spatial axes, or the image's rank and broadcasts to it.
        dtype: The result's, if it is to differ from the image's. The units stay.
        progress: Show a progress bar; or call this with the share that is done. It may raise, to cancel.
        preserve: Put back the light of isolated peaks that stand out of the noise, such as faint spots and
            brief flashes.
        joint: Whether the channels are denoised together. None does so only for a colour photograph, and
            True needs three of them. False keeps them apart, and also the frames along `time_axis`.

    Example:
        >>> noisy = np.random.default_rng(0).normal(100, 10, (64, 64)).astype(np.uint8)
        >>> bool(vx.denoise(noisy).std() < 2)
        True
    """
    array = containers.array_of(image)
    layout = Layout(tuple(array.shape), channel_axis, batch_axis, time_axis, frames_apart=joint is False)
    dtype = containers.result_dtype(array, dtype)
    planner = Planner(model, noise, strength, containers.device_for(image, device))
    pipeline = Pipeline(planner, tile, progress if callable(progress) else 0 if progress else None, preserve)
    if math.prod(array.shape) == 0:
        return containers.like(
            image, array.astype(dtype) if is_lazy(array) else containers.empty_like(array, dtype)
        )
    request = containers.request(image, layout, sigma, mask, spacing, joint)
    job = pipeline.plan(replace(request, dtype=dtype))
    out = None if is_lazy(array) else containers.empty_like(array, dtype)
    (outcome,) = pipeline.run([job if out is None else replace(job, into=layout.enter(out))])
    for remark in advice.on_result(outcome):
        warnings.warn(remark, stacklevel=3)
    if outcome.collector is not None:
        outcome.collector.listener = partial(_warn_of_new, outcome.job, set(outcome.problems()))
    return containers.like(image, layout.leave(outcome.result) if out is None else out)


def _warn_of_new(job: Job, said: set[str], problems: dict[str, str]) -> None:
    """Warn once of each kind of problem that a lazy result's chunks show."""
    for key, sentence in advice.with_remedies(job, problems).items():
        if key not in said:
            said.add(key)
            warnings.warn(sentence, stacklevel=1)


def _sigma_of(image: Any, mask: Any, fill_values: FillValues) -> float:
    if not math.prod(image.shape):
        return 0.0
    sample = Sample(image, mask=mask, fill_values=fill_values)
    return recognise(sample.windows, sample.beside(), False, None, sample.windows[0].device).sigma()


@with_cpu_as_default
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
    array = containers.array_of(image)
    layout = Layout(tuple(array.shape), channel_axis, batch_axis)
    masks = containers.mask_of(image, None, layout)
    fill_values = containers.fill_values_of(image)
    images = enumerate(layout.enter(array))
    found = [_sigma_of(one, None if masks is None else masks[i], fill_values) for i, one in images]
    return found[0] if batch_axis is None else np.array(found)
