"""From a request to a plan for each image: its noise, its model, and the transforms around that."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from torchvex._arrays import broadcast, is_lazy, permuted, torch_dtype
from torchvex.core.arguments import grid_spacing
from torchvex.diagnostics.problems import NOISE_UNCLEAR, Problem
from torchvex.models.loading import LoadedModel, default_model
from torchvex.noise import binning, kinds
from torchvex.noise.binning import Binning
from torchvex.noise.estimate import NoiseEstimate
from torchvex.noise.sampling import Sample
from torchvex.noise.select import selection
from torchvex.noise.select.candidates import Candidate
from torchvex.noise.select.pilot import suits_a_color_model
from torchvex.noise.variance_stabilisation import exceeds_float32
from torchvex.pipeline import estimation, transforms
from torchvex.pipeline.estimation import Image
from torchvex.pipeline.job import AxisOrder, Job, Request, Settings
from torchvex.pipeline.kept_pixels import KeptPixels
from torchvex.pipeline.plan import Plan
from torchvex.pipeline.series import choice
from torchvex.pipeline.series.axis import series_axis
from torchvex.pipeline.series.members import channels_of, frames_of, single_channel
from torchvex.pipeline.transforms import Chain, ChannelLayout

_MOST_COLOURS = 4
_SAME_STEP = 1.01  # steps of a grid within this factor count as equal


def plan(request: Request, settings: Settings) -> Job:
    """Estimate the noise of the request's images, and decide how each is denoised."""
    order = axis_order(request, settings.model)
    images = order.forward(request.images)
    estimates = _given_estimates(settings, request, len(images))
    described = zip(images_to_estimate(request, settings, order), estimates, strict=False)
    plans = [plan_image(image, settings, estimate) for image, estimate in described]
    if len(plans) < len(images):  # a series has one plan
        has_frames = request.sigma is None
        plans = [replace(plans[0], frame=index if has_frames else None) for index in range(len(images))]
    if request.mask is not None:
        masks = broadcast(order.forward(request.mask), images.shape)
        plans = [replace(one, kept=replace(one.kept, mask=masks[index])) for index, one in enumerate(plans)]
    job = Job(request, settings, order, images, plans)
    return _with_frames_together(job) if job.is_series() else job


