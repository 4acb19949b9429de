"""Newton's method for ½‖Tu − y‖² + weight·Σ φ(|gain·Du|²), and the derivative of its minimiser.

Plain Newton steps overshoot where φ grows like total variation, and lagged diffusivities converge slowly. As
in Chan, Golub and Mulet (1999), a step takes the curvature of φ only as far as the flux that the last step
predicted agrees with the flux at its end. Far from the minimiser it is lagged, and near it Newton's.

Images are ``(B, C, *space)``. A value for each image has that rank too.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchvex.core.measurements import Measurements, dot
from torchvex.core.penalties import Derivative, Penalty, density_of
from torchvex.ops import backends, grid
from torchvex.ops.conjugate_gradient.iteration import Solution, iterate

_STEP_RESIDUAL = 0.1  # of the linear solve in one step; the next step takes up the rest
_STEP_ITERATIONS = 200
_MOST_ITERATIONS = 5000  # of a solve for a derivative, which has to be accurate
_HALVINGS = 20
_SUFFICIENT_FALL = 1e-4  # Armijo's share of the predicted fall
_ROUNDING = 8  # of the energy, in units of the dtype's precision
_TINY = 1e-30


class _Linearised(NamedTuple):
    """One penalty at an image u. Its gradient is Dᵀ(g Du), and a step v changes g by curvature·(Du·Dv)."""

    derivative: Derivative
    g: Tensor
    curvature: Tensor


@dataclass(frozen=True)
class Energy:
    """The energy of each image. `weight` broadcasts to the images."""

    measurements: Measurements
    penalties: Sequence[Penalty]
    gain: Tensor
    weight: Tensor

    def __call__(self, u: Tensor) -> Tensor:
        density = self.weight * density_of(self.penalties, u, self.gain)
        return self.measurements.misfit(u) / 2 + density.sum(grid.image_axes(u), keepdim=True)

    def linearised(self, u: Tensor) -> list[_Linearised]:
        """Return the penalties at `u`. If gradients are on, each g has those of the parameters."""
        keeps_graph = torch.is_grad_enabled()
        found = []
        for penalty in self.penalties:
            square = penalty.derivative.square(u, self.gain)
            with torch.enable_grad():
                square = square if square.requires_grad else square.clone().requires_grad_()
                first = _pointwise_derivative(penalty.density(square), square)
                second = _pointwise_derivative(first, square).detach()
            g = 2 * self.weight * self.gain**2 * (first if keeps_graph else first.detach())
            curvature = (4 * self.weight * self.gain**4).detach() * second
            found.append(_Linearised(penalty.derivative, g, curvature))
        return found

    def gradient(self, u: Tensor, terms: Sequence[_Linearised]) -> Tensor:
        return self.measurements.gradient(u) + _pull(u, terms)


def _pull(u: Tensor, terms: Sequence[_Linearised]) -> Tensor:
    """Return the gradient of the penalties."""
    return grid.total(term.derivative.weighted(u, term.g) for term in terms)


def _pointwise_derivative(values: Tensor, argument: Tensor) -> Tensor:
    if not values.requires_grad:
        return torch.zeros_like(argument)
    return torch.autograd.grad(values.sum(), argument, create_graph=True, materialize_grads=True)[0]


@dataclass(frozen=True)
class Hessian:
    """The second derivative of the energy at `u`."""

    measurements: Measurements
    u: Tensor
    terms: Sequence[_Linearised]

    def __call__(self, v: Tensor) -> Tensor:
        product = self.measurements.normal(v)
        for derivative, g, curvature in self.terms:
            change_of_g = curvature * derivative.product(self.u, v)
            product = product + derivative.weighted(v, g) + derivative.weighted(self.u, change_of_g)
        return product

    @torch.no_grad()
    def solve(self, b: Tensor, residual: Tensor | float, iterations: int = _MOST_ITERATIONS) -> Solution:
        of_terms = grid.total(term.derivative.diagonal(term.g) for term in self.terms)
        scaling = 1 / (self.measurements.diagonal + of_terms).clamp(min=_TINY)
        return iterate(self, b, grid.image_axes(b), scaling, residual, iterations, may_wait=True)


def _damped(before: _Linearised, after: _Linearised, old: Tensor, new: Tensor) -> _Linearised:
    """Return `after` with the share of its curvature that the step from `old` to `new` has earned."""
    square = after.derivative.product(new, new)
    overlap = after.derivative.product(old, new)
    change_of_g = before.curvature * after.derivative.product(old, new - old)
    predicted_flux = before.g * square + change_of_g * overlap  # along the new derivative, and times its size
    agreement = (predicted_flux / (after.g * square + _TINY)).clamp(0, 1)
    return after._replace(curvature=after.curvature.maximum(agreement * after.curvature))


def _line_search(
    energy: Energy, u: Tensor, step: Tensor, value: Tensor, fall: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the image after the step, which is halved until the energy falls, and the energy there."""
    allowed = value * (1 + _ROUNDING * torch.finfo(u.dtype).eps)
    length = torch.ones_like(value)
    for _ in range(_HALVINGS):
        moved = u + length * step
        reached = energy(moved)
        is_too_long = ~(reached <= allowed - _SUFFICIENT_FALL * length * fall)
        if not is_too_long.any():
            break
        length = length.where(~is_too_long, length / 2)
    return moved.where(~is_too_long, u), reached.where(~is_too_long, value)


