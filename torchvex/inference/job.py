"""Images with their plans, ready to be run."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchvex._arrays import Array, Dtype, permuted
from torchvex.inference.plan import Plan


class View(NamedTuple):
    """The axes of space, in the order in which the model gets them."""

    axes: list[int]
    drops_first: bool = False  # it has the length 1

    def enter(self, array: Array) -> Array:
        if np.ndim(array) == 0:
            return array
        ordered = permuted(array, [0, 1, *(2 + axis for axis in self.axes)])
        return ordered[:, :, 0] if self.drops_first else ordered

    def leave(self, array: Array) -> Array:
        ordered = array[:, :, None] if self.drops_first else array
        return permuted(ordered, [0, 1, *(2 + np.argsort(self.axes)).tolist()])

    def position(self, entered: Sequence[int]) -> tuple[int, ...]:
        """A pixel's indices, along the axes as the request has them."""
        indices = [0, *entered] if self.drops_first else entered
        return tuple(indices[place] for place in np.argsort(self.axes))


@dataclass(frozen=True)
class Job:
    """A request's images as the model sees them, and a plan for each."""

    images: Array
    plans: list[Plan]
    view: View
    dtype: Dtype
    is_measured: bool  # whether σ was estimated
    is_automatic: bool  # and the kind of noise and the model were chosen too
    into: Array | None = None  # where the result goes, laid out like the request; by default, a new array

    def shares_one_estimate(self) -> bool:
        return all(plan.sigma is self.plans[0].sigma for plan in self.plans)

    def representative(self, index: int) -> int:
        """Return the image on which this one's plan is checked: a series' middle frame, or else itself."""
        return index if self.plans[index].frame is None else len(self.plans) // 2
