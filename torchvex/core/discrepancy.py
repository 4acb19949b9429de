"""Morozov's discrepancy principle: the weight at which the misfit is as strong as the noise."""

from dataclasses import replace

import torch
from torch import Tensor

from torchvex.core import newton
from torchvex.core.measurements import dot
from torchvex.core.newton import Energy, Minimum

_ROUNDS = 30
_LONGEST_CHANGE = 2.0  # of the weight's logarithm, in one round
_ROUGH_TOLERANCE = 1e-3  # of a minimum while the weight is far from right
_ROUGH_RESIDUAL = 0.05  # of the solve for the misfit's slope, which only steers the search
_NO_MISFIT = 1e-6  # far below one sample's noise, in the units of `variational.ScaledProblem`
_TINY = 1e-20


def _excess(energy: Energy, u: Tensor, target: Tensor) -> Tensor:
    """Return the logarithm of the misfit over its `target`."""
    return ((energy.measurements.misfit(u) + _NO_MISFIT) / (target + _NO_MISFIT)).log()


@torch.no_grad()
def _excess_slope(energy: Energy, u: Tensor, direction: Tensor) -> Tensor:
    misfit = energy.measurements.misfit(u) + _NO_MISFIT
    return (2 * dot(energy.measurements.gradient(u), direction) / misfit).clamp(min=_TINY)


@torch.no_grad()
def search(
    energy: Energy, start: Tensor, target: Tensor, tolerance: float, steps: int
) -> tuple[Energy, Minimum]:
    """Return the energy whose minimiser has the `target` misfit, and that minimiser.

    The weight's logarithm follows Newton's method, from that of `energy`, inside a bracket.
    """
    log_weight = energy.weight.log()
    low = torch.full_like(log_weight, -torch.inf)
    high = torch.full_like(log_weight, torch.inf)
    own_tolerance = torch.full_like(log_weight, max(tolerance, _ROUGH_TOLERANCE))
    u = start
    for _ in range(_ROUNDS):
        energy = replace(energy, weight=log_weight.exp())
        found = newton.minimum(energy, u, own_tolerance, steps)
        excess = _excess(energy, found.u, target)
        is_met = excess.square() <= tolerance
        is_done = is_met & (own_tolerance <= tolerance)
        if (is_done | ~found.has_converged).all():
            break
        is_certain = excess.square() > 10 * own_tolerance
        low = log_weight.where(is_certain & (excess < 0), low)
        high = log_weight.where(is_certain & (excess > 0), high)
        direction = newton.by_log_weight(energy, found.u, _ROUGH_RESIDUAL)
        change = (-excess / _excess_slope(energy, found.u, direction)).clamp(
            -_LONGEST_CHANGE, _LONGEST_CHANGE
        )
        is_inside = (log_weight + change >= low) & (log_weight + change <= high)
        change = change.where(is_inside, (low + high) / 2 - log_weight) * ~is_done
        log_weight = log_weight + change
        u = found.u + direction * change.clamp(-0.5, 0.5)
        own_tolerance = own_tolerance.minimum((excess.square() / 100).clamp(min=tolerance))
    return energy, Minimum(found.u, found.has_converged & is_done)


def with_gradient(energy: Energy, u: Tensor, target: Tensor, residual: float) -> Tensor:
    """As `newton.with_gradient`, for a weight that follows all else so as to keep the misfit."""
    at_fixed_weight = newton.with_gradient(energy, u, residual)
    if not at_fixed_weight.requires_grad:
        return u
    direction = newton.by_log_weight(energy, u, residual)
    excess = _excess(energy, at_fixed_weight, target)
    return at_fixed_weight - direction * (excess - excess.detach()) / _excess_slope(energy, u, direction)
