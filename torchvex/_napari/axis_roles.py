"""What a layer's axes mean, and the frames that are denoised one by one."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any


class Role(Enum):
    """Of an axis before the rows and the columns. The values are what the widget shows."""

    UNKNOWN = "choose…"
    DEPTH = "slices of a volume"
    SEPARATE = "separate images"
    MOVIE = "a series: times, bands"


_BY_LABEL = {
    **dict.fromkeys(["z", "depth", "slice", "plane"], Role.DEPTH),
    **dict.fromkeys(["c", "ch", "channel", "p", "position", "scene"], Role.SEPARATE),
    **dict.fromkeys(["t", "time", "frame", "band", "wavelength"], Role.MOVIE),
}


def guessed(label: str, length: int) -> Role:
    return Role.SEPARATE if length == 1 else _BY_LABEL.get(label.lower().strip(), Role.UNKNOWN)


@dataclass(frozen=True)
class Axes:
    """Rows and columns follow the axes that have `roles`, and colours may follow those."""

    roles: Sequence[Role]
    is_rgb: bool
    spacing: tuple[float, float, float]  # along Z, Y and X

    def check(self) -> None:
        if Role.UNKNOWN in self.roles:
            raise ValueError(
                f"This layer does not say what its axis {self.roles.index(Role.UNKNOWN)} is. Choose above."
            )
        for role in (Role.DEPTH, Role.MOVIE):
            if self.roles.count(role) > 1:
                raise ValueError(f"Only one axis can be {role.value}.")

    def separate(self) -> list[int]:
        return [axis for axis, role in enumerate(self.roles) if role is Role.SEPARATE]

    def frame(self, place: Sequence[int]) -> tuple:
        """The index of one frame, which has none of the separate axes."""
        by_axis = dict(zip(self.separate(), place, strict=True))
        return tuple(by_axis.get(axis, slice(None)) for axis in range(len(self.roles)))

    def with_channels(self, frame: Any) -> Any:
        """So that a thin volume is never taken for colours."""
        return frame if self.is_rgb else frame[..., None]

    def without_channels(self, frame: Any) -> Any:
        return frame if self.is_rgb else frame[..., 0]

    def keywords(self) -> dict[str, Any]:
        """Those of `denoise` and `assess`, for a frame `with_channels`."""
        joint = [role for role in self.roles if role is not Role.SEPARATE]
        return {
            "channel_axis": -1,
            "time_axis": joint.index(Role.MOVIE) if Role.MOVIE in joint else None,
            "spacing": self.spacing if Role.DEPTH in joint else None,
        }
