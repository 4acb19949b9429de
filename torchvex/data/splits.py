"""From an opened folder to examples in memory."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from torchvex.data import preprocess
from torchvex.data.crops import around_data
from torchvex.data.example import Example
from torchvex.data.folders import Folder
from torchvex.data.preprocess import Preprocessor
from torchvex.data.recordings import Recording, View
from torchvex.data.stacks import Stack
from torchvex.data.streaming import PieceReader

MOST_VALIDATED = 64  # images of each source
_VALIDATED = {2: (512, 512), 3: (32, 128, 128)}  # the largest of them
_VALIDATED_NOISY = 1_500_000  # pixels; a short fit validates often
_FIRST_PIECES = 4
_BAR_AFTER = 3  # seconds


class HeldOutView(NamedTuple):
    view: View
    stack: Stack | None = None  # the noisy file that it is a part of


class Split(NamedTuple):
    """The examples to learn from, and those that are held out."""

    train: list[Example]
    held_out: list[Example]
    views: list[HeldOutView]
    reader: PieceReader | None = None


def _whole(recordings: list[Recording], preprocessor: Preprocessor, crop: Sequence[int]) -> list[Example]:
    found = []
    for recording in tqdm(recordings, "measuring the noise", delay=_BAR_AFTER, leave=False, disable=None):
        preprocessing = preprocessor.measure(recording)
        examples = (preprocess.example(recording.view(frame), preprocessing) for frame in recording.frames)
        found += [around_data(one, crop) for one in examples if one is not None]
    return found


def _held_out(
    recordings: list[Recording], preprocessor: Preprocessor
) -> tuple[list[Example], list[HeldOutView]]:
    size = _VALIDATED[len(recordings[0].space)]
    count = MOST_VALIDATED
    if recordings[0].shots:
        count = min(count, math.ceil(_VALIDATED_NOISY / math.prod(map(min, size, recordings[0].space))))
    recordings = recordings[:: math.ceil(len(recordings) / count)]
    examples = []
    views = []
    for recording in recordings:
        preprocessing = preprocessor.measure(recording)
        for view in recording.windows(size, count // len(recordings)):
            if (example := preprocess.example(view, preprocessing)) is not None:
                examples.append(example)
                views += [HeldOutView(view, recording.first)] if recording.shots else []
    return examples, views


def split(
    folder: Folder, preprocessor: Preprocessor, crop: Sequence[int], scales: dict[float, float]
) -> Split:
    """Preprocess an opened folder. Of a large one, only the first few pieces are read."""
    reader = None
    if folder.unread:
        reader = PieceReader(folder, preprocessor, crop, scales)
        fitting = np.min([crop, *(one.space for one in folder.train)], 0).tolist()
        random = np.random.default_rng(0)
        train = [reader.piece(fitting, random) for _ in range(_FIRST_PIECES)]
    else:
        train = _whole(folder.train, preprocessor, crop)
    held_out, views = _held_out(folder.held_out, preprocessor)
    for examples, recordings in ((train, folder.train), (held_out, folder.held_out)):
        if not examples:
            raise ValueError(
                f"there is nothing to learn from in {recordings[0].first.path}: it has no data inside its "
                "mask, or no noise was found; leave it out, or give clean images as --data.root"
            )
    return Split(train, held_out, views, reader)
