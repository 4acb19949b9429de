"""The first step for an image: sample it, see what its channels are, and estimate its noise."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchvex._arrays import Array
from torchvex.core.spec import ModelSpec
from torchvex.models.loading import default_model
from torchvex.noise import kinds, nodata, photographs
from torchvex.noise.base import Noise, is_ours
from torchvex.noise.estimate import NoiseEstimate
from torchvex.noise.measure import neighbours, regression
from torchvex.noise.sampling import Sample
from torchvex.noise.select import selection
from torchvex.noise.select.candidates import Candidate
from torchvex.noise.validity import FillValues
from torchvex.noise.variance.model import CONSTANT
from torchvex.noise.variance_stabilisation import Noisy
from torchvex.pipeline.transforms import ChannelLayout, find_layout


@dataclass(frozen=True)
class Image:
    """One image ``(C, *space)``, or a series ``(C, T, *space)`` whose frames get one plan.

    `dimensions` counts the axes of space. The other attributes are as in `Request`.
    """

    pixels: Array
    dimensions: int
    sigma: ArrayLike | None = None
    mask: Array | None = None
    spacing: tuple[float, ...] | None = None  # in units of the finest step; None if all are equal
    may_be_color: bool = True
    joint: bool | None = None
    fill_values: FillValues = ()
    is_frame: bool = False  # of a series, or that series itself
    is_mosaic: bool = False

    def sample(self, device: torch.device) -> Sample:
        return Sample(self.pixels, device, self.mask, self.fill_values)

    def allows_color(self) -> bool:
        return self.may_be_color if self.joint is None else self.joint


def channel_layout(image: Image, windows: list[Tensor], spec: ModelSpec | None) -> ChannelLayout:
    """Return what the image's channels are. A model that the user chose, with this `spec`, gets them all."""
    if image.is_mosaic:
        return ChannelLayout(is_mosaic=True)
    count = len(image.pixels)
    is_searched = spec is None and (image.sigma is None or count in (3, 4))
    layout = find_layout(windows, image.allows_color()) if is_searched else ChannelLayout()
    count -= layout.has_alpha
    if not image.allows_color() or layout.is_grey or count != 3:
        return layout
    if image.joint or (spec is not None and spec.color):
        return layout._replace(is_color=True)
    colours = [window[:3] for window in windows]
    return layout._replace(is_color=bool(windows) and photographs.is_photograph(colours))


def kind_to_measure(asked: Noise, spec: ModelSpec | None, is_mosaic: bool = False) -> Noise | None:
    """Return the kind of noise that is measured for a model with this `spec`, or None if it may be any."""
    made_for = spec.noise if spec else kinds.Auto()
    if isinstance(made_for, kinds.Gamma):  # its σ has no other meaning
        return made_for
    if not is_ours(type(asked)) or isinstance(asked, kinds.Gamma):
        return asked
    if asked == kinds.Camera() and made_for not in (kinds.White(), kinds.LoudCamera()):
        return asked
    if is_mosaic:  # a sensor's noise is not yet correlated, and a map of σ would mix its colours
        return asked if asked == kinds.White() else kinds.Poisson()
    if asked != kinds.Auto():
        return kinds.LoudCamera() if asked == kinds.Camera() else asked
    if made_for == kinds.White():  # a transform for photons would change the units that a network knows
        return made_for if spec and spec.value_range else kinds.Uncorrelated()
    return None if made_for == kinds.Auto() else made_for


def pilot_denoiser(device: torch.device, noisy: Noisy, is_white: bool, is_color: bool) -> Tensor:
    """Denoise patches with the default model for planes, whichever model the image itself will get."""
    model = default_model(device, is_white, dimensions=2, is_color=is_color)
    return model.module(noisy.x.to(device), noisy.sigma.to(device))


def select_noise(
    image: Image, sample: Sample, layout: ChannelLayout, kind: Noise | None, device: torch.device
) -> list[Candidate]:
    """Return the best model of the noise for each channel that the denoiser will see."""
    next_frame = sample.next_frame()
    return selection.select(
        layout.planes(sample.windows),
        next_frame and layout.planes(next_frame),
        layout.is_color and image.dimensions == 2,
        kind,
        partial(pilot_denoiser, device),
    )


def for_all_channels(chosen: list[Candidate], layout: ChannelLayout) -> NoiseEstimate:
    """Return the estimate that the chosen candidates give for the image's own channels."""
    estimate = selection.combined(chosen)
    levels = layout.for_each_channel(estimate.levels, of_alpha=0.0)
    models = layout.for_each_channel(estimate.variance_models, of_alpha=CONSTANT)
    return replace(estimate, levels=levels, variance_models=models, is_color=layout.is_color)


def estimate_noise(
    image: Image, asked: Noise, device: torch.device, spec: ModelSpec | None = None
) -> NoiseEstimate:
    """Return the image's noise, as `denoise` finds it for the default model or for one with this `spec`."""
    sample = image.sample(device)
    layout = channel_layout(image, sample.windows, spec)
    kind = kind_to_measure(asked, spec, layout.is_mosaic)
    return for_all_channels(select_noise(image, sample, layout, kind, device), layout)


def estimate_series_noise(sample: Sample, kind: Noise | None, device: torch.device) -> NoiseEstimate:
    """Return the noise of channels that show one scene. It is recognised in one, and has a level in each."""
    if kind is None and neighbours.is_correlated(sample.windows[0]):
        kind = kinds.Correlated()
    by_window = torch.stack([regression.levels(regression.noise_power(window)) for window in sample.windows])
    measured = by_window.square().nanmean(0).sqrt().nan_to_num(0)
    noisy_channels = measured.argsort()[int((measured == 0).sum()) :].tolist() or [0]
    typical = noisy_channels[len(noisy_channels) // 2]
    planes = [window[typical : typical + 1] for window in sample.windows]
    found = selection.combined(selection.select(planes, None, False, kind, partial(pilot_denoiser, device)))
    if not any(found.levels):  # one channel hides its faint noise, which the others reveal
        found = kinds.White()._from_levels([1.0])
    (model,) = found.variance_models
    relative = [model.relative_sigma(nodata.inpainted(window[None])[0]) for window in sample.windows]
    of_model = torch.cat([one.flatten(1) for one in relative], 1).square().mean(1).sqrt()
    levels = (measured / of_model).nan_to_num(0, 0)
    if not found.is_white:  # the finest detail gives only the ratios between the channels
        levels = (levels * found.levels[0] / levels[typical]).nan_to_num(0, 0)
    sigma = float((levels * of_model).square().mean().sqrt())
    return replace(found._for_channels(len(levels)), sigma=sigma, levels=tuple(levels.tolist()), doubt=None)
