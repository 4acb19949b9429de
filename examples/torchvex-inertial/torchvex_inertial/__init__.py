"""Variable-exponent diffusion with inertia, for film grain. Importing it registers the names."""

from dataclasses import replace

import torch
from torch import Tensor, nn

import torchvex as vx
from torchvex.calculus import divergence, gaussian, gradient


class Edges(vx.parts.Exponent):
    """p falls from 2 to 1 where the smoothed image is steep."""

    def __init__(self) -> None:
        super().__init__()
        self.k = vx.parts.Positive(1000.0)
        self.width = vx.parts.Bounded(1.0, 0.3, 3.0)

    def forward(self, state: vx.State) -> Tensor:
        smooth = gaussian(state.source, self.width, state.spacing)
        slopes = gradient(smooth, state.spacing) * state.gain
        return 1 + 1 / (1 + self.k.like(smooth) * slopes.square().sum(0))


class Inertial(vx.parts.Step):
    """v ← m v + τ div(g ∇u), and u ← u + v. It carries the velocity v."""

    takes = ("exponent",)

    def __init__(self) -> None:
        super().__init__()
        self.tau = vx.parts.Bounded(0.1, 0, 1 / 6)  # stable in 3-D too
        self.momentum = vx.parts.Bounded(0.3, 0, 0.9)
        self.contrast = vx.parts.Positive(0.02)

    def init(self, state: vx.State) -> Tensor:
        return torch.zeros_like(state.u)

    def forward(self, state: vx.State) -> vx.State:
        u = state.u
        slopes = gradient(u, state.spacing)
        steepness = (slopes * state.gain / self.contrast.like(u)).square().sum(0)
        g = (1 + steepness) ** (state.p / 2 - 1)
        flow = divergence(g * slopes, state.spacing)
        velocity = self.momentum.like(u) * self.carry(state) + self.tau.like(u) * flow
        return self.keep(replace(state, u=u + velocity), velocity)


class Grain(vx.noise.Noise):
    """White noise that grows with a power of the brightness."""

    name = "grain"

    def __init__(self, power: float = 0.4) -> None:
        self.power = power

    def growth(self, brightness: Tensor) -> Tensor:
        return brightness.abs() ** self.power


@vx.register_model("inertial")
def inertial(steps: int = 6) -> nn.Module:
    return vx.Unrolled(Inertial(), Edges(), steps=steps)
