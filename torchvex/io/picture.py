"""An image in memory, with all that is needed to write it back as it came."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

MAX_PIXELS = 1_000_000_000


@dataclass
class Picture:
    """`axes` has a letter per axis: X, Y, Z are space, S colour samples, C channels, others independent."""

    data: Any
    axes: str
    spacing: dict[str, float] = field(default_factory=dict)
    alpha: int = 0  # how many of the last samples are not image data
    meta: dict[str, Any] = field(default_factory=dict)

    temporal: bool = False  # whether T takes the place of Z

    def _space(self) -> str:
        return "TYX" if self.temporal else "ZYX"

    def _order(self) -> list[int]:
        """Independent axes first, then the channel axis, then space."""
        channel = "S" if "S" in self.axes else "C"
        return sorted(range(len(self.axes)), key=lambda i: (channel + self._space()).find(self.axes[i]))

    def _has_channels(self) -> bool:
        return "S" in self.axes or "C" in self.axes

    def images(self) -> Any:
        """The data without alpha, as ``(N, C, *space)``."""
        data = self.data.transpose(self._order())
        space = data.shape[-sum(axis in self.axes for axis in self._space()) :]
        channels = data.shape[-len(space) - 1] if self._has_channels() else 1
        return data.reshape(-1, channels, *space)[:, : channels - self.alpha]

    def with_images(self, images: Any) -> "Picture":
        """The inverse of `images`."""
        whole = Picture(self.data, self.axes, temporal=self.temporal).images()
        if self.alpha:
            images = np.concatenate([images, whole[:, -self.alpha :]], 1)
        order = self._order()
        data = images.reshape([self.data.shape[i] for i in order]).transpose(np.argsort(order).tolist())
        return Picture(data, self.axes, self.spacing, self.alpha, self.meta)

    def steps(self) -> tuple[float, ...] | None:
        """The voxel size in the order of `images`, if the file gives all of it."""
        steps = tuple(self.spacing.get(axis, 0.0) for axis in "ZYX" if axis in self.axes)
        return steps if all(0 < h < math.inf for h in steps) else None


def check_size(shape: tuple[int, ...], limit: int) -> None:
    if math.prod(shape) > limit:
        raise ValueError(
            f"it claims {math.prod(shape):,} pixels, over the limit of {limit:,}; raise --max-pixels"
        )


def guess_axes(shape: tuple[int, ...]) -> str:
    """For formats that name no axes. Question marks make the reader ask."""
    if len(shape) == 3:
        return "YXS" if shape[-1] <= 4 else "ZYX"
    return "YX" if len(shape) == 2 else "?" * len(shape)
