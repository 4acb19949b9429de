"""From a user's axes to ``(batch, channel, *space)``, and back."""

import numpy as np

from torchvex._arrays import Array, broadcast, permuted

_MOST_COLOURS = 4


class UserAxes:
    """The views of an array in the pipeline's order of axes, and back. The frames of a series are its images.

    In a batch of series, each one counts as further channels.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        channel_axis: int | None,
        batch_axis: int | None,
        time_axis: int | None = None,
    ) -> None:
        rank = len(shape)
        given = [axis for axis in (time_axis, batch_axis, channel_axis) if axis is not None]
        named = [axis % rank for axis in given if -rank <= axis < rank]
        if len(set(named)) < len(given):
            raise ValueError(
                f"channel_axis, batch_axis and time_axis must be different axes of an image of shape {shape}"
            )
        self.is_view = len(named) < 3  # the batch and the channels of a series become one axis, by a copy
        self.is_series = time_axis is not None
        self.is_batch = batch_axis is not None and not self.is_series
        self.has_channels = channel_axis is not None and self.is_view
        self._shape = shape
        self._spatial = [axis for axis in range(rank) if axis not in named]
        space = [shape[axis] for axis in self._spatial]
        _check_space(shape, space, has_channels=self.has_channels or self.is_series)
        self._order = named + self._spatial
        self._added = [not (self.is_series or self.is_batch), not self.has_channels and len(named) < 2]

    def forward(self, array: Array) -> Array:
        ordered = permuted(array, self._order)
        if not self.is_view:
            return ordered.reshape((ordered.shape[0], -1, *ordered.shape[3:]))
        return ordered[tuple(None if added else slice(None) for added in self._added)]

    def inverse(self, array: Array) -> Array:
        ordered = array[tuple(0 if added else slice(None) for added in self._added)]
        if not self.is_view:
            ordered = ordered.reshape(tuple(self._shape[axis] for axis in self._order))
        return permuted(ordered, np.argsort(self._order).tolist())

    def forward_map(self, values: Array, name: str) -> Array:
        shape = tuple(values.shape)
        fits = len(shape) == len(self._shape) and all(
            a in (1, b) for a, b in zip(shape, self._shape, strict=True)
        )
        if not fits:
            raise ValueError(
                f"{name} of shape {shape} must have the image's rank and broadcast to {self._shape}"
            )
        joined = [] if self.is_view else self._order[1:3]
        needed = tuple(self._shape[axis] if axis in joined else length for axis, length in enumerate(shape))
        return self.forward(broadcast(values, needed) if joined else values)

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
