"""`denoise`, `estimate_noise` and `estimate_sigma`, for NumPy arrays, tensors and Dask arrays."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from torchvex._arrays import cast_to, is_lazy
from torchvex.api import containers
from torchvex.api.complex_parts import ComplexParts, is_complex
from torchvex.api.result import Result, record_of, summary_of
from torchvex.api.user_axes import UserAxes
from torchvex.diagnostics.problems import Problem
from torchvex.models.loading import Model, with_cpu_as_default
from torchvex.noise.base import Noise
from torchvex.pipeline import planning
from torchvex.pipeline.job import NoiseArgument, Settings
from torchvex.pipeline.run import run


@with_cpu_as_default
def denoise(
    image: Any,
    sigma: Any = None,
    model: Model | None = None,
    *,
    channel_axis: int | None = None,
    batch_axis: int | None = None,
    spacing: Sequence[float] | None = None,
    noise: NoiseArgument = "auto",
    strength: float = 1.0,
    tile: int | None = None,
    device: str | torch.device | None = None,
    time_axis: int | None = None,
    mask: Any = None,
    dtype: Any = None,
    progress: bool | Callable[[float], None] = False,
    preserve: bool = True,
    joint: bool | None = None,
    full_output: bool = False,
) -> Any:
    """Denoise an image or a volume. The result has its type, dtype, shape and units.

    Integers are rounded and saturated. Where the noise is under ten levels wide they are dithered too, so
    that every region keeps its mean. Pixels that hold no measurement stay as they are: NaN, infinite and
    masked ones, fill values, and a detector's gaps.

    What was removed is checked as in `assess`. A result that has lost too much is replaced by a weaker one,
    and each problem that remains is a warning. You also get one for hot pixels, and if the noise has two
    explanations, with the setting that gives the other.

    A Dask array gives a lazy one. Only a sample is read at once, on which the noise is estimated. Each chunk
    is checked as it is computed, so a warning may come then.

    Args:
        image: A NumPy array, a masked array, an xarray, a tensor or a Dask array, of any numeric dtype.
        sigma: The noise's standard deviation in the image's units, or a map of the image's rank that
            broadcasts to it. None estimates it. Of a complex image, it is that of each part.
        model: A name, a saved file or a module. None picks the best shipped model. A module is called as
            ``model(x, sigma)``, or as ``model(x)``, in the image's own units, if it takes no more.
        channel_axis: The axis of colours or channels, as in scikit-image.
        batch_axis: An axis of independent images, each with its own estimate of the noise.
        spacing: The voxel size along each spatial axis, in any unit. Without it, three axes are taken for a
            series if their planes stay alike along the first or the last.
        noise: ``"auto"``; ``"white"``; ``"poisson"``, which grows with brightness; ``"camera"``;
            ``"correlated"``, of any spectrum and growth; ``"speckle"``; ``"gamma"``; ``"rician"``, which
            also removes the bias of a magnitude image; or a `noise.Noise`. An estimate from
            `estimate_noise` is used as it is; a batch may have a list with one for each image.
        strength: Multiplies the noise level.
        tile: The size of a tile's core, to which the overlap is added. None tiles only images that
            would not fit in memory. If a GPU runs out of it all the same, the tiles shrink.
        device: Where to compute. None is a tensor's own device, else the GPU if there is one.
        time_axis: An axis of frames or volumes of one scene. They share one estimate of the noise.
        mask: Where to denoise, as in scikit-image: pixels where it is 0 stay, and are left out of the
            estimate. It has the shape of the spatial axes, or the image's rank and broadcasts to it.
        dtype: The result's, if it is to differ from the image's. The units stay.
        progress: Show a progress bar; or call this with the share that is done. It may raise, to cancel.
        preserve: Put back the light of isolated peaks that stand out of the noise, such as faint spots and
            brief flashes.
        joint: Whether the frames along `time_axis`, or else the channels, are denoised together. None does so
            for a colour photograph, and for 8 frames or 10 channels or more if that is estimated to win.
        full_output: Return a `Result`, which holds the problems in place of warnings.

    Example:
        >>> noisy = np.random.default_rng(0).normal(100, 10, (64, 64)).astype(np.uint8)
        >>> bool(vx.denoise(noisy).std() < 2)
        True
    """
    array = containers.array_of(image, allows_complex=True)
    axes = UserAxes(tuple(array.shape), channel_axis, batch_axis, time_axis)
    dtype = containers.result_dtype(array, dtype)
    watcher = progress if callable(progress) else 0 if progress else None
    settings = Settings.create(
        model, noise, containers.device_for(image, device), strength, tile, preserve, watcher
    )
    out = array.astype(dtype) if is_lazy(array) else containers.empty_like(array, dtype)
    if math.prod(array.shape) == 0 and not full_output:
        return containers.like(image, out)
    fills_out = axes.is_view and not (is_lazy(array) or is_complex(array))
    request = containers.request(image, axes, sigma, mask, spacing, joint, allows_complex=True)
    request = replace(request, dtype=dtype, out=axes.forward(out) if fills_out else None)
    does_nothing = strength == 0 or (request.sigma is not None and not request.sigma.any())
    if does_nothing and dtype == array.dtype and not full_output:
        return containers.like(image, array.clone() if isinstance(array, torch.Tensor) else array.copy())
    split = ComplexParts.of(request) if is_complex(array) else None
    outcome = run(planning.plan(split.request(request) if split else request, settings))
    results = cast_to(split.joined(outcome.images()), dtype) if split else outcome.images()
    denoised = containers.like(image, out if fills_out else axes.inverse(results))
    problems = outcome.problems()
    if not full_output:
        for problem in problems:
            warnings.warn(problem, stacklevel=3)
        outcome.listener = partial(_add_new, problems, None)
        return denoised
    job = outcome.job
    used = [plan.noise for plan in job.plans] if axes.is_batch else job.plans[0].noise
    record = record_of([outcome], used, problems)
    outcome.listener = partial(_add_new, problems, record)
    return Result(denoised, used, problems, record, outcome.rank(), summary_of(outcome))


def _add_new(problems: list[Problem], record: dict[str, Any] | None, found: list[Problem]) -> None:
    """Add each new kind of problem that a lazy result's chunks show. Without a record, it is a warning."""
    known = {problem.code for problem in problems}
    for problem in [one for one in found if one.code not in known]:
        problems.append(problem)
        if record is None:
            warnings.warn(problem, stacklevel=1)
        else:
            record["problems"].append(problem.code)


