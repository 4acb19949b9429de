"""Luminance, red against blue, and green against magenta, for images ``(B, 3, *space)``.

The basis is orthonormal, so white noise stays white.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

_BASIS = ((3**-0.5,) * 3, (2**-0.5, 0, -(2**-0.5)), (6**-0.5, -2 * 6**-0.5, 6**-0.5))
_INVERSE = tuple(zip(*_BASIS, strict=True))


def _rotate(x: Tensor, matrix: Sequence[Sequence[float]]) -> Tensor:
    # Python numbers, since a constant tensor would be a transfer from the host.
    first, second, third = x.unbind(1)
    rotated = [(first * row[0]).add(second, alpha=row[1]).add(third, alpha=row[2]) for row in matrix]
    return torch.stack(rotated, 1)


def from_rgb(x: Tensor) -> Tensor:
    return _rotate(x, _BASIS)


def to_rgb(x: Tensor) -> Tensor:
    return _rotate(x, _INVERSE)
