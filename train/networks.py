"""Two small networks, and the ways to put diffusion into them."""

import itertools

import torch
from torch import nn

import torchvex as vx


def _convolutions(*widths):
    layers = [(nn.Conv2d(a, b, 3, padding=1), nn.ReLU(True)) for a, b in itertools.pairwise(widths)]
    return nn.Sequential(*itertools.chain(*layers))


class UNet(nn.Module):
    """Gives `width` features. With `blocks`, the coarse ones are diffused."""

    width = 16

    def __init__(self, blocks=False):
        super().__init__()
        self.fine = _convolutions(2, self.width, self.width)
        self.coarse = _convolutions(self.width, 2 * self.width, 2 * self.width)
        self.block = vx.DiffusionBlock(2 * self.width, steps=1, pretrained=False) if blocks else nn.Identity()
        self.joined = _convolutions(3 * self.width, self.width, self.width)

    def forward(self, x):
        fine = self.fine(x.contiguous(memory_format=torch.channels_last))
        coarse = self.block(self.coarse(nn.functional.avg_pool2d(fine, 2)))
        coarse = coarse.contiguous(memory_format=torch.channels_last)
        return self.joined(torch.cat([fine, nn.functional.interpolate(coarse, x.shape[2:])], 1))


class Chain(nn.Module):
    """DnCNN's 17 layers with batch normalisation, at a quarter of its width, less the last."""

    width = 16

    def __init__(self):
        super().__init__()
        layers = list(_convolutions(2, self.width))
        for _ in range(15):
            layers.append(nn.Conv2d(self.width, self.width, 3, padding=1, bias=False))
            layers += [nn.BatchNorm2d(self.width), nn.ReLU(True)]
        self.layers = nn.Sequential(*layers)

    def forward(self, x):
        return self.layers(x.contiguous(memory_format=torch.channels_last))


def _correcting(trunk):
    last = nn.Conv2d(trunk.width, 1, 3, padding=1)
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    return nn.Sequential(trunk, last)


class _Steering(nn.Module):
    """Its trunk gets what the control's does."""

    def __init__(self, trunk, steps):
        super().__init__()
        self.trunk = trunk
        self.last = vx.SteeredDiffusion(trunk.width, steps)

    def forward(self, x, sigma):
        seen = (x - vx.calculus.gaussian(x, 6.0)) / sigma
        return self.last(x, self.trunk(torch.cat([seen, torch.zeros_like(seen)], 1)))


def control(trunk):
    return vx.Prefiltered(_correcting(trunk()), None)


def steered(trunk, steps=3):
    return _Steering(trunk(), steps)


def prefiltered(trunk, model="dmttv"):
    return vx.Prefiltered(_correcting(trunk()), model)


def with_a_block(trunk):
    return vx.Prefiltered(_correcting(trunk(blocks=True)), None)
