"""Generated images and volumes in [0, 1], for fitting without a download."""

import torch
from torch import Tensor


def _grid(shape: tuple[int, ...]) -> Tensor:
    return torch.stack(torch.meshgrid(*[torch.arange(float(n)) for n in shape], indexing="ij"), -1)


def dead_leaves(
    shape: tuple[int, ...], generator: torch.Generator, channels: int = 1, count: int = 300
) -> Tensor:
    """Shaded, faintly textured balls and boxes of all sizes that hide each other; ``(channels, *shape)``."""
    grid = _grid(shape)
    n = len(shape)

    def rand(*size: int) -> Tensor:
        return torch.rand(size, generator=generator)

    image = rand(1).expand(channels, *shape).clone()
    # Radii follow a power law, as the sizes of things in photographs do. Large leaves fall first.
    radii = (2.0 * (1 - 0.998 * rand(count)) ** -0.6).clamp(max=max(shape) / 2).sort(descending=True).values
    for radius in radii.tolist():
        centre = rand(n) * torch.tensor(shape)
        box = tuple(slice(max(0, int(c - 2 * radius - 1)), int(c + 2 * radius + 2)) for c in centre.tolist())
        offset = (grid[box] - centre) @ torch.linalg.qr(rand(n, n) - 0.5).Q
        distance = torch.linalg.vector_norm(
            offset * (1 + rand(n) ** 2), 2 if rand(1) < 0.7 else torch.inf, dim=-1
        )
        cover = ((radius - distance) / (0.7 + 2 * rand(1) ** 2) + 0.5).clamp(0, 1)
        texture = 0.06 * rand(1) ** 2 * (offset @ (2 * rand(n))).sin()
        colour = (0.15 + 0.7 * rand(1) + 0.2 * (rand(channels) - 0.5)).view(-1, *[1] * n)
        part = image[(slice(None), *box)]
        part.lerp_(colour + 0.15 * rand(1) * offset[..., 0] / radius + texture, cover)
    return image.clamp(0, 1)


def drawing(shape: tuple[int, ...], generator: torch.Generator, channels: int = 1) -> Tensor:
    """Flat shapes, outlines and short strokes like print, with hard edges; ``(channels, *shape)``."""
    grid = _grid(shape)
    n = len(shape)

    def rand(*size: int) -> Tensor:
        return torch.rand(size, generator=generator)

    image = rand(1).round().expand(channels, *shape).clone()
    for index in range(60):
        offset = grid - (rand(n) * torch.tensor(shape)).floor()
        if rand(1) < 0.5:
            offset = offset @ torch.linalg.qr(rand(n, n) - 0.5).Q
        extent = 1 + rand(n) * (max(shape) / 3 if index < 14 else 6)
        order = 2 if rand(1) < 0.5 else torch.inf
        depth = (1 - torch.linalg.vector_norm(offset / extent, order, dim=-1)) * extent.min()
        inside = (depth > 0) & (depth < (torch.inf if index < 8 else 1 + 1.5 * rand(1).item()))
        ink = rand(channels) if rand(1) < 0.5 else rand(1).round()
        image = torch.where(inside, ink.view(-1, *[1] * n), image)
    return image