def _with_frames_together(job: Job) -> Job:
    """Return the job of a series, with its frames together if that is asked for or estimated to win."""
    joint = job.request.joint_frames
    middle = job.plans[len(job.plans) // 2]
    fewest = 2 if joint else choice.FEWEST_FRAMES
    if joint is False or len(job.plans) < fewest or not middle.sigma.any():
        return job
    noisy_channels = [channel for channel in middle.channels if single_channel(middle, channel).sigma.any()]
    frames = frames_of(job.images, job.plans, noisy_channels[len(noisy_channels) // 2])
    is_recognised = job.settings.kind == kinds.Auto() and job.request.sigma is None
    is_open = is_recognised and not (job.settings.model or job.settings.estimates)
    if is_open and middle.noise.is_white and choice.sample_of(frames).has_correlated_noise():
        again = plan(job.request, replace(job.settings, kind=kinds.Correlated()))
        if again.plans[0].subspace:
            return replace(again, settings=job.settings)
    model = choice.model_for(middle, job.settings.model)
    subspace = choice.choose(frames, middle, model, True, job.request.sigma is None, is_forced=bool(joint))
    if subspace is None:
        return job
    return replace(job, plans=[replace(one, subspace=subspace, fallback=None) for one in job.plans])


def images_to_estimate(request: Request, settings: Settings, order: AxisOrder) -> list[Image]:
    """Return each of the request's images, or their series if they share one estimate of the noise."""
    all_steps = _steps(request)
    steps = [all_steps[index] for index in order.axes[order.drops_first or order.first_is_series :]]
    is_series = request.is_series or order.first_is_series
    images = order.forward(request.images)
    sigma = order.forward(request.sigma)
    masks = None if request.mask is None else broadcast(order.forward(request.mask), images.shape)
    described = partial(
        Image,
        dimensions=len(steps),
        spacing=relative_steps(steps, len(steps)),
        may_be_color=request.may_be_color,
        joint=request.joint,
        fill_values=request.fill_values,
        is_frame=is_series,
        is_mosaic=request.is_mosaic,
    )
    # With σ given there is little to find out, and planning each lazy image would read them all.
    is_planned_once = is_series or (is_lazy(images) and sigma is not None and len(images) > 1)
    if is_planned_once and np.ndim(sigma) == 0 and len(settings.estimates) <= 1:
        channels_first = [1, 0, *range(2, images.ndim)]
        mask = None if masks is None else permuted(masks, channels_first)
        return [described(permuted(images, channels_first), sigma=sigma, mask=mask)]
    count = len(images)
    sigmas = broadcast(sigma, (count, *sigma.shape[1:])) if np.ndim(sigma) else [sigma] * count
    return [
        described(images[i], sigma=sigmas[i], mask=None if masks is None else masks[i]) for i in range(count)
    ]


def relative_steps(spacing: Sequence[float] | None, dimensions: int) -> tuple[float, ...] | None:
    """Return the grid's steps in units of the finest, or None if all are equal."""
    steps = grid_spacing(spacing, dimensions)
    finest = min(steps)
    relative = tuple(1.0 if step < _SAME_STEP * finest else step / finest for step in steps)
    return relative if max(relative) > 1 else None


def _steps(request: Request) -> Sequence[float]:
    dimensions = request.images.ndim - 2
    return relative_steps(request.spacing, dimensions) or (1.0,) * dimensions


def axis_order(request: Request, model: LoadedModel | None) -> AxisOrder:
    """Return the order in which the model gets the axes of space.

    A volume of one plane becomes an image, and one that looks like a series becomes its frames. A model for
    volumes gets the coarsest axis first.
    """
    count, channels, *space = request.images.shape
    is_volume = len(space) == 3
    is_plane = is_volume and 1 in space and (model is None or model.prefers_planes())
    is_open = (
        is_volume and request.may_be_series and model is None and count == 1 and channels <= _MOST_COLOURS
    )
    along = series_axis(request.images[0, channels // 2]) if is_open else None
    first = 0
    if is_plane:
        first = space.index(1)
    elif along is not None:
        first = along
    elif is_volume and (model is None or model.spec.dimensions == (3,)):
        first = int(np.argmax(_steps(request)))
    axes = [first, *(other for other in range(len(space)) if other != first)]
    return AxisOrder(axes, is_plane, along is not None)


def _given_estimates(settings: Settings, request: Request, count: int) -> Sequence[NoiseEstimate | None]:
    """Return the user's estimate for each image, or None for each."""
    channels = request.images.shape[1]
    estimates = settings.estimates
    if not estimates:
        return [None] * count
    if request.sigma is not None:
        raise ValueError("an estimate of the noise has its own sigma; give one of the two")
    if len(estimates) not in (1, count):
        raise ValueError(
            f"noise has {len(estimates)} estimates for {count} images; give one, or one for each"
        )
    if settings.model and settings.model.is_relative() and any(one.kind != "gamma" for one in estimates):
        raise ValueError(f"{settings.model.name} takes a relative σ; estimate it with noise='gamma'")
    estimates = tuple(replace(one._for_channels(channels), doubt=None) for one in estimates)
    return estimates * (count // len(estimates))


def plan_image(image: Image, settings: Settings, estimate: NoiseEstimate | None = None) -> Plan:
    """Return the plan for one image. Its noise is estimated, unless that or its σ is given."""
    spec = settings.model.spec if settings.model else None
    sample = image.sample(settings.device) if _needs_a_sample(image, settings) else None
    layout = estimation.channel_layout(image, sample.windows if sample else [], spec)
    if estimate is not None:
        found = _plan(image, settings, sample, _as_estimated(layout, image, estimate), estimate)
        return _channels_together(image, settings, found) or found
    if sample is None or image.sigma is not None:
        kind = kinds.White() if isinstance(settings.kind, kinds.Auto) else settings.kind
        sigma = _checked(image.sigma, rank=1 + image.dimensions)
        levels = np.broadcast_to(sigma.reshape(len(sigma), -1).mean(1), len(image.pixels))
        estimate = replace(kind._from_levels(levels.tolist()), is_color=layout.is_color)
        found = _plan(image, settings, sample, layout, estimate, sigma)
        return _channels_together(image, settings, found) or found
    measured = estimation.kind_to_measure(settings.kind, spec, layout.is_mosaic)
    if _may_go_together(image, settings, layout):
        of_series = estimation.estimate_series_noise(sample, measured, settings.device)
        if together := _channels_together(image, settings, _plan(image, settings, sample, layout, of_series)):
            return together
    chosen = estimation.select_noise(image, sample, layout, measured, settings.device)
    return _plan_with_fallback(image, settings, sample, layout, chosen)


def _may_go_together(image: Image, settings: Settings, layout: ChannelLayout) -> bool:
    """Return whether the image's channels are a series. A named model, or one for colours, mixes its own."""
    count = len(image.pixels) - layout.has_alpha
    if settings.model or image.is_frame or image.joint is False or not settings.strength:
        return False
    return count not in (1, 3) if image.joint else count >= choice.FEWEST_CHANNELS


def _channels_together(image: Image, settings: Settings, apart: Plan) -> Plan | None:
    """Return the plan with the channels together, if that is asked for or estimated to win."""
    if not _may_go_together(image, settings, apart.layout) or image.pixels.ndim - 1 != image.dimensions:
        return None
    channels = channels_of(image.pixels, replace(apart, kept=replace(apart.kept, mask=image.mask)))
    subspace = choice.choose(
        channels, apart, choice.model_for(apart, None), False, image.sigma is None, bool(image.joint)
    )
    return None if subspace is None else replace(apart, subspace=subspace)


def _needs_a_sample(image: Image, settings: Settings) -> bool:
    """Return whether the plan depends on the pixels. If it does not, a lazy image stays unread."""
    model = settings.model
    if model is None or image.sigma is None or settings.kind._grows() or model.spec.value_range:
        return True
    return not model.is_relative() and exceeds_float32(torch_dtype(image.pixels.dtype))


def _as_estimated(layout: ChannelLayout, image: Image, estimate: NoiseEstimate) -> ChannelLayout:
    """Return the layout in which three channels are colours if they were where the noise was estimated."""
    has_three = len(image.pixels) - layout.has_alpha == 3 and not layout.is_grey
    is_open = has_three and image.joint is None and image.may_be_color
    return layout._replace(is_color=estimate.is_color) if is_open else layout


def _checked(sigma: ArrayLike | None, rank: int) -> np.ndarray:
    values = np.asarray(sigma)
    if not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError(
            "sigma must be finite and at least 0: the noise's standard deviation, in the image's units"
        )
    return values if values.ndim else values.astype(float).reshape([1] * rank)


def _plan_with_fallback(
    image: Image, settings: Settings, sample: Sample, layout: ChannelLayout, chosen: list[Candidate]
) -> Plan:
    def fallback(channels: Sequence[int]) -> Plan | None:
        weaker = selection.fallen_back(chosen, channels)
        if weaker is None:
            return None
        # The image is sampled again, since keeping every image's windows would take much memory.
        return _plan_with_fallback(image, settings, image.sample(settings.device), layout, weaker)

    found = _plan(image, settings, sample, layout, estimation.for_all_channels(chosen, layout))
    return replace(found, fallback=fallback) if settings.model is None and settings.strength == 1 else found


def _binning(
    image: Image, settings: Settings, layout: ChannelLayout, estimate: NoiseEstimate, windows: list[Tensor]
) -> Binning | None:
    """Return the bins for a default model, if there are too few photons. A mosaic's would mix its colours."""
    goes_by_planes = image.joint and image.dimensions == 3
    if (
        settings.model
        or image.sigma is not None
        or layout.is_mosaic
        or goes_by_planes
        or not settings.strength
    ):
        return None
    planes = layout.planes(windows)
    return binning.find(estimate.variance_models[: len(planes[0])], planes)


def _default_model(image: Image, settings: Settings, is_white: bool, is_color: bool) -> LoadedModel:
    dimensions = 2 if is_color and image.joint else image.dimensions  # only models for planes take colours
    is_isotropic = image.spacing is None or dimensions != image.dimensions
    return default_model(settings.device, is_white, dimensions, is_color, is_isotropic)


def _plan(
    image: Image,
    settings: Settings,
    sample: Sample | None,
    layout: ChannelLayout,
    estimate: NoiseEstimate,
    given_sigma: np.ndarray | None = None,
) -> Plan:
    windows = sample.windows if sample else []
    is_estimated = given_sigma is None
    by_channel = -1, *[1] * image.dimensions
    bins = _binning(image, settings, layout, estimate, windows)
    levels = np.array(estimate.levels)
    if bins:  # each pixel is then denoised where it has enough photons for a variance of 1
        levels = np.where(layout.for_each_channel(bins.is_binned(), of_alpha=False), 1.0, levels)
    sigma = levels.reshape(by_channel) if given_sigma is None else given_sigma
    if layout.has_alpha:
        levels = levels * [1, 1, 1, 0]
        sigma = sigma * np.reshape([1, 1, 1, 0], by_channel)

    is_uneven = layout.is_color and not suits_a_color_model(levels[:3].tolist())
    takes_colors = layout.is_color and (bool(image.joint) or not is_uneven)
    model = settings.model or _default_model(image, settings, estimate.is_white, takes_colors)
    # A colour model takes one σ, so channels that have to go together are each divided by their own.
    units = np.where(levels > 0, levels, 1) if is_uneven and image.joint else np.ones(len(levels))
    stabilisation = transforms.stabilisation_for(estimate, model.spec, image.pixels.dtype, windows, units)
    apart = settings.model is not None and image.joint is False
    chain = Chain(stabilisation, transforms.channel_transforms(layout, len(levels), model.spec, apart))

    kept = KeptPixels.with_fill_values(len(levels), sample.fill_values if sample else image.fill_values)
    problems = [Problem(NOISE_UNCLEAR, estimate.doubt)] if estimate.doubt else []
    # Whoever gives both the model and σ gets just what that layer does, to blank regions and hot pixels too.
    if sample and (is_estimated or settings.model is None):
        kept = kept.with_blanks(windows, replace(estimate, levels=tuple(levels)), stabilisation)
        if levels.any():
            kept, hot_pixels = kept.with_hot_pixels(sample)
            problems += hot_pixels

    may_ignore_spacing = settings.model is None or model.spec.dimensions == (3,)
    ignores_spacing = not model.takes_spacing or (may_ignore_spacing and not model.spec.spacing)
    return Plan(
        model,
        estimate,
        layout,
        chain,
        kept,
        bins,
        sigma * settings.strength,
        sigma_factor=(settings.strength or 1.0) if is_estimated else 1.0,
        spacing=None if ignores_spacing else image.spacing,
        preserve=settings.preserve,
        problems=tuple(problems),
    )
