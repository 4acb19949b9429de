"""The kinds of part, and what each declares about itself.

A plain `nn.Module` can stand in for any of them. The functions at the end give the same facts for both.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np
import torch
from torch import Tensor, nn

from torchvex.core.parameters import Share, Value
from torchvex.core.penalties import Gradient, Penalty, Regulariser, density_of
from torchvex.core.spec import ModelSpec
from torchvex.core.state import State
from torchvex.ops import grid
from torchvex.ops.stencil import evaluate

_NO_ENERGY = "this model's flow descends no functional, so it has no energy; use one such as 'dmttv'"
_NOT_CONVEX = (
    "this model has no convex energy to minimise; use 'dmttv', 'kirchhoff', 'tv', 'hybrid' with b ≥ 0 or "
    "'nonstandard' with form='convex', or give a Diffusivity of your own a `density`"
)


def _quadrature(count: int) -> list[tuple[float, float]]:
    """For ∫ g(t) t dt from 0 to 1: Gauss and Legendre's rule in √t, since g changes fastest near 0."""
    points, weights = np.polynomial.legendre.leggauss(count)
    roots = (points + 1) / 2
    return list(zip((roots**2).tolist(), (weights * roots**3).tolist(), strict=True))


_NODES = _quadrature(48)


class Part(nn.Module):
    """What steps, exponents and terms have in common. `Step` documents the attributes."""

    takes: tuple[str, ...] = ()
    per_image: bool = False
    export_obstacle: str | None = None
    _kind = "Part"  # whose carry it has
    _can_repeat = True  # whether `Unrolled.run` may take it again and again

    def __init_subclass__(cls, **keywords: object) -> None:
        super().__init_subclass__(**keywords)
        inherits_a_carry = cls.init is not Part.init and "init" not in vars(cls)
        if not inherits_a_carry:
            cls._kind = f"{cls.__qualname__} {id(cls)}"

    def __setattr__(self, name: str, value: Any) -> None:
        """Give a number to the learned value of that name, so that ``part.k = 0.1`` works."""
        current = vars(self).get("_modules", {}).get(name)
        if isinstance(current, Value) and isinstance(value, Real | Tensor):
            current.assign(value if isinstance(value, Tensor) else float(value), name)
        else:
            super().__setattr__(name, value)

    def init(self, state: State) -> Any:
        """The *carry* before the first layer of this kind: any value that a part hands on to the next.

        All parts of one class share a carry, as do its subclasses unless they have an `init` of their own.
        No other part sees it. It lasts for one call of the model.
        """
        return None

    def carry(self, state: State) -> Any:
        """What the last part of this kind kept; if there was none, what `init` gives now."""
        return state._carries[self._kind] if self._kind in state._carries else self.init(state)

    def keep(self, state: State, carry: object) -> State:
        """`state` with this carry, for the next part of this kind. Return it from `forward`."""
        return replace(state, _carries={**state._carries, self._kind: carry})

    def derived(self) -> dict[str, Tensor]:
        """Physical parameters that are computed from the learned values, for `describe`."""
        return {name: share.of(whole) for name, (share, whole) in self.shares().items()}

    def shares(self) -> dict[str, tuple[Share, Tensor]]:
        """Those of them that are learned as a share of something else, each with that whole."""
        return {}

    def _parameters_behind(self) -> dict[str, list[Tensor]]:
        """Those of them that are learned in plain parameters, each with the ones that `freeze` stops."""
        return {}

    def _narrowed(self, spec: ModelSpec) -> ModelSpec:
        """`spec`, less what this part rules out, in whichever model it is put."""
        return spec

    def decaying(self) -> list[Tensor]:
        """The parameters that weight decay suits. No physical one does."""
        return []

    def settle(self) -> None:
        """Tidy the values after a fit, without changing the result noticeably."""


