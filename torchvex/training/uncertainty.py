"""Confidence intervals for fitted parameters, from the loss's curvature and from how images disagree.

First the optimum for a sample of images is sought, from the fitted values. There each image has its own
gradient g of the loss, and with the Hessian H of the mean loss, −H⁻¹g is where that image would move the
parameters. The scatter of these moves gives the optimum's standard error: Huber's sandwich estimate, which
needs no model of the residuals. An interval covers the fitted value, and the optimum with its error.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch
from scipy import optimize, stats
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector

from torchvex.core import naming
from torchvex.core.parameters import Value
from torchvex.core.unrolled import Unrolled
from torchvex.models.intervals import Interval, Intervals
from torchvex.training import interval_patches
from torchvex.training.inputs import Batch

Loss = Callable[[Batch], Tensor]

_CONFIDENCE = 0.95
_MOST_PARAMETERS = 128
_FEWEST_PATCHES = 6
_DESCENT_STEPS = 20
_MOST_PIXELS = 3_000_000
_WORK = 225_000_000  # pixels times steps times parameters; about two minutes on one core
# These are in raw units, which are logarithms or logits.
_DIFFERENCE = 0.05  # the step of the Hessian's finite differences
_FURTHEST = 3.0  # the most that one direction adds to an error; the loss is not quadratic beyond it
_DETERMINED = 2.3  # the widest range of a determined parameter: a factor of 10
_FLAT = 1e-6  # of the largest curvature; less is rounding


class _Estimate(NamedTuple):
    """The optimum of the raw parameters, as one vector, and its error."""

    shift: Tensor  # from the fitted values to the sample's optimum
    covariance: Tensor  # of that optimum
    quantile: float  # by which a standard error is multiplied


def _learned(model: nn.Module) -> list[Tensor]:
    return [parameter for parameter in model.parameters() if parameter.requires_grad]


def obstacle(model: nn.Module) -> str | None:
    """Return why a model can have no intervals, or None if it can."""
    physical = {id(value.raw) for value in model.modules() if isinstance(value, Value)}
    learned = _learned(model)
    if not isinstance(model, Unrolled) or any(id(parameter) not in physical for parameter in learned):
        return "intervals are for models that learn only physical parameters, such as 'dmttv'"
    count = sum(parameter.numel() for parameter in learned)
    if not 0 < count <= _MOST_PARAMETERS:
        return (
            f"intervals need 1 to {_MOST_PARAMETERS} learned parameters, but this model has {count}; "
            "change `frozen`, or use fewer steps or tied=True"
        )
    return None


@contextmanager
def _moved(parameters: list[Tensor], move: Tensor) -> Iterator[None]:
    """Add a vector to the parameters inside the block."""
    before = [parameter.detach().clone() for parameter in parameters]
    try:
        for parameter, own in zip(parameters, move.split([one.numel() for one in parameters]), strict=True):
            parameter.data += own.view_as(parameter).to(parameter)
        yield
    finally:
        for parameter, value in zip(parameters, before, strict=True):
            parameter.data.copy_(value)


def _gradient(output: Tensor, parameters: list[Tensor]) -> Tensor:
    found = torch.autograd.grad(output, parameters, materialize_grads=True)
    return parameters_to_vector(found).cpu().double()


class _MeanLoss:
    """The mean loss over a sample, as a function of a move of the parameters from where they are."""

    def __init__(self, loss: Loss, sample: list[Batch], parameters: list[Tensor]) -> None:
        self._loss = loss
        self._batches = interval_patches.in_batches(sample)
        self._count = len(sample)
        self._parameters = parameters
        self._size = sum(parameter.numel() for parameter in parameters)

    def _with_gradient(self, move: np.ndarray) -> tuple[float, np.ndarray]:
        value = 0.0
        gradient = np.zeros(self._size)
        with _moved(self._parameters, torch.from_numpy(move)):
            for batch in self._batches:
                share = self._loss(batch).sum() / self._count
                value += share.item()
                gradient += _gradient(share, self._parameters).numpy()
        return value, gradient

    def descent(self) -> Tensor:
        """Return a move to near the optimum. Beside a curved valley, the Hessian would mislead."""
        limits = {"maxfun": _DESCENT_STEPS, "maxiter": _DESCENT_STEPS, "gtol": 0, "ftol": 0}
        start = np.zeros(self._size)
        found = optimize.minimize(self._with_gradient, start, jac=True, method="L-BFGS-B", options=limits)
        return torch.from_numpy(found.x)

    def hessian(self) -> Tensor:
        """Return it by differences of gradients, which stay on the fast kernels, unlike autograd's."""
        moves = _DIFFERENCE * np.eye(self._size)
        differences = [self._with_gradient(move)[1] - self._with_gradient(-move)[1] for move in moves]
        rows = torch.from_numpy(np.stack(differences)) / (2 * _DIFFERENCE)
        return (rows + rows.T) / 2


