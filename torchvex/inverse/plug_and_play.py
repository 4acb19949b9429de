"""Restoring under Gaussian noise with a denoiser as the prior, by splitting as in DPIR (Zhang et al. 2021).

The settings were chosen on BSDS500's validation images. Images are ``(B, C, *space)``.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchvex.core.measurements import Linear, Measurements, dot
from torchvex.models.blocks import change_by
from torchvex.ops import grid
from torchvex.ops.conjugate_gradient.iteration import iterate

_FIRST_SIGMA = 0.5  # of the first round, over the image's standard deviation
_LAST_SIGMA = 0.015  # of the last, at least
_NOISE_SHARE = 1.2  # and at least this multiple of the noise's
_PRIOR = 0.33  # its weight
_CARRIED_IF_EXACT = 0.85
_CARRIED_IF_NOISY = 0.15
_FRESH = 0.75  # of the round's σ
_AVERAGED = 0.35  # of the rounds
_LEAST_NOISE = 0.002  # of the image's standard deviation; less would leave the solves badly conditioned
_SMOOTHNESS = 0.02  # of the start
_START_ITERATIONS = 60
_ITERATIONS = 12  # of conjugate gradients in a round
_SOLVED = 1e-5  # the relative residual below which rounding rules


@dataclass(frozen=True)
class Prior:
    """A denoiser for the images of `Measurements`.

    Attributes:
        model: It is called as ``model(x, sigma)``.
        parts: 2 if the channels hold complex images, whose parts it then gets as images of their own.
        guide: The model's, in units in which the image's standard deviation is 1.
    """

    model: nn.Module
    parts: int = 1
    guide: Tensor | None = None

    def __call__(self, u: Tensor, sigma: Tensor, turn: int) -> Tensor:
        """Denoise `u`. Each round sees it another way up, which averages out what a model gets wrong."""
        axes = [axis for bit, axis in enumerate((-1, -2)) if turn >> bit & 1]

        def turned(image: Tensor) -> Tensor:
            return image.flip(axes).mT if turn & 4 else image.flip(axes)

        turned_u = turned(u)
        images = turned_u.reshape(len(u) * self.parts, -1, *turned_u.shape[2:])
        guide = None if self.guide is None else turned(self.guide).repeat_interleave(self.parts, 0)
        change = change_by(self.model, images, sigma.repeat_interleave(self.parts, 0), guide)
        change = change.reshape(len(u), -1, *change.shape[2:])
        return u + (change.mT if turn & 4 else change).flip(axes)


def _solve(matrix: Linear, target: Tensor, start: Tensor, iterations: int) -> Tensor:
    return start + iterate(matrix, target - matrix(start), grid.image_axes(start), 1.0, _SOLVED, iterations).x


def _fit_data(measurements: Measurements, data: Tensor, weight: Tensor, near: Tensor) -> Tensor:
    """Return the least ‖Tu − y‖² + weight·‖u − near‖², where `data` is T*y."""
    return _solve(lambda u: measurements.normal(u) + weight * u, data + weight * near, near, _ITERATIONS)


def _smoothest(measurements: Measurements) -> Tensor:
    """Return the smoothest image that nearly fits the data."""
    data = measurements.adjoint(measurements.y)
    h = (1.0,) * (data.ndim - 2)
    return _solve(
        lambda u: measurements.normal(u) - _SMOOTHNESS * grid.laplacian(h, u), data, data, _START_ITERATIONS
    )


def _rounds(measurements: Measurements, noise: Tensor, start: Tensor, prior: Prior, rounds: int) -> Tensor:
    """Return the result, in units in which the start's standard deviation and ‖T‖ are 1.

    Exact data is best fitted by carrying what the model removed to the next round, as ADMM does. With noisy
    data the model gets fresh white noise, which is what it knows, and its last results are averaged.
    """
    data = measurements.adjoint(measurements.y)
    last = (_NOISE_SHARE * noise).clamp(min=_LAST_SIGMA)
    first = last.clamp(min=_FIRST_SIGMA)
    noisiness = _NOISE_SHARE * noise / last  # from 0 to 1
    carried_share = _CARRIED_IF_EXACT + noisiness * (_CARRIED_IF_NOISY - _CARRIED_IF_EXACT)
    generator = torch.Generator().manual_seed(0)
    u = fitted = start
    carried = torch.zeros_like(start)
    results = []
    for index in range(rounds):
        sigma = first * (last / first) ** (index / max(rounds - 1, 1))
        if index:
            weight = _PRIOR * (noise.clamp(min=_LEAST_NOISE) / sigma) ** 2
            fitted = _fit_data(measurements, data, weight, u - carried)
        fresh = torch.randn(start.shape[1:], generator=generator).to(start)  # the same for every image
        u = prior(fitted + carried + _FRESH * noisiness * sigma * fresh, sigma, index)
        carried = carried_share * (carried + fitted - u)
        if index >= (1 - _AVERAGED) * rounds - 1:
            results.append(u)
    return u + noisiness * (torch.stack(results).mean(0) - u)


def restored(given: Measurements, noise: Tensor, init: Tensor | None, prior: Prior, rounds: int) -> Tensor:
    """Return u. Its mean, its contrast and the operator's gain are taken out while it is sought."""
    offset = given.mean()
    gain = given.squared_norm.sqrt()
    largest = given.in_units(offset, torch.ones_like(gain), gain).largest()
    start = _smoothest(given.in_units(offset, largest, gain))
    contrast = (dot(start, start) / start[0].numel() + 1e-12).sqrt()
    unit = largest * contrast
    start = start / contrast if init is None else (init - offset) / unit
    return offset + unit * _rounds(
        given.in_units(offset, unit, gain), noise / gain / unit, start, prior, rounds
    )
