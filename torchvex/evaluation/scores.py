"""The measures of `torchvex.metrics`, summed over strips of rows, so that memory stays bounded."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchvex import metrics

Strip = Callable[[slice], tuple[Tensor, Tensor, Tensor]]  # these rows of the result, the truth and the input
_SAMPLES = 2**20  # in a strip, unless that leaves it too few rows
_FEWEST_ROWS = 32
_REACH = 5  # of SSIM's window, which is further than the edge map's


def _sum(x: Tensor) -> Tensor:
    return x.flatten(1).sum(1, dtype=torch.float64)


def _sums(strip: Strip, core: range, height: int) -> dict[str, list[float]]:
    """Return each image's sums over the rows `core`. They are numbers, as tensors would fragment the heap."""
    read = range(max(core.start - _REACH, 0), min(core.stop + _REACH, height))
    result, clean, noisy = strip(slice(read.start, read.stop))
    own = ..., slice(core.start - read.start, core.stop - read.start), slice(None)
    edges = metrics.edge_map(clean)[own]
    windows = len(read) - 2 * _REACH  # in a column
    similarity = metrics.mssim(result, clean).double()
    sums = {
        "error": _sum((result - clean)[own].square()),
        "noise": _sum((noisy - clean)[own].square()),
        "light": _sum(clean[own]),
        "power": _sum(clean[own].double().square()),
        "similarity": windows * similarity if windows > 0 else torch.zeros_like(similarity),
        "edge error": _sum((metrics.edge_map(result)[own] - edges).square()),
        "lowest edge": edges.flatten(1).amin(1),
        "highest edge": edges.flatten(1).amax(1),
    }
    return {name: values.tolist() for name, values in sums.items()}


def _decibels(ratio: Tensor) -> Tensor:
    return 10 * torch.log10(ratio).float()


def scores_by_strips(strip: Strip, shape: tuple[int, ...]) -> dict[str, Tensor]:
    """Return each score, with a value for each image of a batch ``(B, C, *space)`` in [0, 1]."""
    height = shape[-2]
    rows = max(_SAMPLES * height // math.prod(shape), _FEWEST_ROWS)
    parts = [_sums(strip, range(height)[start : start + rows], height) for start in range(0, height, rows)]
    stacked = {name: torch.tensor([part[name] for part in parts], dtype=torch.float64) for name in parts[0]}
    mean = {name: sums.sum(0) / math.prod(shape[1:]) for name, sums in stacked.items()}
    variance = (mean["power"] - mean["light"].square()).clamp(min=0)
    edge_range = stacked["highest edge"].amax(0) - stacked["lowest edge"].amin(0)
    return {
        "noisy_psnr": _decibels(1 / mean["noise"]),
        "isnr": _decibels(mean["noise"] / mean["error"]),
        "psnr": _decibels(1 / mean["error"]),
        "snr": _decibels(variance / mean["error"]),
        "mssim": (stacked["similarity"].sum(0) / max(height - 2 * _REACH, 0)).float(),
        "edge_psnr": _decibels(edge_range.square() / mean["edge error"]),
    }


def scores_of(result: Tensor, clean: Tensor, noisy: Tensor) -> dict[str, Tensor]:
    return scores_by_strips(
        lambda rows: (result[..., rows, :], clean[..., rows, :], noisy[..., rows, :]), tuple(clean.shape)
    )
