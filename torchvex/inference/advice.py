"""What a user should hear about a result of ours."""

import torch
from torch import Tensor

from torchvex._arrays import Array, as_tensor, is_lazy
from torchvex.inference.checks.inspection import MISSING, merged
from torchvex.inference.job import Job
from torchvex.inference.outcome import Outcome
from torchvex.inference.plan import Plan
from torchvex.inference.planner import DOUBT
from torchvex.inference.recognition import recognise
from torchvex.noise.sampling import Sample
from torchvex.noise.statistics import root_mean_square

_GLANCE = 96  # pixels; the side of the window that most checks need
_LITTLE = 0.25  # of the noise's level
_ALIKE = 1.2  # frames differ by at most this multiple of what neighbouring pixels do
_NOISY = 0.15  # of the image's standard deviation, pixels differ from frame to frame
_FEWEST_FRAMES = 4
_MOST_CHECKED = 8  # images of a job, for whether the settings miss their noise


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
    sample = Sample(image, plan.runner.device, plan.mask, plan.fill_values)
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


def _on_noise(job: Job) -> dict[str, str]:
    """Return the plans' remarks, by their keys. The frames of a series share theirs."""
    plans = job.plans[:1] if job.shares_one_estimate() else job.plans
    return merged({index: plan.remarks for index, plan in enumerate(plans)}, len(plans))


def doubts(job: Job) -> list[str]:
    """Return the sentence, if there is one, on another explanation that fits the noise too."""
    return [sentence for key, sentence in _on_noise(job).items() if key == DOUBT]


def with_remedies(job: Job, problems: dict[str, str]) -> dict[str, str]:
    """Return the check's sentences as they are said of our own result. A strength of 0 has none."""
    if not job.plans[0].strength:
        return {}
    if MISSING not in problems:
        return problems
    remedy = "lower the strength" if job.plans[0].preserves else "drop --no-preserve, or preserve=False"
    return problems | {MISSING: f"{problems[MISSING]}; to keep it, {remedy}"}


def on_result(outcome: Outcome) -> list[str]:
    """Return a sentence for each thing to hear. A lazy result stays uncomputed."""
    job = outcome.job
    if not job.plans[0].strength:
        return []
    problems = with_remedies(job, outcome.problems())
    remarks = [*_on_noise(job).values(), *problems.values(), _settings_miss_the_noise(job, outcome.result)]
    return [remark for remark in remarks if remark]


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
