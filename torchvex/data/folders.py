"""A folder as a source: scenes to learn from, and some that are held out."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from torchvex.data import recordings
from torchvex.data.exposure_matching import Exposure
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
class ReadOptions:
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

    def open(self, files: Files) -> list[Recording]:
        """Return the scaled recordings of one scene."""
        found = recordings.open_scene(files, self.channels, self.dimensions, self.matches_exposure)
        scaling = self.scaling or widest([one.usual_scaling(self.keeps_zero) for one in found])
        return [one.scaled(scaling) for one in found]


def widest(scalings: Sequence[Scaling]) -> Scaling:
    return Scaling(min(one.low for one in scalings), max(one.high for one in scalings))


def images(path: Path, channels: int, dimensions: int) -> list[Tensor]:
    """Return each image of a clean file, as ``(C, *space)`` in about [0, 1]."""
    found = ReadOptions(channels, dimensions).open(Files(clean=path))
    return [one.first.read(frame) for one in found for frame in one.frames]


def every_tenth(things: Sequence[T], most: int | None = None) -> tuple[list[T], list[T]]:
    """Return the things to learn from, and every tenth to hold out, counting from the last."""
    held = range(len(things) - 1, -1, -max(_EVERY, -(-len(things) // (most or len(things)))))
    return [one for index, one in enumerate(things) if index not in held], [things[index] for index in held]


def last_rows(height: int) -> int:
    """Return the first of the rows that are held out of a single image."""
    return max(1, height * 4 // 5)


def split_alone(recording: Recording) -> tuple[Recording, Recording]:
    """Split a folder's only file. Every tenth frame is held out, or else the last rows."""
    if recording.first.frames > 1 and not recording.is_stacked:
        _, held = every_tenth(range(recording.first.frames))
        is_held = np.isin(np.remainder(recording.frames, recording.first.frames), held)
        train, held_out = (np.flatnonzero(one).tolist() for one in (~is_held, is_held))
        return replace(recording, frames=train), replace(recording, frames=held_out)
    cut = last_rows(len(recording.rows))
    return replace(recording, rows=recording.rows[:cut]), replace(recording, rows=recording.rows[cut - 1 :])


class Folder(NamedTuple):
    """An opened folder. If it is large, `train` has only its first scenes, and `unread` names them all."""

    train: list[Recording]
    held_out: list[Recording]
    unread: list[Files]
    options: ReadOptions
    is_one_file: bool

    def to_learn_from(self, files: Files) -> list[Recording]:
        found = self.options.open(files)
        return [split_alone(one)[0] for one in found] if self.is_one_file else found

    def remarks(self) -> list[str]:
        """Return what a fit says about how it read the folder."""
        opened = [*self.train, *self.held_out]
        scalings = {one.first.scaling for one in opened}
        low, high = min(scalings)
        which = "each file by its own range; in one, " if len(scalings) > 1 else ""
        found = [
            f"Scaling: {which}{low:.6g} becomes 0, and {high:.6g} becomes 1. --data.value_range sets it."
        ]
        if matched := [one.exposure for one in opened if one.exposure != Exposure()]:
            gain, offset = np.median(matched, 0)
            found.append(
                f"Exposure: {len(matched)} of {len(opened)} clean images were brought to their partners', "
                f"by about {gain:.3g}·x{offset:+.3g}. --data.match_exposure=false leaves them."
            )
        if self.unread:
            found.append("Memory: the folder is large, so it is read piece by piece during training.")
        return found


def _tiny_files(opened: dict[Files, list[Recording]], crop: Sequence[int]) -> list[Files]:
    """Return, with a warning, the files that are so small that they would shrink the crop."""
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


def _as_far_as_fits(scenes: list[Files], options: ReadOptions) -> tuple[dict[Files, list[Recording]], bool]:
    """Open scenes from all over the folder until memory is full. Also return whether all fit."""
    too_many = len(scenes) > _MOST_MEASURED and bool(scenes[0].noisy)
    room = IN_MEMORY // 4 if too_many else IN_MEMORY
    opened = {}
    for index in np.random.default_rng(0).permutation(len(scenes))[: _MOST_HELD_OUT if too_many else None]:
        found = opened[scenes[index]] = options.open(scenes[index])
        room -= sum(one.samples() for one in found)
        if room < 0:
            break
    return opened, room >= 0 and not too_many


def open_folder(scenes: list[Files], options: ReadOptions, crop: Sequence[int], one_scaling: bool) -> Folder:
    """Open and split the scenes. A network that knows only its fit's units needs `one_scaling`."""
    opened, fits = _as_far_as_fits(scenes, options)
    tiny = _tiny_files(opened, crop)
    scenes = [files for files in scenes if files not in tiny]
    if one_scaling and options.scaling is None:
        scaling = widest([found[0].first.scaling for files, found in opened.items() if files not in tiny])
        options = replace(options, scaling=scaling)
        opened = {files: [one.scaled(scaling) for one in found] for files, found in opened.items()}
    if len(scenes) == 1:
        train, held_out = map(list, zip(*map(split_alone, opened[scenes[0]]), strict=True))
        return Folder(train, held_out, [] if fits else scenes, options, is_one_file=True)

    rest, held = every_tenth(scenes, None if fits else _MOST_HELD_OUT)
    first = rest if fits else [files for files in rest if files in opened][:_MOST_HELD_OUT] or rest[:1]
    train, held_out = (
        [one for files in some for one in opened.get(files) or options.open(files)] for some in (first, held)
    )
    return Folder(train, held_out, [] if fits else rest, options, is_one_file=False)
