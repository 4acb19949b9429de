"""The cosine transforms of small blocks, on which all noise is measured, after Ponomarenko et al. (2007).

Blocks are chosen by their low frequencies and measured on their high ones. White noise makes the two
independent, so choosing the flattest blocks does not bias the measurement. The thresholds were set on the
validation splits and on generated pictures.

Pixels stay on their device. Only five numbers for each block come to the host.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchvex._arrays import as_tensor, is_lazy

_BLOCK = 8
_WINDOW = 512  # a large image is sampled in windows, always at the same places
_SAMPLED = 8 * _WINDOW**2  # pixels in all of an image's windows; half as many for a volume
_MOST_WINDOWS = 128
_WANTED_BLOCKS = 15_000  # blocks overlap as far as it takes to have this many
FEWEST_BLOCKS = 40  # that give a usable mean

# Where the bands begin, as a share of the highest frequency.
_MIDDLE = 0.25
_HIGH = 0.6
_TOP = 0.78

_NOISE_ALONE = 0.9  # a block whose lower bands are below this share of the noise is flat
_FLATTEST_SHARE = 30  # if few are, one block in this many is taken
_PLAIN = 1.25  # lower bands up to this multiple of the high one show no texture
_FEW_LEVELS = 40  # distinct values, up to which an image may be raw photon counts
_LEAST_SPOILED = 0.05  # this share of the blocks is kept, however spoiled

_QUIET_PATCHES = 0.03
_CHI_SQUARED_THERE = 0.0817  # that quantile of χ²₃/3


def sample(image: Any, device: torch.device | None = None) -> list[Tensor]:
    """Windows ``(C, h, w)`` spread over an image ``(C, *space)``, which may be lazy or larger than memory.

    They are in float64, on `device` or else the image's own, if that is a CUDA device.
    """
    *depth, height, width = image.shape[1:]
    is_small = height * width <= 4 * _WINDOW**2 and not depth
    side = _WINDOW if is_small else _WINDOW // 4
    places = list(itertools.product(*map(range, depth), range(0, height, side), range(0, width, side)))
    window_size = min(side, height) * min(side, width)
    count = min(_SAMPLED // (window_size * (1 + len(depth))), _MOST_WINDOWS)
    chosen = sorted(np.random.default_rng(0).permutation(len(places))[:count])
    windows = []
    for index in chosen:
        *plane, y, x = places[index]
        windows.append(image[:, *plane, y : y + side, x : x + side])
    if is_lazy(image):
        import dask

        windows = list(dask.compute(*windows))
    tensors = [as_tensor(window) for window in windows]
    device = device or tensors[0].device
    return [tensor.to(device if device.type == "cuda" else "cpu").double() for tensor in tensors]


@dataclass
class Blocks:
    """One channel's usable blocks: the mean of each, and its mean squared coefficient in four bands."""

    mean: np.ndarray
    low: np.ndarray
    middle: np.ndarray
    high: np.ndarray
    top: np.ndarray  # the upper part of `high`

    def __len__(self) -> int:
        return len(self.mean)

    def __getitem__(self, index: np.ndarray) -> "Blocks":
        return Blocks(
            self.mean[index], self.low[index], self.middle[index], self.high[index], self.top[index]
        )

    def structure(self) -> np.ndarray:
        return (self.low + 2 * self.middle) / 3

    def flattest(self) -> "Blocks":
        """Those whose lower bands noise alone could explain, or else the flattest few."""
        ranked = self[np.argsort(self.structure(), kind="stable")]
        noise_so_far = np.cumsum(ranked.high) / np.arange(1, len(self) + 1)
        flat = int(np.count_nonzero(ranked.structure() < _NOISE_ALONE * noise_so_far))
        count = max(flat, len(self) // _FLATTEST_SHARE, FEWEST_BLOCKS)
        return ranked[np.arange(min(count, len(self)))]

    def is_plain(self) -> bool:
        return bool(self.structure().mean() < _PLAIN * self.high.mean())

    def variance(self) -> float:
        """Of white noise."""
        if not len(self):
            return 0.0
        flat = self.flattest()
        # Where even the flattest blocks have texture, it spares only the very highest frequencies.
        return float((flat.high if flat.is_plain() else flat.top).mean())


def of_channels(windows: list[Tensor]) -> list[Blocks]:
    """The blocks of each channel of a `sample`."""
    return [_of_planes([window[channel] for window in windows]) for channel in range(len(windows[0]))]


def _of_planes(planes: list[Tensor]) -> Blocks:
    cells = _unspoiled(_cut(planes))
    found = _transform(cells)
    if min(cells.shape[1:]) == 1 or not len(found):
        return found
    variance = _between_edges(cells)
    # Sparse photons lie between flat patches too, but they are white.
    if variance is None or (variance == 0 and found.flattest().is_plain()):
        return found
    return Blocks(found.mean.mean(keepdims=True), *np.full((4, 1), variance))


def _quantile(values: Tensor, share: float) -> float:
    """As NumPy's. `torch.quantile` sorts, which is far slower."""
    rank = share * (values.numel() - 1)
    flat = values.flatten()
    below = float(flat.kthvalue(math.floor(rank) + 1).values)
    above = float(flat.kthvalue(math.ceil(rank) + 1).values)
    return below + (above - below) * (rank - math.floor(rank))


def _cut(planes: list[Tensor]) -> Tensor:
    """The finite blocks, as ``(count, height, width)``. A small image has small blocks."""
    height, width = (min(_BLOCK, max(plane.shape[axis] for plane in planes)) for axis in (0, 1))
    pixels = sum(plane.numel() for plane in planes)
    stride = max(1, min(_BLOCK, round(math.sqrt(pixels / _WANTED_BLOCKS))))
    large_enough = [plane for plane in planes if plane.shape[0] >= height and plane.shape[1] >= width]
    cells = torch.cat(
        [plane.unfold(0, height, stride).unfold(1, width, stride).flatten(0, 1) for plane in large_enough]
    )
    if all(plane.isfinite().all() for plane in large_enough):  # the blocks overlap, so this is far less work
        return cells
    return cells[cells.isfinite().flatten(1).all(1)]


def _has_many_levels(cells: Tensor) -> bool:
    """A few blocks settle it for most images, which spares sorting them all."""
    return any(len(some.unique()) > _FEW_LEVELS for some in (cells[::50], cells))


def _unspoiled(cells: Tensor) -> Tensor:
    """Leaves out blocks that are clipped or padded."""
    pixels = math.prod(cells.shape[1:])
    if not len(cells) or pixels == 1:
        return cells
    clipped = cells == cells.max()
    # Low photon counts touch their minimum often and rightly, so for them it is no sign of clipping.
    if _has_many_levels(cells[::7]):
        clipped |= cells == cells.min()
    constant_columns = (cells == cells[:, :1]).all(1).sum(1)
    constant_rows = (cells == cells[:, :, :1]).all(2).sum(1)
    padded = (constant_columns > 1) | (constant_rows > 1)
    spoiled = clipped.sum((1, 2)) + pixels * padded
    return cells[spoiled <= max(1, _quantile(spoiled, _LEAST_SPOILED))]


def _cosine_basis(n: int) -> np.ndarray:
    cosines = np.cos(np.pi * np.outer(np.arange(n), np.arange(n) + 0.5) / n)
    return cosines / np.linalg.norm(cosines, axis=1, keepdims=True)


def _transform(cells: Tensor) -> Blocks:
    _, height, width = cells.shape
    frequency = np.add.outer(np.arange(height), np.arange(width)).ravel() / max(height + width - 2, 1)
    low = (frequency > 0) & (frequency < _MIDDLE)
    middle = (frequency >= _MIDDLE) & (frequency < _HIGH)
    bands = np.stack([low, middle, frequency >= _HIGH, frequency >= _TOP])
    band_means = cells.new_tensor(bands / bands.sum(1, keepdims=True).clip(min=1))
    basis = cells.new_tensor(np.kron(_cosine_basis(height), _cosine_basis(width)))

    rows = cells.flatten(1)
    mean = rows.mean(1)
    power = ((rows - mean[:, None]) @ basis.T).square_()
    return Blocks(mean.numpy(force=True), *(band_means @ power.T).numpy(force=True))


def _between_edges(cells: Tensor) -> float | None:
    """If edges cross nearly every block, as in print, the variance in the 2×2 patches between them."""
    rows = cells.shape[1] // 2
    columns = cells.shape[2] // 2
    corners = torch.stack([cells[:, y::2, x::2][:, :rows, :columns] for y, x in np.ndindex(2, 2)])
    patches = (corners - corners.mean(0)).square_().sum(0) / 3
    between = _quantile(patches, _QUIET_PATCHES) / _CHI_SQUARED_THERE
    on_edges = _quantile(patches.mean((1, 2)), 0.1)  # even the quieter blocks have this much

    values = cells[:: 1 + len(cells) // 500].unique()
    contrast = float(values[-1] - values[0])
    finest_step = float(values.diff().min()) if len(values) > 1 else math.inf
    # Faint noise has flat patches too, from rounding. Blotchy noise has fewer, and less contrast than ink.
    rounding = min(finest_step, contrast / 50)
    has_blank_paper = float((patches < on_edges / 20).double().mean()) > 0.3
    has_strong_ink = on_edges > (contrast / 12) * (contrast / 12)
    stands_out = on_edges > 6 * max(between, rounding * rounding)
    return between if (has_blank_paper or has_strong_ink) and stands_out else None
