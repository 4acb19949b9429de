"""Right-hand sides that are not div(g ∇u) with a scalar g."""

from torch import Tensor

from torchvex.core.parameters import Bounded, Positive, optional
from torchvex.core.part import Term
from torchvex.core.state import State
from torchvex.ops.stencil import evaluate, flows
from torchvex.parts.diffusivities import GREY_LEVELS, NonstandardGrowth


class Gauge(Term):
    """Δ(p,q) u: diffusion at |∇u|^(q−1) along the level lines and (p − 1)|∇u|^(p−2) across them.

    Without `q`, it is p − 1.
    """

    takes = ("exponent",)

    def __init__(self, eps: float, delta: float, q: float | None = None) -> None:
        super().__init__()
        self.eps = Positive(eps, "eps")
        self.delta = optional(delta, "delta")
        self.q = None if q is None else Bounded(q, 0, 1, "q")

    def peak(self) -> Tensor:
        steepest = (1 / self.eps()).clamp(min=1)
        return steepest if self.delta is None else steepest * (1 + self.delta())

    def forward(self, state: State) -> Tensor:
        u = state.u
        eps = self.eps.like(u)
        delta = 0.0 if self.delta is None else self.delta.like(u)
        if self.q is None:
            return evaluate(flows.coupled_gauge, state.spacing, u, state.gain, state.p, eps, delta)
        return evaluate(flows.gauge, state.spacing, u, state.gain, state.p, self.q.like(u), eps, delta)


class Curvature(Term):
    """|∇u| div(∇u/|∇u|), which is Δ(1,1)."""

    def __init__(self, eps: float) -> None:
        super().__init__()
        self.eps = Positive(eps, "eps")

    def peak(self) -> Tensor:
        return self.eps().new_ones(())

    def forward(self, state: State) -> Tensor:
        p = q = 1.0
        delta = 0.0
        return evaluate(flows.gauge, state.spacing, state.u, state.gain, p, q, self.eps.like(state.u), delta)


class Axiswise(Term):
    """L(p₁, p₂) u = ∂x(|∂x u|^(p₁−2) ∂x u) + ∂y(|∂y u|^(p₂−2) ∂y u). Depth takes p₂ as well."""

    def __init__(self, p1: float, p2: float, eps: float) -> None:
        super().__init__()
        self.p1 = Bounded(p1, 1, 2, "p1")
        self.p2 = Bounded(p2, 1, 2, "p2")
        self.eps = Positive(eps, "eps")

    def peak(self) -> Tensor:
        return self.eps().clamp(max=1) ** (self.p1().minimum(self.p2()) - 2)

    def forward(self, state: State) -> Tensor:
        u = state.u
        exponents = [self.p2.like(u)] * (len(state.spacing) - 1) + [self.p1.like(u)]
        return evaluate(flows.axiswise, state.spacing, u, state.gain, self.eps.like(u), *exponents)


class Printed(NonstandardGrowth):
    """Levine, Stanich and Chen's scheme as printed: the p-Laplacian expanded as if p were constant."""

    def forward(self, state: State) -> Tensor:
        p = self.direction(state).clamp(1, 2)
        # `coupled_gauge` counts u from 0 to 1, and this model in grey levels.
        eps = self.beta.like(state.u) / GREY_LEVELS
        rate = evaluate(flows.coupled_gauge, state.spacing, state.u, state.gain, p, eps, 0.0)
        return rate * GREY_LEVELS ** (p - 2)
