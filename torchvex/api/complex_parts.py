"""A complex `Request` as a real one, with the real and the imaginary parts as channels.

As in `core.complex_images`, the parts are taken along and across the phase of each image's mean.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchvex._arrays import Array, is_lazy
from torchvex.pipeline.job import Request


def is_complex(array: Array) -> bool:
    return array.is_complex() if isinstance(array, Tensor) else array.dtype.kind == "c"


def _library(array: Array) -> Any:
    """Return the module with the array's functions. NumPy's take a Dask array too."""
    return torch if isinstance(array, Tensor) else np


def _twice(values: Any) -> Any:
    """Return a map or a mask for the channels of both parts."""
    is_by_channel = np.ndim(values) > 1 and values.shape[1] > 1
    return _library(values).concatenate([values, values], 1) if is_by_channel else values


@dataclass(frozen=True)
class ComplexParts:
    """Complex images ``(N, C, *space)``, and their `parts` ``(N, 2·C, *space)``."""

    images: Any
    phase: Any
    parts: Any

    @classmethod
    def of(cls, request: Request) -> Self:
        """Split the images. The frames of a series share one phase. A lazy array is read once for it."""
        images = request.images
        xp = _library(images)
        axes = tuple(range(0 if request.is_series else 1, images.ndim))
        mean = xp.where(xp.isfinite(images), images, 0).mean(axis=axes, keepdims=True)
        mean = mean.compute() if is_lazy(mean) else mean
        mean = xp.where(mean == 0, 1, mean)
        phase = mean / abs(mean)
        turned = images * phase.conj()
        return cls(images, phase, xp.concatenate([turned.real, turned.imag], 1))

    def request(self, request: Request) -> Request:
        """Return the request for the parts. They are no colours, and a fill value is lost in the turn."""
        real = replace(request, images=self.parts, sigma=_twice(request.sigma), mask=_twice(request.mask))
        return replace(real, may_be_color=False, fill_values=(), dtype=None, out=None)

    def joined(self, denoised: Any) -> Any:
        """Return the complex result. Only the change is turned back, so other pixels keep their bits."""
        xp = _library(self.images)
        is_finite = xp.isfinite(self.parts)
        change = xp.where(is_finite, denoised, 0) - xp.where(is_finite, self.parts, 0)
        channels = self.images.shape[1]
        return self.images + (change[:, :channels] + 1j * change[:, channels:]) * self.phase
