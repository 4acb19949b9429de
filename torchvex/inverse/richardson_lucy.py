"""Deconvolving photon counts by the rounds of Richardson (1972) and Lucy (1974), which stop by themselves.

The rounds run on the counts and on their denoised image. The second is better unless the scene is a few
bright points. Stein's estimate of the error of Tu chooses between the two, and says when to stop. Its
divergence comes from the same rounds on the counts plus a probe (Ramani, Blu and Unser 2008).

The settings were chosen on generated beads, and on images that the benchmark does not use.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import count, islice
from typing import NamedTuple

import torch
from torch import Tensor

from torchvex.api.arrays import denoise, estimate_noise
from torchvex.core.measurements import Measurements, white_noise
from torchvex.inverse.plug_and_play import Prior
from torchvex.models.loading import Model
from torchvex.noise import nodata
from torchvex.noise.estimate import NoiseEstimate
from torchvex.noise.variance.poisson_gaussian import PoissonGaussian
from torchvex.ops.grid import image_axes, space_axes

_MOST_ROUNDS = 300
_PROBE_SIZE = 0.3  # of σ
_LATER = 1.5  # the error of u is least so many times later than that of Tu
_PATIENCE = 10  # rounds beyond that, in which the error may fall again
_POINTS = 0.005  # of the pixels
_DOUBT = 1.04  # of the estimated error, which rests on few pixels if the scene is a few points
_EDGE = 10.0  # variances; a larger squared difference is the scene's
_FEWEST_RAW = 20  # rounds; raw counts that bear fewer are ahead only by chance
_PLAIN_COUNTS = 1.2  # a σ within this factor of the square root of the light is taken to be just that
_FAINTEST = 1e-7  # of the mean light; the transforms' rounding is about as large
_TINY = 1e-30


class _Candidate(NamedTuple):
    u: Tensor
    error: Tensor  # of Tu, for each image and channel
    last_round: Tensor


def _iterates(measurements: Measurements, counts: Tensor, start: Tensor | None) -> Iterator[Tensor]:
    """Yield u after each round. Nesterov's momentum makes n rounds do the work of about n²/8."""
    sensitivity = measurements.adjoint(torch.ones_like(counts))
    is_seen = sensitivity > _FAINTEST * sensitivity.amax(image_axes(sensitivity), keepdim=True)
    mean = replace(measurements, y=counts).mean().clamp(min=_TINY)
    u = previous = (measurements.zeros + mean if start is None else start).maximum(_FAINTEST * mean)
    least_light = (_FAINTEST * measurements.forward(measurements.zeros + mean)).clamp(min=_TINY)
    for index in count():
        momentum = max(index - 1, 0) / (index + 2)
        ahead = (u + momentum * (u - previous)).maximum(u / 2)
        factor = measurements.adjoint(counts / measurements.forward(ahead).maximum(least_light)) / sensitivity
        previous = u
        u = (ahead * factor).where(is_seen, torch.nan)
        u = (u if is_seen.all() else nodata.inpainted(u)).maximum(_FAINTEST * mean)
        yield u


def _stopped(
    measurements: Measurements, counts: Tensor, probed: Tensor, probe: Tensor, start: Tensor | None
) -> _Candidate:
    """Return u at the best round. `probed` is what `counts` would be with a little of the `probe` in y."""
    y = measurements.y
    axes = space_axes(y) if y.shape[1] == measurements.zeros.shape[1] else image_axes(y)
    least_error = torch.full_like(y.sum(axes, keepdim=True), torch.inf)
    last_round = torch.zeros_like(least_error)
    result = measurements.zeros
    both = zip(_iterates(measurements, counts, start), _iterates(measurements, probed, start), strict=True)
    for index, (u, probed_u) in enumerate(islice(both, _MOST_ROUNDS)):
        predicted = measurements.forward(u)
        response = (measurements.forward(probed_u) - predicted) / _PROBE_SIZE
        error = ((predicted - y).square() + 2 * probe * response).sum(axes, keepdim=True)
        has_fallen = (error < least_error) & (index <= last_round + _PATIENCE)
        least_error = error.where(has_fallen, least_error)
        last_round = last_round.masked_fill(has_fallen, math.ceil(_LATER * index))
        result = u.where(index <= last_round, result)
        if (index >= last_round + _PATIENCE).all():
            break
    return _Candidate(result, least_error, last_round)


def _axes_of(y: Tensor) -> dict:
    """Return the keywords with which `denoise` takes each channel alone, and a volume for a volume."""
    return {"batch_axis": 0, "channel_axis": 1, "joint": False, "spacing": (1.0,) * (y.ndim - 2)}


