"""What running a job gives: the results, their checks, and the problems that a user should hear of."""

import math
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import numpy as np
import torch

from torchvex import _boxes
from torchvex._arrays import Array, centre_crop, is_lazy
from torchvex._boxes import Box
from torchvex.diagnostics import problems
from torchvex.diagnostics.detection import ResidualStats
from torchvex.diagnostics.problems import LITTLE_REMOVED, NOT_FINITE, SIGNAL_MISSING, Problem
from torchvex.noise.kinds import Auto
from torchvex.noise.statistics import root_mean_square
from torchvex.pipeline import estimation
from torchvex.pipeline.checking import Check, Piece
from torchvex.pipeline.estimation import Image
from torchvex.pipeline.job import Job
from torchvex.pipeline.transforms import ChannelLayout

_LITTLE = 0.25  # of the noise's level
_REMEDIES = {
    problems.TOO_MUCH_REMOVED: "lower the strength, or give sigma",
    problems.PATTERN_REMOVED: "if it belongs to the specimen, lower the strength, or give sigma",
    problems.BRIGHTNESS_CHANGED: "measure on the original, or set noise to 'correlated'",
    problems.NOT_FINITE: "use another model",
}
_MOST_CHECKED = 8  # images of a job, for whether the settings miss their noise


class Outcome:
    """A job's results, with their axes in the model's order.

    Attributes:
        job: With the plans that were followed in the end.
        checks: By the images' indices. A lazy result has them for a few pieces, or for none.
        listener: After each new chunk of a lazy result, it is called with the problems that are certain.
    """

    def __init__(self, job: Job, results: Array, checks: Mapping[int, Check]) -> None:
        self.job = job
        self.results = results
        self.checks = dict(sorted(checks.items()))
        self.listener: Callable[[list[Problem]], None] | None = None
        self._lock = threading.RLock()
        self._chunks: set[tuple] = set()
        self._chunk_checks: dict[int, Check] = {}
        self._samples_left = [math.prod(job.images.shape[1:])] * len(job.plans)

    def images(self) -> Array:
        """Return the results, laid out like the request's images."""
        return self.job.order.inverse(self.results)

    def piece(self, index: int, box: Box) -> Piece:
        """Return a part of one image, with its result."""
        return Piece.read(self.job.plans[index], self.job.images[index], self.results[index], box)

    def removed(self) -> float:
        """Return the root mean square of what was removed, in units of σ."""
        return sum((check.total for check in self.checks.values()), ResidualStats()).removed()

    def rank(self) -> int | None:
        """Return the most components that any block of a series had, or None if none went together.

        Until a lazy result has been computed, it is that of the sample on which it was planned.
        """
        planned = [plan.subspace.rank for plan in self.job.plans if plan.subspace]
        with self._lock:
            found = [check.rank for check in (*self.checks.values(), *self._chunk_checks.values())]
        return (max(found, default=0) or max(planned)) if planned else None

    def include_chunks(self) -> None:
        """Take the checks of the chunks that have been computed so far for those of their images."""
        with self._lock:
            self.checks = self._chunk_checks | self.checks

    def threshold(self, check: Check) -> float | None:
        """Return the z-score from which signal counts as missing in an image, or None if none is."""
        return check.total.threshold(len(self.job.plans))

    def worst(self) -> int:
        """Return the index of the image that is most worth a look."""

        def severity(index: int) -> tuple[int, float]:
            check = self.checks[index]
            return len(self._problems_in(check)), check.total.worst.z_score if check.total.worst else 0.0

        return max(self.checks, key=severity)

    def _problems_in(self, check: Check) -> list[Problem]:
        total = check.total
        where = ""
        if total.worst is not None:
            channel = f" of channel {total.worst.channel}" if len(check.channels) > 1 else ""
            where = f"{self.job.order.position(total.worst.position)}{channel}"
        found = [
            problems.result_is_not_finite(total),
            problems.signal_is_missing(total, self.threshold(check), where),
            problems.too_much_is_removed(total),
            problems.brightness_has_changed(total),
            problems.a_pattern_is_removed(float(np.mean(check.calibration.patterns)), total),
            check.noise_left,
        ]
        return list(filter(None, found))

    def _problems_of(self, checks: Mapping[int, Check]) -> list[Problem]:
        by_image = {index: self._problems_in(checks[index]) for index in sorted(checks)}
        return _merged(by_image, len(self.job.plans))

    def check_problems(self) -> list[Problem]:
        """Return what the check has found; for a lazy result, in all that has been computed so far."""
        with self._lock:
            found = [*self._problems_of(self.checks), *self._problems_of(self._chunk_checks)]
        return list({problem.code: problem for problem in found}.values())

    def planning_problems(self) -> list[Problem]:
        plans = self.job.plans[:1] if self.job.shares_one_estimate() else self.job.plans
        return _merged({index: plan.problems for index, plan in enumerate(plans)}, len(plans))

    def problems(self) -> list[Problem]:
        """Return all that a user should hear about a result of ours. A lazy result stays uncomputed."""
        sigma = self.job.request.sigma
        if not self.job.settings.strength or (sigma is not None and not np.any(sigma)):
            return []
        return [
            *self.planning_problems(),
            *self._with_remedies(self.check_problems()),
            *self._little_removed(),
        ]

    def _with_remedies(self, found: Iterable[Problem]) -> list[Problem]:
        remedy = (
            "lower the strength" if self.job.settings.preserve else "drop --no-preserve, or preserve=False"
        )
        remedies = _REMEDIES | {SIGNAL_MISSING: f"to keep it, {remedy}"}
        return [
            Problem(one.code, f"{one}; {remedies[one.code]}") if one.code in remedies else one
            for one in found
        ]

    def _little_removed(self) -> list[Problem]:
        """Return a problem if the user's settings miss noise that would have been found without them."""
        job = self.job
        settings = job.settings
        is_automatic = not (settings.model or settings.estimates) and settings.kind == Auto()
        if (is_automatic and job.request.sigma is None) or is_lazy(self.results) or settings.strength < 1:
            return []
        for index in range(0, len(job.plans), 1 + len(job.plans) // _MOST_CHECKED):
            if problem := _little_removed(job, index, self.results[index]):
                return [problem]
        return []

    def add_chunk(self, index: int, core: Box, check: Check) -> None:
        """Take in the check of one chunk of a lazy result."""
        chunk = index, *(side.start for side in core)
        with self._lock:
            if chunk in self._chunks:  # Dask computes a chunk anew each time that it is asked for
                return
            self._chunks.add(chunk)
            earlier = self._chunk_checks.get(index)
            self._chunk_checks[index] = earlier + check if earlier else check
            self._samples_left[index] -= math.prod(_boxes.shape_of(core))
            if self.listener and self.job.settings.strength:
                self.listener(self._with_remedies(self._certain_problems(index)))

    def _certain_problems(self, index: int) -> list[Problem]:
        """Return an image's problems. Until it is complete, that is those which no later chunk can undo."""
        check = self._chunk_checks[index]
        if not self._samples_left[index]:
            return self._problems_of({index: check})
        tests_to_come = ResidualStats(tests=self._samples_left[index] * len(check.calibration.noise[0].bands))
        first, *others = check.channels
        found = self._problems_of({index: replace(check, channels=[first + tests_to_come, *others])})
        return [problem for problem in found if problem.code in (SIGNAL_MISSING, NOT_FINITE)]


def _merged(by_image: Mapping[int, Iterable[Problem]], images: int) -> list[Problem]:
    """Return the first problem of each code, with the image that has it if there are several `images`."""
    counts = Counter(problem.code for found in by_image.values() for problem in found)
    merged: dict[str, Problem] = {}
    for index, found in by_image.items():
        for problem in found:
            more = counts[problem.code] - 1
            others = f" (and in {more} more of the {len(by_image)} checked)" if more else ""
            sentence = problem if images == 1 else f"in image {index}{others}, {problem}"
            merged.setdefault(problem.code, Problem(problem.code, sentence))
    return list(merged.values())


def _little_removed(job: Job, index: int, result: Array) -> Problem | None:
    before = centre_crop(job.images[index])
    roughness = float((before[..., 2:] - before[..., :-2]).abs().nanmedian())
    if not root_mean_square(centre_crop(result) - before) < _LITTLE * roughness:
        return None
    kept = job.plans[index].kept
    image = Image(job.images[index], result.ndim - 1, mask=kept.mask, fill_values=kept.fill_values)
    sample = image.sample(job.settings.device)
    changes = [(a - b).flatten() for a, b in zip(sample.windows, sample.windows_of(result), strict=True)]
    removed = root_mean_square(torch.cat(changes))
    chosen = estimation.select_noise(image, sample, ChannelLayout(), None, job.settings.device)
    noisy_channels = [candidate for candidate in chosen if any(candidate.estimate.levels)]
    found = max(noisy_channels, key=lambda candidate: candidate.estimate.sigma, default=None)
    if found is None or not removed < _LITTLE * found.estimate.sigma:
        return None
    return Problem(
        LITTLE_REMOVED,
        f"almost nothing was removed ({removed:.2g}) from an image that seems to have {found.type} "
        f"(about {found.estimate.sigma:.2g}); leave model, noise and sigma unset, "
        "or give sigma in the image's own units",
    )


def with_fallbacks(job: Job, checks: Mapping[int, Check]) -> tuple[Job, list[int]]:
    """Return the job with weaker plans for the images that failed their check, and those images' indices.

    The frames of a series share their plan, so the one that represents them decides.
    """
    weaker = {}
    for index, check in checks.items():
        fallback = job.plans[index].fallback
        if fallback and job.representative(index) == index and (channels := check.failed_channels()):
            weaker[index] = fallback(channels)
    changed = {
        index: replace(new, kept=replace(new.kept, mask=plan.kept.mask), frame=plan.frame)
        for index, plan in enumerate(job.plans)
        if (new := weaker.get(job.representative(index)))
    }
    plans = [changed.get(index, plan) for index, plan in enumerate(job.plans)]
    return replace(job, plans=plans), list(changed)