@with_cpu_as_default
def estimate_noise(
    image: Any,
    *,
    channel_axis: int | None = None,
    batch_axis: int | None = None,
    time_axis: int | None = None,
    spacing: Sequence[float] | None = None,
    noise: str | Noise = "auto",
    mask: Any = None,
    joint: bool | None = None,
    device: str | torch.device | None = None,
) -> Any:
    """Find the kind and the level of an image's noise, as `denoise` does with the same arguments.

    Pass the estimate to `denoise` as `noise`, and all images of an experiment are treated alike.

    Returns:
        A `NoiseEstimate`; with `batch_axis`, a list with one for each image.

    Example:
        >>> first, second = np.random.default_rng(0).normal(100, 5, (2, 256, 256))
        >>> estimate = vx.estimate_noise(first)
        >>> estimate.kind, round(estimate.sigma)
        ('white', 5)
        >>> bool(vx.denoise(second, noise=estimate).std() < 1)
        True
    """
    array = containers.array_of(image, allows_complex=True)
    axes = UserAxes(tuple(array.shape), channel_axis, batch_axis, time_axis)
    request = containers.request(image, axes, None, mask, spacing, joint, allows_complex=True)
    request = ComplexParts.of(request).request(request) if is_complex(array) else request
    settings = Settings.create(None, noise, containers.device_for(image, device))
    images = planning.images_to_estimate(request, settings, planning.axis_order(request, None))
    found = [planning.plan_image(one, settings).noise for one in images]
    return found if axes.is_batch else found[0]


@with_cpu_as_default
def estimate_sigma(image: Any, *, channel_axis: int | None = None, batch_axis: int | None = None) -> Any:
    """Return the noise's standard deviation, in the image's units.

    Clipped, padded and masked regions are left out. For magnitude MRI it is the σ of each part of the complex
    noise. For correlated noise it is the typical level that `denoise` finds, which counts slow variations for
    less.

    Returns:
        A float, the root mean square over channels; with `batch_axis`, an array of one per image.

    Example:
        >>> round(vx.estimate_sigma(np.random.default_rng(0).normal(0, 5, (256, 256))))
        5
    """
    shape = tuple(containers.array_of(image, allows_complex=True).shape)
    if math.prod(shape) == 0:
        return 0.0 if batch_axis is None else np.zeros(shape[batch_axis])
    found = estimate_noise(image, channel_axis=channel_axis, batch_axis=batch_axis, joint=False)
    return found.sigma if batch_axis is None else np.array([estimate.sigma for estimate in found])
