"""`Unrolled.minimize`: from a user's problem to a convex energy, and the rounds that renew its maps."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchvex.core import complex_images, discrepancy, newton
from torchvex.core.arguments import Sigma, noise_level, one_of, per_image_noise_level
from torchvex.core.call import full_precision
from torchvex.core.measurements import Measurements, check_measurements
from torchvex.core.newton import Energy, Minimum
from torchvex.core.operators import Operator, as_operator
from torchvex.core.penalties import Gradient, Penalty, Regulariser
from torchvex.core.state import SIGMA_REF
from torchvex.ops.grid import image_axes

_TOLERANCES = {torch.float32: 1e-4, torch.float64: 1e-14}
_LEAST_NOISE = 0.002  # of the measurements' spread, in place of a σ of 0
_MOST_MISFIT = 0.99  # of a constant image's, which only an infinite weight reaches
_SMOOTHNESS = 0.02  # of ‖T‖²: the weight of |∇u|² in the first result
_TYPICAL_SLOPE = SIGMA_REF / 4  # in a denoised image; the search for the weight starts from it
_IDENTITY = Operator(lambda u: u, lambda v: v, norm=1.0)


@dataclass(frozen=True)
class ScaledProblem:
    """A user's problem for (u − offset)/unit, in which the noise has the level `SIGMA_REF`.

    Attributes:
        measurements: In those units.
        offset: One for each image and channel.
        unit: One for each image.
        gain: As in `State`. It is 1 unless σ varies within an image.
        noisy: The user's image, if there is no operator.
        is_exact: Where that image has no noise, and so stays as it is.
    """

    measurements: Measurements
    offset: Tensor
    unit: Tensor
    gain: Tensor
    noisy: Tensor | None
    is_exact: Tensor

    def result(self, u: Tensor) -> Tensor:
        image = self.measurements.from_parts(self.offset + self.unit * u)
        return image if self.noisy is None else self.noisy.where(self.is_exact[:, : image.shape[1]], image)

    def guide(self, image: Tensor | None) -> Tensor | None:
        """Return a user's guide in these units. Maps do not depend on its offset."""
        if not isinstance(image, Tensor) or image.ndim != self.unit.ndim:
            return image  # for the model to refuse
        image = image.to(self.unit.device)
        return (self.measurements.to_parts(image) if image.is_complex() else image) / self.unit

    def map(self, values: Tensor | None) -> Tensor | None:
        """Return a copy of a user's map, for both parts if the images are complex."""
        if not isinstance(values, Tensor):
            return values
        return values.clone() if self.measurements.phase is None else complex_images.twice(values, 1)


def problem_of(y: Tensor, sigma: Sigma, operator: object) -> ScaledProblem:
    is_direct = operator is None
    given = Measurements.checked(y, _IDENTITY if is_direct else as_operator(operator))
    if is_direct:
        parts = given.adjoint(given.y)
        given = Measurements(parts, _IDENTITY, _IDENTITY, given.zeros, given.phase)
        level = _level_of_parts(sigma, y, parts)
    else:
        level = per_image_noise_level(sigma, given.zeros)
    noisy = y if is_direct else None
    one = torch.ones_like(given.count)
    offset = given.mean()
    operator_gain = given.brightness_gain()
    centred = given.in_units(offset, one, operator_gain)
    typical = level.mean(image_axes(level), keepdim=True) / operator_gain
    unit = typical.where(typical > 0, _LEAST_NOISE * centred.largest()) / SIGMA_REF
    scaled = given.in_units(offset, unit, operator_gain)
    if level.shape[1:].numel() == 1:
        return ScaledProblem(scaled, offset, unit, one, noisy, level == 0)
    gain = SIGMA_REF * unit / level.maximum(_LEAST_NOISE * SIGMA_REF * unit)
    weighted = replace(scaled, y=gain * scaled.y, forward=gain.mul, adjoint=gain.mul)
    return ScaledProblem(weighted, offset, unit, gain, noisy, level == 0)


def _level_of_parts(sigma: Sigma, y: Tensor, parts: Tensor) -> Tensor:
    if sigma is None or isinstance(sigma, str) or not y.is_complex():
        return noise_level(sigma, parts)
    level = noise_level(sigma, parts[:, : y.shape[1]])
    return complex_images.twice(level, 1)


@contextmanager
def autograd_available(like: Tensor) -> Iterator[None]:
    """Leave inference mode and autocast. The solver differentiates the penalties, even for no gradient."""
    check_measurements(like)
    wants_gradients = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(wants_gradients), full_precision(like):
        yield


