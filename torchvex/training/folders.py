"""A folder as a source: scenes to learn from, and some that are held out."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from torchvex.data import recordings
from torchvex.data.listing import Files
from torchvex.data.recordings import Recording
from torchvex.data.stacks import Scaling
from torchvex.io.pairs import listed

IN_MEMORY = 64_000_000  # samples; a folder with more is read as the fit goes on
_MOST_MEASURED = 100  # noisy files; the same, since each takes a second to measure
_MOST_HELD_OUT = 8  # files of such a folder
_SMALLEST = 4  # pixels along a side
_EVERY = 10
T = TypeVar("T")


@dataclass(frozen=True)
class Opener:
    """How a folder's files are read.

    Attributes:
        scaling: For all of them; None gives each its usual one.
        keeps_zero: Whether the noise has a true zero, which the scaling must not move.
    """

    channels: int
    dimensions: int
    scaling: Scaling | None = None
    matches_exposure: bool = True
    keeps_zero: bool = False

    def __call__(self, files: Files) -> list[Recording]:
        found = recordings.of(files, self.channels, self.dimensions, self.matches_exposure)
        scaling = self.scaling or widest([one.usual_scaling(self.keeps_zero) for one in found])
        return [one.scaled(scaling) for one in found]


def widest(scalings: Sequence[Scaling]) -> Scaling:
    return Scaling(min(one.low for one in scalings), max(one.high for one in scalings))


def images(path: Path, channels: int, dimensions: int) -> list[Tensor]:
    """Each of a clean file, as ``(C, *space)`` in about [0, 1]."""
    found = Opener(channels, dimensions)(Files(clean=path))
    return [one.first.read(frame) for one in found for frame in one.frames]


def every_tenth(things: Sequence[T], most: int | None = None) -> tuple[list[T], list[T]]:
    """The rest, and those: counting from the last."""
    held = range(len(things) - 1, -1, -max(_EVERY, -(-len(things) // (most or len(things)))))
    return [one for index, one in enumerate(things) if index not in held], [things[index] for index in held]


def last_rows(height: int) -> int:
    """Where those begin that are held out of a single image."""
    return max(1, height * 4 // 5)


def split_alone(recording: Recording) -> tuple[Recording, Recording]:
    """Of the only file, every tenth frame is held out, or else the last rows."""
    if recording.first.frames > 1 and not recording.is_stacked:
        _, held = every_tenth(range(recording.first.frames))
        is_held = np.isin(np.remainder(recording.frames, recording.first.frames), held)
        train, held_out = (np.flatnonzero(one).tolist() for one in (~is_held, is_held))
        return replace(recording, frames=train), replace(recording, frames=held_out)
    cut = last_rows(len(recording.rows))
    return replace(recording, rows=recording.rows[:cut]), replace(recording, rows=recording.rows[cut - 1 :])


class Folder(NamedTuple):
    """If it is large, `train` has only its first few scenes, and `unread` names them all."""

    train: list[Recording]
    held_out: list[Recording]
    unread: list[Files]
    opener: Opener
    is_one_file: bool

    def to_learn_from(self, files: Files) -> list[Recording]:
        found = self.opener(files)
        return [split_alone(one)[0] for one in found] if self.is_one_file else found


def _without_tiny(opened: dict[Files, list[Recording]], crop: Sequence[int]) -> list[Files]:
    """The crop shrinks to fit the smallest image, so one far smaller than the rest would spoil the fit."""
    sizes = {files: np.array(found[0].space) for files, found in opened.items()}
    least = np.minimum(np.median(list(sizes.values()), 0), crop) / 2
    least[-2:] = least[-2:].clip(min=min(_SMALLEST, *crop))
    tiny = [files for files, size in sizes.items() if (size < least).any()]
    names = listed([files.paths()[0] for files in tiny])
    if len(tiny) == len(opened):
        raise ValueError(f"too small to learn from: {names}; use larger images")
    if tiny:
        warnings.warn(f"skipped as far smaller than the crop and the other images: {names}", stacklevel=2)
    return tiny


def _as_far_as_fits(scenes: list[Files], opener: Opener) -> tuple[dict[Files, list[Recording]], bool]:
    """Scenes from all over the folder; and whether that is all of them, and they fit in memory."""
    too_many = len(scenes) > _MOST_MEASURED and bool(scenes[0].noisy)
    room = IN_MEMORY // 4 if too_many else IN_MEMORY
    opened = {}
    for index in np.random.default_rng(0).permutation(len(scenes))[: _MOST_HELD_OUT if too_many else None]:
        found = opened[scenes[index]] = opener(scenes[index])
        room -= sum(one.samples() for one in found)
        if room < 0:
            break
    return opened, room >= 0 and not too_many


def open_folder(scenes: list[Files], opener: Opener, crop: Sequence[int], one_scaling: bool) -> Folder:
    """`one_scaling` is for a network that knows only the units that it was fitted in."""
    opened, fits = _as_far_as_fits(scenes, opener)
    tiny = _without_tiny(opened, crop)
    scenes = [files for files in scenes if files not in tiny]
    if one_scaling and opener.scaling is None:
        scaling = widest([found[0].first.scaling for files, found in opened.items() if files not in tiny])
        opener = replace(opener, scaling=scaling)
        opened = {files: [one.scaled(scaling) for one in found] for files, found in opened.items()}
    if len(scenes) == 1:
        train, held_out = map(list, zip(*map(split_alone, opened[scenes[0]]), strict=True))
        return Folder(train, held_out, [] if fits else scenes, opener, is_one_file=True)

    rest, held = every_tenth(scenes, None if fits else _MOST_HELD_OUT)
    first = rest if fits else [files for files in rest if files in opened][:_MOST_HELD_OUT] or rest[:1]
    train, held_out = (
        [one for files in some for one in opened.get(files) or opener(files)] for some in (first, held)
    )
    return Folder(train, held_out, [] if fits else rest, opener, is_one_file=False)
