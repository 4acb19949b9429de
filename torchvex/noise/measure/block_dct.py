"""The cosine transforms of small blocks, on which all noise is measured, after Ponomarenko et al. (2007).

Blocks are chosen by their low frequencies and measured on their high ones. White noise makes the two
independent, so choosing the flattest blocks does not bias the measurement. The thresholds were set on the
validation splits and on generated pictures.

Pixels stay on their device. Only seven numbers for each block come to the host.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor

from torchvex.noise import nodata
from torchvex.noise.statistics import quantile

SIDE = 8
_WANTED_BLOCKS = 15_000  # blocks overlap as far as it takes to have this many
_AT_ONCE = 512  # blocks, whose coefficients fit in the cache
FEWEST_BLOCKS = 40  # that give a usable mean

# Where the bands begin, as a share of the highest frequency.
MIDDLE = 0.25
HIGH = 0.6
TOP = 0.78
_FINE = 3  # the index from which stripes are looked for
SHARES = (0.1, 0.6, 0.3)  # of the low, middle and high bands in `power`; the models are fitted to these

NOISE_ALONE = 0.9  # a block whose lower bands are below this share of the noise is flat
FLATTEST_SHARE = 30  # if few are, one block in this many is taken
TEXTURE_FREE = 1.25  # lower bands up to this multiple of the high one show no texture
_FEW_LEVELS = 40  # distinct values, up to which an image may be raw photon counts
_LEAST_SPOILED = 0.05  # this share of the blocks is kept, however spoiled
_STARVED = 0.6  # the share of black pixels beyond which unclipped blocks are the exception
_ENOUGH_WHOLE = 0.2  # of the usable blocks; with fewer, holes are scattered, and have to be filled
_LEAST_KNOWN = 0.4  # of a usable block's pixels
_FAINT = 1e-4  # of a rough block's roughness; a block with less is a mask that was resampled


@dataclass(frozen=True, eq=False)
class Blocks:
    """One channel's usable blocks: the mean of each, and its mean squared coefficient in several bands."""

    mean: np.ndarray
    low: np.ndarray
    middle: np.ndarray
    high: np.ndarray
    top: np.ndarray  # the upper part of `high`
    rows: np.ndarray  # the fine detail that is constant along each row, as stripes are
    columns: np.ndarray
    weight: float = 1.0  # of one block, in independent ones; less where they overlap
    with_black: "Blocks | None" = None  # also those that are clipped at black, if many are

    def __len__(self) -> int:
        return len(self.mean)

    def __getitem__(self, index: np.ndarray) -> "Blocks":
        return _from_bands(self.mean[index], [band[index] for band in self._bands()], self.weight)

    def _bands(self) -> list[np.ndarray]:
        return [self.low, self.middle, self.high, self.top, self.rows, self.columns]

    def over(self, variance: np.ndarray | float) -> "Blocks":
        """Return the blocks in units of this variance, which may be one for each block."""
        return _from_bands(self.mean, [band / variance for band in self._bands()], self.weight)

    def with_black_blocks(self) -> "Blocks":
        """Return them with those that are clipped at black, which a curve of σ has to cover."""
        return self if self.with_black is None else self.with_black

    def independent(self) -> float:
        """Return the number of independent blocks that these overlapping ones are worth."""
        return len(self) * self.weight

    def pixels(self) -> float:
        """Return about how many pixels the blocks cover."""
        return self.independent() * SIDE**2

    def power(self) -> np.ndarray:
        """Return each block's σ² as it is defined for any spectrum. For white noise it is the variance."""
        return SHARES[0] * self.low + SHARES[1] * self.middle + SHARES[2] * self.high

    def by_brightness(self, count: int) -> list["Blocks"]:
        """Return equal groups, the darkest first. The brightest spans the most, so it is in three."""
        *darker, brightest = np.array_split(np.argsort(self.mean), count)
        return [self[index] for index in [*darker, *np.array_split(brightest, 3)]]

    def structure(self) -> np.ndarray:
        """Return each block's power in the lower bands, where the scene shows."""
        return (self.low + 2 * self.middle) / 3

    def flattest(self) -> "Blocks":
        """Return the blocks whose lower bands noise alone could explain, or else the flattest few."""
        return self._flattest

    @cached_property
    def _flattest(self) -> "Blocks":
        structure = self.structure()
        order = np.argsort(structure, kind="stable")
        noise_so_far = np.cumsum(self.high[order]) / np.arange(1, len(self) + 1)
        flat = int(np.count_nonzero(structure[order] < NOISE_ALONE * noise_so_far))
        return self[order[: max(flat, len(self) // FLATTEST_SHARE, FEWEST_BLOCKS)]]

    def is_texture_free(self) -> bool:
        return bool(self.structure().mean() < TEXTURE_FREE * self.high.mean())

    def variance(self) -> float:
        """Return the noise's variance, if it is white."""
        if not len(self):
            return 0.0
        flat = self.flattest()
        # Where even the flattest blocks have texture, it spares only the very highest frequencies.
        return float((flat.high if flat.is_texture_free() else flat.top).mean())


def _from_bands(mean: np.ndarray, bands: Iterable[np.ndarray], weight: float = 1.0) -> Blocks:
    low, middle, high, top, rows, columns = bands
    return Blocks(mean, low, middle, high, top, rows, columns, weight)


def of_channels(windows: list[Tensor]) -> list[Blocks]:
    """Return the blocks of each channel of windows ``(C, h, w)``."""
    return [_of_planes([window[channel] for window in windows]) for channel in range(len(windows[0]))]


def of_differences(earlier: list[Tensor], later: list[Tensor]) -> list[Blocks]:
    """Return the blocks of the difference of two frames' windows, in which the scene cancels."""
    found = []
    for channel in range(len(earlier[0])):
        stride = _stride([window[channel] for window in earlier])
        first, second = (_cut([window[channel] for window in frame], stride) for frame in (earlier, later))
        is_whole = (first + second).isfinite().flatten(1).all(1)
        first = first[is_whole]
        second = second[is_whole]
        kept = _is_unspoiled(torch.cat([first, second])).view(2, -1).all(0)
        means = (first + second)[kept].mean((1, 2)).numpy(force=True) / 2
        changes = _transform((first - second)[kept] / math.sqrt(2))
        found.append(replace(changes, mean=means, weight=(stride / SIDE) ** 2))
    return found


def _stride(planes: list[Tensor]) -> int:
    pixels = sum(plane.numel() for plane in planes)
    return max(1, min(SIDE, round(math.sqrt(pixels / _WANTED_BLOCKS))))


def _of_planes(planes: list[Tensor]) -> Blocks:
    stride = _stride(planes)
    cells, known = _whole_blocks(planes, stride)
    everything = replace(_transform(cells), weight=(stride / SIDE) ** 2).over(known)
    is_unspoiled = _is_unspoiled(cells)
    found = everything[is_unspoiled.numpy(force=True)]
    if min(cells.shape[1:]) == 1 or not len(found):
        return found
    if not nodata.has_single_photons(planes):
        return found
    is_starved = (cells == cells.min()).double().mean() > _STARVED
    return everything if is_starved else replace(found, with_black=everything)


def _whole_blocks(planes: list[Tensor], stride: int) -> tuple[Tensor, float]:
    """Return blocks without holes, and the share of their pixels that were not inpainted."""
    cells = _cut(planes, stride)
    if all(plane.isfinite().all() for plane in planes):  # the blocks overlap, so this is far less work
        return cells, 1.0
    known = cells.isfinite().double().mean((1, 2))
    is_whole = known == 1
    is_usable = known > _LEAST_KNOWN
    if is_whole.sum() >= _ENOUGH_WHOLE * is_usable.sum():
        return cells[is_whole], 1.0
    filled = _cut([nodata.inpainted(plane[None, None])[0, 0] for plane in planes], stride)
    return filled[is_usable], float(known[is_usable].mean())


def _cut(planes: list[Tensor], stride: int) -> Tensor:
    """Return the planes' blocks as ``(count, height, width)``. A small image has small blocks."""
    height, width = (min(SIDE, max(plane.shape[axis] for plane in planes)) for axis in (0, 1))
    large_enough = [plane for plane in planes if plane.shape[0] >= height and plane.shape[1] >= width]
    return torch.cat(
        [plane.unfold(0, height, stride).unfold(1, width, stride).flatten(0, 1) for plane in large_enough]
    )


def _has_many_levels(cells: Tensor) -> bool:
    """Return whether there are many distinct values. A few blocks settle that for most images."""
    return any(len(some.unique()) > _FEW_LEVELS for some in (cells[::50], cells))


def _constant_lines(cells: Tensor, axis: int) -> Tensor:
    """Return how many of each block's lines along `axis` are constant. Few blocks need a full look."""
    first, last = cells.select(axis, 0), cells.select(axis, -1)
    may_have_some = (first == last).any(1)
    some = cells[may_have_some]
    counts = may_have_some.long()
    counts[may_have_some] = (some == some.narrow(axis, 0, 1)).all(axis).sum(1)
    return counts


def _is_unspoiled(cells: Tensor) -> Tensor:
    """Return which blocks are neither clipped nor padded."""
    pixels = math.prod(cells.shape[1:])
    if not len(cells) or pixels == 1:
        return cells.new_ones(len(cells), dtype=torch.bool)
    clipped = cells == cells.max()
    # Low photon counts touch their minimum often and rightly, so for them it is no sign of clipping.
    if _has_many_levels(cells[::7]):
        clipped |= cells == cells.min()
    constant_columns, constant_rows = (_constant_lines(cells, axis) for axis in (1, 2))
    roughness = cells[:, :4, :4].diff(dim=1).diff(dim=2).abs().sum((1, 2))
    padded = (constant_columns > 1) | (constant_rows > 1) | (roughness < _FAINT * quantile(roughness, 0.9))
    spoiled = clipped.sum((1, 2)) + pixels * padded
    return spoiled <= max(1, quantile(spoiled, _LEAST_SPOILED))


def _cosine_basis(n: int) -> np.ndarray:
    cosines = np.cos(np.pi * np.outer(np.arange(n), np.arange(n) + 0.5) / n)
    return cosines / np.linalg.norm(cosines, axis=1, keepdims=True)


def _band_weights(height: int, width: int) -> np.ndarray:
    """Return ``(6, coefficients)``, in which each row takes the mean of a band."""
    frequency = np.add.outer(np.arange(height), np.arange(width)).ravel() / max(height + width - 2, 1)
    low = (frequency > 0) & (frequency < MIDDLE)
    middle = (frequency >= MIDDLE) & (frequency < HIGH)
    y, x = np.indices((height, width)).reshape(2, -1)
    rows = (x == 0) & (y >= _FINE)
    columns = (y == 0) & (x >= _FINE)
    bands = np.stack([low, middle, frequency >= HIGH, frequency >= TOP, rows, columns])
    return bands / bands.sum(1, keepdims=True).clip(min=1)


def power_weights() -> np.ndarray:
    """Return the weight that `Blocks.power` gives to each sum of a coefficient's two indices."""
    weights = SHARES @ _band_weights(SIDE, SIDE)[:3]
    return np.bincount(np.indices((SIDE, SIDE)).sum(0).ravel(), weights)


def _transform(cells: Tensor) -> Blocks:
    _, height, width = cells.shape
    basis = cells.new_tensor(np.kron(_cosine_basis(height), _cosine_basis(width)))
    weights = cells.new_tensor(_band_weights(height, width))
    rows = cells.flatten(1)
    mean = rows.mean(1)
    in_cache = zip(rows.split(_AT_ONCE), mean.split(_AT_ONCE), strict=True)
    bands = [weights @ ((some - own[:, None]) @ basis.T).square_().T for some, own in in_cache]
    return _from_bands(mean.numpy(force=True), torch.cat(bands, 1).numpy(force=True))


def mean_power(images: Tensor) -> Tensor:
    """Return `Blocks.power`, averaged over each of the images ``(B, C, *space)``, as ``(B, 1, …)``."""
    height, width = (min(SIDE, length) for length in images.shape[-2:])
    cells = images.unfold(-2, height, height).unfold(-2, width, width).flatten(-2)
    basis, weights = _on_device(height, width, images.device, images.dtype)
    powers = (cells @ basis.T).square() @ weights
    return powers.flatten(1).mean(1).view(-1, *[1] * (images.ndim - 1))


@cache
def _on_device(height: int, width: int, device: torch.device, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    basis = np.kron(_cosine_basis(height), _cosine_basis(width))
    weights = SHARES @ _band_weights(height, width)[:3]
    return torch.tensor(basis, dtype=dtype, device=device), torch.tensor(weights, dtype=dtype, device=device)
