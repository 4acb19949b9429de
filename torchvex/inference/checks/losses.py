"""Where what was removed stands out of the noise, and whether chance could account for that."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvex.inference import boxes
from torchvex.inference.boxes import Box
from torchvex.inference.checks.yardstick import Piece, Yardstick
from torchvex.noise import bands
from torchvex.noise.gauge import Gauge, Removal

FALSE_ALARM = 1e-3  # the chance, at most, that Gaussian noise alone is reported as missing signal
_THRESHOLDS = np.arange(4, 9, 0.25)  # standard errors
_MOSTLY_REAL = 4  # at least this many times as many places pass as would by chance
_ONE_PLACE = 2  # pixels, within which two peaks are one
_CORES = {2: (768, 768), 3: (48, 192, 192)}


def tiles(shape: Sequence[int]) -> Iterator[tuple[Box, Box]]:
    """Cores that cover an image ``(C, *space)``, each with the box that its bands read."""
    dimensions = len(shape) - 1
    for core in boxes.cores(shape, _CORES[dimensions]):
        yield core, boxes.grown(core, bands.REACH[-dimensions:])


def missing(gauge: Gauge, removal: Removal) -> Tensor:
    """In standard errors, in the band where they are most; 0 below the lowest threshold."""
    sigma = gauge.sigma(removal)
    found = torch.zeros_like(removal.residual)
    for band in gauge.spreads:
        errors = gauge.errors(band, band.of(removal.residual), sigma)
        where = ((errors.abs() >= _THRESHOLDS[0]) & removal.known).nonzero(as_tuple=True)
        found[where] = found[where].maximum(gauge.surprise(band, errors[where], removal.skew[where]))
    return found.where(found >= _THRESHOLDS[0], 0)


class Place(NamedTuple):
    errors: float
    channel: int
    position: tuple[int, ...]


@dataclass
class Tally:
    """Sums over an image. The residual is in units of the noise's standard deviation."""

    pixels: int = 0
    residual: float = 0.0
    squares: float = 0.0
    voids: int = 0  # pixels with data whose result is not finite
    tests: int = 0  # one for each pixel and band
    passing: np.ndarray = field(default_factory=lambda: np.zeros(len(_THRESHOLDS), int))  # places
    worst: Place | None = None

    def add(self, yardstick: Yardstick, piece: Piece, core: Box) -> None:
        inner = boxes.within(core, piece.box)[1:]
        for channel, gauge in enumerate(yardstick.gauges):
            removal = yardstick.removal(piece, channel).removal
            residual = (removal.residual / gauge.sigma(removal))[inner] / gauge.pixel
            pixels = int(removal.known[inner].sum())
            self.pixels += pixels
            self.residual += float(residual.sum())
            self.squares += float(residual.square().sum())
            self.tests += pixels * len(gauge.spreads)
            self._add_places(missing(gauge, removal)[inner], channel, [side.start for side in core[1:]])
        is_void = piece.noisy.double().isfinite() & ~piece.result.double().isfinite()
        self.voids += int(is_void[:, *inner].sum())

    def _add_places(self, errors: Tensor, channel: int, corner: list[int]) -> None:
        places = bands.peaks(errors, _THRESHOLDS[0], _ONE_PLACE)
        if not len(places):
            return
        heights = errors[places.unbind(1)]
        self.passing += (heights[:, None] >= heights.new_tensor(_THRESHOLDS)).sum(0).tolist()
        if self.worst is None or heights.max() > self.worst.errors:
            position = np.add(places[heights.argmax()].tolist(), corner).tolist()
            self.worst = Place(float(heights.max()), channel, tuple(position))

    def removed(self) -> float:
        return (self.squares / max(self.pixels, 1)) ** 0.5

    def threshold(self, images: int) -> float | None:
        """The lowest that more places pass than chance allows, among so many `images`; None if none is."""
        passing = torch.from_numpy(self.passing).double()
        by_chance = self.tests * torch.from_numpy(_THRESHOLDS / 2**0.5).erfc()
        chance = torch.special.gammainc(passing.clamp(min=1), by_chance)  # of a Poisson count this high
        is_unlikely = chance < FALSE_ALARM / len(_THRESHOLDS) / images
        is_real = (is_unlikely & (passing > _MOSTLY_REAL * by_chance)).numpy()
        return float(_THRESHOLDS[is_real][0]) if is_real.any() else None

    def places(self, threshold: float) -> int:
        return int(self.passing[np.searchsorted(_THRESHOLDS, threshold)])
