"""A small U-Net: alone, with diffusion blocks, or refined. None of them is told σ except through `Refine`."""

import torch
from torch import nn

import torchvex as vx


def _stage(before: int, after: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Conv2d(before, after, 3, padding=1), nn.ReLU(), nn.Conv2d(after, after, 3, padding=1), nn.ReLU()
    )


class UNet(nn.Module):
    def __init__(self, blocks: bool = False, width: int = 16):
        super().__init__()
        self.fine = _stage(1, width)
        self.coarse = _stage(width, 2 * width)
        self.joined = _stage(3 * width, width)
        self.last = nn.Conv2d(width, 1, 1)
        self.on_coarse = vx.DiffusionBlock(2 * width, steps=1) if blocks else nn.Identity()
        self.on_result = vx.DiffusionBlock(1) if blocks else nn.Identity()

    def forward(self, x):
        fine = self.fine(5 * (x - 0.5))
        coarse = self.on_coarse(self.coarse(nn.functional.avg_pool2d(fine, 2)))
        both = torch.cat([fine, nn.functional.interpolate(coarse, x.shape[2:])], 1)
        return self.on_result(x - 0.1 * self.last(self.joined(both)))


NETWORKS = {
    "U-Net": UNet,
    "with two `DiffusionBlock`s": lambda: UNet(blocks=True),
    "with `Refine`": lambda: vx.Refine(UNet()),
}
