"""A small CNN with and without one of our layers."""

from torch import nn

import torchvex as vx


class SmallCNN(nn.Module):
    def __init__(self, diffusion: bool = False, width: int = 16):
        super().__init__()
        hidden = [m for _ in range(3) for m in (nn.Conv2d(width, width, 3, padding=1), nn.ReLU())]
        self.body = nn.Sequential(
            nn.Conv2d(1, width, 3, padding=1), nn.ReLU(), *hidden, nn.Conv2d(width, 1, 3, padding=1)
        )
        start = {"eps": 100.0, "tau": 1.0, "alpha": 15.0, "scale_min": 0.7, "scale_max": 1.5}
        self.diffusion = vx.MTTV(steps=2, dynamic=True, **start) if diffusion else None

    def forward(self, x, sigma):
        y = x - 0.1 * self.body((x - 0.5) * 5)
        return y if self.diffusion is None else self.diffusion(y, sigma / 2)
