"""`exponent_map`: the p(x) by which `denoise` goes."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchvex.api import containers
from torchvex.api.user_axes import UserAxes
from torchvex.core.unrolled import Unrolled
from torchvex.models.loading import Model, with_cpu_as_default
from torchvex.pipeline import forward, planning
from torchvex.pipeline.job import NoiseArgument, Settings
from torchvex.pipeline.plan import Plan

_MOST_SAMPLES = 2**21  # of one image; VexNet's maps take about a kilobyte for each


class _LastExponent(nn.Module):
    """It takes a model's place in a plan, and returns the last step's p(x) in place of the result."""

    def __init__(self, model: nn.Module, name: str) -> None:
        super().__init__()
        self.model = model
        self._refusal = f"{name} has no exponent; choose a model such as 'vexnet2' or 'dmttv'"

    def forward(self, x: Tensor, sigma: Tensor, **keywords: Any) -> Tensor:
        if not isinstance(self.model, Unrolled):
            raise ValueError(self._refusal)
        (last,) = deque(self.model.states(x, sigma, **keywords), maxlen=1)
        if "p" not in last.maps:
            raise ValueError(self._refusal)
        return last.maps["p"]


def _exponents(plan: Plan, image: Any) -> np.ndarray:
    model = replace(plan.model, module=_LastExponent(plan.model.module, plan.model.name))
    noisy = plan.stabilise(plan.load(image))
    found = (
        forward.denoise_stabilised(replace(plan, model=model, binning=None), noisy)[0].cpu().numpy().copy()
    )
    if plan.layout.has_alpha:
        found[-1] = np.nan
    return found


@with_cpu_as_default
def exponent_map(
    image: Any,
    sigma: Any = None,
    model: Model | None = None,
    *,
    channel_axis: int | None = None,
    batch_axis: int | None = None,
    spacing: Sequence[float] | None = None,
    noise: NoiseArgument = "auto",
    strength: float = 1.0,
    device: str | torch.device | None = None,
    time_axis: int | None = None,
    joint: bool | None = None,
) -> np.ndarray:
    """Return p(x) of the last step that `denoise` takes with these arguments.

    For the papers' models, such as ``"dmttv"``, it is 2 where they smooth and 1 where they keep an edge. For
    the default, VexNet, it is a mean over filters, from 0 to 2, which marks structure but **does not show how
    much is smoothed**; `assess` shows what was removed.

    It is a NumPy array of the image's shape. Each image may have two million samples, so crop a larger one.
    It shows the frames or bands of a series each alone.

    Example:
        >>> step = np.repeat([[0.0, 100.0]], 32, 1).repeat(64, 0)
        >>> p = vx.exponent_map(np.random.default_rng(0).normal(step, 5), model="dmttv-tv")
        >>> bool(p[:, 31:33].mean() < p[:, :20].mean())
        True
    """
    shape = tuple(containers.array_of(image).shape)
    axes = UserAxes(shape, channel_axis, batch_axis, time_axis)
    request = replace(containers.request(image, axes, sigma, None, spacing, joint), joint_frames=False)
    if math.prod(request.images.shape[1:]) > _MOST_SAMPLES:
        raise ValueError(f"p(x) is for images of 1 to {_MOST_SAMPLES:,} samples, not {shape}; pass a crop")
    job = planning.plan(
        request, Settings.create(model, noise, containers.device_for(image, device), strength)
    )
    found = np.empty(shape, np.float32)
    for plan, one, out in zip(job.plans, job.images, job.order.forward(axes.forward(found)), strict=True):
        out[...] = _exponents(plan, one)
    return found
