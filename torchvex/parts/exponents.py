"""Exponent maps: modules from a `State` to p(x). MTTV's is in `coherence`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchvex.core.arguments import one_of
from torchvex.core.parameters import Bounded, Positive, Width
from torchvex.core.part import Exponent
from torchvex.core.state import State
from torchvex.ops import blur, grid
from torchvex.ops.stencil import evaluate, evaluate_several, flows, structure
from torchvex.parts.diffusivities import GREY_LEVELS

LEAST_RANGE = 1e-4  # of an image's eigenvalues, where they are normalised by it; a flat image has none
_FIXED_RANGE = 0.01
_STRAIGHT = 1e-2  # where all edges are straight, λ₋ is rounding error below this share of λ₊


def smoothed(state: State, width: Width | None) -> Tensor:
    """The image that maps are computed from, under a Gaussian if there is one."""
    if width is None:
        return state.source
    return blur.gaussian(state.source, width(), width.high, state.spacing)


class Constant(Exponent):
    """One learnable exponent between 1 and 2, everywhere: ``(1, 1 or C, 1, …)``.

    Example:
        >>> model = vx.Unrolled(vx.parts.AOS(vx.parts.PowerLaw(), tau=0.04), vx.parts.Constant(1.3))
        >>> model(torch.rand(1, 1, 8, 8), 0.1).shape
        torch.Size([1, 1, 8, 8])
    """

    takes = ()

    def __init__(self, p: float = 1.5) -> None:
        super().__init__()
        self.p = Bounded(p, 1, 2, "p")

    def forward(self, state: State) -> Tensor:
        return self.p.like(state.u)


class EdgeStop(Exponent):
    """The map `name`, from `flat` to `steep` as 1/(1 + k |∇G_σ ∗ u|^order) falls; u is in grey levels.

    The map is shaped like `state.u`. The defaults give Levine, Stanich and Chen's p. `scale` is G's σ.

    Example:
        >>> model = vx.Unrolled(vx.parts.AOS(vx.parts.PowerLaw(), tau=0.02), vx.parts.EdgeStop(k=0.1))
        >>> model(torch.rand(1, 1, 8, 8), 0.1).shape
        torch.Size([1, 1, 8, 8])
    """

    def __init__(
        self,
        k: float = 0.0025,
        scale: float = 0.7,
        order: float = 2,
        flat: float = 2,
        steep: float = 1,
        name: str = "p",
    ) -> None:
        super().__init__()
        self.k = Positive(k, "k")
        self.scale = Width(scale, "scale") if scale else None
        self.order = order
        self.flat = flat
        self.steep = steep
        self.name = name

    def forward(self, state: State) -> State:
        u = smoothed(state, self.scale)
        gain = state.gain * GREY_LEVELS
        constants = self.k.like(u), self.order, self.flat, self.steep
        found = evaluate(flows.edge_stop, state.spacing, u, gain, *constants)
        return replace(state, maps={**state.maps, self.name: found})


class Decaying(Exponent):
    """p = 1 + k₂ exp(−|∇u|/k₁), shaped like `state.u`.

    Example:
        >>> model = vx.Unrolled(vx.parts.Explicit(vx.parts.PQLaplacian()), vx.parts.Decaying())
        >>> model(torch.rand(1, 1, 8, 8), 0.1).shape
        torch.Size([1, 1, 8, 8])
    """

    def __init__(self, k1: float = 0.1, k2: float = 0.1) -> None:
        super().__init__()
        self.k1 = Positive(k1, "k1")
        self.k2 = Bounded(k2, 0, 1, "k2")

    def forward(self, state: State) -> Tensor:
        u = state.source
        constants = self.k1.like(u), self.k2.like(u)
        return evaluate(flows.decaying_exponent, state.spacing, u, state.gain, *constants)


class DifferenceCurvature(Exponent):
    """p = 2 − D^γ, with D = d/(1 + d) and d = k·| |u_ηη| − |u_ξξ| |."""

    def __init__(self, k: float, gamma: float) -> None:
        super().__init__()
        self.k = Positive(k, "k")
        self.gamma = Positive(gamma, "gamma")

    def forward(self, state: State) -> Tensor:
        u = state.source
        constants = self.k.like(u), self.gamma.like(u)
        return evaluate(flows.curvature_exponent, state.spacing, u, state.gain, *constants)


class _Lowered(NamedTuple):
    """The exponents so far: q, and a p for the derivative along each axis."""

    q: Tensor
    p: tuple[Tensor, ...]


class Lowering(Exponent):
    """Theljani's eq. 20–21: lower q by the structure tensor of u, and p by those of its derivatives.

    It sets the maps ``"p"`` and ``"q"``, shaped like `state.u`, and carries them from one update to the next.
    The arguments are those of `torchvex.Kirchhoff`.

    Example:
        >>> model = vx.Unrolled(vx.parts.FixedPoint(), vx.parts.Lowering(), steps=2, first_update=1)
        >>> model(torch.rand(1, 1, 8, 8), 0.1).shape
        torch.Size([1, 1, 8, 8])
    """

    def __init__(
        self, rate: float = 10.0, mu: float = 0.1, scale: float = 1.0, normalize: str = "fixed"
    ) -> None:
        super().__init__()
        self.rate = Positive(rate, "rate")
        self.mu = Positive(mu, "mu")
        self.scale = Width(scale, "scale")
        self.per_image = one_of(normalize, ("fixed", "max"), "normalize") == "max"

    def init(self, state: State) -> _Lowered:
        two = torch.full_like(state.u, 2)
        return _Lowered(two, (two,) * len(state.spacing))

    def _ranges(self, tensor: Sequence[Tensor], axes: tuple[int, ...]) -> Sequence[Tensor | float]:
        """What λ₊ and λ₋ are divided by."""
        if not self.per_image:
            return _FIXED_RANGE, _FIXED_RANGE
        large, small = (values.amax(axes, True) for values in structure.extremes(tensor))
        return large.clamp(min=LEAST_RANGE), torch.maximum(small, _STRAIGHT * large).clamp(min=LEAST_RANGE)

    def forward(self, state: State) -> State:
        u = state.source
        h = state.spacing
        axes = tuple(grid.axes(h))
        width = self.scale.like(u)
        constants = self.rate.like(u), self.mu.like(u)

        def lowered(exponent: Tensor, image: Tensor) -> Tensor:
            entries = evaluate_several(structure.entry_count(h), structure.outer, h, image, state.gain)
            tensor = [blur.gaussian(entry, width, self.scale.high, h) for entry in entries]
            return evaluate(structure.lowered, h, exponent, *constants, *self._ranges(tensor, axes), *tensor)

        before: _Lowered = self.carry(state)
        q = lowered(before.q, u)
        derivatives = evaluate_several(len(h), flows.derivatives, h, u)
        by_axis = tuple(lowered(before.p[axis], derivatives[axis]) for axis in axes)
        p = evaluate(flows.average, h, *by_axis)
        return self.keep(replace(state, maps={**state.maps, "p": p, "q": q}), _Lowered(q, by_axis))