class Exponent(Part):
    """Computes the maps that steer the steps, from `state.source`.

    Example:
        >>> class ByBrightness(vx.parts.Exponent):
        ...     def forward(self, state):
        ...         return 2 - state.source.clamp(0, 1)
        >>> vx.MTTV(exponent=ByBrightness())(torch.rand(1, 1, 8, 8), 0.1).shape
        torch.Size([1, 1, 8, 8])
    """

    takes: tuple[str, ...] = ("guide",)

    def forward(self, state: State) -> Tensor | State:
        """p(x), which broadcasts to `state.u`; or, to set other maps or a carry, the state with them."""
        raise NotImplementedError

    def shown(self, state: State) -> dict[str, Tensor]:
        """Return maps that only `Unrolled.states` computes."""
        return {}


class Term(Part):
    """The right-hand side A(u) of an `Explicit` step.

    Example:
        >>> class Heat(vx.parts.Term):
        ...     def forward(self, state):
        ...         slopes = vx.calculus.gradient(state.u, state.spacing)
        ...         return vx.calculus.divergence(slopes, state.spacing)
        ...
        ...     def peak(self):
        ...         return 1.0
        >>> vx.Unrolled(vx.parts.Explicit(Heat(), tau=0.2))(torch.rand(1, 1, 8, 8)).shape
        torch.Size([1, 1, 8, 8])
    """

    def forward(self, state: State) -> Tensor:
        """u_t, shaped like `state.u`."""
        raise NotImplementedError

    def peak(self) -> Tensor | float:
        """An upper bound on its coefficients, from which the stable step size follows. Δu has 1."""
        raise NotImplementedError(
            f"{type(self).__name__} has no bound; give it a `peak` method, or use the implicit step AOS"
        )

    def potential(self, state: State) -> Tensor:
        """At each pixel, the density of the functional that it descends, in the units of `state.gain`."""
        if penalties := self._penalties(state):
            return density_of(penalties, state.u, state.gain)
        raise ValueError(_NO_ENERGY)

    def _penalties(self, state: State) -> list[Penalty]:
        """Return the terms of that functional, if they have a closed form."""
        return []

    def shown(self, state: State) -> dict[str, Tensor]:
        """Maps that only `Unrolled.states` computes."""
        return {}


class Diffusivity(Term):
    """The g in u_t = div(g ∇u). `AOS` takes any, and `Explicit` one that has a `peak`.

    Example:
        >>> class Charbonnier(vx.parts.Diffusivity):
        ...     def forward(self, state):
        ...         slopes = vx.calculus.gradient(state.u, state.spacing) * state.gain
        ...         return (1 + 400 * slopes.square().sum(0)).rsqrt()
        >>> vx.Unrolled(vx.parts.AOS(Charbonnier()))(torch.rand(1, 1, 8, 8), 0.1).shape
        torch.Size([1, 1, 8, 8])
    """

    def forward(self, state: State) -> Tensor:
        """g(x) ≥ 0, which broadcasts to `state.u`."""
        raise NotImplementedError

    def density(self, square: Tensor, state: State) -> Tensor:
        """Return ∫ g(s) s ds from the `square` of gain·|∇u|. `Unrolled.minimize` needs it, and convex."""
        raise NotImplementedError

    def _penalties(self, state: State) -> list[Penalty]:
        if type(self).density is Diffusivity.density:
            return []
        return [Penalty(Gradient(state.spacing), partial(self.density, state=state))]

    def potential(self, state: State) -> Tensor:
        """Return the `density`, or else a quadrature: a smaller gain gives the g of a smaller slope."""
        if penalties := self._penalties(state):
            return density_of(penalties, state.u, state.gain)
        mean = sum(weight * self(replace(state, gain=state.gain * share)) for share, weight in _NODES)
        return mean * evaluate(grid.energy, state.spacing, state.u, state.gain)


