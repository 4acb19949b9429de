"""Where what was removed stands out of the noise, and whether chance could account for that."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvex import _boxes
from torchvex._boxes import Box
from torchvex.diagnostics import bands
from torchvex.diagnostics.residual_noise import Residual, ResidualNoise

FALSE_ALARM = 1e-3  # the chance, at most, that Gaussian noise alone is reported as missing signal
_THRESHOLDS = np.arange(4, 9, 0.25)  # z-scores
_MOSTLY_REAL = 4  # at least this many times as many places pass as would by chance
_ONE_PLACE = 2  # pixels, within which two peaks are one
_CORES = {2: (768, 768), 3: (48, 192, 192)}


def tiles(region: Box) -> Iterator[tuple[Box, Box]]:
    """Yield cores that cover a region of an image ``(C, *space)``, each with the box that its bands read."""
    dimensions = len(region) - 1
    for inner in _boxes.cores(_boxes.shape_of(region), _CORES[dimensions]):
        core = _boxes.moved(inner, region)
        yield core, _boxes.grown(core, bands.REACH[-dimensions:])


def z_scores(noise: ResidualNoise, residual: Residual) -> Tensor:
    """Return each pixel's z-score of missing signal, in its best band. It is 0 below the thresholds."""
    sigma = noise.sigma(residual)
    found = torch.zeros_like(residual.removed)
    for band in noise.bands:
        errors = noise.errors(band, residual.in_band(band).detail, sigma)
        where = ((errors.abs() >= _THRESHOLDS[0]) & residual.known).nonzero(as_tuple=True)
        found[where] = found[where].maximum(noise.z_score(band, errors[where], residual.skew[where]))
    return found.where(found >= _THRESHOLDS[0], 0)


class Place(NamedTuple):
    z_score: float
    channel: int
    position: tuple[int, ...]


@dataclass(frozen=True)
class ResidualStats:
    """Sums over a part of a residual, which is in units of the noise's standard deviation."""

    pixels: int = 0
    total: float = 0.0
    squares: float = 0.0
    not_finite: int = 0  # pixels with data whose result is not finite
    tests: int = 0  # one for each pixel and band
    passing: np.ndarray = field(
        default_factory=lambda: np.zeros(len(_THRESHOLDS), int)
    )  # places, for each threshold
    worst: Place | None = None

    def __add__(self, other: "ResidualStats") -> "ResidualStats":
        return ResidualStats(
            pixels=self.pixels + other.pixels,
            total=self.total + other.total,
            squares=self.squares + other.squares,
            not_finite=self.not_finite + other.not_finite,
            tests=self.tests + other.tests,
            passing=self.passing + other.passing,
            worst=max(filter(None, [self.worst, other.worst]), default=None),
        )

    def removed(self) -> float:
        return (self.squares / max(self.pixels, 1)) ** 0.5

    def threshold(self, images: int) -> float | None:
        """Return the lowest z-score that more places pass than chance allows, or None.

        The chance of a false alarm is shared among so many `images`.
        """
        passing = torch.from_numpy(self.passing).double()
        by_chance = self.tests * torch.from_numpy(_THRESHOLDS / 2**0.5).erfc()
        chance = torch.special.gammainc(passing.clamp(min=1), by_chance)  # of a Poisson count this high
        is_unlikely = chance < FALSE_ALARM / len(_THRESHOLDS) / images
        is_real = (is_unlikely & (passing > _MOSTLY_REAL * by_chance)).numpy()
        return float(_THRESHOLDS[is_real][0]) if is_real.any() else None

    def places(self, threshold: float) -> int:
        return int(self.passing[np.searchsorted(_THRESHOLDS, threshold)])


def statistics(
    noise: ResidualNoise, residual: Residual, core: Box, channel: int, corner: Sequence[int]
) -> ResidualStats:
    """Return the sums of one channel's residual over a `core`, which begins at `corner` in the image."""
    standardised = noise.standardised(residual)[core]
    pixels = int(residual.known[core].sum())
    scores = z_scores(noise, residual)[core]
    places = bands.peaks(scores, _THRESHOLDS[0], _ONE_PLACE)
    heights = scores[places.unbind(1)]
    worst = None
    if len(places):
        position = np.add(places[heights.argmax()].tolist(), corner).tolist()
        worst = Place(float(heights.max()), channel, tuple(position))
    return ResidualStats(
        pixels=pixels,
        total=float(standardised.sum()),
        squares=float(standardised.square().sum()),
        tests=pixels * len(noise.bands),
        passing=(heights[:, None] >= heights.new_tensor(_THRESHOLDS)).sum(0).numpy(force=True),
        worst=worst,
    )
