"""A scene's files, opened together: clean, noisy, a pair, or repeats (Noise2Noise; Lehtinen et al. 2018)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchvex.data import exposure_matching, stacks
from torchvex.data.listing import HOW_TO_REPEAT, Files
from torchvex.data.stacks import Box, Scaling, Stack

_MOST_REPEATS = 15  # in a target; the noise of more is too little to matter
_SURVEY = {2: (512, 512), 3: (16, 128, 128)}  # windows on which files are compared and scaled,
_SURVEYED = 8  # and how many
_TRIES = 20  # to find a window with data
_EIGHT_BITS = Scaling(0.0, 255.0)


class View(NamedTuple):
    """A part of a scene. The images are ``(C, *space)``, scaled, and NaN where they have no data."""

    noisy: Tensor | None
    target: Tensor | None
    target_noise: float = 0.0  # its variance, over that of `noisy`

    def known(self) -> Tensor:
        return torch.stack([image.isfinite() for image in self[:2] if isinstance(image, Tensor)]).all(0)


@dataclass(frozen=True, eq=False)
class Recording:
    """One channel of a scene, or its three colours.

    Attributes:
        shots: Several are repeats; so are the frames of one, if it `is_stacked`.
        frames: Those that it offers. With several shots, they count through one shot after the other.
        rows: The same, of each frame.
        exposure: What was done to `clean`, to match the shots.
    """

    clean: Stack | None
    shots: tuple[Stack, ...]
    is_stacked: bool
    frames: Sequence[int]
    rows: range
    exposure: exposure_matching.Exposure = exposure_matching.Exposure()  # noqa: RUF009

    @property
    def first(self) -> Stack:
        """The stack in whose units all of the recording is."""
        return self.shots[0] if self.shots else self.clean  # type: ignore[return-value]

    @property
    def space(self) -> tuple[int, ...]:
        *depth, _, width = self.first.space
        return *depth, len(self.rows), width

    def samples(self) -> int:
        return len(self.first) * len(self.frames) * int(np.prod(self.space))

    def is_on_disk(self) -> bool:
        """Return whether it holds none of its pixels in memory."""
        members = [*self.shots, self.clean, self.first.mask]
        return not any(isinstance(one.picture.data, np.ndarray) for one in members if one is not None)

    def has_repeats(self) -> bool:
        return self.is_stacked or len(self.shots) > 1

    def _shot(self, frame: int, box: Box) -> Tensor:
        shot, within = divmod(frame, self.first.frames)
        return self.shots[shot].read(within, box)

    def _repeats_of(self, frame: int) -> list[int]:
        """Return a frame's nearest repeats. Held-out frames count only if there are no others."""
        step = 1 if self.is_stacked else self.first.frames
        others = [
            one for one in range(frame % step, len(self.shots) * self.first.frames, step) if one != frame
        ]
        offered = [one for one in others if one in self.frames]
        return sorted(offered or others, key=lambda one: abs(one - frame))[:_MOST_REPEATS]

    def view(self, frame: int, box: Box | None = None) -> View:
        """Return a frame and its target, or the part in `box`, which counts from the first of `rows`."""
        *depth, rows, columns = box or tuple(map(slice, self.space))
        stored = self.rows[rows]
        box = (*depth, slice(stored.start, stored.stop), columns)
        noisy = self._shot(frame, box) if self.shots else None
        if not self.has_repeats():
            return View(noisy, None if self.clean is None else self.clean.read(frame, box))
        others = self._repeats_of(frame)
        return View(noisy, torch.stack([self._shot(one, box) for one in others]).mean(0), 1 / len(others))

    def window(self, size: Sequence[int], random: np.random.Generator) -> View:
        """Return a view of at most this size at a random place. It has data, unless that is scarce."""
        for _ in range(_TRIES):
            starts = random.integers(np.subtract(self.space, size).clip(min=0) + 1).tolist()
            box = tuple(slice(start, start + side) for start, side in zip(starts, size, strict=True))
            view = self.view(self.frames[int(random.integers(len(self.frames)))], box)
            if view.known().any():
                break
        return view

    def windows(self, size: Sequence[int], most: int) -> Iterator[View]:
        """Yield up to `most` views, always the same ones, and no more than it has room for."""
        if all(np.less_equal(self.space, size)):
            chosen = np.linspace(0, len(self.frames) - 1, min(most, len(self.frames))).astype(int)
            return (self.view(self.frames[index]) for index in chosen)
        random = np.random.default_rng(0)
        room = len(self.frames) * int(np.prod(np.ceil(np.divide(self.space, size))))
        return (self.window(size, random) for _ in range(min(most, room)))

    def _survey(self) -> list[View]:
        return list(self.windows(_SURVEY[len(self.space)], _SURVEYED))

    def scaled(self, scaling: Scaling) -> Self:
        """Return the recording under this scaling, which is in the units of the first stack."""
        gain, offset = self.exposure
        of_clean = Scaling(*((value - offset) / gain for value in scaling))
        clean = None if self.clean is None else self.clean.scaled(of_clean)
        return replace(self, clean=clean, shots=tuple(shot.scaled(scaling) for shot in self.shots))

    def usual_scaling(self, keeps_zero: bool = False) -> Scaling:
        """Return 0 to 255 for 8 bits, and else the data's range, unless that is about [0, 1]."""
        if self.first.picture.data.dtype == np.uint8:
            return _EIGHT_BITS
        views = self.scaled(Scaling())._survey()
        images = [view.target if self.clean is not None else view.noisy for view in views]
        values = torch.cat(
            [one[view.known()] for one, view in zip(images, views, strict=True) if one is not None]
        )
        if not len(values):
            return Scaling()
        low = 0.0 if keeps_zero else float(values.min())
        high = float(values.max())
        is_near = low >= -0.5 and 0.05 < high <= 1.5
        return Scaling() if is_near or high <= low else Scaling(low, high)

    def _pairs(self) -> list[tuple[Tensor, Tensor]]:
        return [(one, other) for one, other, _ in self._survey() if one is not None and other is not None]

    def at_one_exposure(self) -> Self:
        exposure = exposure_matching.exposure(self._pairs())
        if exposure.gain <= 0:
            raise ValueError(
                f"{self.first.path} does not look like its clean partner; check the pair's names"
            )
        return replace(self, exposure=exposure).scaled(Scaling())

    def check_repeats(self) -> None:
        if not exposure_matching.show_one_scene(self._pairs()):
            raise ValueError(f"the repeats of {self.first.path} do not show one scene; {HOW_TO_REPEAT}")


