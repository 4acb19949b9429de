"""The time steps of the papers' models."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from torchvex.core.arguments import matching
from torchvex.core.parameters import Bounded, Positive, Share, along_channels, optional
from torchvex.core.part import Diffusivity, Step, Term, keywords_of, penalties_of, potential_of
from torchvex.core.penalties import Gradient, Laplacian, Penalty, density_of
from torchvex.core.relative import brightness
from torchvex.core.state import State
from torchvex.noise import names
from torchvex.noise.kinds import Gamma, Noise, White
from torchvex.ops import conjugate_gradient, grid, tridiagonal
from torchvex.ops.conjugate_gradient import system
from torchvex.ops.grid import space_axes
from torchvex.ops.stencil import evaluate, evaluate_several, flows
from torchvex.parts.diffusivities import power_potential

_DARKEST = 1e-3
_SAFE_SHARE = 0.9  # of the stability bound


def is_multiplicative(noise: str | Noise) -> bool:
    kind = names.resolve(noise)
    if kind not in (White(), Gamma()):
        raise ValueError(f"noise must be 'gaussian' or 'gamma' here, but is {noise!r}")
    return isinstance(kind, Gamma)


def _misfit(state: State) -> Tensor:
    """½ |Tu − f|², in the units of the gain."""
    u = state.u if state.operator is None else state.operator(state.u)
    return ((u - state.f) * state.gain).square() / 2


def _gamma_misfit(state: State) -> Tensor:
    """½ (log u + f/u), less its minimum, for u over the image's brightness."""
    unit = brightness(state.f)
    ratio = (state.f / unit).clamp(min=_DARKEST) / (state.u / unit).clamp(min=_DARKEST)
    return (ratio - 1 - ratio.log()) * (state.gain * unit).square() / 2


class AOS(Step):
    """A semi-implicit step of u_t = div(g ∇u) − μ (u − f), stable for any τ.

    Args:
        diffusivity: A module from a `State` to g(x) ≥ 0.
        tau: The step size τ.
        fidelity: μ; 0 leaves the term out.
        noise: With ``"gamma"`` the fidelity term is μ (u − f)/(2u²), for u over the image's mean.

    Example:
        >>> model = vx.Unrolled(vx.parts.AOS(vx.parts.PowerLaw(p=1), tau=0.02))
        >>> model(torch.rand(1, 1, 8, 8), 0.1).shape
        torch.Size([1, 1, 8, 8])
    """

    def __init__(
        self, diffusivity: nn.Module, tau: float = 0.2, fidelity: float = 0.0, noise: str | Noise = "gaussian"
    ) -> None:
        super().__init__()
        self.diffusivity = diffusivity
        self.tau = Positive(tau, "tau")
        self.fidelity = optional(fidelity, "fidelity")
        self.multiplicative = is_multiplicative(noise)
        self.per_image = self.multiplicative
        self.takes = keywords_of(diffusivity, if_plain=("guide", "exponent"))

    def forward(self, state: State) -> State:
        g = matching(self.diffusivity(state), state.u, "the diffusivity")
        tau = self.tau.like(state.u)
        u = tridiagonal.aos(state.spacing, state.u, g, tau)
        if self.fidelity is not None:
            term = state.f, tau, self.fidelity.like(u)
            if self.multiplicative:
                u = evaluate(flows.pull_back_gamma, state.spacing, u, *term, brightness(state.f))
            else:
                u = evaluate(flows.pull_back, state.spacing, u, *term)
        maps = {**state.maps, "g": g} if state._watched else state.maps
        return replace(state, u=u, maps=maps)

    def potential(self, state: State) -> Tensor:
        density = potential_of(self.diffusivity, state)
        if self.fidelity is None:
            return density
        misfit = _gamma_misfit(state) if self.multiplicative else _misfit(state)
        return density + self.fidelity.like(state.u) * misfit

    def _penalties(self, state: State) -> list[Penalty]:
        return [] if self.multiplicative else penalties_of(self.diffusivity, state)

    def _fidelity(self, state: State) -> Tensor | None:
        return None if self.fidelity is None else self.fidelity.like(state.u)


