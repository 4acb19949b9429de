"""Small statistics of tensors, on their device."""

import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchvex.ops import blur

MAD_TO_DEVIATION = 1.4826  # a Gaussian's standard deviation, in median absolute deviations


def quantile(values: Tensor, share: float) -> float:
    """Return the quantile as NumPy defines it. `torch.quantile` sorts, which is far slower."""
    rank = share * (values.numel() - 1)
    flat = values.flatten()
    ranks = math.floor(rank), math.ceil(rank)
    if flat.device.type == "cpu":  # NumPy selects several times faster
        ordered = np.partition(flat.numpy(force=True), ranks[0])
        below = float(ordered[ranks[0]])
        above = float(np.fmin.reduce(ordered[ranks[1] :]))
    else:
        below, above = (float(flat.kthvalue(one + 1).values) for one in ranks)
    return below + (above - below) * (rank - math.floor(rank))


def root_mean_square(values: Tensor) -> float:
    """Return the root mean square of the values that are not NaN."""
    return math.sqrt(values.square().nanmean())


def finest_detail(x: Tensor) -> Tensor:
    """Return the mixed second difference of ``(…, H, W)``, in which white noise keeps its variance."""
    return x.diff(2, -1).diff(2, -2) / 6


def periodogram(planes: Tensor) -> Tensor:
    """Return the Hann periodogram of each of ``(N, h, w)``. White noise gives its variance."""
    sides = [torch.hann_window(side + 1, device=planes.device)[1:] for side in planes.shape[1:]]
    window = torch.outer(*sides)
    centred = planes - planes.mean((1, 2), keepdim=True)
    return torch.fft.fft2(centred * window).abs().square() / window.square().sum()


def gaussian_in_planes(x: Tensor, width: float) -> Tensor:
    """Smooth each plane of ``(B, C, …, H, W)`` by a Gaussian."""
    planes = x.flatten(1, -3)
    return blur.gaussian(planes, x.new_tensor(width), width, (1.0, 1.0)).view_as(x)


def maximum_filter(planes: Tensor, side: int, padding: int = 0) -> Tensor:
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
