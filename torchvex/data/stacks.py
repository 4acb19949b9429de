"""One file as an array ``(C, frames, *space)`` in float32, which is NaN where it has no data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchvex import io
from torchvex._arrays import is_lazy
from torchvex.io import masks
from torchvex.io.picture import Alpha, Picture
from torchvex.noise import photographs, validity

Box = tuple[slice, ...]
_LUMA = 0.299, 0.587, 0.114
_WHOLE = slice(None)
_CORNER = slice(768)


class Scaling(NamedTuple):
    """The stored values that become 0 and 1."""

    low: float = 0.0
    high: float = 1.0


def _channel_letter(picture: Picture) -> str:
    return "S" if "S" in picture.letters else "C"


def _channel_count(picture: Picture) -> int:
    return picture.length(_channel_letter(picture)) - (picture.alpha is not Alpha.NONE)


@dataclass(frozen=True, eq=False)
class Stack:
    """The chosen channels of a file. Every axis that is neither theirs nor one of space counts frames.

    Attributes:
        dimensions: Of space.
        channels: Which of the file's channels it has. One may be there three times, to pass for colour.
        as_grey: Whether those are colours, and only their luma is taken.
        mask: Another file, outside which this one has no data.
        found_fill_values: Those that its pixels show, beside those that its file declares.
    """

    path: Path
    picture: Picture
    dimensions: int
    channels: tuple[int, ...]
    as_grey: bool = False
    scaling: Scaling = Scaling()  # noqa: RUF009
    mask: "Stack | None" = None
    found_fill_values: validity.FillValues = ()

    dtype = np.dtype(np.float32)

    def identity(self) -> tuple:
        """Return what decides its values, so that a file which is opened again can be recognised."""
        return (
            self.path,
            self.dimensions,
            self.channels,
            self.as_grey,
            self.scaling,
            None if self.mask is None else self.mask.path,
        )

    def _space_letters(self) -> str:
        return "ZYX"[-self.dimensions :]

    def _frame_axes(self) -> list[int]:
        others = self._space_letters() + _channel_letter(self.picture)
        return [axis for axis, letter in enumerate(self.picture.letters) if letter not in others]

    @property
    def space(self) -> tuple[int, ...]:
        return tuple(map(self.picture.length, self._space_letters()))

    @property
    def frames(self) -> int:
        return math.prod(self.picture.data.shape[axis] for axis in self._frame_axes())

    @property
    def shape(self) -> tuple[int, ...]:
        return 1 if self.as_grey else len(self.channels), self.frames, *self.space

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: tuple) -> Tensor:
        """Read all channels of one frame, with a number or a slice for each axis of space."""
        _, frame, *sides = index
        box = tuple(side if isinstance(side, slice) else slice(side, side + 1) for side in sides)
        kept = [_WHOLE if isinstance(side, slice) else 0 for side in sides]
        return self.read(frame, box)[(_WHOLE, *kept)]

    def _stored(self, frame: int, box: Box) -> np.ndarray:
        """Return the stored values of a box in one frame, as ``(C, *space)``."""
        letters = self.picture.letters
        wanted = _channel_letter(self.picture) + self._space_letters()
        first = min(self.channels)
        by_letter = dict(zip(wanted, [slice(first, max(self.channels) + 1), *box], strict=True))
        index = [by_letter.get(letter, _WHOLE) for letter in letters]
        counting = self._frame_axes()
        places = np.unravel_index(frame, [self.picture.data.shape[axis] for axis in counting] or [1])
        for axis, place in zip(counting, places, strict=False):
            index[axis] = slice(place, place + 1)
        try:
            part = self.picture.data[tuple(index)]
            part = part.compute(scheduler="synchronous") if is_lazy(part) else part  # threads do not fork
        except (OSError, RuntimeError, ValueError) as error:
            raise ValueError(f"cannot read {self.path}: {error}") from None
        lengths = [part.shape[letters.index(letter)] if letter in letters else 1 for letter in wanted]
        order = sorted(range(part.ndim), key=lambda axis: wanted.find(letters[axis]))
        return part.transpose(order).reshape(lengths)[np.subtract(self.channels, first)]

    def read(self, frame: int, box: Box | None = None) -> Tensor:
        """Return the scaled values of a frame, or of a box in it, as ``(C, *space)``."""
        box = box or (_WHOLE,) * self.dimensions
        stored = self._stored(frame, box)
        values = torch.from_numpy(stored.astype(np.float64))
        known = validity.is_valid(values, self.picture.fill_values() + self.found_fill_values)
        if self.mask is not None:
            inside = self.mask.read(frame % self.mask.frames, box[-self.mask.dimensions :])
            known &= (inside.nan_to_num(0) != 0).any(0)
        low, high = self.scaling
        values = ((values - low) / (high - low)).where(known, torch.nan).float()
        return torch.tensordot(torch.tensor([_LUMA]), values, 1) if self.as_grey else values

    def _in_stored_units(self) -> list[Tensor]:
        """Return the corner of a plane in the middle, as the one window of a sample."""
        depth = [slice(length // 2, length // 2 + 1) for length in self.space[:-2]]
        stored = self._stored(self.frames // 2, (*depth, _CORNER, _CORNER))
        values = torch.from_numpy(stored.astype(np.float64)).flatten(1, -2)
        return [values.where(validity.is_valid(values, self.picture.fill_values()), torch.nan)]

    def without_gaps(self) -> Self:
        """Return the stack in which a detector's gaps count as no data."""
        found = validity.find_fill_values(self._in_stored_units(), self.picture.data.dtype)
        return replace(self, found_fill_values=found)

    def has_stains_for_colours(self) -> bool:
        """Return whether it would become grey, although `denoise` takes each of its colours alone."""
        return self.as_grey and not photographs.is_photograph(self._in_stored_units())

    def by_channel(self) -> list[Self]:
        return [replace(self, channels=(channel,), as_grey=False) for channel in self.channels]

    def scaled(self, scaling: Scaling) -> Self:
        return replace(self, scaling=scaling)

    def masked(self, path: Path) -> Self:
        picture = io.read_on_demand(path)
        masks.check_place(picture, self.picture, path)
        dimensions = self.dimensions if "Z" in picture.letters and "Z" in self.picture.letters else 2
        mask = Stack(path, picture, dimensions, tuple(range(_channel_count(picture))))
        if mask.space != self.space[-dimensions:] or mask.frames not in (
            1,
            self.picture.length("Z"),
            self.frames,
        ):
            raise ValueError(
                f"the mask {path} has the shape {picture.data.shape}, which does not fit "
                f"{self.path}, of {self.picture.data.shape}; give one of the image's size"
            )
        return replace(self, mask=mask)


def picture_of(path: Path, slices: Sequence[Path] = ()) -> Picture:
    """Open a file, or the DICOM series of these `slices`."""
    return io.read_all(path, slices=slices)[0] if slices else io.read_on_demand(path)


def open_file(path: Path, channels: int, dimensions: int, slices: Sequence[Path] = ()) -> list[Stack]:
    """Return a file's stacks. For a model of one channel, colours become grey and others are split."""
    picture = picture_of(path, slices)
    count = _channel_count(picture)
    if dimensions == 3 and "Z" not in picture.letters:
        raise ValueError(f"{path} is not a volume, but the crop is 3-D; use volumes, or a 2-D model")
    if channels == 3 and count not in (1, 3):
        raise ValueError(f"{path} has {count} channels, not 3; set --data.channels 1 to train on each alone")
    if channels == 3:
        return [Stack(path, picture, dimensions, (0, 1, 2) if count == 3 else (0, 0, 0))]
    if count == 3 and "S" in picture.letters:
        return [Stack(path, picture, dimensions, (0, 1, 2), as_grey=True)]
    return [Stack(path, picture, dimensions, (channel,)) for channel in range(count)]
