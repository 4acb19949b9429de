"""Right-hand sides that are not div(g ∇u) with a scalar g."""

from functools import partial

from torch import Tensor

from torchvex.core.parameters import Positive, exponent_up_to, optional
from torchvex.core.part import Term
from torchvex.core.penalties import Difference, Penalty
from torchvex.core.state import State
from torchvex.ops import grid
from torchvex.ops.stencil import evaluate, flows
from torchvex.parts.diffusivities import GREY_LEVELS, NonstandardGrowth, power_potential


def _at_the_limit(eps: Tensor, power: Tensor) -> Tensor:
    """The most that s^power reaches before the flux dies away; 0 if it falls with s."""
    return (flows.LIMIT**2 + eps**2) ** (power / 2) * (power > 0)


class PQLaplacian(Term):
    """Δ(p,q) u: diffusion at |∇u|^(q−1) along the level lines and (p − 1)|∇u|^(p−2) across them.

    It is shaped like `state.u`. Without `q`, that is p − 1. The arguments are `torchvex.PQLaplace`'s.

    Example:
        >>> model = vx.Unrolled(vx.parts.Explicit(vx.parts.PQLaplacian(q=0.25)), vx.parts.Constant(1.25))
        >>> model(torch.rand(1, 1, 8, 8), 0.1).shape
        torch.Size([1, 1, 8, 8])
    """

    takes = ("exponent",)

    def __init__(self, eps: float = 0.02, delta: float = 0.01, q: float | None = None) -> None:
        super().__init__()
        self.eps = Positive(eps, "eps")
        self.delta = optional(delta, "delta")
        self.q = None if q is None else exponent_up_to(q, 0, 1, flows.STEEPEST_Q, "q")

    def peak(self) -> Tensor:
        steepest = (1 / self.eps()).clamp(min=1)
        if self.q is not None:
            steepest = steepest.maximum(_at_the_limit(self.eps(), self.q() - 1))
        return steepest if self.delta is None else steepest * (1 + self.delta())

    def forward(self, state: State) -> Tensor:
        u = state.u
        eps = self.eps.like(u)
        delta = 0.0 if self.delta is None else self.delta.like(u)
        if self.q is None:
            return evaluate(flows.coupled_gauge, state.spacing, u, state.gain, state.p, eps, delta)
        return evaluate(flows.gauge, state.spacing, u, state.gain, state.p, self.q.like(u), eps, delta)


class Curvature(Term):
    """|∇u| div(∇u/|∇u|), which is Δ(1,1); times the map α(x), if the state has one."""

    def __init__(self, eps: float) -> None:
        super().__init__()
        self.eps = Positive(eps, "eps")

    def peak(self) -> Tensor:
        return self.eps().new_ones(())

    def forward(self, state: State) -> Tensor:
        p = q = 1.0
        delta = 0.0
        rate = evaluate(flows.gauge, state.spacing, state.u, state.gain, p, q, self.eps.like(state.u), delta)
        return rate * state.maps["alpha"] if "alpha" in state.maps else rate


class AxiswiseLaplacian(Term):
    """L(p₁, p₂) u = ∂x(|∂x u|^(p₁−2) ∂x u) + ∂y(|∂y u|^(p₂−2) ∂y u). Depth takes p₂ as well.

    It is shaped like `state.u`, and `eps` regularises the slopes.

    Example:
        >>> model = vx.Unrolled(vx.parts.Explicit(vx.parts.AxiswiseLaplacian(2.0, 1.2)))
        >>> model(torch.rand(1, 1, 8, 8), 0.1).shape
        torch.Size([1, 1, 8, 8])
    """

    def __init__(self, p1: float, p2: float, eps: float = 0.02) -> None:
        super().__init__()
        self.p1 = exponent_up_to(p1, 1, 2, flows.STEEPEST_Q + 1, "p1")
        self.p2 = exponent_up_to(p2, 1, 2, flows.STEEPEST_Q + 1, "p2")
        self.eps = Positive(eps, "eps")

    def peak(self) -> Tensor:
        where_flat = self.eps().clamp(max=1) ** (self.p1().minimum(self.p2()) - 2)
        return where_flat.maximum(_at_the_limit(self.eps(), self.p1().maximum(self.p2()) - 2))

    def _exponents(self, state: State) -> list[Tensor]:
        return [self.p2.like(state.u)] * (len(state.spacing) - 1) + [self.p1.like(state.u)]

    def _penalties(self, state: State) -> list[Penalty]:
        floor = self.eps.like(state.u) ** 2
        return [
            Penalty(Difference(state.spacing, axis), partial(power_potential, floor=floor, p=p))
            for axis, p in zip(grid.axes(state.spacing), self._exponents(state), strict=True)
        ]

    def forward(self, state: State) -> Tensor:
        u = state.u
        return evaluate(
            flows.axiswise, state.spacing, u, state.gain, self.eps.like(u), *self._exponents(state)
        )


class PrintedNonstandard(NonstandardGrowth):
    """Levine, Stanich and Chen's scheme as printed: the p-Laplacian expanded as if p were constant.

    It is shaped like `state.u`, and takes the `threshold` and `beta` of `torchvex.NonstandardDiffusion`.

    Example:
        >>> model = vx.Unrolled(vx.parts.Explicit(vx.parts.PrintedNonstandard()), vx.parts.EdgeStop())
        >>> model(torch.rand(1, 1, 8, 8), 0.1).shape
        torch.Size([1, 1, 8, 8])
    """

    def forward(self, state: State) -> Tensor:
        p = self._direction(state).clamp(1, 2)
        # `coupled_gauge` counts u from 0 to 1, and this model in grey levels.
        eps = self.beta.like(state.u) / GREY_LEVELS
        rate = evaluate(flows.coupled_gauge, state.spacing, state.u, state.gain, p, eps, 0.0)
        return rate * GREY_LEVELS ** (p - 2)
