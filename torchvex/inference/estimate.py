"""Measure noise from the cosine transforms of small blocks, after Ponomarenko et al. (2007).

Blocks are chosen by their low frequencies and measured on their high ones. White noise makes the two
independent, so choosing the flattest blocks does not bias the measurement.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

_BLOCK = 8
_WINDOW, _WINDOWS = 512, 8  # a large image is sampled, always at the same places


def sample(image: Any) -> list[np.ndarray]:
    """Windows ``(C, h, w)`` spread over an image ``(C, *space)``, which may be lazy or larger than memory."""
    *depth, height, width = image.shape[1:]
    side = _WINDOW if height * width <= 4 * _WINDOW**2 and not depth else _WINDOW // 4
    corners = [range(0, n, side) for n in (height, width)]
    places = list(itertools.product(*map(range, depth), *corners))
    count = min(
        len(places), _WINDOWS * _WINDOW**2 // (min(side, height) * min(side, width) * (1 + len(depth)))
    )
    chosen = sorted(np.random.default_rng(0).permutation(len(places))[: min(count, 128)])
    windows = [
        image[(slice(None), *z, slice(y, y + side), slice(x, x + side))]
        for *z, y, x in (places[i] for i in chosen)
    ]
    if hasattr(image, "dask"):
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

    def __getitem__(self, index: np.ndarray) -> "Blocks":
        return Blocks(*(values[index] for values in vars(self).values()))

    def structure(self) -> np.ndarray:
        return (self.low + 2 * self.middle) / 3

    def flattest(self) -> "Blocks":
        """Those whose lower bands noise alone could explain, or else the flattest few."""
        ranked = self[np.argsort(self.structure(), kind="stable")]
        count = len(ranked.mean)
        plain = np.count_nonzero(ranked.structure() < 0.9 * np.cumsum(ranked.high) / np.arange(1, count + 1))
        return ranked[np.arange(min(max(int(plain), count // 30, 40), count))]

    def is_plain(self) -> bool:
        return bool(self.structure().mean() < 1.25 * self.high.mean())

    def variance(self) -> float:
        if not len(self.mean):
            return 0.0
        # Where even the flattest blocks have texture, it spares only the very highest frequencies.
        flat = self.flattest()
        return float((flat.high if flat.is_plain() else flat.top).mean())


def blocks(planes: list[np.ndarray]) -> Blocks:
    """Leaves out blocks that are clipped, padded or not finite."""
    size = [min(_BLOCK, max(plane.shape[axis] for plane in planes)) for axis in (0, 1)]
    stride = max(1, min(_BLOCK, round(math.sqrt(sum(plane.size for plane in planes) / 15_000))))
    views = [
        np.lib.stride_tricks.sliding_window_view(p, size)
        for p in planes
        if np.greater_equal(p.shape, size).all()
    ]
    cells = np.concatenate([view[::stride, ::stride].reshape(-1, math.prod(size)) for view in views])
    cells = cells[np.isfinite(cells).all(1)]
    if cells.size and cells.shape[1] > 1:
        # Low photon counts touch their minimum often and rightly, so for them it is no sign of clipping.
        extreme = (cells == cells.max()) | ((cells == cells.min()) & (len(np.unique(cells[::7])) > 40))
        grid = cells.reshape(-1, *size)
        padded = ((grid == grid[:, :1]).all(1).sum(1) > 1) | ((grid == grid[:, :, :1]).all(2).sum(1) > 1)
        spoiled = extreme.sum(1) + cells.shape[1] * padded
        usable = spoiled <= max(1, np.quantile(spoiled, 0.05))
        cells = cells[usable]
    cosines = [np.cos(np.pi * np.outer(np.arange(n), np.arange(n) + 0.5) / n) for n in size]
    basis = np.kron(*[c / np.linalg.norm(c, axis=1, keepdims=True) for c in cosines])
    mean = cells.mean(1)
    power = ((cells - mean[:, None]) @ basis.T) ** 2
    frequency = np.add.outer(*map(np.arange, size)).ravel() / max(sum(size) - 2, 1)
    bands = (
        (frequency > 0) & (frequency < 0.25),
        (frequency >= 0.25) & (frequency < 0.6),
        frequency >= 0.6,
        frequency >= 0.78,
    )
    found = Blocks(mean, *[power[:, band].sum(1) / max(band.sum(), 1) for band in bands])
    if min(size) > 1 and len(mean):
        variance = _between_edges(cells.reshape(-1, *size))
        # Sparse photons lie between flat patches too, but they are white.
        if variance is not None and not (variance == 0 and found.flattest().is_plain()):
            return Blocks(mean.mean(keepdims=True), *np.full((4, 1), variance))
    return found


def _between_edges(grid: np.ndarray) -> float | None:
    """If edges cross nearly every block, as in print, the variance in the 2×2 patches between them."""
    corners = np.stack(
        [grid[:, y::2, x::2][:, : grid.shape[1] // 2, : grid.shape[2] // 2] for y, x in np.ndindex(2, 2)]
    )
    patches, values = corners.var(0, ddof=1), np.unique(grid[:: 1 + len(grid) // 500])
    between = np.quantile(patches, 0.03) / 0.0817  # that quantile of χ²₃/3
    edges = np.quantile(patches.mean((1, 2)), 0.1)
    # Faint noise has flat patches too, from rounding. Blotchy noise has fewer, and less contrast than ink.
    rounding = min(np.diff(values).min(initial=np.inf), np.ptp(values) / 50)
    inked = np.mean(patches < edges / 20) > 0.3 or edges > (np.ptp(values) / 12) ** 2
    return float(between) if inked and edges > 6 * max(between, rounding**2) else None


def channels(windows: list[np.ndarray]) -> list[Blocks]:
    return [blocks([window[c] for window in windows]) for c in range(len(windows[0]))]


def correlation(found: list[Blocks]) -> float:
    """How much stronger the noise is at middle frequencies than at high ones: 1 for white noise."""
    quiet = [b[np.argsort(b.low)[: max(len(b.low) // 10, 40)]] for b in found if len(b.low) >= 40]
    ratios = [np.median(b.middle) / np.median(b.high) for b in quiet if np.median(b.high) > 0]
    return float(np.median(ratios)) if ratios else 1.0


def camera_sigma(found: list[Blocks]) -> float:
    """The level of correlated noise, from the quieter blocks. `vexnet-camera` is fitted to this measure."""
    levels = [np.quantile(0.1 * b.low + 0.6 * b.middle + 0.3 * b.high, 0.1) for b in found if len(b.low)]
    return 1.8 * math.sqrt(np.mean(levels)) if levels else 0.0


def variance_line(found: Blocks) -> tuple[float, float, bool]:
    """Fit variance = a·intensity + b, and say whether the slope matters."""
    if len(found.mean) < 1000:
        return 0.0, found.variance(), False
    bins = np.array_split(np.argsort(found.mean), 12)
    # The bright end is often a small share of the image, and it decides the slope.
    flat = [found[index].flattest() for index in [*bins[:-1], *np.array_split(bins[-1], 3)]]
    # Texture that varies with brightness is not photon noise. Smooth structure spares the high band.
    flat = [b for b in flat if b.is_plain() or b.high.mean() < 1.12 * b.top.mean()]
    x, y = (np.array([getattr(b, name).mean() for b in flat]) for name in ("mean", "high"))
    if len(flat) < 5 or y.min() <= 0 or np.ptp(x) == 0:
        return 0.0, found.variance(), False
    fit = y
    for _ in range(5):  # texture only ever adds variance, so points above the line count for less
        a, b = np.polyfit(x - x[0], y, 1, w=1 / fit / (1 + (np.maximum(y / fit - 1, 0) / 0.1) ** 2))
        fit = np.maximum(a * (x - x[0]) + b, y.min() / 2)
    matters = fit[-1] > 1.7 * fit[0] and np.median(np.abs(y / fit - 1)) < 0.12
    matters &= a * (np.quantile(found.mean, 0.02) - x[0]) + b > -fit[-1]  # it must cover the dark parts too
    return float(a), float(b - a * x[0]), bool(matters)


def anscombe(x: Any, a: Any, b: Any) -> Any:
    """Make noise of variance a·x + b white, with variance 1. For arrays and tensors."""
    return 2 * ((a * x + b) / a**2 + 3 / 8).clip(min=0) ** 0.5


def inverse_anscombe(d: Any, a: Any, b: Any) -> Any:
    """The unbiased inverse, for a denoised `d`, in Mäkitalo and Foi's (2011) closed form."""
    d = d.clip(min=1.5**0.5)
    counts = d**2 / 4 + 1.5**0.5 / 4 / d - 11 / 8 / d**2 + 5 * 1.5**0.5 / 8 / d**3 - 1 / 8
    return a * counts - b / a


def stabilised(image: np.ndarray) -> np.ndarray:
    """An image ``(C, *space)`` with each channel's noise made independent of its signal."""
    lines = map(variance_line, channels(sample(image)))
    return np.stack(
        [anscombe(x, a, b) if matters else x for x, (a, b, matters) in zip(image, lines, strict=True)]
    )


def relative_sigma(found: Blocks) -> float:
    """The level of multiplicative noise."""
    lit = found[found.mean != 0]
    return (
        Blocks(
            lit.mean, *(band / lit.mean**2 for band in (lit.low, lit.middle, lit.high, lit.top))
        ).variance()
        ** 0.5
    )


def white_sigma(found: list[Blocks]) -> float:
    return math.sqrt(sum(b.variance() for b in found) / len(found))
