"""From an opened folder to examples in memory."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from torchvex.data.recordings import Recording, View
from torchvex.inference.plan import Plan
from torchvex.inference.planner import Planner
from torchvex.training import preparing
from torchvex.training.crops import Example, around_data
from torchvex.training.folders import Folder
from torchvex.training.preparing import Preparer
from torchvex.training.streaming import Reader

MOST_VALIDATED = 64  # images of each source
_VALIDATED = {2: (512, 512), 3: (32, 128, 128)}  # the largest of them
_VALIDATED_NOISY = 1_500_000  # pixels; a short fit validates often
_FIRST_PIECES = 4
_SURVEYED = 8  # recordings
_CORRELATED = 0.25  # of those; a model for any spectrum loses little on the others, and not the reverse
_BAR_AFTER = 3  # seconds


class Split(NamedTuple):
    train: list[Example]
    held_out: list[Example]
    views: list[View] = []  # noqa: RUF012
    reader: Reader | None = None


def some_of(recordings: Sequence[Recording]) -> list[Recording]:
    return list(recordings[:: math.ceil(len(recordings) / _SURVEYED)])


def are_white(plans: Sequence[Plan]) -> bool:
    """Return whether nearly all of them take a model for white noise."""
    return sum(not plan.is_white for plan in plans) < _CORRELATED * len(plans)


def is_white(recordings: Sequence[Recording]) -> bool:
    """Return whether `denoise` takes a model for white noise for nearly all of them."""
    planner = Planner(device="cpu")
    return are_white([preparing.plan_for(planner, one) for one in some_of(recordings)])


def _whole(recordings: list[Recording], preparer: Preparer, crop: Sequence[int]) -> list[Example]:
    found = []
    for recording in tqdm(recordings, "measuring the noise", delay=_BAR_AFTER, leave=False, disable=None):
        measurement = preparer.measure(recording)
        examples = (preparing.example(recording.view(frame), measurement) for frame in recording.frames)
        found += [around_data(one, crop) for one in examples if one is not None]
    return found


def _held_out(recordings: list[Recording], preparer: Preparer) -> tuple[list[Example], list[View]]:
    size = _VALIDATED[len(recordings[0].space)]
    count = MOST_VALIDATED
    if recordings[0].shots:
        count = min(count, math.ceil(_VALIDATED_NOISY / math.prod(map(min, size, recordings[0].space))))
    recordings = recordings[:: math.ceil(len(recordings) / count)]
    examples = []
    views = []
    for recording in recordings:
        measurement = preparer.measure(recording)
        for view in recording.windows(size, count // len(recordings)):
            if (example := preparing.example(view, measurement)) is not None:
                examples.append(example)
                views += [view] if recording.shots else []
    return examples, views


def split(folder: Folder, preparer: Preparer, crop: Sequence[int], scales: dict[float, float]) -> Split:
    reader = None
    if folder.unread:
        reader = Reader(folder, preparer, crop, scales)
        fitting = np.min([crop, *(one.space for one in folder.train)], 0).tolist()
        random = np.random.default_rng(0)
        train = [reader.piece(fitting, random) for _ in range(_FIRST_PIECES)]
    else:
        train = _whole(folder.train, preparer, crop)
    held_out, views = _held_out(folder.held_out, preparer)
    for examples, recordings in ((train, folder.train), (held_out, folder.held_out)):
        if not examples:
            raise ValueError(
                f"there is nothing to learn from in {recordings[0].first.path}: it has no data inside its "
                "mask, or no noise was found; leave it out, or give clean images as --data.root"
            )
    return Split(train, held_out, views, reader)
