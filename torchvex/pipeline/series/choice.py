"""Whether a series is better denoised together, and in which blocks. A small sample of it decides."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchvex.models.loading import LoadedModel, default_model
from torchvex.models.subspace import Denoised
from torchvex.noise.measure import neighbours
from torchvex.noise.measure.covariance import probe_generator
from torchvex.pipeline.plan import Plan, SubspacePlan
from torchvex.pipeline.series import windows
from torchvex.pipeline.series.members import Members

# With fewer members, as with a few stains, the structure of one leaks into the others.
FEWEST_FRAMES = 8
FEWEST_CHANNELS = 10
_MOST_PIXELS = 2**24  # of one member
_SMALL_BLOCK = 20  # pixels; about the size of a cell with its surroundings
_R2R_NOISE = 0.7  # of the series' own
_MOST_APART = 8  # members that are denoised alone, for comparison
# The share of the squared error apart that denoising together has to save. Set on generated series.
_GAIN_OF_FRAMES = 0.04
_GAIN_OF_CHANNELS = 0.2  # stains that share little stay apart
_GAIN_OF_COLOURS = 0.5  # apart, a colour model gains that much over the grey one that is compared
# Large blocks smear a movie's local transients, which hardly count in its error. So frames get them only
# if they differ as the bands of a cube do, and save much.
_CHANGING_SHARE = 0.4  # of the signal's variance
_VARYING_CONTRAST = 0.23  # its standard deviation over its mean
_SAVING_OF_LARGE_BLOCKS = 0.012  # of σ²
_LEAST_ERROR = 0.002  # of σ²; a smaller estimate is chance
Chosen = list[int] | slice  # of the members


def model_for(plan: Plan, given: LoadedModel | None) -> LoadedModel | None:
    """Return the model that would denoise the components' images, or None if the given one cannot."""
    if given is None:
        is_isotropic = plan.spacing is None
        return default_model(plan.model.device, plan.noise.is_white, plan.sigma.ndim - 1, False, is_isotropic)
    takes_components = given.spec.channels in (None, 1) and not (
        given.spec.value_range or given.is_relative()
    )
    return given if takes_components else None


def sample_of(series: Members) -> Members:
    """Return a small box of one window in the middle of the series."""
    _, length = windows.cut(series.images.shape)[0]
    start = (len(series.plans) - length) // 2
    return series[start : start + length].sample()


def _differ_like_bands(denoised: Tensor) -> bool:
    """Return whether members differ much, and in their contrast too. The frames of a moving scene do not."""
    contrasts = denoised.flatten(1).std(1)
    changing_share = denoised.var(0).mean() / denoised.var()
    return bool(changing_share > _CHANGING_SHARE and contrasts.std() > _VARYING_CONTRAST * contrasts.mean())


def choose(
    series: Members,
    plan: Plan,
    model: LoadedModel | None,
    along_frames: bool,
    measures: bool,
    is_forced: bool,
) -> SubspacePlan | None:
    """Return how the series is denoised together, or None if its members are better apart.

    Args:
        series: All members.
        plan: That of the image, or of one frame, with all its channels.
        model: From `model_for`.
        along_frames: Whether the members are frames.
        measures: Whether the members' levels of noise are measured.
        is_forced: Whether the user has asked for it.
    """
    if model is None or plan.layout.is_mosaic or math.prod(series.images.shape[1:]) > _MOST_PIXELS:
        if is_forced:
            raise ValueError(
                "to be denoised together, a series needs a model of one channel that takes σ, and frames or "
                f"channels of at most {_MOST_PIXELS:,} pixels that are no Bayer mosaic; leave joint out"
            )
        return None
    measures = measures and plan.binning is None  # a few photons say little about one member's level
    sample = sample_of(series)
    measured = sample.with_measured_levels(sample.images.shape[1:]) if measures else sample
    x, sigma, _, _ = (measured or sample).normalised()
    if measured is None or not sigma.any():
        return None
    large = SubspacePlan(model, along_frames, measures, block=None, rank=0)
    small = replace(large, block=_SMALL_BLOCK)
    trial = _Trial(replace(sample.plans[0], model=model), large, x, sigma)
    in_large, large_rank = trial.together(large)
    in_small, small_rank = trial.together(small)
    saving = trial.saving(in_large, over=in_small)
    takes_large = saving > 0
    if along_frames:
        takes_large = saving > _SAVING_OF_LARGE_BLOCKS and _differ_like_bands(in_large)
    best = replace(large, rank=large_rank) if takes_large else replace(small, rank=small_rank)
    if is_forced:
        return best
    compared = np.linspace(0, len(x) - 1, min(len(x), _MOST_APART)).round().astype(int).tolist()
    together = (in_large if takes_large else in_small)[compared]
    needed = (
        _GAIN_OF_COLOURS if plan.layout.is_color else _GAIN_OF_FRAMES if along_frames else _GAIN_OF_CHANNELS
    )
    return best if trial.gain(together, over=trial.apart(compared), members=compared) > needed else None


class _Trial:
    """It compares ways to denoise a series without its truth.

    A probe is added to their input and subtracted from the target, which makes the noise of the two
    independent. This is Recorrupted-to-Recorrupted (Pang et al. 2021).
    """

    def __init__(self, plan: Plan, subspace: SubspacePlan, x: Tensor, sigma: Tensor) -> None:
        self._plan = plan
        self._x = x
        self._sigma = sigma * math.hypot(1, _R2R_NOISE)
        if plan.noise.is_white:
            white = torch.randn(x.shape, generator=probe_generator(4)).to(x.device)
            noise = neighbours.scan_lines(x).applied_to(white)
        else:  # the series' own noise has the right spectrum, and is independent once it is moved
            residual = x - windows.denoise_tile(plan, subspace, x, sigma, repeats=False).series
            noise = (residual / sigma).where(sigma > 0, 0).roll(len(x) // 2, 0).flip(tuple(range(1, x.ndim)))
        self._probe = sigma * noise
        self._input = x + _R2R_NOISE * self._probe
        self._weights = (1 / sigma.flatten(1).square().mean(1)).nan_to_num(0, 0)

    def together(self, subspace: SubspacePlan) -> Denoised:
        return windows.denoise_tile(self._plan, subspace, self._input, self._sigma, repeats=False)

    def apart(self, members: list[int]) -> Tensor:
        x, sigma = self._input[members], self._sigma[members]
        return windows.run_model(self._plan, x[:, None], sigma[:, None])[:, 0]

    def _mean(self, values: Tensor, members: Chosen) -> float:
        return float((values.flatten(1).mean(1) * self._weights[members]).mean())

    def saving(self, result: Tensor, over: Tensor, members: Chosen = slice(None)) -> float:
        """Return by how much the squared error of `result` is less than the other's, in units of σ²."""
        target = self._x[members] - self._probe[members] / _R2R_NOISE
        return self._mean((over - target).square() - (result - target).square(), members)

    def gain(self, result: Tensor, over: Tensor, members: Chosen) -> float:
        """Return the share of the other result's squared error that `result` saves, on these members."""
        # A good denoiser's error is as large as the share of the noise that it keeps.
        error = self._mean(self._probe[members] * (over - self._x[members]), members) / _R2R_NOISE
        return self.saving(result, over, members) / max(error, _LEAST_ERROR)
