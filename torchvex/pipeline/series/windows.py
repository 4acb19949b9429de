"""Denoising a series in overlapping windows of its members, so that memory does not grow with its length."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvex import _boxes
from torchvex._arrays import Array, as_tensor
from torchvex._progress import Progress
from torchvex.diagnostics.bands import Band, in_planes
from torchvex.models.subspace import Decomposition, Denoised, blended
from torchvex.noise.variance.poisson_gaussian import PoissonGaussian
from torchvex.noise.variance_stabilisation import Noisy, exceeds_float32
from torchvex.pipeline import checking, finishing, forward
from torchvex.pipeline.checking import Check, Piece
from torchvex.pipeline.job import Job
from torchvex.pipeline.plan import Plan, SubspacePlan
from torchvex.pipeline.series.members import Members, channels_of, frames_of

_LENGTHS = (16, 256)  # of a window, in members
_WINDOW_SAMPLES = 2**25  # within those lengths
_OVERLAP = 8  # consecutive windows share one member in so many
_TILES = {2: (128, 128), 3: (32, 80, 80)}  # the large blocks, each of which is read and denoised at once
# A member's residual is denoised by itself if, in one of these bands, it has a peak or its power stands out.
_LEFTOVER_BANDS = Band(width=2.0, depth=0), Band(width=4.0, depth=0)
_LEFTOVER_PEAK = 5.0  # standard errors
_LEFTOVER_POWER = 2.5  # times the median member's
_FIT_WIDTH = 5.0  # pixels; the Gaussian window in which a leftover's height is fitted
_FIT_RIDGE = 8.0  # in units of σ²; it leaves faint leftovers as they are


class Series(NamedTuple):
    """One series of a job: a channel through all frames, or the channels of one image."""

    members: Members
    subspace: SubspacePlan
    places: list[tuple[int, int]]  # of each member in the job: its image and its channel

    @property
    def selection(self) -> tuple[int | slice, ...]:
        """The index that takes the series out of the job's images."""
        image, channel = self.places[0]
        return (slice(None), channel) if self.subspace.along_frames else (image,)


def all_series(job: Job) -> list[Series]:
    """Return the series of the job that are denoised together."""
    images, channels = map(range, job.images.shape[:2])
    first = job.plans[0].subspace
    if first and first.along_frames:
        return [
            Series(frames_of(job.images, job.plans, c), first, [(i, c) for i in images]) for c in channels
        ]
    return [
        Series(channels_of(job.images[index], plan), plan.subspace, [(index, c) for c in channels])
        for index, plan in enumerate(job.plans)
        if plan.subspace
    ]


