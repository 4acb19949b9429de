"""The cosine transforms of small blocks, on which all noise is measured, after Ponomarenko et al. (2007).

Blocks are chosen by their low frequencies and measured on their high ones. White noise makes the two
independent, so choosing the flattest blocks does not bias the measurement. The thresholds were set on the
validation splits and on generated pictures.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchvex._lazy import is_lazy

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


def sample(image: Any) -> list[np.ndarray]:
    """Windows ``(C, h, w)`` spread over an image ``(C, *space)``, which may be lazy or larger than memory."""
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
    return [np.asarray(window, np.float64) for window in windows]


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


def of_channels(windows: list[np.ndarray]) -> list[Blocks]:
    """The blocks of each channel of a `sample`."""
    return [_of_planes([window[channel] for window in windows]) for channel in range(len(windows[0]))]


def _of_planes(planes: list[np.ndarray]) -> Blocks:
    cells = _unspoiled(_cut(planes))
    found = _transform(cells)
    if min(cells.shape[1:]) == 1 or not len(found):
        return found
    variance = _between_edges(cells)
    # Sparse photons lie between flat patches too, but they are white.
    if variance is None or (variance == 0 and found.flattest().is_plain()):
        return found
    return Blocks(found.mean.mean(keepdims=True), *np.full((4, 1), variance))


def _cut(planes: list[np.ndarray]) -> np.ndarray:
    """The finite blocks, as ``(count, height, width)``. A small image has small blocks."""
    size = [min(_BLOCK, max(plane.shape[axis] for plane in planes)) for axis in (0, 1)]
    pixels = sum(plane.size for plane in planes)
    stride = max(1, min(_BLOCK, round(math.sqrt(pixels / _WANTED_BLOCKS))))
    large_enough = [plane for plane in planes if np.greater_equal(plane.shape, size).all()]
    views = [np.lib.stride_tricks.sliding_window_view(plane, size) for plane in large_enough]
    cells = np.concatenate([view[::stride, ::stride].reshape(-1, *size) for view in views])
    return cells[np.isfinite(cells).all((1, 2))]


def _unspoiled(cells: np.ndarray) -> np.ndarray:
    """Leaves out blocks that are clipped or padded."""
    pixels = math.prod(cells.shape[1:])
    if not len(cells) or pixels == 1:
        return cells
    clipped = cells == cells.max()
    # Low photon counts touch their minimum often and rightly, so for them it is no sign of clipping.
    if len(np.unique(cells[::7])) > _FEW_LEVELS:
        clipped |= cells == cells.min()
    constant_columns = (cells == cells[:, :1]).all(1).sum(1)
    constant_rows = (cells == cells[:, :, :1]).all(2).sum(1)
    padded = (constant_columns > 1) | (constant_rows > 1)
    spoiled = clipped.sum((1, 2)) + pixels * padded
    return cells[spoiled <= max(1, np.quantile(spoiled, _LEAST_SPOILED))]


def _cosine_basis(n: int) -> np.ndarray:
    cosines = np.cos(np.pi * np.outer(np.arange(n), np.arange(n) + 0.5) / n)
    return cosines / np.linalg.norm(cosines, axis=1, keepdims=True)


def _transform(cells: np.ndarray) -> Blocks:
    count, height, width = cells.shape
    rows = cells.reshape(count, height * width)
    mean = rows.mean(1)
    basis = np.kron(_cosine_basis(height), _cosine_basis(width))
    power = ((rows - mean[:, None]) @ basis.T) ** 2
    frequency = np.add.outer(np.arange(height), np.arange(width)).ravel() / max(height + width - 2, 1)

    def mean_power(band: np.ndarray) -> np.ndarray:
        return power[:, band].sum(1) / max(band.sum(), 1)

    return Blocks(
        mean=mean,
        low=mean_power((frequency > 0) & (frequency < _MIDDLE)),
        middle=mean_power((frequency >= _MIDDLE) & (frequency < _HIGH)),
        high=mean_power(frequency >= _HIGH),
        top=mean_power(frequency >= _TOP),
    )


def _between_edges(cells: np.ndarray) -> float | None:
    """If edges cross nearly every block, as in print, the variance in the 2×2 patches between them."""
    rows = cells.shape[1] // 2
    columns = cells.shape[2] // 2
    corners = np.stack([cells[:, y::2, x::2][:, :rows, :columns] for y, x in np.ndindex(2, 2)])
    patches = corners.var(0, ddof=1)
    between = np.quantile(patches, _QUIET_PATCHES) / _CHI_SQUARED_THERE
    on_edges = np.quantile(patches.mean((1, 2)), 0.1)  # even the quieter blocks have this much

    values = np.unique(cells[:: 1 + len(cells) // 500])
    contrast = np.ptp(values)
    # Faint noise has flat patches too, from rounding. Blotchy noise has fewer, and less contrast than ink.
    rounding = min(np.diff(values).min(initial=np.inf), contrast / 50)
    has_blank_paper = np.mean(patches < on_edges / 20) > 0.3
    has_strong_ink = on_edges > (contrast / 12) ** 2
    stands_out = on_edges > 6 * max(between, rounding**2)
    return float(between) if (has_blank_paper or has_strong_ink) and stands_out else None
