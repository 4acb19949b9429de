"""What the pipeline is asked to do: the images, the settings, and both together with their plans."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import torch

from torchvex._arrays import Array, Dtype, permuted
from torchvex._progress import Watcher
from torchvex.models.loading import LoadedModel, Model, loaded, pick_device
from torchvex.noise import names
from torchvex.noise.base import Noise
from torchvex.noise.estimate import NoiseEstimate
from torchvex.noise.kinds import Auto
from torchvex.noise.validity import FillValues
from torchvex.pipeline.plan import Plan

NoiseArgument = str | Noise | NoiseEstimate | Sequence[NoiseEstimate]


@dataclass(frozen=True)
class Settings:
    """The arguments of `denoise` that do not describe the images.

    Attributes:
        model: None chooses a shipped model for each image.
        kind: The kind of noise that was asked for.
        estimates: The noise, if it is not to be estimated: one for all images, or one for each.
        batch_size: The most images in one pass. None is as many as fit.
    """

    model: LoadedModel | None
    kind: Noise
    estimates: tuple[NoiseEstimate, ...]
    device: torch.device
    strength: float
    tile: int | None
    preserve: bool
    progress: Watcher
    batch_size: int | None

    @classmethod
    def create(
        cls,
        model: Model | LoadedModel | None = None,
        noise: NoiseArgument = "auto",
        device: str | torch.device | None = None,
        strength: float = 1.0,
        tile: int | None = None,
        preserve: bool = True,
        progress: Watcher = None,
        batch_size: int | None = None,
    ) -> Self:
        """Check the arguments, and load the model."""
        if not 0 <= strength < math.inf:
            raise ValueError(f"strength must be a number of at least 0, not {strength}")
        for name, count in {"tile": tile, "batch_size": batch_size}.items():
            if count is not None and not (isinstance(count, int | np.integer) and count >= 1):
                raise ValueError(f"{name} must be a whole number, at least 1, not {count!r}")
        asked: Any = noise
        listed = asked if isinstance(asked, list | tuple) else [asked]
        estimates = tuple(listed) if all(isinstance(one, NoiseEstimate) for one in listed) else ()
        kind = Auto() if estimates else names.resolve(asked)
        chosen_device = pick_device(device)
        given = None if model is None else loaded(model, chosen_device)
        if given and not given.takes_sigma and strength not in (0, 1):
            raise ValueError(f"{given.name} takes no sigma, so strength cannot act on it; leave it out")
        return cls(given, kind, estimates, chosen_device, strength, tile, preserve, progress, batch_size)


@dataclass(frozen=True)
class Request:
    """Images ``(N, C, *space)``, in NumPy, PyTorch or Dask, and what is known about them.

    Attributes:
        sigma: None, a number, or an array of the images' rank that broadcasts to them.
        mask: None, or booleans of that kind. Pixels outside it stay as they are.
        spacing: As in `denoise`.
        may_be_color: Whether three channels may be RGB.
        joint: As in `denoise`, for the channels. It overrules `may_be_color`.
        fill_values: Those that the images' file or container declares.
        is_series: Whether the images are the frames of one recording, and so share one estimate of the noise.
        joint_frames: Whether those are denoised together. None does so if it is estimated to win.
        may_be_series: Whether the axes of a volume have no names, so that one may be that of a series.
        is_mosaic: Whether their file says that they lie under a Bayer mosaic. Otherwise the pixels decide.
        dtype: That of the result, if it is not the images'.
        out: Where the result goes. By default it is a new array.
    """

    images: Array
    sigma: Any = None
    mask: Array | None = None
    spacing: Sequence[float] | None = None
    may_be_color: bool = True
    joint: bool | None = None
    fill_values: FillValues = ()
    is_series: bool = False
    joint_frames: bool | None = None
    may_be_series: bool = False
    is_mosaic: bool = False
    dtype: Dtype | None = None
    out: Array | None = None


class AxisOrder(NamedTuple):
    """The axes of space, in the order in which the model gets them."""

    axes: list[int]
    drops_first: bool = False  # it has the length 1
    first_is_series: bool = False  # it takes the place of the one image, as its frames

    def forward(self, array: Array) -> Array:
        """Return a view of images ``(N, C, *space)`` in this order. A number or None stays as it is."""
        if np.ndim(array) == 0:
            return array
        ordered = permuted(array, [0, 1, *(2 + axis for axis in self.axes)])
        if self.first_is_series:
            return permuted(ordered[0], [1, 0, 2, 3])
        return ordered[:, :, 0] if self.drops_first else ordered

    def inverse(self, array: Array) -> Array:
        ordered = array[:, :, None] if self.drops_first else array
        if self.first_is_series:
            ordered = permuted(array, [1, 0, 2, 3])[None]
        return permuted(ordered, [0, 1, *(2 + np.argsort(self.axes)).tolist()])

    def position(self, indices: Sequence[int]) -> tuple[int, ...]:
        """Return a pixel's indices along the request's axes, from those along the model's."""
        if self.first_is_series:
            return tuple(indices)
        complete = [0, *indices] if self.drops_first else indices
        return tuple(complete[place] for place in np.argsort(self.axes))


@dataclass(frozen=True)
class Job:
    """A request with a plan for each of its images. `images` has their axes in the model's `order`."""

    request: Request
    settings: Settings
    order: AxisOrder
    images: Array
    plans: list[Plan]

    @property
    def dtype(self) -> Dtype:
        return self.images.dtype if self.request.dtype is None else self.request.dtype

    def is_series(self) -> bool:
        return self.request.is_series or self.order.first_is_series

    def shares_one_estimate(self) -> bool:
        return all(plan.sigma is self.plans[0].sigma for plan in self.plans)

    def representative(self, index: int) -> int:
        """Return the image on which this one's plan is checked: a series' middle frame, or else itself."""
        return index if self.plans[index].frame is None else len(self.plans) // 2
