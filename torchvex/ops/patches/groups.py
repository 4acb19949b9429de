"""Where groups of patches lie."""

from typing import NamedTuple

KEYS = 16  # features by which patches are compared, at most: one vector on any CPU
MISSING = -1  # the place of a member for which the window has no pixel left
FAR = 1e18  # and its distance: more than any other, with a square that fits in float32
NEAR = 1e-3  # distances that are far below this count as equal
FADE = 0.03  # a member has half its weight when it is this share nearer than the first one left out
NOISE_FLOOR = 0.05  # no estimate counts as having less of the noise's variance than this
STIFFNESS = 1e-4  # bounds the condition of a group's matrix by its inverse, which float32 can invert


class Groups(NamedTuple):
    """The pixel in the middle of each cell of a grid *leads* a group: the patches nearby most like its own.

    A *place* counts the pixels of that window, row by row.
    """

    size: int  # of a patch's side; odd
    members: int
    radius: int  # of the window in which they are sought
    stride: int  # the side of a cell

    def side(self) -> int:
        return 2 * self.radius + 1

    def leaders(self, length: int) -> int:
        """How many lie along an axis. The last is as near to the middle of its cell as the image goes."""
        return (length + self.stride - 1) // self.stride
