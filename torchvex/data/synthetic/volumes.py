"""Volumes ``(1, D, H, W)`` in [0, 1] for fitting: scans cut anew, grown cells, and movies of photographs."""

from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchvex.noise import simulation

_SHARES = {"cut": 4, "grown": 3, "drifting": 3}
_TISSUE = 0.1  # a scan's voxels above this are worth a cut
_UNRELATED = 0.12  # the share of the movies whose frames have nothing in common


class VolumeMaker:
    """It makes volumes of one `shape`, each with random settings."""

    def __init__(self, shape: Sequence[int], generator: torch.Generator) -> None:
        self._shape = tuple(shape)
        self._generator = generator
        axes = [torch.arange(length) - length / 2 for length in shape]
        self._voxels = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)
        self._frequencies = simulation.frequencies(torch.empty(1, 1, *shape))

    def _uniform(self, low: float = 0.0, high: float = 1.0) -> float:
        return low + (high - low) * float(torch.rand((), generator=self._generator))

    def _one_of(self, count: int) -> int:
        return int(torch.randint(count, (), generator=self._generator))

    def _thickness(self) -> float:
        """Return a slice's thickness in pixels: 1 for half of the volumes, and up to 4."""
        return max(self._uniform(-2, 4), 1)

    def _field(self, narrowest: float, widest: float, thickness: float = 1.0) -> Tensor:
        """Return smooth noise of mean 0 and variance 1, whose features have a width in this range."""
        f = self._frequencies
        squares = (f.z / thickness) ** 2 + f.y**2 + f.x**2
        response = (1 + self._uniform(narrowest, widest) ** 2 * squares) ** -self._uniform(1.5, 3)
        field = simulation.filtered(torch.randn(1, 1, *self._shape, generator=self._generator), response)[0]
        return (field - field.mean()) / field.std().clamp(min=1e-12)

    def cut(self, scan: Tensor) -> Tensor:
        """Resample a scan ``(1, D, H, W)`` around a place in its tissue, at any angle and spacing."""
        coarse = scan[0, ::4, ::4, ::4]
        places = (coarse >= min(_TISSUE, float(coarse.max()))).nonzero() * 4
        turn = torch.linalg.qr(torch.randn(3, 3, generator=self._generator)).Q
        steps = torch.tensor([self._thickness(), 1, 1]) * torch.tensor(self._uniform(-0.6, 0.6)).exp()
        points = (self._voxels * steps) @ turn + places[self._one_of(len(places))]
        grid = ((2 * points + 1) / torch.tensor(scan.shape[1:]) - 1).flip(-1)
        return F.grid_sample(scan[None], grid[None], padding_mode="reflection", align_corners=False)[0]

    def grown(self) -> Tensor:
        """Return bodies, membranes, fibres, spots and haze, as a microscope would blur them."""
        thickness = self._thickness()

        def field(narrowest: float, widest: float) -> Tensor:
            return self._field(narrowest, widest, thickness)

        bodies = ((field(2, 8) - self._uniform(-0.5, 1.2)) * self._uniform(5, 60)).sigmoid()
        membranes = (-((field(3, 10) / self._uniform(0.05, 0.25)) ** 2)).exp()
        fibres = (-(field(3, 10) ** 2 + field(3, 10) ** 2) / self._uniform(0.08, 0.3) ** 2).exp()
        spots = (field(0.5, 2) - self._uniform(1.8, 3)).clamp(min=0)
        haze = 0.3 * field(2, 10).sigmoid()
        volume = torch.zeros(1, *self._shape)
        for part in (bodies, membranes, fibres, spots, haze):
            staining = (self._uniform(0, 0.5) * field(0.5, 5)).exp()
            volume += max(self._uniform(-0.7, 1), 0) * part * staining

        f = self._frequencies
        squares = f.y**2 + f.x**2 + (self._uniform(1, 3) * f.z / thickness) ** 2
        volume = simulation.filtered(volume[None], (-0.5 * self._uniform(0, 1.3) ** 2 * squares).exp())[0]
        return volume / max(float(volume.max()), 0.3) * self._uniform(0.6, 1)

    def drifting(self, photograph: Tensor) -> Tensor:
        """Return a movie of a photograph ``(1, H, W)`` that moves and warps."""
        speed = 4 * self._uniform() ** 2.5
        time = self._voxels[..., 0]
        grid = []
        for axis in (2, 1):
            length = photograph.shape[axis]
            motion = time * self._uniform(-1, 1) + self._uniform(0, 2) * self._field(6, 20)[0]
            position = self._voxels[..., axis] * self._uniform(0.6, 1.2) + speed * motion
            grid.append(2 * (position / length + self._uniform(0.2, 0.8)) - 1)
        if self._uniform() < _UNRELATED:
            grid[0] = grid[0] + torch.rand(len(time), 1, 1, generator=self._generator)
        rows = torch.stack(grid, -1).flatten(0, 1)[None]
        return F.grid_sample(photograph[None], rows, "bicubic", "reflection", False).view(1, *self._shape)

    def mixture(self, count: int, scans: Sequence[Tensor], photographs: Sequence[Tensor]) -> list[Tensor]:
        """Return volumes of all three kinds, as far as there is something to make them from."""

        def cut() -> Tensor:
            return self.cut(scans[self._one_of(len(scans))])

        def drifting() -> Tensor:
            return self.drifting(photographs[self._one_of(len(photographs))])

        makers: list[Callable[[], Tensor]] = [self.grown] * _SHARES["grown"]
        if scans:
            makers += [cut] * _SHARES["cut"]
        if photographs:
            makers += [drifting] * _SHARES["drifting"]
        return [makers[self._one_of(len(makers))]().clamp(0, 1) for _ in range(count)]
