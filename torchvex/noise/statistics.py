"""Small statistics of tensors, on their device."""

import math

import torch
from torch import Tensor

MAD_TO_DEVIATION = 1.4826  # a Gaussian's standard deviation, in median absolute deviations


def quantile(values: Tensor, share: float) -> float:
    """As NumPy's. `torch.quantile` sorts, which is far slower."""
    rank = share * (values.numel() - 1)
    flat = values.flatten()
    below = float(flat.kthvalue(math.floor(rank) + 1).values)
    above = float(flat.kthvalue(math.ceil(rank) + 1).values)
    return below + (above - below) * (rank - math.floor(rank))


def root_mean_square(values: Tensor) -> float:
    """NaN does not count."""
    return math.sqrt(values.square().nanmean())


def finest(x: Tensor) -> Tensor:
    """The finest detail of ``(…, H, W)``, without the outer pixels. White noise keeps its variance in it."""
    return x.diff(2, -1).diff(2, -2) / 6


def periodogram(planes: Tensor) -> Tensor:
    """Of each of ``(N, h, w)``, under Hann's window. White noise gives its variance at each frequency."""
    sides = [torch.hann_window(side + 1, device=planes.device)[1:] for side in planes.shape[1:]]
    window = torch.outer(*sides)
    centred = planes - planes.mean((1, 2), keepdim=True)
    return torch.fft.fft2(centred * window).abs().square() / window.square().sum()
