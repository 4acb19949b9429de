"""What the check has found in a job's result, image by image."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from torchvex._arrays import Array
from torchvex.inference import boxes, conversion
from torchvex.inference.checks import losses, problems, yardstick
from torchvex.inference.checks.losses import Tally
from torchvex.inference.checks.yardstick import Yardstick
from torchvex.inference.finishing import Findings
from torchvex.inference.job import Job
from torchvex.inference.plan import Plan

MISSING = "missing"  # the keys of these problems
VOID = "void"


@dataclass(frozen=True)
class Checked:
    """The findings in one of a job's images.

    Attributes:
        index: Among the job's images.
        tallies: One for each channel.
        patterns: For each channel, the power of a regular pattern in what was removed, in units of σ².
        noise_left: A sentence, if another denoiser's result has kept noise.
    """

    job: Job = field(repr=False)
    index: int
    yardstick: Yardstick
    tallies: list[Tally]
    patterns: list[float]
    noise_left: str | None = None

    @classmethod
    def of(cls, job: Job, index: int, findings: Findings) -> Self:
        return cls(job, index, findings.finisher.yardstick, findings.tallies, findings.finisher.patterns)

    @property
    def plan(self) -> Plan:
        return self.job.plans[self.index]

    @cached_property
    def tally(self) -> Tally:
        return sum(self.tallies, Tally())

    @cached_property
    def threshold(self) -> float | None:
        """In standard errors, from which signal counts as missing; None if none is."""
        return self.tally.threshold(len(self.job.plans))

    def _where(self) -> str:
        worst = self.tally.worst
        if worst is None:
            return ""
        channel = f" of channel {worst.channel}" if len(self.tallies) > 1 else ""
        return f"{self.job.view.position(worst.position)}{channel}"

    def problems(self) -> dict[str, str]:
        """Return sentences, by a key for each kind."""
        tally = self.tally
        found = {
            VOID: problems.pixels_are_void(tally),
            MISSING: problems.signal_is_missing(tally, self.threshold, self._where()),
            "too much": problems.too_much_is_removed(tally),
            "brightness": problems.brightness_has_changed(tally),
            "pattern": problems.a_pattern_is_removed(float(np.mean(self.patterns)), tally),
            "left": self.noise_left,
        }
        return {key: sentence for key, sentence in found.items() if sentence}

    def condemned_channels(self) -> list[int]:
        pairs = zip(self.tallies, self.patterns, strict=True)
        return [index for index, (tally, pattern) in enumerate(pairs) if problems.condemn(tally, pattern)]

    def gravity(self) -> tuple[int, float]:
        return len(self.problems()), self.tally.worst.errors if self.tally.worst else 0.0

    def fill_lost(self, result: Array, out: Array) -> None:
        """Write the signal that is missing from the image's `result` into zeros of its shape."""
        if self.threshold is None:
            return
        image = self.job.images[self.index]
        for core, box in losses.tiles(boxes.whole(image.shape)):
            piece = yardstick.piece(self.plan, image, result, box)
            for channel, gauge in enumerate(self.yardstick.gauges):
                errors = losses.missing(gauge, self.yardstick.removal(piece, channel).removal)
                inner = errors[boxes.within(core, box)[1:]]
                if inner.max() >= self.threshold:
                    conversion.store(inner.where(inner >= self.threshold, 0), out[channel][core[1:]])


def _seeing_hot_pixels(plan: Plan) -> Plan:
    """We leave them as they are, but another denoiser may have removed them, and they may be signal."""
    return replace(plan, channels=[replace(channel, hot_above=None) for channel in plan.channels])


def _check(job: Job, index: int, result: Array) -> Checked:
    plan = job.plans[index]
    image = job.images[index]
    ours = yardstick.denoised(yardstick.excerpts(plan, image))
    stick = Yardstick.of(plan, ours)
    theirs = [
        yardstick.piece(plan, image, result, boxes.at(one.plan.origin, one.noisy.shape)) for one in ours
    ]
    channels = range(len(plan.channels))

    by_tile = []
    for core, box in losses.tiles(boxes.whole(image.shape)):
        piece = yardstick.piece(plan, image, result, box)
        inner = boxes.within(core, box)
        removals = [stick.removal(piece, channel).removal for channel in channels]
        by_tile.append([losses.tally(stick.gauges[i], removals[i], piece, i, inner) for i in channels])
    removals = stick.removals(theirs)
    patterns = [problems.power_of_pattern(removals[channel :: len(channels)]) for channel in channels]
    noise_left = problems.noise_is_left(removals, stick.removals(ours))
    return Checked(job, index, stick, losses.by_channel(by_tile, len(channels)), patterns, noise_left)


def merged(said: dict[int, dict[str, str]], images: int) -> dict[str, str]:
    """From the sentences about some of so many `images`, by their keys: the first of each kind."""
    counts = Counter(key for one in said.values() for key in one)
    sentences: dict[str, str] = {}
    for index, one in said.items():
        for key, sentence in one.items():
            others = f" (and in {counts[key] - 1} more of the {len(said)} checked)" if counts[key] > 1 else ""
            sentences.setdefault(key, sentence if images == 1 else f"in image {index}{others}, {sentence}")
    return sentences


@dataclass(frozen=True)
class Inspection:
    """`results` are shaped like the job's images. Of a lazy result, only some may have been `checked`."""

    checked: list[Checked]
    results: Array

    @classmethod
    def of(cls, job: Job, result: Array) -> Self:
        """Check any denoiser's result, which is laid out like the request."""
        job = replace(job, plans=list(map(_seeing_hot_pixels, job.plans)))
        results = job.view.enter(result)
        return cls([_check(job, index, results[index]) for index in range(len(job.plans))], results)

    def removed(self) -> float:
        return sum((one.tally for one in self.checked), Tally()).removed()

    def problems(self) -> dict[str, str]:
        return merged({one.index: one.problems() for one in self.checked}, len(self.results))

    def worst(self) -> Checked:
        """Return the image that is most worth a look."""
        return max(self.checked, key=Checked.gravity)
