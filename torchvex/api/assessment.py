"""`assess`: what any denoiser's result has lost, without a ground truth."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchvex import _boxes
from torchvex._arrays import Array, copy_into
from torchvex.api import containers
from torchvex.api.user_axes import UserAxes
from torchvex.diagnostics import detection
from torchvex.diagnostics.problems import NOISE_UNCLEAR, Problem
from torchvex.models.loading import with_cpu_as_default
from torchvex.pipeline import checking, planning
from torchvex.pipeline.job import Job, NoiseArgument, Settings
from torchvex.pipeline.outcome import Outcome

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Assessment:
    """What `assess` found.

    Attributes:
        removed: The root mean square of ``noisy − result``, in units of the noise's σ. A perfect result
            has 1, and a good one a little less.
        lost: Shaped like the image, in float32: missing signal, bright or dark, in standard errors. It is 0
            wherever chance could account for what was removed.
        problems: A sentence with a `code` for each; empty if there are none.
        noise: The noise that was found, in words for a person.
        model: The name of the model that `denoise` chooses for that noise.
    """

    removed: float
    lost: Any = field(repr=False)
    problems: list[Problem]
    noise: str
    model: str
    _outcome: Outcome = field(repr=False)

    def plot(self) -> "Figure":
        """Draw the input, the result, the residual and the missing signal, where the loss is worst."""
        from torchvex.api import report_figure

        return report_figure.draw(self._outcome, self.problems)


def check(job: Job, results: Array) -> Outcome:
    """Check any denoiser's results, which are laid out like the job's request."""
    # We leave hot pixels as they are, but another denoiser may have removed them, and they may be signal.
    job = replace(job, plans=[replace(one, kept=one.kept.without_hot_pixels()) for one in job.plans])
    results = job.order.forward(results)
    checks = {i: checking.check_any_result(one, job.images[i], results[i]) for i, one in enumerate(job.plans)}
    return Outcome(job, results, checks)


def problems_of(outcome: Outcome) -> list[Problem]:
    """Return what the check has found. A doubt about the noise is added only if there is something."""
    found = outcome.check_problems()
    doubts = [one for one in outcome.planning_problems() if found and one.code == NOISE_UNCLEAR]
    return found + [Problem(one.code, f"the noise is unclear, so this may be wrong: {one}") for one in doubts]


def _write_lost(outcome: Outcome, index: int, out: Array) -> None:
    """Write the z-scores of the signal that is missing from one image into zeros of its shape."""
    calibration = outcome.checks[index].calibration
    threshold = outcome.threshold(outcome.checks[index])
    if threshold is None:
        return
    for core, box in detection.tiles(_boxes.whole(out.shape)):
        piece = outcome.piece(index, box)
        for channel, noise in enumerate(calibration.noise):
            scores = detection.z_scores(noise, calibration.residual(piece, channel))[
                _boxes.within(core, box)[1:]
            ]
            if scores.max() >= threshold:
                copy_into(out[channel][core[1:]], scores.where(scores >= threshold, 0))


@with_cpu_as_default
def assess(
    noisy: Any,
    result: Any,
    sigma: Any = None,
    *,
    channel_axis: int | None = None,
    batch_axis: int | None = None,
    spacing: Sequence[float] | None = None,
    noise: NoiseArgument = "auto",
    device: str | torch.device | None = None,
    time_axis: int | None = None,
    mask: Any = None,
    joint: bool | None = None,
) -> Assessment:
    """Check whether what a denoiser removed is noise. It may be any denoiser, and needs no clean image.

    The noise is found as in `denoise`, whose arguments these are. Signal that is well below the noise cannot
    be seen to be missing.

    Args:
        noisy: The denoiser's input.
        result: Its output, of the same shape and in the same units.
        sigma: The noise's standard deviation, or a map of it. None estimates it.
        channel_axis: The axis of colours or channels.
        batch_axis: An axis of independent images.
        spacing: The voxel size along each spatial axis.
        noise: Its kind, if you know it; or an estimate.
        device: Where to compute.
        time_axis: An axis of frames.
        mask: Where to look.
        joint: Whether the channels belong together.

    Example:
        >>> stars = np.zeros((96, 96))
        >>> stars[8::16, 8::16] = 100
        >>> noisy = np.random.default_rng(0).normal(stars, 5)
        >>> vx.assess(noisy, stars).problems
        []
        >>> first, *_ = vx.assess(noisy, 0 * stars).problems
        >>> first.startswith("signal is missing")
        True
    """
    array = containers.array_of(noisy)
    denoised = containers.array_of(result)
    shape = tuple(array.shape)
    if tuple(denoised.shape) != shape:
        raise ValueError(f"the result has the shape {tuple(denoised.shape)}, but the noisy image has {shape}")
    if not math.prod(shape):
        raise ValueError(f"an image of shape {shape} has no pixels to assess")
    axes = UserAxes(shape, channel_axis, batch_axis, time_axis)
    settings = Settings.create(noise=noise, device=containers.device_for(noisy, device))
    request = containers.request(noisy, axes, sigma, mask, spacing, joint)
    job = planning.plan(replace(request, joint_frames=False), settings)
    outcome = check(job, axes.forward(denoised))
    is_tensor = isinstance(array, Tensor)
    ordered = tuple(request.images.shape)
    lost = array.new_zeros(ordered, dtype=torch.float32) if is_tensor else np.zeros(ordered, np.float32)
    for index, out in enumerate(job.order.forward(lost)):
        _write_lost(outcome, index, out)
    lost = axes.inverse(lost)
    first = job.plans[0]
    return Assessment(
        outcome.removed(), lost, problems_of(outcome), first.describe_noise(), first.model.name, outcome
    )
