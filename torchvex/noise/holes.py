"""Pixels that hold no measurement: NaN, markers for no data, and blank regions. Each plane is on its own."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchvex.ops import blur

_FILL_WIDTHS = (1.0, 4.0)  # of the Gaussians that fill holes, one after the other
_REACHED = 1e-4  # the least weight of good pixels under such a Gaussian
_SEED = 7  # the side of a square that no noise leaves constant
_SLIVER = 3  # pixels, by which a blank region grows from such squares into its corners
_SPARSE = 0.001  # the share of the pixels that are single events
_SOLID = 7  # pixels; the side of a square without floor, which only a body has
_SHORE = 10  # pixels from its middle
REACH = 16  # pixels, from which anything here reads


def smoothed(x: Tensor, width: float) -> Tensor:
    """``(B, C, …, H, W)`` under a Gaussian in each plane."""
    planes = x.flatten(1, -3)
    return blur.gaussian(planes, x.new_tensor(width), width, (1.0, 1.0)).view_as(x)


def filled(x: Tensor) -> Tensor:
    """``(B, C, …, H, W)`` with stand-ins for NaN: the mean of the nearest good pixels."""
    good = x.isfinite()
    for width in _FILL_WIDTHS:
        total = smoothed(torch.where(good, x, 0), width)
        weight = smoothed(good.to(x.dtype), width)
        x = torch.where(good, x, total / weight)
        good = good | (weight > _REACHED)
        if good.all():
            return x
    return torch.where(good, x, x[good].median() if good.any() else 0)


def largest(planes: Tensor, side: int, padding: int = 0) -> Tensor:
    """Return the largest value in each square. Doubling a window is several times quicker than pooling."""
    found = F.pad(planes, [padding] * 4, value=-torch.inf)
    for axis in (-1, -2):
        window = 1
        while window < side:
            step = min(window, side - window)
            length = found.shape[axis] - step
            found = found.narrow(axis, 0, length).maximum(found.narrow(axis, step, length))
            window += step
    return found


def _may_have_blanks(planes: Tensor, tolerance: float) -> bool:
    """A quick look at a 2×2 patch in every square that could be one."""
    step = _SEED - 1
    corner = planes[:, :-1:step, :-1:step]
    is_flat = (planes[:, 1::step, 1::step] - corner).abs() <= tolerance
    is_flat &= (planes[:, 1::step, :-1:step] - corner).abs() <= tolerance
    is_flat &= (planes[:, :-1:step, 1::step] - corner).abs() <= tolerance
    return bool(is_flat.any())


def _lone_events(on_floor: Tensor) -> Tensor:
    beside = on_floor[..., 1:-1, :-2] & on_floor[..., 1:-1, 2:]
    above_and_below = on_floor[..., :-2, 1:-1] & on_floor[..., 2:, 1:-1]
    return beside & above_and_below & ~on_floor[..., 1:-1, 1:-1]


def _by_a_body(on_floor: Tensor) -> Tensor:
    """A ragged mask leaves islets there, which are no events."""
    planes = on_floor.reshape(-1, *on_floor.shape[-2:]).float()
    is_solid = 1 - largest(planes, _SOLID, padding=_SOLID // 2)
    return largest(is_solid, 2 * _SHORE + 1, padding=_SHORE).view(on_floor.shape)[..., 1:-1, 1:-1] > 0


def is_sparse(windows: list[Tensor]) -> bool:
    """Whether single events stand on a constant floor, as photons do. That floor is then no padding."""
    pixels = sum(window.numel() for window in windows)
    events = 0
    for window in windows:
        on_floor = window == window.nan_to_num(torch.inf).amin((-2, -1), keepdim=True)
        lone = _lone_events(on_floor)
        if lone.any() and blank(window, 0.0) is not None:
            lone &= ~_by_a_body(on_floor)
        events += int(lone.sum())
    return events > _SPARSE * pixels


def blank(x: Tensor, tolerance: float) -> Tensor | None:
    """Where ``(…, H, W)`` lies in a region that is constant, such as padding; None if it has none."""
    planes = x.reshape(-1, *x.shape[-2:])
    if min(x.shape[-2:]) < _SEED or not _may_have_blanks(planes, tolerance):
        return None
    highest = largest(planes, _SEED)
    is_seed = highest + largest(-planes, _SEED) <= tolerance
    if not is_seed.any():
        return None
    nearby = _SEED + 2 * _SLIVER
    value = largest(highest.where(is_seed, -torch.inf), nearby, padding=_SEED - 1 + _SLIVER)
    return ((planes - value).abs() <= tolerance).view(x.shape)
