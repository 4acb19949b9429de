"""Putting back what stands out of the noise in the input, and is missing from the result."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchvex._arrays import Array, Dtype
from torchvex.inference import boxes, conversion
from torchvex.inference.checks import losses, yardstick
from torchvex.inference.checks.yardstick import Piece, Yardstick
from torchvex.inference.plan import Plan
from torchvex.noise import bands
from torchvex.noise.bands import Band
from torchvex.noise.gauge import Gauge, Removal

if TYPE_CHECKING:
    import dask.array

# In standard errors, and set on BSDS500's validation images. Between each pair, more and more is put back.
_STANDS_OUT = (4.5, 5.0)  # noise alone does at about 7 pixels in a million
_IS_MISSING = (1.3, 2.0)  # from the result


def _share(values: Tensor, ramp: tuple[float, float]) -> Tensor:
    none, whole = ramp
    return ((values - none) / (whole - none)).clamp(0, 1)


class _Peaks:
    """Those of one band of `image`, which is the removal's input or its residual."""

    def __init__(self, band: Band, image: Tensor, gauge: Gauge, removal: Removal, sigma: Tensor) -> None:
        self._band = band
        values = band.of(image)
        errors = gauge.errors(band, values, sigma).where(removal.known, 0)
        self._where = bands.peaks(errors.abs(), _STANDS_OUT[0], round(2 * band.width)).unbind(1)
        # Signed, so that what is missing is positive.
        self._to_errors = errors[self._where].abs() / values[self._where]
        surprise = gauge.surprise(band, errors[self._where], removal.skew[self._where])
        self._sure = _share(surprise, _STANDS_OUT)

    def missing_from(self, residual: Tensor) -> Tensor | float:
        if not len(self._sure):
            return 0.0
        gone = self._band.of(residual)[self._where]
        amounts = torch.zeros_like(residual)
        amounts[self._where] = self._sure * _share(gone * self._to_errors, _IS_MISSING) * gone
        return self._band.spots(amounts) / self._band.response().to_spot


def _correction(gauge: Gauge, removal: Removal) -> Tensor:
    sigma = gauge.sigma(removal)
    # Beside an edge a spot is no peak of the input, but it is one of the residual.
    images = removal.noisy, removal.residual
    all_peaks = [_Peaks(band, image, gauge, removal, sigma) for image in images for band in gauge.spreads]
    correction = torch.zeros_like(removal.residual)
    for peaks in all_peaks:
        correction += peaks.missing_from(removal.residual - correction) * removal.known
    return correction


def restored(stick: Yardstick, piece: Piece, dtype: Dtype) -> Tensor:
    values = piece.result.to(torch.float64, copy=True)
    for channel, gauge in enumerate(stick.gauges):
        removal, unit = stick.removal(piece, channel)
        values[channel] += unit * _correction(gauge, removal).double()
    return conversion.from_values(stick.plan.within(piece.box), values, piece.noisy, dtype)


def _fill(stick: Yardstick, image: Array, result: Array, out: Array) -> None:
    for core, box in losses.tiles(image.shape):
        values = restored(stick, yardstick.piece(stick.plan, image, result, box), out.dtype)
        conversion.store(values[boxes.within(core, box)], out[core])


def _measured(plan: Plan, image: Array) -> Yardstick:
    plan = plan.at_full_strength()
    return Yardstick.of(plan, yardstick.pieces(plan, image))


def fill(plan: Plan, image: Array, result: Array, out: Array) -> None:
    """Write to `out` the `result`, in floating point, with what it lacks. All are ``(C, *space)``."""
    _fill(_measured(plan, image), image, result, out)


def _one_chunk(stick: Yardstick, plan: Plan, out: Array, image: Array, result: Array) -> None:
    _fill(replace(stick, plan=plan), image, result, out)


def lazily(plan: Plan, image: "dask.array.Array", result: "dask.array.Array", dtype: np.dtype) -> Array:
    """The same for Dask arrays."""
    from torchvex.inference import chunks

    stick = _measured(plan, image)
    work = partial(_one_chunk, replace(stick, plan=chunks.without_maps(stick.plan)))
    return chunks.mapped(work, stick.plan, [image, result], dtype, None, bands.REACH[1 - image.ndim :])
