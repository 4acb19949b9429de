"""Scenes in which something repeats, as in walls, lattices and fabrics. Photographs of nature have few."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

_FINER = 3  # scenes are drawn at this multiple of their size, and then reduced, as a camera would
_CELL = 96  # pixels along a side of the motif
_SHORTEST_PERIOD = 4.0  # pixels
_LONGEST_PERIOD = 70.0


class LatticeMaker:
    """It makes scenes ``(C, side, side)`` in [0, 1], with textures from `pictures` ``(C, H, W)``."""

    def __init__(self, side: int, pictures: Sequence[Tensor], generator: torch.Generator) -> None:
        self._side = side
        self._pictures = pictures
        self._generator = generator
        self._channels = len(pictures[0])
        along = (torch.arange(side * _FINER) + 0.5) / _FINER - side / 2
        self._places = torch.cartesian_prod(along, along).view(len(along), len(along), 2)

    def _uniform(self, low: float = 0.0, high: float = 1.0) -> float:
        return low + (high - low) * float(torch.rand((), generator=self._generator))

    def _by_ratio(self, low: float, high: float) -> float:
        return low * (high / low) ** self._uniform()

    def _normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self._generator)

    def _cutting(self, span: float, size: int) -> Tensor:
        """Return a square of about `span` pixels from a random picture, resized to `size`."""
        picture = self._pictures[int(self._uniform() * len(self._pictures))]
        side = min(int(span), *picture.shape[1:])
        top, left = (int(self._uniform() * (length - side + 1)) for length in picture.shape[1:])
        piece = picture[None, :, top : top + side, left : left + side]
        return F.interpolate(piece, (size, size), mode="bicubic", antialias=side > size)[0]

    def _paint(self) -> Tensor:
        tint = 0.1 * self._uniform() * self._normal(self._channels, 1, 1)
        return (self._uniform() + tint).clamp(0, 1)

    def _motif(self) -> Tensor:
        """Return a periodic cell ``(C, h, w)``: bars, boxes and discs, on paint or a photograph."""
        is_photographed = self._uniform() < 0.4
        ground = self._cutting(self._by_ratio(8, 80), _CELL) if is_photographed else self._paint()
        motif = ground.expand(-1, _CELL, _CELL)
        along = torch.arange(_CELL) / _CELL
        for _ in range(int(self._uniform(0 if is_photographed else 2, 9))):
            offsets = (along - torch.rand(2, 1, generator=self._generator)) % 1 - 0.5
            extents = [self._by_ratio(0.015, 0.4), self._by_ratio(0.015, 0.4)]
            if self._uniform() < 0.55:
                extents[int(self._uniform(0, 2))] = 1  # a bar, which runs on into the next cell
            rows = (offsets[0] / extents[0]).abs()[:, None]
            columns = (offsets[1] / extents[1]).abs()[None]
            distance = rows.hypot(columns) if self._uniform() < 0.15 else rows.maximum(columns)
            shading = self._uniform() ** 3 * offsets[0, :, None] / extents[0] * 0.3
            motif = torch.where(distance < 1, self._paint() + shading, motif)
        return motif

    def _cells(self) -> Tensor:
        """Return each pixel's place ``(H, W, 2)``, in periods, on a slanted and bent plane."""
        places = self._places
        relative = places / self._side
        depth = (1 + relative @ (0.7 * self._uniform() * self._normal(2))).clamp(min=0.3)
        bend = relative.square() @ self._normal(2, 2) * self._side * 0.6 * max(self._uniform(-2, 1), 0)
        angle = self._uniform(0, math.pi) if self._uniform() < 0.5 else self._uniform(-0.08, 0.08)
        second = angle + math.pi / 2 + self._uniform(-1, 1) ** 3
        directions = torch.tensor([[math.cos(angle), math.cos(second)], [math.sin(angle), math.sin(second)]])
        period = self._by_ratio(_SHORTEST_PERIOD, _LONGEST_PERIOD)
        periods = torch.tensor([period, max(period * self._by_ratio(0.5, 4), _SHORTEST_PERIOD)])
        return (places / depth[..., None] + bend) @ directions / periods

    def _surface(self) -> Tensor:
        """Return one motif, repeated so that no two cells are quite alike."""
        cells = self._cells()
        within = 2 * (cells % 1) - 1
        surface = F.grid_sample(self._motif()[None], within[None], "bilinear", "border", False)[0]
        index = cells.floor().long() % 32
        flicker = 0.3 * self._uniform() ** 3 * self._normal(32, 32)
        surface = surface * (1 + flicker[index[..., 0], index[..., 1]])
        return self._paint().lerp(surface, self._by_ratio(0.2, 1.3))

    def scene(self) -> Tensor:
        """Return a few surfaces that hide each other, under uneven light and an aperiodic texture."""
        fine = self._surface()
        for _ in range(int(self._uniform(0, 3))):
            is_covered = self._places @ self._normal(2) > self._uniform(0, 0.3) * self._side
            fine = torch.where(is_covered, self._surface(), fine)
        size = self._side, self._side
        is_sharp = self._uniform() < 0.7
        scene = F.interpolate(fine[None], size, mode="bicubic" if is_sharp else "bilinear", antialias=True)[0]
        light = self._cutting(self._by_ratio(3, 30), self._side)
        texture = self._cutting(self._side * self._by_ratio(0.7, 1.6), self._side)
        scene = scene * (1 + self._uniform(0, 1.5) * (light - light.mean()))
        scene = scene + self._uniform(0.2, 0.8) ** 2 * (texture - texture.mean())
        return scene.clamp(0, 1)