class Explicit(Step):
    """An explicit step of u_t = A(u) − λ T*(Tu − f). τ is learned as a share of its stability bound.

    Args:
        term: A(u) itself; or a `Diffusivity`, for A(u) = div(g ∇u).
        tau: The step size at unit spacing in 2-D; by default 0.9 of the bound. In 3-D, and on a finer grid,
            it shrinks with the bound.
        fidelity: λ; 0 leaves the term out.
        inverse: Whether the step accepts an operator T.

    Example:
        >>> model = vx.Unrolled(vx.parts.Explicit(vx.parts.Nonstandard()), vx.parts.EdgeStop())
        >>> model(torch.rand(1, 1, 8, 8), 0.1).shape
        torch.Size([1, 1, 8, 8])
    """

    def __init__(
        self, term: Term, tau: float | None = None, fidelity: float = 0.0, inverse: bool = False
    ) -> None:
        super().__init__()
        if not isinstance(term, Term):
            raise TypeError(
                f"derive {type(term).__name__} from torchvex.parts.Term or Diffusivity, with a `peak`"
            )
        self.term = term
        self.fidelity = optional(fidelity, "fidelity")
        self.takes = ("operator",) if inverse and fidelity else ()
        bound = float(self._bound().detach())
        tau = _SAFE_SHARE * bound if tau is None else tau
        if not 0 < tau <= bound * (1 + 1e-6):  # the bound itself, rounded, is allowed
            raise ValueError(
                f"tau must be positive and at most {bound:.4g}, the stability bound, but is {tau}"
            )
        self.courant = Share(min(tau / bound, 1), 0, 1)

    def _bound(self, stiffness: float = grid.UNIT_STIFFNESS, operator_norm: Tensor | float = 1.0) -> Tensor:
        """The longest stable step."""
        rate = stiffness * torch.as_tensor(self.term.peak())
        if self.fidelity is not None:
            rate = rate + self.fidelity() * operator_norm**2
        return 2 / rate

    def shares(self) -> dict[str, tuple[Share, Tensor]]:
        return {"tau": (self.courant, self._bound())}

    @property
    def tau(self) -> Tensor:
        return self.courant.of(self._bound())

    @tau.setter
    def tau(self, value: float | Tensor) -> None:
        self.courant.assign_quantity(value, self._bound(), "tau over its stability bound")

    def _step_size(self, state: State) -> Tensor:
        stiffness = grid.stiffness(state.spacing)
        usual_bound = self._bound()
        if state.operator is not None:
            bound = self._bound(stiffness, state.operator.norm)
        else:
            bound = usual_bound if stiffness == grid.UNIT_STIFFNESS else self._bound(stiffness)
        return along_channels(self.courant.given(usual_bound) * bound, state.u)

    def forward(self, state: State) -> State:
        u = state.u
        target = state.f
        if state.operator is not None:  # so that u − target is T*(Tu − f)
            target = u - state.operator.adjoint(state.operator(u) - state.f)
        fidelity = 0.0 if self.fidelity is None else self.fidelity.like(u)
        found = matching(self.term(state), u, "the term")
        is_diffusivity = isinstance(self.term, Diffusivity)
        formula = flows.diffuse if is_diffusivity else flows.advance
        new = evaluate(formula, state.spacing, u, found, target, self._step_size(state), fidelity)
        if not state._watched:
            return replace(state, u=new)
        maps = {**state.maps, **self.term.shown(state)}
        if is_diffusivity:
            maps["g"] = found
        return replace(state, u=new, maps=maps)

    def potential(self, state: State) -> Tensor:
        density = self.term.potential(state)
        return density if self.fidelity is None else density + self.fidelity.like(state.u) * _misfit(state)

    def _penalties(self, state: State) -> list[Penalty]:
        return self.term._penalties(state)

    def _fidelity(self, state: State) -> Tensor | None:
        return None if self.fidelity is None else self.fidelity.like(state.u)


def _constant_exponent(value: float | None, name: str) -> Bounded | None:
    """An exponent of 2 makes its term linear, and is not learned."""
    return None if value is None or value == 2 else Bounded(value, 1, 2, name)