@dataclass(frozen=True)
class Solver:
    """The arguments of `Unrolled.minimize` that say how a problem is solved."""

    problem: ScaledProblem
    weight: Tensor | str | None
    tolerance: float | None
    max_steps: int
    renewals: int
    dtype: torch.dtype  # of a real result

    @classmethod
    def checked(
        cls,
        y: Tensor,
        sigma: Sigma,
        operator: object,
        weight: float | Tensor | str | None,
        tolerance: float | None,
        max_steps: int,
        renewals: int,
    ) -> Self:
        if not (max_steps >= 1 and renewals >= 0 and (tolerance is None or 0 < tolerance < 1)):
            raise ValueError(
                "max_steps must be at least 1, renewals at least 0, and tolerance between 0 and 1"
            )
        problem = problem_of(y, sigma, operator)
        if weight is None or isinstance(weight, str):
            weight = weight and one_of(weight, ("noise",), "weight, unless it is a number,")
        else:
            weight = torch.as_tensor(weight, dtype=problem.unit.dtype).to(problem.unit.device)
            if weight.numel() not in (1, len(y)) or not ((weight > 0) & weight.isfinite()).all():
                raise ValueError("weight must be positive: a number, or one per image")
            weight = weight.reshape(-1, *[1] * (problem.unit.ndim - 1))
        return cls(problem, weight, tolerance, max_steps, renewals, y.real.dtype)

    def _tolerance(self) -> float:
        return _TOLERANCES[self.problem.unit.dtype] if self.tolerance is None else self.tolerance

    def _residual(self) -> float:
        """Return the relative residual of a linear solve that is as accurate as the minimiser."""
        return self._tolerance() ** 0.5 / 10

    def solve(self, regulariser_for: Callable[[Tensor], Regulariser], renews: bool) -> Tensor:
        """Return the minimiser, with the maps of a first result, and then with those of each minimiser."""
        u = self._first_result(gives_maps=renews)
        found_weight = None
        for _ in range(1 + self.renewals * renews):
            penalties, fidelity = regulariser_for(u)
            weight = 1 / fidelity if self.weight is None and fidelity is not None else self.weight
            if isinstance(weight, Tensor):
                u = self._at_weight(penalties, weight, u)
            else:
                u, found_weight = self._by_discrepancy(penalties, found_weight, u)
        result = self.problem.result(u)
        return result if result.is_complex() else result.to(self.dtype)

    def _energy(self, penalties: list[Penalty], weight: Tensor) -> Energy:
        return Energy(self.problem.measurements, penalties, self.problem.gain, weight)

    def _first_result(self, gives_maps: bool) -> Tensor:
        """Return the measured image; or, under an operator, the smoothest one that nearly fits the data."""
        measurements = self.problem.measurements
        if self.problem.noisy is not None:
            return measurements.y / self.problem.gain
        smoothness = Penalty(Gradient((1.0,) * (measurements.zeros.ndim - 2)), lambda square: square / 2)
        energy = self._energy([smoothness], _SMOOTHNESS * measurements.squared_norm)
        if not gives_maps:  # it is only a start
            return newton.minimum(energy, measurements.zeros, self._tolerance(), steps=2).u
        found = newton.minimum(energy, measurements.zeros, self._tolerance(), self.max_steps)
        return newton.with_gradient(energy, found.u, self._residual())

    def _at_weight(self, penalties: list[Penalty], weight: Tensor, start: Tensor) -> Tensor:
        energy = self._energy(penalties, weight)
        found = newton.minimum(energy, start, self._tolerance(), self.max_steps)
        self._warn_unless_converged(found, "raise max_steps or tolerance")
        return newton.with_gradient(energy, found.u, self._residual())

    def _by_discrepancy(
        self, penalties: list[Penalty], weight: Tensor | None, start: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the minimiser and its weight, which is sought from `weight` on."""
        measurements = self.problem.measurements
        target = (SIGMA_REF**2 * measurements.count).minimum(
            _MOST_MISFIT * measurements.power(measurements.y)
        )
        energy = self._energy(penalties, self._first_weight(penalties) if weight is None else weight)
        energy, found = discrepancy.search(energy, start, target, self._tolerance(), self.max_steps)
        self._warn_unless_converged(found, "raise max_steps or tolerance, check sigma, or give the weight")
        return discrepancy.with_gradient(energy, found.u, target, self._residual()), energy.weight

    @torch.no_grad()
    def _first_weight(self, penalties: list[Penalty]) -> Tensor:
        """Return the weight at which a typical slope costs as much as it would in the misfit."""
        measurements = self.problem.measurements
        square = measurements.zeros + _TYPICAL_SLOPE**2
        cost = sum(one.density(square).mean(image_axes(square), keepdim=True) for one in penalties)
        return measurements.diagonal.clamp(min=1e-30) * _TYPICAL_SLOPE**2 / cost

    def _warn_unless_converged(self, found: Minimum, remedy: str) -> None:
        if missed := int((~found.has_converged).sum()):
            warnings.warn(
                f"minimize has not converged to {self._tolerance():g} for {missed} of {len(found.u)} images; "
                + remedy,
                stacklevel=5,
            )