class Minimum(NamedTuple):
    u: Tensor
    has_converged: Tensor  # for each image


@torch.no_grad()
def minimum(energy: Energy, start: Tensor, tolerance: Tensor | float, steps: int) -> Minimum:
    """Take Newton steps until each image's energy is predicted to fall by less than `tolerance` of itself."""
    u = start.detach()
    value = energy(u)
    terms = [term._replace(curvature=term.curvature.clamp(min=0)) for term in energy.linearised(u)]
    has_converged = torch.zeros_like(value, dtype=torch.bool)
    for _ in range(steps):
        gradient = energy.gradient(u, terms) * ~has_converged
        step = -Hessian(energy.measurements, u, terms).solve(gradient, _STEP_RESIDUAL, _STEP_ITERATIONS).x
        fall = -dot(gradient, step)
        old = u
        u, value = _line_search(energy, u, step, value, fall)
        has_converged = has_converged | (fall <= tolerance * value + _TINY)
        if has_converged.all():
            break
        terms = [_damped(*pair, old, u) for pair in zip(terms, energy.linearised(u), strict=True)]
    return Minimum(u, has_converged)


@torch.no_grad()
def by_log_weight(energy: Energy, u: Tensor, residual: float) -> Tensor:
    """Return the derivative of the minimiser `u` with respect to the logarithm of the weight."""
    terms = energy.linearised(u)
    return -Hessian(energy.measurements, u, terms).solve(_pull(u, terms), residual).x


class _NewtonStep(torch.autograd.Function):
    """−H⁻¹ times a gradient that is 0. Its derivative is the minimiser's, by implicit differentiation."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, hessian: Hessian, residual: float) -> Tensor:
        ctx.hessian = hessian
        ctx.residual = residual
        ctx.backend = backends.current()
        return torch.zeros_like(gradient)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> Any:
        with backends.for_this_thread(ctx.backend), torch.autocast(grad.device.type, enabled=False):
            solution = ctx.hessian.solve(grad, ctx.residual)
        if not solution.is_solved.all():
            warnings.warn("the gradient of minimize has not converged; raise tolerance, or eps", stacklevel=1)
        return -solution.x, None, None


def with_gradient(energy: Energy, u: Tensor, residual: float) -> Tensor:
    """Return the minimiser `u` as a function of all that the energy depends on. No iteration is kept."""
    if not torch.is_grad_enabled():
        return u
    terms = energy.linearised(u)
    hessian = Hessian(energy.measurements, u, [term._replace(g=term.g.detach()) for term in terms])
    return u + _NewtonStep.apply(energy.gradient(u, terms), hessian, residual)
