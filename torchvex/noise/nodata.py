"""Pixels that hold no measurement: NaN, markers for no data, and blank regions. Each plane is on its own."""

import torch
from torch import Tensor

from torchvex.noise.statistics import gaussian_in_planes, maximum_filter

_FILL_WIDTHS = (1.0, 4.0)  # of the Gaussians that fill holes, one after the other
_REACHED = 1e-4  # the least weight of good pixels under such a Gaussian
_SQUARE = 7  # the side of a square that no noise leaves constant
_CORNER = 3  # pixels, by which a blank region grows from such squares into its corners
_SPARSE = 0.001  # the share of the pixels that are single events
_SOLID = 7  # pixels; the side of a square without floor, which only a body has
_BODY_REACH = 10  # pixels from its middle
REACH = 16  # pixels, from which anything here reads


def inpainted(x: Tensor) -> Tensor:
    """Return ``(B, C, …, H, W)`` with each NaN replaced by the mean of the nearest finite pixels."""
    good = x.isfinite()
    for width in _FILL_WIDTHS:
        total = gaussian_in_planes(torch.where(good, x, 0), width)
        weight = gaussian_in_planes(good.to(x.dtype), width)
        x = torch.where(good, x, total / weight)
        good = good | (weight > _REACHED)
        if good.all():
            return x
    return torch.where(good, x, x[good].median() if good.any() else 0)


def _may_be_constant(planes: Tensor, tolerance: float) -> bool:
    """Return whether any 2×2 patch on a coarse grid is constant, as one in such a region must be."""
    step = _SQUARE - 1
    corner = planes[:, :-1:step, :-1:step]
    is_flat = (planes[:, 1::step, 1::step] - corner).abs() <= tolerance
    is_flat &= (planes[:, 1::step, :-1:step] - corner).abs() <= tolerance
    is_flat &= (planes[:, :-1:step, 1::step] - corner).abs() <= tolerance
    return bool(is_flat.any())


def _lone_events(on_floor: Tensor) -> Tensor:
    """Return which inner pixels lie above the floor while their four neighbours lie on it."""
    beside = on_floor[..., 1:-1, :-2] & on_floor[..., 1:-1, 2:]
    above_and_below = on_floor[..., :-2, 1:-1] & on_floor[..., 2:, 1:-1]
    return beside & above_and_below & ~on_floor[..., 1:-1, 1:-1]


def _near_a_body(on_floor: Tensor) -> Tensor:
    """Return which inner pixels are near a solid object, whose ragged mask can leave lone pixels."""
    planes = on_floor.reshape(-1, *on_floor.shape[-2:]).float()
    is_solid = 1 - maximum_filter(planes, _SOLID, padding=_SOLID // 2)
    return (
        maximum_filter(is_solid, 2 * _BODY_REACH + 1, padding=_BODY_REACH).view(on_floor.shape)[
            ..., 1:-1, 1:-1
        ]
        > 0
    )


def has_single_photons(windows: list[Tensor]) -> bool:
    """Return whether single photons stand on a constant floor, which is then no padding."""
    pixels = sum(window.numel() for window in windows)
    events = 0
    for window in windows:
        on_floor = window == window.nan_to_num(torch.inf).amin((-2, -1), keepdim=True)
        lone = _lone_events(on_floor)
        if lone.any() and constant_regions(window, 0.0) is not None:
            lone &= ~_near_a_body(on_floor)
        events += int(lone.sum())
    return events > _SPARSE * pixels


def constant_regions(x: Tensor, tolerance: float) -> Tensor | None:
    """Return where ``(…, H, W)`` lies in a constant region, such as padding, or None if nowhere."""
    planes = x.reshape(-1, *x.shape[-2:])
    if min(x.shape[-2:]) < _SQUARE or not _may_be_constant(planes, tolerance):
        return None
    highest = maximum_filter(planes, _SQUARE)
    is_seed = highest + maximum_filter(-planes, _SQUARE) <= tolerance
    if not is_seed.any():
        return None
    nearby = _SQUARE + 2 * _CORNER
    value = maximum_filter(highest.where(is_seed, -torch.inf), nearby, padding=_SQUARE - 1 + _CORNER)
    return ((planes - value).abs() <= tolerance).view(x.shape)
