"""Complex images as pairs of real ones.

The parts are taken along the phase of each image's mean, and across it. Whatever is then done to them
commutes with a global phase.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchvex.core.arguments import Sigma, check_image, noise_level
from torchvex.core.operators import LinearMap
from torchvex.ops.grid import image_axes


def phase_of(z: Tensor) -> Tensor:
    """Return the mean of each image ``(B, C, *space)`` over its modulus, or 1 if it is 0."""
    mean = z.where(z.isfinite(), 0).mean(image_axes(z), keepdim=True)
    return mean.where(mean != 0, 1).sgn()


def split(z: Tensor, phase: Tensor, axis: int) -> Tensor:
    """Return the real parts and then the imaginary ones, along `axis`."""
    turned = z * phase.conj()
    return torch.cat([turned.real, turned.imag], axis)


def joined(parts: Tensor, phase: Tensor, axis: int) -> Tensor:
    """Undo `split`."""
    return torch.complex(*parts.unflatten(axis, (2, parts.shape[axis] // 2)).unbind(axis)) * phase


def twice(value: Tensor, axis: int) -> Tensor:
    """Return a value that broadcasts to complex images as one that broadcasts to their `split`."""
    return value if value.shape[axis] == 1 else torch.cat([value, value], axis)


class Batch(NamedTuple):
    """Complex images as a real batch of twice the size, with the arguments of a model to go with it."""

    parts: Tensor
    phase: Tensor

    @classmethod
    def of(cls, z: Tensor) -> Self:
        phase = phase_of(z)
        return cls(split(z, phase, 0), phase)

    def sigma(self, sigma: Sigma) -> Sigma:
        """Return σ for both parts. Of their two estimates the higher holds, since one part may be blank."""
        if isinstance(sigma, float):
            return sigma
        if sigma is None or isinstance(sigma, str):
            return twice(torch.maximum(*noise_level(sigma, self.parts).chunk(2)), 0)
        return twice(noise_level(sigma, self.parts[len(self.phase) :]), 0)

    def map(self, values: Tensor | None) -> Tensor | None:
        if not isinstance(values, Tensor) or values.ndim != self.parts.ndim:
            return values  # for the model to refuse
        return split(values, self.phase, 0) if values.is_complex() else twice(values, 0)

    def operator(self, operator: LinearMap) -> LinearMap:
        return _OnParts(operator, self.phase)


class _OnParts(NamedTuple):
    operator: LinearMap
    phase: Tensor

    @property
    def norm(self) -> Tensor | float:
        return self.operator.norm

    def __call__(self, u: Tensor) -> Tensor:
        return split(self.operator(joined(u, self.phase, 0)), self.phase, 0)

    def adjoint(self, v: Tensor) -> Tensor:
        return split(self.operator.adjoint(joined(v, self.phase, 0)), self.phase, 0)


def by_parts(model: Callable[[Tensor, Sigma], Tensor], z: Tensor, sigma: Sigma) -> Tensor:
    """Return what a model for real images makes of complex ones."""
    check_image(z, allows_complex=True)
    batch = Batch.of(z)
    return joined(model(batch.parts, batch.sigma(sigma)), batch.phase, 0)
