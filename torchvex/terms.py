"""Right-hand sides that are not div(g ∇u) with a scalar g: modules from a `State` to u_t, with a `peak`."""

from torch import Tensor, nn

from torchvex._kernels import evaluate
from torchvex.diffusivities import Nonstandard
from torchvex.functional import flows
from torchvex.parameters import Bounded, Positive, optional
from torchvex.state import State


class Gauge(nn.Module):
    """Δ(p,q) u: diffusion at |∇u|^(q−1) along the level lines and (p − 1)|∇u|^(p−2) across them.

    Without `q`, it is p − 1.
    """

    takes = ("exponent",)

    def __init__(self, eps: float, delta: float, q: float | None = None) -> None:
        super().__init__()
        self.eps, self.delta = Positive(eps, "eps"), optional(delta, "delta")
        self.q = None if q is None else Bounded(q, 0, 1, "q")

    def peak(self) -> Tensor:
        return (1 / self.eps()).clamp(min=1) * (1 if self.delta is None else 1 + self.delta())

    def forward(self, state: State) -> Tensor:
        u, head = state.u, (state.spacing, state.u, state.gain, state.p)
        tail = self.eps.like(u), 0.0 if self.delta is None else self.delta.like(u)
        if self.q is None:
            return evaluate(flows.coupled_gauge, *head, *tail)
        return evaluate(flows.gauge, *head, self.q.like(u), *tail)


class Curvature(nn.Module):
    """|∇u| div(∇u/|∇u|), which is Δ(1,1)."""

    def __init__(self, eps: float) -> None:
        super().__init__()
        self.eps = Positive(eps, "eps")

    def peak(self) -> Tensor:
        return self.eps().new_ones(())

    def forward(self, state: State) -> Tensor:
        return evaluate(
            flows.gauge, state.spacing, state.u, state.gain, 1.0, 1.0, self.eps.like(state.u), 0.0
        )


class Axiswise(nn.Module):
    """L(p₁, p₂) u = ∂x(|∂x u|^(p₁−2) ∂x u) + ∂y(|∂y u|^(p₂−2) ∂y u). Depth takes p₂ as well."""

    def __init__(self, p1: float, p2: float, eps: float) -> None:
        super().__init__()
        self.p1, self.p2, self.eps = Bounded(p1, 1, 2, "p1"), Bounded(p2, 1, 2, "p2"), Positive(eps, "eps")

    def peak(self) -> Tensor:
        return self.eps().clamp(max=1) ** (self.p1().minimum(self.p2()) - 2)

    def forward(self, state: State) -> Tensor:
        u, h = state.u, state.spacing
        exponents = [self.p2.like(u)] * (len(h) - 1) + [self.p1.like(u)]
        return evaluate(flows.axiswise, h, u, state.gain, self.eps.like(u), *exponents)


class Printed(Nonstandard):
    """Levine, Stanich and Chen's scheme as printed: the p-Laplacian expanded as if p were constant."""

    def forward(self, state: State) -> Tensor:
        u, eps = state.u, self.beta.like(state.u)
        p = self.direction(state).clamp(1, 2)
        # `coupled_gauge` counts u from 0 to 1, and this model from 0 to 255.
        return evaluate(flows.coupled_gauge, state.spacing, u, state.gain, p, eps / 255, 0.0) * 255 ** (p - 2)
