"""Time steps: modules from a `State` to the next `State`."""

from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from torchvex import _kernels
from torchvex._kernels import evaluate
from torchvex._kernels.implicit import implicit_solve
from torchvex.functional import conjugate, flows
from torchvex.parameters import Bounded, Positive, one_of, optional
from torchvex.state import State, matching


def _moved(state: State, u: Tensor, g: Tensor) -> State:
    return replace(state, u=u, maps={**state.maps, "g": g} if state._watched else state.maps)


class AOS(nn.Module):
    """A semi-implicit step of u_t = div(g ∇u) − μ (u − f), stable for any τ.

    Args:
        diffusivity: A module from a `State` to g(x) ≥ 0.
        tau: The step size τ.
        fidelity: μ; 0 leaves the term out.
        noise: With ``"gamma"`` the fidelity term is μ (u − f)/(2u²), for u over the image's mean.
    """

    def __init__(
        self, diffusivity: nn.Module, tau: float = 0.2, fidelity: float = 0.0, noise: str = "gaussian"
    ) -> None:
        super().__init__()
        self.diffusivity, self.tau, self.fidelity = (
            diffusivity,
            Positive(tau, "tau"),
            optional(fidelity, "fidelity"),
        )
        self.per_image = one_of(noise, ("gaussian", "gamma"), "noise") == "gamma"

    def forward(self, state: State) -> State:
        g, tau = matching(self.diffusivity(state), state.u, "the diffusivity"), self.tau.like(state.u)
        u = _kernels.aos(state.spacing, state.u, g, tau)
        if self.fidelity is not None:
            pull = tau * self.fidelity.like(u)
            if self.per_image:
                pull = pull / (2 * (u / brightness(state.f)).square() + 1e-4)
            u = u + (state.f - u) * (pull / (1 + pull))  # implicit, so it never overshoots f
        return _moved(state, u, g)


def brightness(f: Tensor) -> Tensor:
    return f.abs().mean(tuple(range(2, f.ndim)), keepdim=True).clamp(min=1e-18)


class Explicit(nn.Module):
    """An explicit step of u_t = div(g ∇u) − λ T*(Tu − f). τ is learned as a share of its stability bound.

    Args:
        term: A diffusivity, or with ``divergence=False`` a module that gives u_t itself. Its `peak()` must
            bound its coefficients.
        tau: The step size at unit spacing in 2-D.
        fidelity: λ; 0 leaves the term out.
        divergence: What `term` gives.
        inverse: Whether the step accepts an operator T.
    """

    def __init__(
        self,
        term: nn.Module,
        tau: float,
        fidelity: float = 0.0,
        divergence: bool = True,
        inverse: bool = False,
    ) -> None:
        super().__init__()
        self.term: Any = term
        self.fidelity, self.divergence = optional(fidelity, "fidelity"), divergence
        self.takes = ("operator",) if inverse and fidelity else ()
        bound = float(self._bound(8).detach())
        if not 0 < tau <= bound * (1 + 1e-6):
            raise ValueError(
                f"tau must be positive and at most {bound:.4g}, the stability bound, but is {tau}"
            )
        self.courant = Bounded(min(tau / bound, 1), 0, 1)

    def _bound(self, stiffness: float, norm: Any = 1.0) -> Tensor:
        return 2 / (
            stiffness * self.term.peak() + (0 if self.fidelity is None else self.fidelity() * norm**2)
        )

    def derived(self) -> dict[str, Tensor]:
        return {"tau": self.courant() * self._bound(8)}

    def forward(self, state: State) -> State:
        u, f, h, operator = state.u, state.f, state.spacing, state.operator
        # Never longer than at unit spacing in 2-D, so that a coarser grid means weaker coupling.
        bound = self._bound(
            max(8, sum(4 / step**2 for step in h)), 1.0 if operator is None else operator.norm
        )
        tau = (self.courant() * bound).to(u).view(1, -1, *[1] * len(h))
        if operator is not None:
            f = u - operator.adjoint(operator(u) - f)
        found, formula = self.term(state), flows.diffuse if self.divergence else flows.advance
        u = evaluate(formula, h, u, found, f, tau, 0.0 if self.fidelity is None else self.fidelity.like(u))
        if state._watched and hasattr(self.term, "direction"):
            state = replace(state, maps={**state.maps, "direction": self.term.direction(state)})
        return _moved(state, u, found) if self.divergence else replace(state, u=u)


class FixedPoint(nn.Module):
    """Freeze the weights of γ Δ(w_p Δu) − div(w_q ∇u) + λ u = λ f at the current u, and solve.

    Without exponents of its own, it reads the state's; where there are none yet, they are 2.
    """

    def __init__(
        self,
        fidelity: float,
        gamma: float,
        eps: float,
        p: float | None,
        q: float | None,
        iterations: int,
        tolerance: float,
    ) -> None:
        super().__init__()
        self.fidelity, self.eps = Positive(fidelity, "fidelity"), Positive(eps, "eps")
        self.gamma = Positive(gamma, "gamma", limit=24)  # it has to offset the 2ε² in w_p
        self.p, self.q = (None if v in (None, 2) else Bounded(v, 1, 2, n) for v, n in ((p, "p"), (q, "q")))  # type: ignore[arg-type]
        self.takes, self.iterations, self.tolerance = (
            ("exponent",) if p is None else (),
            iterations,
            tolerance,
        )

    def exponents(self, state: State) -> tuple[Tensor, Tensor]:
        two = state.u.new_full([1] * state.u.ndim, 2)
        p = state.maps.get("p", two) if self.p is None else self.p.like(state.u)
        return p, state.maps.get("q", p if self.takes else two) if self.q is None else self.q.like(state.u)

    def forward(self, state: State) -> State:
        u, h, mass, (p, q) = state.u, state.spacing, self.fidelity.like(state.u), self.exponents(state)
        wp, wq = evaluate(
            flows.kirchhoff_weights, h, u, state.gain, p, q, self.eps.like(u), self.gamma.like(u), outputs=2
        )
        # Solve for the change, so that the solver's error follows the noise, and not the offset of f.
        defect = mass * (state.f - u) - conjugate.apply(evaluate, h, u, wp, wq, 0.0)
        u = u + implicit_solve(h, self.iterations, self.tolerance, defect, wp, wq, mass)
        # The exact solution has the mean of f.
        u = u + (state.f - u).mean(tuple(range(2, u.ndim)), keepdim=True)
        return replace(state, u=u, maps={"p": p, "q": q})