def _sandwich(gradients: Tensor, hessian: Tensor) -> _Estimate:
    """Return the estimate from each patch's gradient, ``(patches, parameters)``."""
    count = len(gradients)
    curvatures, directions = torch.linalg.eigh(hessian)
    is_curved = curvatures > _FLAT * curvatures.abs().max()
    moves = -(gradients @ directions) / curvatures.where(is_curved, torch.inf)
    shift = moves.mean(0).clamp(-_FURTHEST, _FURTHEST)
    covariance = torch.atleast_2d(moves.T.cov()) / count
    limited = (_FURTHEST / covariance.diagonal().sqrt()).clamp(max=1)
    covariance = covariance * limited.outer(limited) + torch.diag(_FURTHEST**2 * ~is_curved)
    quantile = float(stats.t.ppf((1 + _CONFIDENCE) / 2, count - 1))
    return _Estimate(directions @ shift, directions @ covariance @ directions.T, quantile)


def _interval(
    shared: naming.Shared, channel: int | None, estimate: _Estimate, parameters: list[Tensor]
) -> Interval | None:
    """Return a quantity's interval, or None if no learned parameter moves it."""

    def value() -> Tensor:
        return shared.quantity.value().flatten()[channel or 0]

    fitted = value()
    slope = _gradient(fitted, parameters) if fitted.requires_grad else None
    if slope is None or not slope.any():
        return None
    direction = slope / slope.norm()
    shift = float(direction @ estimate.shift)
    covariances = estimate.covariance @ direction
    variance = float(direction @ covariances)
    error = estimate.quantile * variance**0.5
    # The parameters that vary with it move along, as the other end of a closed scale range does.
    together = covariances / variance if variance else direction
    raw_ends = min(shift, 0) - error, max(shift, 0) + error
    ends = []
    for raw_end in raw_ends:
        with _moved(parameters, raw_end * together), torch.no_grad():
            ends.append(float(value()))
    is_determined = raw_ends[1] - raw_ends[0] < _DETERMINED and not shared.quantity.is_at_bound()
    here = float(fitted.detach())
    return Interval(
        shared.name, shared.steps, channel, here, min(here, *ends), max(here, *ends), is_determined
    )


def measure(model: Unrolled, loss: Loss, batches: Iterable[Batch]) -> Intervals:
    """Return the intervals of a model that has no `obstacle`. `loss` gives the same for the same batch."""
    parameters = _learned(model)
    work_per_pixel = model._depth() * sum(parameter.numel() for parameter in parameters)
    sample = interval_patches.cut(batches, min(_MOST_PIXELS, _WORK // work_per_pixel))
    if len(sample.batches) < _FEWEST_PATCHES:
        raise ValueError("the images are too few and too small for intervals; give more of them")
    mean_loss = _MeanLoss(loss, sample.batches, parameters)
    descent = mean_loss.descent()
    with _moved(parameters, descent):
        gradients = torch.stack([_gradient(loss(patch).sum(), parameters) for patch in sample.batches])
        estimate = _sandwich(gradients, mean_loss.hessian())
    estimate = estimate._replace(shift=descent + estimate.shift)
    rows = []
    for shared in naming.distinct(model._parts(model._depth())):
        channels = shared.quantity.value().numel()
        for channel in range(channels) if channels > 1 else [None]:
            rows.append(_interval(shared, channel, estimate, parameters))
    return Intervals(tuple(row for row in rows if row is not None), sample.description)
