"""From a user's axes to ``(batch, channel, *space)``, and back."""

import numpy as np

from torchvex._arrays import Array, permuted

_MOST_COLOURS = 4


class UserAxes:
    """The views of an array in the pipeline's order of axes, and back. Time is the first axis of space.

    Attributes:
        by_slices: Whether it is a series of volumes, whose slices are then the batch.
        is_series: Whether its frames stay apart, and are the batch.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        channel_axis: int | None,
        batch_axis: int | None,
        time_axis: int | None = None,
        frames_apart: bool = False,
    ) -> None:
        self.is_series = frames_apart and time_axis is not None
        if self.is_series and batch_axis is not None:
            raise ValueError(
                "frames that stay apart cannot have a batch_axis too; call denoise on each series"
            )
        if self.is_series:
            batch_axis, time_axis = time_axis, None
        rank = len(shape)
        given = [axis for axis in (batch_axis, channel_axis, time_axis) if axis is not None]
        named = [axis % rank for axis in given if -rank <= axis < rank]
        if len(set(named)) < len(given):
            raise ValueError(
                f"channel_axis, batch_axis and time_axis must be different axes of an image of shape {shape}"
            )
        self._shape = shape
        self.has_time = time_axis is not None
        self._spatial = [axis for axis in range(rank) if axis not in named]
        _check_space(shape, [shape[axis] for axis in self._spatial], has_channels=channel_axis is not None)
        self.by_slices = time_axis is not None and len(self._spatial) == 3
        if self.by_slices and batch_axis is not None:
            raise ValueError("a series of volumes cannot have a batch_axis too; call denoise on each series")
        first, *others = self._spatial
        self._order = [first, *named, *others] if self.by_slices else named + self._spatial
        self._added = [batch_axis is None and not self.by_slices, channel_axis is None]

    def forward(self, array: Array) -> Array:
        index = [None if added else slice(None) for added in self._added]
        return permuted(array, self._order)[tuple(index)]

    def inverse(self, array: Array) -> Array:
        index = [0 if added else slice(None) for added in self._added]
        return permuted(array[tuple(index)], np.argsort(self._order).tolist())

    def forward_map(self, values: Array, name: str) -> Array:
        shape = tuple(values.shape)
        fits = len(shape) == len(self._shape) and all(
            a in (1, b) for a, b in zip(shape, self._shape, strict=True)
        )
        if not fits:
            raise ValueError(
                f"{name} of shape {shape} must have the image's rank and broadcast to {self._shape}"
            )
        return self.forward(values)

    def forward_mask(self, mask: Array) -> Array:
        """Return the view of a mask, which may have only the spatial axes."""
        if mask.ndim == len(self._spatial):
            mask = mask[
                tuple(slice(None) if axis in self._spatial else None for axis in range(len(self._shape)))
            ]
        return self.forward_map(mask, "mask")


def _check_space(shape: tuple[int, ...], space: list[int], has_channels: bool) -> None:
    if len(space) not in (2, 3):
        raise ValueError(
            f"shape {shape} leaves {len(space)} spatial axes, but there must be 2 or 3; "
            "name the others with channel_axis and batch_axis"
        )
    if len(space) == 3 and not has_channels and (1 < space[2] <= _MOST_COLOURS or space[0] == 3):
        raise ValueError(
            f"shape {shape} looks like a colour image; name its channels, as in channel_axis=-1. "
            "For a volume this thin, add an axis: image[None], channel_axis=0"
        )
