"""What a user should hear about a result of ours."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvex._arrays import Array, as_tensor, is_lazy, torch_dtype
from torchvex.inference import boxes
from torchvex.inference.checks.inspection import BRIGHTNESS, MISSING, Checked, Inspection, merged
from torchvex.inference.checks.losses import Place
from torchvex.inference.job import Job
from torchvex.inference.plan import Plan
from torchvex.inference.recognition import recognise
from torchvex.noise.sampling import Sample
from torchvex.noise.statistics import root_mean_square

_GLANCE = 96  # pixels; the side of the window that most checks need
_LITTLE = 0.25  # of the noise's level
_ALIKE = 1.2  # frames differ by at most this multiple of what neighbouring pixels do
_NOISY = 0.15  # of the image's standard deviation, pixels differ from frame to frame
_FEWEST_FRAMES = 4
_MOST_CHECKED = 8  # images of a job, for whether the settings miss their noise
_AROUND = 3  # pixels to each side of a loss
_AS_FLOAT = "use --dtype float32, or dtype='float32'"


class Advice(NamedTuple):
    remarks: list[str]  # a sentence each
    inspection: Inspection | None


def _glance(image: Array) -> Tensor:
    """The middle of the middle plane of ``(C, *space)``."""
    *depth, height, width = image.shape[1:]
    box = [slice(max(length - _GLANCE, 0) // 2, (length + _GLANCE) // 2) for length in (height, width)]
    return as_tensor(image[:, *(length // 2 for length in depth), *box]).cpu().double()


def _removed_little(plan: Plan, image: Array, result: Array) -> str | None:
    """Against the noise that is found with no settings."""
    before = _glance(image)
    roughness = float((before[..., 2:] - before[..., :-2]).abs().nanmedian())
    if not root_mean_square(_glance(result) - before) < _LITTLE * roughness:
        return None
    sample = Sample(image, plan.runner.device, plan.mask)
    changes = [(a - b).flatten() for a, b in zip(sample.windows, sample.of(result), strict=True)]
    removed = root_mean_square(torch.cat(changes))
    finding = recognise(sample.windows, sample.beside(), False, None, plan.runner.device)
    found = max((choice.explanation for choice in finding.choices), key=lambda one: one.sigma)
    if not removed < _LITTLE * found.sigma:
        return None
    return (
        f"almost nothing was removed ({removed:.2g}) from an image that seems to have {found.story} "
        f"(about {found.sigma:.2g}); leave model, noise and sigma unset, "
        "or give sigma in the image's own units"
    )


def _settings_miss_the_noise(job: Job, result: Array) -> str | None:
    if job.is_automatic or is_lazy(result) or job.plans[0].strength < 1:
        return None
    results = job.view.enter(result)
    checked = range(0, len(job.plans), 1 + len(job.plans) // _MOST_CHECKED)
    return next(
        filter(None, (_removed_little(job.plans[i], job.images[i], results[i]) for i in checked)), None
    )


def _rounding(job: Job) -> str | None:
    if torch_dtype(job.dtype).is_floating_point or not any(plan.few_levels for plan in job.plans):
        return None
    return (
        "the image holds so few levels that rounding the result loses much of the gain, and may lose light; "
        f"{_AS_FLOAT}"
    )


def doubts(job: Job) -> list[str]:
    """About the kind of noise. The frames of a series share theirs."""
    plans = job.plans[:1] if job.shares_one_estimate() else job.plans
    said = {index: {"doubt": plan.doubt} if plan.doubt else {} for index, plan in enumerate(plans)}
    return list(merged(said, len(plans)).values())


def _removed_around(one: Checked, place: Place) -> Tensor:
    pixel = tuple(slice(index, index + 1) for index in (place.channel, *place.position))
    box = boxes.grown(pixel, [_AROUND] * len(place.position))
    before = as_tensor(one.image[box]).cpu().double()
    after = as_tensor(one.result[box]).cpu().double()
    return before - after


def _may_be_rounding(inspection: Inspection, problem: str) -> bool:
    """Whether the noise is so weak, where the problem was found, that half a level stands out of it."""
    one = next(one for one in inspection.checked if problem in one.problems)
    if is_lazy(one.result) or torch_dtype(one.result.dtype).is_floating_point:
        return False
    if problem == MISSING and one.tally.worst:
        removed = _removed_around(one, one.tally.worst)
    else:
        removed = _glance(one.image) - _glance(one.result)
    typical_levels = float(removed.abs().nanmedian())
    return typical_levels <= 1


def _problems(inspection: Inspection, preserved: bool) -> list[str]:
    found = inspection.problems()
    for problem in found.keys() & {MISSING, BRIGHTNESS}:
        if _may_be_rounding(inspection, problem):
            found[problem] += f"; rounding may be the cause, so first {_AS_FLOAT}"
    if MISSING in found:
        remedy = "lower the strength" if preserved else "use --preserve, or preserve=True"
        found[MISSING] += f"; to keep it, {remedy}"
    return list(found.values())


def on_result(job: Job, result: Array, always: bool = False) -> Advice:
    """`result` is laid out like the request. A lazy one stays uncomputed.

    Unless it is to be inspected `always`, that is left out where nothing can be missing, and where it would
    read a lazy image that planning did not read.
    """
    has_strength = job.plans[0].strength > 0
    is_inspected = always or (has_strength and (job.is_measured or not is_lazy(result)))
    inspection = Inspection.of(job, result, is_ours=True) if is_inspected else None
    if not has_strength:
        return Advice([], inspection)
    problems = _problems(inspection, job.preserves) if inspection else []
    remarks = [_rounding(job), *doubts(job), *problems, _settings_miss_the_noise(job, result)]
    return Advice([remark for remark in remarks if remark], inspection)


def on_series(frames: Array) -> str | None:
    """Frames ``(T, C, *space)`` are better denoised together if they are noisy, and change slowly."""
    if len(frames) < _FEWEST_FRAMES:
        return None
    middle = len(frames) // 2
    some = torch.stack([_glance(frames[index]) for index in range(middle - 2, middle + 2)])
    in_time = root_mean_square(some.diff(dim=0))
    in_space = root_mean_square(some[..., 2:] - some[..., :-2])
    spread = root_mean_square(some - some.nanmean((2, 3), keepdim=True))
    if not _NOISY * spread < in_time < _ALIKE * in_space:
        return None
    return "its frames are noisy and alike, so --temporal would remove more; that can blur fast events"
