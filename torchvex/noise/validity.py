"""Which pixels hold a measurement. All others are left out of the estimate, and come back unchanged.

A pixel holds none if it is not finite, lies outside a mask, or has a *fill value*. Fill values are declared
by a file or a container, or else found in a sample of the image, as a detector's gaps and dead pixels are.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchvex._arrays import Dtype, torch_dtype
from torchvex.noise.statistics import finest_detail, quantile

FillValues = tuple[float, ...]

# As the CF conventions, netCDF, GDAL, rasterio, Esri, ENVI and FITS have them, without underscores and case.
_NAMES = {"fillvalue", "missingvalue", "nodata", "nodatavalue", "nodatavals", "dataignorevalue", "blank"}
_LARGEST_MEASUREMENT = 1e30  # files mark missing data with such values as −3.4e38 and 9.97e36
_MOST_AT_ONE_END = 3  # fill values; a detector has one for gaps, and one or two for faulty pixels
_FAR = 3  # ranges of the data; no noise has to be known to rule out a value that far away
_TYPICAL_STEP = 0.75  # the quantile of the steps between neighbours that shows the noise; 1.6 σ if white
_GAP_OVER_STEP = 3  # the tail of the noise leaves no such gap
_GAP_OVER_DISTANCE = 0.1  # from the median; saturated highlights have flanks that come nearer
_CONNECTED = 0.5  # of the data's pixels have a neighbour with data; single photons on a floor do not
_MOST_ALONE = 0.1  # pixels of data between two fill values, for each fill value
_IN_LINES = 0.6  # of the pixels of a gap lie between two others of it
_POISSON_DISPERSION = (0.8, 1.2)  # the variance of counts over their mean
_MOST_DEAD = 0.05  # of all pixels


def is_valid(values: Tensor, fill_values: FillValues = (), mask: Tensor | None = None) -> Tensor:
    """Return where `values` are measurements. `mask` is shaped like them, and False where they are none."""
    if values.is_floating_point():
        magnitudes = values.abs() if values.element_size() >= 4 else values.float().abs()
        valid = magnitudes < _LARGEST_MEASUREMENT
    else:
        valid = torch.ones_like(values, dtype=torch.bool)
    if fill_values:
        exact = values.double()
        for fill_value in fill_values:
            valid &= exact != fill_value
    return valid if mask is None else valid & mask.to(values.device)


def number(spelling: Any) -> float:
    """Return the number that a file's attribute or tag spells, or NaN if it spells none."""
    if isinstance(spelling, bytes):
        spelling = spelling.decode("ascii", "replace")
    if isinstance(spelling, str):
        spelling = spelling.strip("\0 ").replace(",", ".")  # some programs write their locale's comma
    with suppress(TypeError, ValueError):
        return float(spelling)
    return math.nan


def declared(spellings: Iterable[Any], dtype: Dtype) -> FillValues:
    """Return fill values as an image of `dtype` stores them. Each spelling is a number, a text or a list."""
    stored_type = torch_dtype(dtype)
    numbers = [number(item) for spelling in spellings for item in np.ravel(spelling).tolist()]
    values = torch.tensor(numbers, dtype=torch.float64)
    if stored_type.is_floating_point:
        values = values.to(stored_type).double()  # −9999.9 is another number in float32
    return tuple(values[values.isfinite()].unique().tolist())


def in_attributes(attributes: Mapping[Any, Any], dtype: Dtype) -> FillValues:
    """Return the fill values among an array's attributes, under any of the names that programs give them."""
    named = [value for name, value in attributes.items() if str(name).replace("_", "").lower() in _NAMES]
    return declared(named, dtype)


def _pixels(planes: Sequence[Tensor]) -> Tensor:
    pixels = torch.cat([plane.flatten() for plane in planes])
    return pixels[pixels.isfinite()]


def _repeated_extremes(pixels: Tensor, type_limit: float) -> list[float]:
    """Return the highest few values, from the top down, as long as each repeats or is the type's limit."""
    found: list[float] = []
    while len(pixels) and len(found) < _MOST_AT_ONE_END:
        highest = float(pixels.max())
        is_highest = pixels == highest
        if highest != type_limit and is_highest.sum() < 2:
            break
        found.append(highest)
        pixels = pixels[~is_highest]
    return found


def _is_a_floor(planes: Sequence[Tensor], value: float) -> bool:
    """Return whether many pixels below `value` stand alone among those at it, as single photons do."""
    at_value = [plane >= value for plane in planes]
    alone = sum(
        int((at[..., :-2] & (plane[..., 1:-1] < value) & at[..., 2:]).sum())
        for plane, at in zip(planes, at_value, strict=True)
    )
    return alone > _MOST_ALONE * sum(int(at.sum()) for at in at_value)