def _dispersion(image: Tensor) -> float:
    """Return the noise between neighbours over that of plain counts. It holds where blocks are too dim."""
    sums = image[..., 1:] + image[..., :-1]
    squares = image.diff().square() / sums
    return float(squares[sums > 0].clamp(max=_EDGE).mean().sqrt())


def _is_a_few_points(u: Tensor) -> Tensor:
    """Return for each image and channel whether a few pixels hold nearly all of its variance."""
    squares = (u - u.mean(space_axes(u), keepdim=True)).square().flatten(2)
    brightest = squares.topk(math.ceil(_POINTS * squares.shape[2])).values
    return (brightest.sum(2) > 0.9 * squares.sum(2)).view(*u.shape[:2], *[1] * (u.ndim - 2))


def _noise_of(y: Tensor, is_measured: Tensor) -> list[NoiseEstimate]:
    """Return each image's noise. An estimate that fits plain counts gives way to their exact variance."""
    estimates = []
    for image, found in zip(
        y, estimate_noise(y, noise="poisson", mask=is_measured, **_axes_of(y)), strict=True
    ):
        channels = len(image)
        plain = NoiseEstimate(
            "poisson", found.sigma, (1.0,) * channels, (PoissonGaussian(1.0, 0.0),) * channels
        )
        ratio = float((found.sigma_map(image) / plain.sigma_map(image)).median())
        is_whole = bool((image == image.round()).all())
        fits = any(1 / _PLAIN_COUNTS < one < _PLAIN_COUNTS for one in (ratio, _dispersion(image)))
        is_plain = is_whole and (fits or not any(found.levels))
        estimates.append(plain if is_plain else found)
    return estimates


def _with_total(image: Tensor, y: Tensor) -> Tensor:
    """Return an image without negative values, and with the light of `y` in each channel."""
    light = image.clamp(min=0)
    total = y.sum(space_axes(y), keepdim=True).clamp(min=0)
    return light * total / light.sum(space_axes(y), keepdim=True).clamp(min=_TINY)


def _guided(prior: Prior, sigma: Tensor) -> Callable[[Tensor], Tensor]:
    def denoised(counts: Tensor) -> Tensor:
        unit = counts.std(image_axes(counts), keepdim=True).clamp(min=_TINY)
        return unit * prior(counts / unit, sigma / unit, turn=0)

    return denoised


def _check(measurements: Measurements, prior: Prior | None) -> None:
    y = measurements.y
    if y.is_complex() or measurements.phase is not None or y.ndim != measurements.zeros.ndim:
        raise ValueError("photon counts must be real images, with as many axes as the result")
    of_light = measurements.forward((white_noise(measurements.zeros) > 2).to(y))
    if of_light.min() < -0.05 * of_light.max():
        raise ValueError("this operator gives negative values, so it cannot give photon counts")
    if prior is not None and y.shape[2:] != measurements.zeros.shape[2:]:
        raise ValueError("a guide steers the denoising of photon counts, so the operator must keep the size")


@torch.no_grad()
def restored(
    measurements: Measurements,
    start: Tensor | None,
    model: Model | None,
    guided: Prior | None,
) -> Tensor:
    """Return u. The counts are denoised by `model` as in `denoise`, or else by the `guided` prior."""
    _check(measurements, guided)
    is_measured = measurements.forward(measurements.zeros + 1) > 0
    y = measurements.y * is_measured
    measurements = replace(measurements, y=y)
    noise = _noise_of(y, is_measured)
    sigma = torch.stack([estimate.sigma_map(image) for estimate, image in zip(noise, y, strict=True)])

    def by_default(counts: Tensor) -> Tensor:
        return denoise(
            counts, model=model, noise=noise, mask=is_measured, full_output=True, **_axes_of(y)
        ).image

    denoiser = by_default if guided is None else _guided(guided, sigma)
    denoised = _with_total(denoiser(y) * is_measured, y)
    probe = sigma * white_noise(y).sign() * is_measured
    probed = y + _PROBE_SIZE * probe
    smooth = _stopped(
        measurements, denoised, _with_total(denoiser(probed) * is_measured, probed), probe, start
    )
    raw = _stopped(measurements, _with_total(y, y), _with_total(probed, probed), probe, start)
    margin = torch.where(_is_a_few_points(raw.u), _DOUBT, 1.0)
    has_light = measurements.mean() > 0
    return has_light * raw.u.where(
        (raw.error < margin * smooth.error) & (raw.last_round >= _FEWEST_RAW), smooth.u
    )
