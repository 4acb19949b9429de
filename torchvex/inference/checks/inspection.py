"""The check of a job's result, image by image."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch

from torchvex._arrays import Array, is_lazy
from torchvex.inference import boxes, conversion
from torchvex.inference.checks import losses, preserving, problems, yardstick
from torchvex.inference.checks.losses import Tally
from torchvex.inference.checks.yardstick import Piece, Yardstick
from torchvex.inference.job import Job, View
from torchvex.inference.plan import Plan
from torchvex.noise.gauge import Removal

MISSING = "missing"  # the keys of these problems
BRIGHTNESS = "brightness"
_MOST_LAZY = 4  # images of a lazy result that are checked


@dataclass(frozen=True)
class Checked:
    """One image ``(C, *space)`` and its result.

    Attributes:
        index: Among the job's images.
        threshold: In standard errors, from which signal counts as missing; None if none is.
        problems: Sentences, by a key for each kind.
    """

    index: int
    image: Array
    result: Array
    yardstick: Yardstick
    tally: Tally
    threshold: float | None
    problems: dict[str, str]

    def gravity(self) -> tuple[int, float]:
        return len(self.problems), self.tally.worst.errors if self.tally.worst else 0.0

    def fill_lost(self, out: Array) -> None:
        """Write the missing signal into zeros that are shaped like the image."""
        if self.threshold is None:
            return
        for core, box in losses.tiles(self.image.shape):
            piece = yardstick.piece(self.yardstick.plan, self.image, self.result, box)
            for channel, gauge in enumerate(self.yardstick.gauges):
                errors = losses.missing(gauge, self.yardstick.removal(piece, channel).removal)
                inner = errors[boxes.within(core, box)[1:]]
                if inner.max() >= self.threshold:
                    conversion.store(inner.where(inner >= self.threshold, 0), out[channel][core[1:]])


def _removals(stick: Yardstick, pieces: Sequence[Piece]) -> list[Removal]:
    return [stick.removal(one, channel).removal for one in pieces for channel in range(len(stick.gauges))]


def _where(tally: Tally, view: View, channels: int) -> str:
    if tally.worst is None:
        return ""
    channel = f" of channel {tally.worst.channel}" if channels > 1 else ""
    return f"{view.position(tally.worst.position)}{channel}"


def _whole(plan: Plan, image: Array, result: Array) -> Iterator[tuple[Piece, boxes.Box]]:
    for core, box in losses.tiles(image.shape):
        yield yardstick.piece(plan, image, result, box), core


def _check(job: Job, index: int, result: Array, is_ours: bool) -> Checked:
    plan = job.plans[index]
    image = job.images[index]
    is_sampled = is_ours and is_lazy(result)
    is_reference = is_ours and plan.strength == 1
    pieces = yardstick.pieces(plan, image, None if is_sampled else result)
    good = pieces if is_reference else yardstick.pieces(plan.at_full_strength(), image)
    stick = Yardstick.of(plan.at_full_strength(), good)
    if is_sampled and job.preserves:
        pieces = [one._replace(result=preserving.restored(stick, one, torch.float64)) for one in pieces]

    tally = Tally()
    for piece, core in [(one, one.box) for one in pieces] if is_sampled else _whole(plan, image, result):
        tally.add(stick, piece, core)
    threshold = tally.threshold(len(job.plans))
    removals = _removals(stick, pieces)
    found = {
        "void": problems.pixels_are_void(tally),
        MISSING: problems.signal_is_missing(tally, threshold, _where(tally, job.view, len(image))),
        "too much": problems.too_much_is_removed(tally),
        BRIGHTNESS: problems.brightness_has_changed(tally),
        "pattern": problems.a_pattern_is_removed(removals, tally.removed()),
        "left": None if is_ours else problems.noise_is_left(removals, _removals(stick, good)),
    }
    sentences = {key: sentence for key, sentence in found.items() if sentence}
    return Checked(index, image, result, stick, tally, threshold, sentences)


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
    checked: list[Checked]
    images: int  # of the job, checked or not

    @classmethod
    def of(cls, job: Job, result: Array, is_ours: bool) -> Self:
        """`result` is laid out like the request. If it `is_ours` and lazy, a few pieces stand for it."""
        results = job.view.enter(result)
        count = len(job.plans)
        step = math.ceil(count / _MOST_LAZY) if is_ours and is_lazy(result) else 1
        return cls([_check(job, i, results[i], is_ours) for i in range(step // 2, count, step)], count)

    def removed(self) -> float:
        tallies = [one.tally for one in self.checked]
        return float(
            np.sqrt(sum(one.squares for one in tallies) / max(sum(one.pixels for one in tallies), 1))
        )

    def problems(self) -> dict[str, str]:
        return merged({one.index: one.problems for one in self.checked}, self.images)

    def worst(self) -> Checked:
        """The image that is most worth a look."""
        return max(self.checked, key=Checked.gravity)