def _check_shapes(files: Files, opened: list[list[Stack]]) -> None:
    if len({(len(each), each[0].shape) for each in opened}) == 1:
        return
    if files.clean:
        raise ValueError(f"unequal in size to its clean partner: {files.noisy[0]}; crop each pair alike")
    raise ValueError(f"{files.noisy[0]} and its repeats differ in size; {HOW_TO_REPEAT}")


def _masked(stack: Stack, mask: Path | None) -> Stack:
    return stack if mask is None else stack.masked(mask)


def open_scene(
    files: Files, channels: int, dimensions: int, matches_exposure: bool = True
) -> list[Recording]:
    """Return a recording for each channel that is taken alone, in the units of the noisy file."""
    opened = [stacks.open_file(path, channels, dimensions, files.slices_of(path)) for path in files.paths()]
    if files.noisy and opened[0][0].has_stains_for_colours():
        opened = [[one for stack in each for one in stack.by_channel()] for each in opened]
    _check_shapes(files, opened)
    found = []
    for first, *others in zip(*opened, strict=True):
        members = _masked(first, files.mask), *others
        shots = tuple(shot.without_gaps() for shot in members[: len(files.noisy)])
        frames = range(first.frames * max(len(shots), 1))
        clean = members[-1] if files.clean else None
        recording = Recording(clean, shots, files.is_stacked, frames, range(first.space[-2]))
        if recording.has_repeats():
            recording.check_repeats()
        elif shots and files.clean and matches_exposure:
            recording = recording.at_one_exposure()
        found.append(recording)
    return found
