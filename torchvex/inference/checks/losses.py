"""Where what was removed stands out of the noise, and whether chance could account for that."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvex.inference import boxes
from torchvex.inference.boxes import Box
from torchvex.inference.checks.yardstick import Piece
from torchvex.noise import bands
from torchvex.noise.gauge import Gauge, Removal

FALSE_ALARM = 1e-3  # the chance, at most, that Gaussian noise alone is reported as missing signal
_THRESHOLDS = np.arange(4, 9, 0.25)  # standard errors
_MOSTLY_REAL = 4  # at least this many times as many places pass as would by chance
_ONE_PLACE = 2  # pixels, within which two peaks are one
_CORES = {2: (768, 768), 3: (48, 192, 192)}


def tiles(region: Box) -> Iterator[tuple[Box, Box]]:
    """Yield cores that cover a region of an image ``(C, *space)``, each with the box that its bands read."""
    dimensions = len(region) - 1
    for inner in boxes.cores(boxes.shape_of(region), _CORES[dimensions]):
        core = boxes.moved(inner, region)
        yield core, boxes.grown(core, bands.REACH[-dimensions:])


def missing(gauge: Gauge, removal: Removal) -> Tensor:
    """In standard errors, in the band where they are most; 0 below the lowest threshold."""
    sigma = gauge.sigma(removal)
    found = torch.zeros_like(removal.residual)
    for band in gauge.spreads:
        errors = gauge.errors(band, removal.in_band(band).detail, sigma)
        where = ((errors.abs() >= _THRESHOLDS[0]) & removal.known).nonzero(as_tuple=True)
        found[where] = found[where].maximum(gauge.surprise(band, errors[where], removal.skew[where]))
    return found.where(found >= _THRESHOLDS[0], 0)


class Place(NamedTuple):
    errors: float
    channel: int
    position: tuple[int, ...]


@dataclass(frozen=True)
class Tally:
    """Sums over a part of an image. The residual is in units of the noise's standard deviation."""

    pixels: int = 0
    residual: float = 0.0
    squares: float = 0.0
    voids: int = 0  # pixels with data whose result is not finite
    tests: int = 0  # one for each pixel and band
    passing: np.ndarray = field(default_factory=lambda: np.zeros(len(_THRESHOLDS), int))  # places
    worst: Place | None = None

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            pixels=self.pixels + other.pixels,
            residual=self.residual + other.residual,
            squares=self.squares + other.squares,
            voids=self.voids + other.voids,
            tests=self.tests + other.tests,
            passing=self.passing + other.passing,
            worst=max(filter(None, [self.worst, other.worst]), default=None),
        )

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


def tally(gauge: Gauge, removal: Removal, piece: Piece, channel: int, core: Box) -> Tally:
    """Sum up one channel's `removal` over the `core` of its piece."""
    inner = core[1:]
    residual = (removal.residual / gauge.sigma(removal))[inner] / gauge.pixel
    pixels = int(removal.known[inner].sum())
    is_void = (
        piece.noisy[channel][inner].double().isfinite() & ~piece.result[channel][inner].double().isfinite()
    )

    errors = missing(gauge, removal)[inner]
    places = bands.peaks(errors, _THRESHOLDS[0], _ONE_PLACE)
    heights = errors[places.unbind(1)]
    worst = None
    if len(places):
        corner = piece.plan.within(core).origin[-len(inner) :]
        position = np.add(places[heights.argmax()].tolist(), corner).tolist()
        worst = Place(float(heights.max()), channel, tuple(position))
    return Tally(
        pixels=pixels,
        residual=float(residual.sum()),
        squares=float(residual.square().sum()),
        voids=int(is_void.sum()),
        tests=pixels * len(gauge.spreads),
        passing=(heights[:, None] >= heights.new_tensor(_THRESHOLDS)).sum(0).numpy(force=True),
        worst=worst,
    )


def by_channel(parts: Iterable[Sequence[Tally]], channels: int) -> list[Tally]:
    """Add up the tallies of several parts of an image, each of which has one for each channel."""
    totals = [Tally()] * channels
    for part in parts:
        totals = [total + own for total, own in zip(totals, part, strict=True)]
    return totals
