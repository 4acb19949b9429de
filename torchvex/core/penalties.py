"""The terms of an energy: at each pixel, a function of the square of some derivative of the image."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

from torch import Tensor

from torchvex.ops import grid
from torchvex.ops.grid import Spacing
from torchvex.ops.stencil import evaluate


class Derivative(Protocol):
    """A linear map D from images ``(B, C, *space)`` to a vector at each pixel."""

    def square(self, u: Tensor, gain: Tensor) -> Tensor:
        """Return |gain·Du|² at each pixel."""

    def product(self, u: Tensor, v: Tensor) -> Tensor:
        """Return Du·Dv at each pixel."""

    def weighted(self, u: Tensor, weight: Tensor) -> Tensor:
        """Return Dᵀ(weight·Du)."""

    def diagonal(self, weight: Tensor) -> Tensor:
        """Return roughly the diagonal of Dᵀ weight D."""


def _centre(h: Spacing) -> float:
    """Return the weight of the pixel itself in −Δ."""
    return sum(2 / step**2 for step in h)


@dataclass(frozen=True)
class Gradient:
    """∇u, from the differences to both neighbours along each axis."""

    h: Spacing

    def square(self, u: Tensor, gain: Tensor) -> Tensor:
        return evaluate(grid.energy, self.h, u, gain)

    def product(self, u: Tensor, v: Tensor) -> Tensor:
        return evaluate(grid.gradient_product, self.h, u, v)

    def weighted(self, u: Tensor, weight: Tensor) -> Tensor:
        return evaluate(grid.outflow, self.h, u, weight)

    def diagonal(self, weight: Tensor) -> Tensor:
        return _centre(self.h) * weight + evaluate(grid.laplacian, self.h, weight) / 2


@dataclass(frozen=True)
class JointGradient(Gradient):
    """The gradients of all channels as one vector, whose square is the mean of theirs."""

    def square(self, u: Tensor, gain: Tensor) -> Tensor:
        return super().square(u, gain).mean(1, keepdim=True).expand_as(u)

    def product(self, u: Tensor, v: Tensor) -> Tensor:
        return super().product(u, v).mean(1, keepdim=True).expand_as(u)

    def weighted(self, u: Tensor, weight: Tensor) -> Tensor:
        return super().weighted(u, weight.mean(1, keepdim=True))


@dataclass(frozen=True)
class Laplacian:
    """Δu."""

    h: Spacing

    def _of(self, u: Tensor) -> Tensor:
        return evaluate(grid.laplacian, self.h, u)

    def square(self, u: Tensor, gain: Tensor) -> Tensor:
        return (self._of(u) * gain).square()

    def product(self, u: Tensor, v: Tensor) -> Tensor:
        return self._of(u) * self._of(v)

    def weighted(self, u: Tensor, weight: Tensor) -> Tensor:
        return self._of(weight * self._of(u))

    def diagonal(self, weight: Tensor) -> Tensor:
        of_neighbours = _centre(self.h) * weight + self._of(weight)
        return _centre(self.h) ** 2 * weight + of_neighbours / min(self.h) ** 2


@dataclass(frozen=True)
class Difference:
    """The forward difference along one axis, which is 0 at the last pixel."""

    h: Spacing
    axis: int

    def _of(self, u: Tensor) -> Tensor:
        return (grid.shift(u, self.axis, 1) - u) / self.h[self.axis]

    def square(self, u: Tensor, gain: Tensor) -> Tensor:
        return (self._of(u) * gain).square()

    def product(self, u: Tensor, v: Tensor) -> Tensor:
        return self._of(u) * self._of(v)

    def weighted(self, u: Tensor, weight: Tensor) -> Tensor:
        flux = weight * self._of(u) / self.h[self.axis]
        return flux.roll(1, self.axis) - flux

    def diagonal(self, weight: Tensor) -> Tensor:
        return (weight + grid.shift(weight, self.axis, -1)) / self.h[self.axis] ** 2


@dataclass(frozen=True)
class Penalty:
    """The term Σ φ(|gain·Du|²) of an energy.

    Attributes:
        derivative: D.
        density: φ, from that square at each pixel.
        is_convex: Whether the term is convex in u. A tensor says so for each pixel.
    """

    derivative: Derivative
    density: Callable[[Tensor], Tensor]
    is_convex: Tensor | bool = True

    def times(self, factor: Tensor) -> Self:
        return replace(self, density=lambda square: factor * self.density(square))


class Regulariser(NamedTuple):
    """A model's penalties, with its maps held fixed."""

    penalties: list[Penalty]
    fidelity: Tensor | None  # the model's own weight of the misfit


def density_of(penalties: Iterable[Penalty], u: Tensor, gain: Tensor) -> Tensor:
    """Return the sum of the terms at each pixel."""
    return grid.total(one.density(one.derivative.square(u, gain)) for one in penalties)
