"""`assess`: what any denoiser's result has lost, without a ground truth."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchvex.inference import advice, containers
from torchvex.inference.checks.inspection import Inspection
from torchvex.inference.job import Job
from torchvex.inference.layout import Layout
from torchvex.inference.pipeline import Pipeline
from torchvex.inference.placement import with_cpu_as_default
from torchvex.inference.planner import Planner
from torchvex.noise.base import Noise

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
        problems: A sentence for each; empty if there are none.
        noise: The noise that was found, in words for a person.
        model: The name of the model that `denoise` chooses for that noise.
    """

    removed: float
    lost: Any = field(repr=False)
    problems: list[str]
    noise: str
    model: str
    _inspection: Inspection = field(repr=False)

    def plot(self) -> "Figure":
        """Input, result, residual and missing signal; of the plane and the region with the worst loss."""
        from torchvex.inference.checks import figure

        return figure.draw(self._inspection, self.problems)


def problems_of(job: Job, inspection: Inspection) -> list[str]:
    """A doubt about the noise is no fault of the result, but it bears on those that were found."""
    found = list(inspection.problems().values())
    doubts = [f"the noise is unclear, so this may be wrong: {one}" for one in advice.doubts(job)]
    return found + doubts if found else []


@with_cpu_as_default
def assess(
    noisy: Any,
    result: Any,
    sigma: Any = None,
    *,
    channel_axis: int | None = None,
    batch_axis: int | None = None,
    spacing: Sequence[float] | None = None,
    noise: str | Noise = "auto",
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
        noise: Its kind, if you know it.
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
    layout = Layout(shape, channel_axis, batch_axis, time_axis, frames_apart=joint is False)
    planner = Planner(noise=noise, device=containers.device_for(noisy, device))
    job = Pipeline(planner).plan(containers.request(noisy, layout, sigma, mask, spacing, joint))
    inspection = Inspection.of(job, layout.enter(denoised))
    is_tensor = isinstance(array, Tensor)
    lost = array.new_zeros(shape, dtype=torch.float32) if is_tensor else np.zeros(shape, np.float32)
    for checked, out in zip(inspection.checked, job.view.enter(layout.enter(lost)), strict=True):
        checked.fill_lost(inspection.results[checked.index], out)
    first = job.plans[0]
    problems = problems_of(job, inspection)
    return Assessment(
        inspection.removed(), lost, problems, first.noise_in_words(), first.runner.name, inspection
    )