class FixedPoint(Step):
    """Freeze the weights of γ Δ(w_p Δu) − div(w_q ∇u) + λ u = λ f at the current u, and solve.

    Without exponents of its own, it reads the maps ``"p"`` and ``"q"``; where there are none yet, they are 2.
    The arguments are those of `torchvex.Kirchhoff`, but with no `contrast` by default.

    Example:
        >>> model = vx.Unrolled(vx.parts.FixedPoint(p=1.5, q=1.2), steps=2)
        >>> model(torch.rand(1, 1, 8, 8), 0.1).shape
        torch.Size([1, 1, 8, 8])
    """

    export_obstacle = "a conjugate-gradient loop"

    def __init__(
        self,
        fidelity: float = 40.0,
        gamma: float = 1.0,
        eps: float = 1e-5,
        p: float | None = None,
        q: float | None = None,
        iterations: int = 200,
        tolerance: float = 1e-4,
        contrast: float | None = None,
    ) -> None:
        super().__init__()
        self.fidelity = Positive(fidelity, "fidelity")
        self.eps = Positive(eps, "eps")
        self.gamma = Positive(gamma, "gamma", limit=24)  # it has to offset the 2ε² in w_p
        self.p = _constant_exponent(p, "p")
        self.q = _constant_exponent(q, "q")
        self.contrast = None if contrast is None else Positive(contrast, "contrast")
        self.takes = ("exponent",) if p is None else ()
        self.iterations = iterations
        self.tolerance = tolerance

    def _exponents(self, state: State) -> tuple[Tensor, Tensor]:
        """p and q, which broadcast to `state.u`. A caller's p stands for q too."""
        two = state.u.new_full([1] * state.u.ndim, 2)
        given_p = state.maps.get("p", two)
        given_q = state.maps.get("q", given_p)
        p = given_p if self.p is None else self.p.like(state.u)
        q = given_q if self.q is None else self.q.like(state.u)
        return p, q

    def _unit(self, u: Tensor) -> Tensor:
        """Return the contrast, in which the weights count u."""
        return u.new_ones([1] * u.ndim) if self.contrast is None else self.contrast.like(u)

    def forward(self, state: State) -> State:
        u = state.u
        h = state.spacing
        p, q = self._exponents(state)
        constants = self.eps.like(u), self.gamma.like(u), self._unit(u)
        wp, wq = evaluate_several(2, flows.kirchhoff_weights, h, u, state.gain, p, q, *constants)
        mass = self.fidelity.like(u)
        # Solve for the change, so that the solver's error follows the noise, and not the offset of f.
        defect = evaluate(system.defect, h, u, evaluate(system.bending, h, u, wp), wq, mass, state.f)
        change = conjugate_gradient.solve(h, self.iterations, self.tolerance, defect, wp, wq, mass)
        # The exact solution has the mean of f.
        shift = evaluate(flows.shortfall, h, u, change, state.f).mean(space_axes(u), keepdim=True)
        return replace(
            state, u=evaluate(flows.changed, h, u, change, shift), maps={**state.maps, "p": p, "q": q}
        )

    def potential(self, state: State) -> Tensor:
        density = density_of(self._penalties(state), state.u, state.gain)
        return density + self._fidelity(state) * _misfit(state)

    def _penalties(self, state: State) -> list[Penalty]:
        p, q = (exponent.clamp(1, 2) for exponent in self._exponents(state))
        eps = self.eps.like(state.u)
        gamma = self.gamma.like(state.u)
        area = self._unit(state.u) ** 2

        def fourth_order(bend: Tensor) -> Tensor:
            return gamma * (area * power_potential(bend / area, eps, p) + eps**2 / p * bend)

        def second_order(square: Tensor) -> Tensor:
            return area * power_potential(square / area, eps, q)

        return [
            Penalty(Laplacian(state.spacing), fourth_order),
            Penalty(Gradient(state.spacing), second_order),
        ]

    def _fidelity(self, state: State) -> Tensor:
        return self.fidelity.like(state.u)