class Step(Part):
    """One time step, and so one layer.

    Attributes:
        takes: Which of the keywords ``"guide"``, ``"exponent"`` and ``"operator"`` it uses. A model refuses
            one that no part uses.
        per_image: Whether it uses statistics of the whole image, so that tiles would show seams.
        export_obstacle: What keeps it out of an exported graph, if anything does.

    Example:
        >>> from dataclasses import replace
        >>> class RunningMean(vx.parts.Step):
        ...     def init(self, state):
        ...         return state.u
        ...
        ...     def forward(self, state):
        ...         mean = (self.carry(state) + state.u) / 2
        ...         return self.keep(replace(state, u=mean), mean)
        >>> heat = vx.parts.AOS(vx.parts.PowerLaw(p=2))
        >>> vx.Unrolled([RunningMean(), heat, RunningMean()])(torch.rand(1, 1, 8, 8)).shape
        torch.Size([1, 1, 8, 8])
    """

    def forward(self, state: State) -> State:
        """The state after the step."""
        raise NotImplementedError

    def potential(self, state: State) -> Tensor:
        """As `Term.potential`, with the fidelity term."""
        raise ValueError(_NO_ENERGY)

    def _penalties(self, state: State) -> list[Penalty]:
        """As `Term._penalties`, if the fidelity term is a square."""
        return []

    def _fidelity(self, state: State) -> Tensor | None:
        """Return the weight of the fidelity term, if there is one."""
        return None


class FusedStep(Step):
    """A step whose kernel can take several layers in a row as one operation."""

    _can_repeat = False

    def narrowed(self, spec: ModelSpec) -> ModelSpec:
        """What a model that holds this step can do."""
        raise NotImplementedError

    def is_plain(self) -> bool:
        """Whether `run_together` computes just what calling it would, and nobody is watching it."""
        raise NotImplementedError

    def follows(self, earlier: "FusedStep") -> bool:
        raise NotImplementedError

    def run_together(self, layers: Sequence[Self], state: State, is_last: bool) -> State:
        """The state after `layers`, of which this is the first. `is_last` says that no carry is needed."""
        raise NotImplementedError


def potential_of(module: nn.Module, state: State) -> Tensor:
    if not isinstance(module, Step | Term):
        raise ValueError(f"{type(module).__name__} is a part of your own, whose energy is not known")
    return module.potential(state)


def penalties_of(module: nn.Module, state: State) -> list[Penalty]:
    return module._penalties(state) if isinstance(module, Step | Term) else []


def regulariser_of(step: nn.Module, state: State) -> Regulariser:
    penalties = penalties_of(step, state)
    is_convex = all(torch.as_tensor(one.is_convex).all() for one in penalties)
    if not (isinstance(step, Step) and penalties and is_convex):
        raise ValueError(_NOT_CONVEX)
    return Regulariser(penalties, step._fidelity(state))


@runtime_checkable
class _SaysPerImage(Protocol):
    per_image: bool


@runtime_checkable
class _SaysTakes(Protocol):
    takes: tuple[str, ...]


def parts_in(module: nn.Module) -> Iterator[Part]:
    return (inner for inner in module.modules() if isinstance(inner, Part))


def uses_whole_image(module: nn.Module) -> bool:
    return any(isinstance(inner, _SaysPerImage) and inner.per_image for inner in module.modules())


def keywords_of(module: nn.Module, if_plain: tuple[str, ...]) -> tuple[str, ...]:
    """What a part and those inside it take. A plain module that does not say is taken to use `if_plain`."""
    own = () if isinstance(module, _SaysTakes) else if_plain
    inside = [
        keyword for inner in module.modules() if isinstance(inner, _SaysTakes) for keyword in inner.takes
    ]
    return *own, *inside


def narrowed(spec: ModelSpec, module: nn.Module) -> ModelSpec:
    """`spec`, less what the parts inside `module` rule out."""
    for part in parts_in(module):
        spec = part._narrowed(spec)
    obstacles = (part.export_obstacle for part in parts_in(module) if part.export_obstacle)
    tiles = spec.tiles and not uses_whole_image(module)
    return replace(spec, tiles=tiles, export_obstacle=spec.export_obstacle or next(obstacles, None))
