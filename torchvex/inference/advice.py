"""What a user should hear about a result. Each function gives a sentence, or None."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchvex._arrays import as_tensor, is_lazy, torch_dtype
from torchvex.inference.pipeline import Job
from torchvex.inference.plan import Plan
from torchvex.noise import blocks, levels, sampling

_GLANCE = 96  # pixels; the side of the window that most checks need
_LITTLE = 0.25  # of the noise's level
_VISIBLE = 0.02  # of the contrast
_FEWEST_BLOCKS = 100  # independent ones; in fewer, texture often looks like noise
_LIKELY = 0.7  # of `Survey.trust`
_ALIKE = 1.2  # frames differ by at most this multiple of what neighbouring pixels do
_NOISY = 0.15  # of the image's standard deviation, pixels differ from frame to frame
_FEWEST_FRAMES = 4
_MOST_CHECKED = 8  # images of a job


def _glance(image: Any) -> Tensor:
    """The middle of the middle plane of ``(C, *space)``."""
    *depth, height, width = image.shape[1:]
    box = [slice(max(length - _GLANCE, 0) // 2, (length + _GLANCE) // 2) for length in (height, width)]
    return as_tensor(image[:, *(length // 2 for length in depth), *box]).cpu().double()


def _root_mean_square(values: Tensor) -> float:
    return math.sqrt(values.square().nanmean())


def _apparent_noise(windows: list[Tensor]) -> float:
    """The strongest channel's level, if it may be noise and can be seen."""
    found = 0.0
    for bins in map(levels.survey, blocks.of_channels(windows)):
        if bins is not None and bins.counts.sum() >= _FEWEST_BLOCKS and bins.trust() > _LIKELY:
            sigma, _ = levels.curve(bins)
            found = max(found, sigma if sigma > _VISIBLE * np.ptp(bins.brightness) else 0)
    return found


def _removed_little(plan: Plan, image: Any, result: Any) -> str | None:
    before = _glance(image)
    roughness = float((before[..., 2:] - before[..., :-2]).abs().nanmedian())
    if not _root_mean_square(_glance(result) - before) < _LITTLE * roughness:
        return None
    windows, denoised = sampling.pairs(image, result, mask=plan.mask)
    changes = [(a - b).flatten() for a, b in zip(windows, denoised, strict=True)]
    removed = _root_mean_square(torch.cat(changes))
    apparent = _apparent_noise(windows)
    if not removed < _LITTLE * apparent:
        return None
    return (
        f"almost nothing was removed ({removed:.2g}) from an image that looks noisy (about {apparent:.2g}); "
        "if that is noise, set noise to 'correlated', with no sigma, or give sigma in the image's own units"
    )


def _rounding(job: Job) -> str | None:
    if torch_dtype(job.dtype).is_floating_point or not any(plan.few_levels for plan in job.plans):
        return None
    return (
        "the image holds so few levels that rounding the result loses much of the gain, and may lose light; "
        "use --dtype float32, or dtype='float32'"
    )


def on_result(job: Job, result: Any, strength: float) -> list[str]:
    """`result` is laid out like the request. A lazy one is not looked at."""
    remarks = [_rounding(job)]
    if not is_lazy(result) and strength >= 1:
        results = job.view.enter(result)
        checked = range(0, len(job.plans), 1 + len(job.plans) // _MOST_CHECKED)
        little = (_removed_little(job.plans[i], job.images[i], results[i]) for i in checked)
        remarks.append(next(filter(None, little), None))
    return [remark for remark in remarks if remark]


def on_series(frames: Any) -> str | None:
    """Frames ``(T, C, *space)`` are better denoised together if they are noisy, and change slowly."""
    if len(frames) < _FEWEST_FRAMES:
        return None
    middle = len(frames) // 2
    some = torch.stack([_glance(frames[index]) for index in range(middle - 2, middle + 2)])
    in_time = _root_mean_square(some.diff(dim=0))
    in_space = _root_mean_square(some[..., 2:] - some[..., :-2])
    spread = _root_mean_square(some - some.nanmean((2, 3), keepdim=True))
    if not _NOISY * spread < in_time < _ALIKE * in_space:
        return None
    return "its frames are noisy and alike, so --temporal would remove more; that can blur fast events"
