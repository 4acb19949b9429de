"""Recognising grey that is stored as RGB, an alpha channel, and a Bayer mosaic, in windows ``(C, h, w)``."""

import torch
from torch import Tensor

from torchvex.noise.measure import block_dct

_MOSTLY = 0.9  # of the pixels are grey, in a grey picture with coloured marks
_CELL = 8  # pixels, over which a mosaic's pattern is averaged
_FEWEST_CELLS = 16
_PERSISTENT = 4  # a pattern is this many times as strong as its change from cell to cell
_QUIET_ALPHA = 0.01  # of the colours' variance
_ROUNDING = 0.25 / 255**2  # the variance that 8 bits leave in a smooth alpha, over its squared peak


def is_grey(windows: list[Tensor]) -> bool:
    """Return whether the first three channels are equal nearly everywhere."""
    differing = sum(int((window[:3].diff(dim=0).abs().sum(0) > 0).sum()) for window in windows)
    varying = sum(int((window[0].diff().abs() > 0).sum()) for window in windows)
    return differing <= (1 - _MOSTLY) * varying  # a blank background says nothing


def has_alpha(windows: list[Tensor]) -> bool:
    """Return whether the fourth channel is far too smooth to be a measurement."""
    *colours, last = (channel.variance() for channel in block_dct.of_channels(windows))
    peak = max(float(window[3].nan_to_num(0).abs().max()) for window in windows)
    return last <= min(_QUIET_ALPHA * min(colours), _ROUNDING * peak**2)


def _is_persistent(planes: list[Tensor], axes: tuple[int, ...]) -> bool:
    """Return whether pixels alternate along these axes in the same way in neighbouring cells."""
    sums = []
    changes = []
    for plane in planes:
        for axis in axes:  # a second difference, so that a ramp does not count
            plane = plane.diff(2, axis).unfold(axis, 2, 2).diff()[..., 0]
        sides = [_CELL // 2 if axis in axes else _CELL for axis in (0, 1)]
        cells = plane.unfold(0, sides[0], sides[0]).unfold(1, sides[1], sides[1]).mean((2, 3))
        sums.append((cells[:, 1:] + cells[:, :-1]).flatten())
        changes.append(cells.diff().flatten())
    if sum(map(len, sums)) < _FEWEST_CELLS:
        return False
    return bool(torch.cat(sums).abs().nanmedian() > _PERSISTENT * torch.cat(changes).abs().nanmedian())


def is_mosaic(windows: list[Tensor]) -> bool:
    """Return whether the pixels alternate as on a chessboard, or both by rows and by columns."""
    planes = [window[0] for window in windows if min(window.shape[1:]) > 2 * _CELL + 2]
    return _is_persistent(planes, (0, 1)) or (_is_persistent(planes, (0,)) and _is_persistent(planes, (1,)))