def cut(shape: Sequence[int]) -> list[tuple[int, int]]:
    """Return the first member of each window of a series with this shape, and the one after its last."""
    count = shape[0]
    longest = int(np.clip(_WINDOW_SAMPLES // math.prod(shape[1:]), *_LENGTHS))
    overlap = longest // _OVERLAP
    if count <= longest:
        return [(0, count)]
    windows = math.ceil((count - overlap) / (longest - overlap))
    starts = [(count - overlap) * index // windows for index in range(windows + 1)]
    return [(start, following + overlap) for start, following in itertools.pairwise(starts)]


def run_model(plan: Plan, x: Tensor, sigma: Tensor) -> Tensor:
    """Return the result of the plan's model on images ``(N, 1, *space)``."""
    device = plan.model.device
    return forward.denoise_stabilised(plan, Noisy(x.to(device), sigma.to(device))).to(x.device)


def _stands_out(residual: Tensor) -> tuple[Tensor, Tensor]:
    """Return which members' residuals, in units of σ, have a peak; and which have more power than others."""
    has_peak = torch.zeros(len(residual), dtype=torch.bool, device=residual.device)
    has_power = has_peak.clone()
    for band in _LEFTOVER_BANDS:
        smoothed = band.evened(band.spots(residual)).flatten(1)
        powers = smoothed.square().mean(1)
        usual = powers[powers > 0].nanmedian()
        has_peak |= smoothed.square().amax(1) > _LEFTOVER_PEAK**2 * usual
        has_power |= powers > _LEFTOVER_POWER * usual
    return has_peak, has_power


def _unshrunk(denoised: Tensor, noisy: Tensor, sigma: Tensor) -> Tensor:
    """Return denoised residuals with their spots scaled to fit the noisy ones, by local least squares."""
    weights = (1 / sigma.square()).where(sigma > 0, 0)
    window_area = 2 * math.pi * _FIT_WIDTH**2
    missing = window_area * in_planes(weights * denoised * (noisy - denoised), _FIT_WIDTH)
    energy = window_area * in_planes(weights * denoised.square(), _FIT_WIDTH)
    return denoised * (1 + (missing / (energy + _FIT_RIDGE)).clamp(min=0))


def _leftovers(plan: Plan, residual: Tensor, sigma: Tensor) -> tuple[Tensor, bool]:
    """Return the signal in the members' residuals, and whether any of it is a peak."""
    has_peak, has_power = _stands_out((residual / sigma).where(sigma > 0, 0))
    chosen = has_peak | has_power
    found = torch.zeros_like(residual)
    if chosen.any():
        found[chosen] = run_model(plan, residual[chosen][:, None], sigma[chosen][:, None])[:, 0]
    if has_peak.any():
        found[has_peak] = _unshrunk(found[has_peak], residual[has_peak], sigma[has_peak])
    return found, bool(has_peak.any())


def denoise_tile(
    plan: Plan, subspace: SubspacePlan, x: Tensor, sigma: Tensor, repeats: bool = True
) -> Denoised:
    """Denoise a normalised box of a series. What shows in one member alone is then put back.

    A peak in one member leaks into the components. So if the work `repeats`, they are found again without it.
    """
    decomposition = Decomposition(None, subspace.block, plan.noise.is_white)
    result, rank = decomposition.denoise(partial(run_model, plan), x, sigma)
    leftovers, has_peaks = _leftovers(plan, x - result, sigma)
    if has_peaks and repeats:
        result, rank = decomposition.denoise(partial(run_model, plan), x - leftovers, sigma)
        leftovers, _ = _leftovers(plan, x - result, sigma)
    return Denoised(result + leftovers, rank)


class Window(NamedTuple):
    """Denoised members, in floating point and in their own units."""

    members: Members  # in memory, with the levels of noise that were measured
    result: Tensor
    rank: int


def denoise(members: Members, subspace: SubspacePlan) -> Window:
    """Denoise all members of one window together."""
    shape = (1, *members.images.shape[1:])
    members = members.within(_boxes.whole(shape))
    if subspace.measures_levels:
        members = members.with_measured_levels(_TILES[len(shape) - 1]) or members
    images = as_tensor(members.images)
    dtype = torch.float64 if exceeds_float32(images.dtype) else torch.float32
    ranks = []

    def results_in(boxes: Sequence[_boxes.Box]) -> Tensor:
        (box,) = boxes
        x, sigma, offsets, unit = members.within((slice(0, 1), *box[1:])).normalised()
        result, rank = denoise_tile(members.plans[0], subspace, x, sigma)
        ranks.append(rank)
        return (result.double() * unit + offsets).to(dtype)[None]

    result = blended(results_in, images.new_zeros(images.shape, dtype=dtype), _TILES[images.ndim - 1])
    for plan, values in zip(members.plans, result, strict=True):
        model = plan.stabilisation.channels[0].variance_model
        if not model.is_stabilising:  # its inverse removes a bias, such as that of Rician noise
            values.copy_(model.inverse(values.double()))
        elif isinstance(model, PoissonGaussian):
            values.clamp_(min=model.dark_level())
    return Window(members, result, max(ranks))


def finish(window: Window, earlier: Tensor | None, out: Array) -> list[Check]:
    """Finish the first members of a window into `out`, and return the check of each.

    `earlier` is the previous window's result on the members that both have, which fades into this one's.
    """
    results = list(window.result)
    shared = [] if earlier is None else list(earlier)
    for index, before in enumerate(shared):
        results[index] = torch.lerp(before, results[index], (index + 0.5) / len(shared))
    images = as_tensor(window.members.images)
    pieces = [
        Piece(plan, x[None], y[None])
        for plan, x, y in zip(window.members.plans, images, results, strict=True)
    ]
    by_distance = sorted(range(len(pieces)), key=lambda index: abs(index - len(pieces) / 2))
    measured = next(filter(None, (checking.pieces_of(pieces[index]) for index in by_distance)), [])
    calibration = checking.calibrate(measured[0].plan if measured else pieces[0].plan, measured)
    whole = _boxes.whole(pieces[0].noisy.shape)
    checks = [finishing.write(pieces[i], calibration, whole, out[i : i + 1]) for i in range(len(out))]
    return [replace(check, rank=window.rank) for check in checks]


def write(series: Series, out: Array, progress: Progress) -> list[Check]:
    """Denoise a series that is in memory into `out`, and return the check of each member."""
    windows = cut(series.members.images.shape)
    ends = [first for first, _ in windows[1:]] + [len(out)]
    checks = []
    earlier = None
    for (first, last), end in zip(windows, ends, strict=True):
        with progress.piece(math.prod(out[first:end].shape)):
            window = denoise(series.members[first:last], series.subspace)
            checks += finish(window, earlier, out[first:end])
        earlier = window.result[end - first :].clone()
    return checks