def _is_detached(planes: Sequence[Tensor], value: float) -> bool:
    """Return whether a gap parts `value`, and all above it, from the data below."""
    below = [plane.where(plane < value, torch.nan) for plane in planes]
    data = _pixels(below)
    if not len(data):
        return False
    lowest, highest = map(float, data.aminmax())
    gap = value - highest
    pairs = sum(int(plane.diff().isfinite().sum()) for plane in below)
    if lowest == highest or pairs < _CONNECTED * len(data) or _is_a_floor(planes, value):
        return False
    if gap > _FAR * (highest - lowest):
        return True
    median = float(data.median())
    # Noise may differ from end to end, so it is taken from the quarter of the data that is nearer.
    nearer = quantile(data, 0.75)
    nearer_steps = _pixels([plane.diff().where(plane[..., 1:] >= nearer, torch.nan) for plane in below]).abs()
    if not len(nearer_steps) or not 0 < _GAP_OVER_STEP * quantile(nearer_steps, _TYPICAL_STEP) < gap:
        return False
    return gap > _GAP_OVER_DISTANCE * (value - median)


def _above_the_data(planes: Sequence[Tensor], type_limit: float) -> list[float]:
    """Return the fill values at the upper end. The type's limit may be one although no sample holds it."""
    extremes = _repeated_extremes(_pixels(planes), type_limit)
    if math.isfinite(type_limit) and type_limit not in extremes:
        extremes.insert(0, type_limit)
    for count in range(len(extremes), 0, -1):
        if _is_detached(planes, extremes[count - 1]):
            return extremes[:count]
    return []


def _lie_in_lines(planes: Sequence[Tensor]) -> bool:
    """Return whether most negative pixels lie between two others, along a row or a column."""
    inner = 0
    in_lines = 0
    for plane in planes:
        is_negative = plane < 0
        in_row = is_negative[..., 1:-1, :-2] & is_negative[..., 1:-1, 2:]
        in_column = is_negative[..., :-2, 1:-1] & is_negative[..., 2:, 1:-1]
        centre = is_negative[..., 1:-1, 1:-1]
        inner += int(centre.sum())
        in_lines += int((centre & (in_row | in_column)).sum())
    return in_lines > _IN_LINES * inner


def _are_counts(planes: Sequence[Tensor]) -> bool:
    """Return whether the pixels that are not negative vary as Poisson counts do."""
    counts = [plane.where(plane >= 0, torch.nan) for plane in planes]
    variance = _pixels([finest_detail(plane) for plane in counts]).square().mean()
    least, most = _POISSON_DISPERSION
    return bool(least < variance / _pixels(counts).mean() < most)


def _negative_among_counts(planes: Sequence[Tensor]) -> list[float]:
    """Return the few negative values among whole numbers, unless they are the tail of the noise."""
    pixels = _pixels(planes)
    negative = pixels[pixels < 0]
    if not 0 < len(negative) < len(pixels) or (pixels != pixels.round()).any():
        return []
    values, counts = (found.tolist() for found in negative.unique(return_counts=True))
    if len(values) > _MOST_AT_ONE_END:
        return []
    # A tail thins out. Chance may leave one of its rare values more often than the next.
    rises_outwards = any(
        count > (pixels == value + 1).sum() + 2 * count**0.5
        for value, count in zip(values, counts, strict=True)
    )
    are_few = len(negative) < _MOST_DEAD * len(pixels)
    are_fill_values = rises_outwards or _lie_in_lines(planes) or (are_few and _are_counts(planes))
    return values if are_fill_values else []


def _limits(dtype: Dtype) -> tuple[float, float]:
    stored_type = torch_dtype(dtype)
    if stored_type.is_floating_point or stored_type == torch.bool:
        return -math.inf, math.inf
    return float(torch.iinfo(stored_type).min), float(torch.iinfo(stored_type).max)


def find_fill_values(windows: Sequence[Tensor], dtype: Dtype) -> FillValues:
    """Return the fill values that an image's windows ``(C, h, w)`` show, where they are not NaN."""
    lowest, highest = _limits(dtype)
    above = _above_the_data(windows, highest)
    if above:
        windows = [window.where(window < min(above), torch.nan) for window in windows]
    below = [-value for value in _above_the_data([-window for window in windows], -lowest)]
    if below:
        windows = [window.where(window > max(below), torch.nan) for window in windows]
    return *above, *below, *_negative_among_counts(windows)
