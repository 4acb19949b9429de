"""From a model's result to the image that is returned: put back lost peaks, check, and round.

All three go by the same comparison of the result with the input, so they take it once, tile by tile.
"""

from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from torchvex import _boxes, _rounding
from torchvex._arrays import Array, copy_into, torch_dtype
from torchvex._boxes import Box
from torchvex.diagnostics import bands, detection, preserve
from torchvex.diagnostics.detection import ResidualStats
from torchvex.diagnostics.residual_noise import Residual
from torchvex.noise.statistics import maximum_filter
from torchvex.pipeline import checking
from torchvex.pipeline.checking import Calibration, Check, Excerpt, Piece
from torchvex.pipeline.plan import Plan

_DITHER_PHASES = 1009  # a prime, so that the checksums of similar images give different ones
_AROUND = 4.0  # pixels, over which the size of what was removed is averaged
_MOST_NOISE = 2.5  # times that size; the noise's σ is 1.25 times it in flat regions, and more in texture
_NEARBY = 13  # pixels; the side of the square whose weakest noise decides on a pixel's dither


def write(piece: Piece, calibration: Calibration, core: Box, out: Array) -> Check:
    """Finish the `core` of a piece into `out`, and return the check of it.

    The piece has margins around the core, wherever the image goes on.
    """
    check = Check(calibration, [ResidualStats()] * len(piece.noisy))
    for tile, box in detection.tiles(core):
        inner = _boxes.within(tile, box)
        values, own = _finished(piece.within(box), calibration, torch_dtype(out.dtype), inner)
        copy_into(out[_boxes.within(tile, core)], values[inner])
        check += own
    return check


def write_whole(image: Piece, out: Array) -> Check:
    """Calibrate the check on a whole image's result, and finish that into `out`."""
    calibration = checking.calibrate(image.plan, checking.pieces_of(image))
    return write(image, calibration, _boxes.whole(out.shape), out)


def check_excerpts(plan: Plan, excerpts: Iterable[Excerpt]) -> Check:
    """Calibrate before an image is denoised, on a few excerpts, and return the check of those."""
    pieces = checking.denoised_pieces(excerpts)
    calibration = checking.calibrate(plan, pieces)
    checks = (_finished(one, calibration, torch.float64, _boxes.whole(one.noisy.shape))[1] for one in pieces)
    return sum(checks, Check(calibration, [ResidualStats()] * len(plan.channels)))


def _finished(piece: Piece, calibration: Calibration, dtype: torch.dtype, core: Box) -> tuple[Tensor, Check]:
    """Return the piece's result in `dtype`, and the check of its `core`."""
    plan = piece.plan
    preserves = plan.preserve and calibration.keeps_units
    phase = calibration.checksum % _DITHER_PHASES if plan.frame is None else plan.frame
    channels = []
    statistics = []
    for index, noise in enumerate(calibration.noise):
        residual = calibration.residual(piece, index)
        values = piece.result[index]
        correction = preserve.correction(noise, residual, plan.subspace is None) if preserves else None
        if correction is not None:
            values = values + residual.unit * correction.to(values.dtype)
            residual = replace(residual, removed=residual.removed - correction)
        statistics.append(calibration.statistics(piece, index, residual, core))
        if (fill := plan.kept.channels[index].mask_fill) and fill.is_lowest:
            values = values.clamp(min=piece.noisy[index].double().clamp(max=fill.value).to(values.dtype))
        dither = None
        if not dtype.is_floating_point:
            dither = _rounding.dither(_noise_in_levels(residual), plan.origin[-values.ndim :], phase)
        channels.append(_rounding.stored(values, dtype, plan.kept.fill_values, dither))
    result = _rounding.with_originals(torch.stack(channels), piece.noisy, plan.unchanged(piece.noisy))
    return result, Check(calibration, statistics)


def _noise_in_levels(residual: Residual) -> Tensor:
    """Return σ in the image's units, on the low side. A dim region's may be far below the claimed one."""
    shown = _MOST_NOISE * bands.in_planes(residual.removed.abs(), _AROUND)
    share_known = bands.in_planes(residual.known.float(), _AROUND).clamp(min=1e-6)
    sigma = residual.unit * residual.sigma.minimum(shown / share_known)
    sigma = sigma.where(residual.known, _rounding.UNDITHERED_FROM)
    if sigma.min() >= _rounding.UNDITHERED_FROM:
        return sigma
    return -maximum_filter(-sigma, _NEARBY, padding=_NEARBY // 2)
