"""Measurements y = Tu + noise, in the form that the solvers take: real, and with the mean of u taken out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchvex.core import complex_images
from torchvex.core.arguments import check_image
from torchvex.core.operators import LinearMap, adjoint_fault
from torchvex.core.parameters import at_least_float32
from torchvex.ops import grid

Linear = Callable[[Tensor], Tensor]
_UNSEEN = 1e-6  # of ‖T‖²; an operator that passes less of a constant image does not see the mean
_POWER_ITERATIONS = 6
_TINY = 1e-30


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Return the inner product of each pair of real images, in their rank."""
    return (a * b).sum(grid.image_axes(a), keepdim=True)


def white_noise(like: Tensor) -> Tensor:
    """Return noise that is the same for each image and in each call, so that results depend on neither."""
    return torch.randn(like.shape[1:], generator=torch.Generator().manual_seed(0)).to(like).expand_as(like)


def check_measurements(y: object) -> None:
    if not isinstance(y, Tensor) or not (y.is_floating_point() or y.is_complex()):
        raise TypeError(
            "y must be a floating-point or complex tensor; convert it with torch.as_tensor(y).float()"
        )


@dataclass(frozen=True)
class Measurements:
    """A batch `y` of any shape and a linear map to it from real images.

    Attributes:
        y: The measurements, which may be complex.
        forward: T.
        adjoint: T*.
        zeros: Images ``(B, C, *space)`` that T takes.
        phase: If those stand for complex images, the phase by which `complex_images.split` has made them.
    """

    y: Tensor
    forward: Linear
    adjoint: Linear
    zeros: Tensor
    phase: Tensor | None = None

    @classmethod
    def checked(cls, y: Tensor, operator: LinearMap) -> Self:
        """Check a user's measurements and operator. Complex images get their parts as channels."""
        y = at_least_float32(y)
        back = operator.adjoint(y)
        check_image(back, allows_complex=True)
        if not (grid.traced() or back.is_meta or not back.numel()):
            _check(operator, y, back.detach())
        y = y.where(y.isfinite(), 0)  # the operator leaves these out
        if not back.is_complex():
            return cls(y, operator, operator.adjoint, torch.zeros_like(back))
        phase = complex_images.phase_of(back)
        return cls(
            y,
            lambda u: operator(complex_images.joined(u, phase, 1)),
            lambda v: complex_images.split(operator.adjoint(v), phase, 1),
            torch.zeros_like(complex_images.split(back, phase, 1)),
            phase,
        )

    def to_parts(self, image: Tensor) -> Tensor:
        """Return a user's image as T takes it."""
        return image if self.phase is None else complex_images.split(image, self.phase, 1)

    def from_parts(self, u: Tensor) -> Tensor:
        return u if self.phase is None else complex_images.joined(u, self.phase, 1)

    def normal(self, u: Tensor) -> Tensor:
        """Return T*Tu."""
        return self.adjoint(self.forward(u))

    def gradient(self, u: Tensor) -> Tensor:
        """Return T*(Tu − y)."""
        return self.adjoint(self.forward(u) - self.y)

    def _sum(self, values: Tensor) -> Tensor:
        """Return the sum over each image's measurements, in the images' rank."""
        return values.flatten(1).sum(1).view(len(values), *[1] * (self.zeros.ndim - 1))

    def power(self, v: Tensor) -> Tensor:
        """Return ‖v‖² over the measurements that depend on the image."""
        return self._sum((v * v.conj()).real * self._is_measured)

    def misfit(self, u: Tensor) -> Tensor:
        """Return ‖Tu − y‖²."""
        return self.power(self.forward(u) - self.y)

    @cached_property
    def _is_measured(self) -> Tensor:
        with torch.no_grad():
            return self.forward(white_noise(self.zeros)) != 0

    @cached_property
    def count(self) -> Tensor:
        """The number of real values that depend on each image."""
        return self._sum(self._is_measured).to(self.zeros) * (2 if self.y.is_complex() else 1)

    @cached_property
    def diagonal(self) -> Tensor:
        """Roughly the mean of the diagonal of T*T."""
        with torch.no_grad():
            return self.power(self.forward(white_noise(self.zeros))) / self.zeros.shape[1:].numel()

    @cached_property
    def squared_norm(self) -> Tensor:
        """Roughly ‖T‖²."""
        u = 1 + white_noise(self.zeros)
        for _ in range(_POWER_ITERATIONS):
            u = self.normal(u / dot(u, u).sqrt().clamp(min=_TINY))
        return dot(u, u).sqrt().clamp(min=_TINY)

    @cached_property
    def _response(self) -> Tensor:
        """⟨1, T*T 1⟩ for each channel, or infinity where T does not see the mean."""
        response = self.normal(self.zeros + 1).sum(grid.space_axes(self.zeros), keepdim=True)
        is_seen = response > _UNSEEN * self.squared_norm * self.zeros.shape[2:].numel()
        return response.where(is_seen, torch.inf)

    def brightness_gain(self) -> Tensor:
        """Return the root mean square of what T makes of an image of ones, or ‖T‖ if that is 0."""
        response = self._response.sum(1, keepdim=True)
        is_seen = response.isfinite()
        return (response.where(is_seen, 1) / self.count.clamp(min=1)).where(is_seen, self.squared_norm).sqrt()

    def mean(self) -> Tensor:
        """Return the constant in each channel that fits the measurements best."""
        return self.adjoint(self.y).sum(grid.space_axes(self.zeros), keepdim=True) / self._response

    def _per_image(self, values: Tensor) -> Tensor:
        return values.view(len(values), *[1] * (self.y.ndim - 1))

    def in_units(self, offset: Tensor, unit: Tensor, gain: Tensor) -> Self:
        """Return the measurements of (u − offset)/unit by T/gain. Each image has one `unit` and `gain`."""
        y = (self.y - self.forward(self.zeros + offset)) / self._per_image(gain) / self._per_image(unit)
        return replace(
            self, y=y, forward=lambda u: self.forward(u / gain), adjoint=lambda v: self.adjoint(v) / gain
        )

    def largest(self) -> Tensor:
        """Return the largest modulus among each image's measurements."""
        moduli = (self.y.detach().abs() * self._is_measured).flatten(1)
        return moduli.amax(1).view(len(moduli), *[1] * (self.zeros.ndim - 1)).clamp(min=_TINY)


@torch.no_grad()
def _check(operator: LinearMap, y: Tensor, back: Tensor) -> None:
    if not back.isfinite().all():
        raise ValueError("y has NaN or infinite values; leave them out with torchvex.Mask(y.isfinite())")
    shape = tuple(operator(back).shape)
    if shape != y.shape:
        raise ValueError(f"the operator gives the shape {shape}, but y has {tuple(y.shape)}")
    if fault := adjoint_fault(operator, back):
        raise ValueError(fault)
