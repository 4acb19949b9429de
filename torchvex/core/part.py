"""The kinds of part, and what each declares about itself.

A plain `nn.Module` can stand in for any of them. The functions at the end give the same facts for both.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
from torch import Tensor, nn

from torchvex.core.parameters import Share
from torchvex.core.state import State
from torchvex.ops import grid
from torchvex.ops.stencil import evaluate

_NO_ENERGY = "this model's flow descends no functional, so it has no energy; use one such as 'dmttv'"


def _quadrature(count: int) -> list[tuple[float, float]]:
    """For ∫ g(t) t dt from 0 to 1: Gauss and Legendre's rule in √t, since g changes fastest near 0."""
    points, weights = np.polynomial.legendre.leggauss(count)
    roots = (points + 1) / 2
    return list(zip((roots**2).tolist(), (weights * roots**3).tolist(), strict=True))


_NODES = _quadrature(48)


class Part(nn.Module):
    """A module that reads a `State`.

    Attributes:
        takes: The keywords of `Unrolled.forward` that it uses. A model refuses one that no part uses.
        per_image: Whether it uses statistics of the whole image, so that tiles would show seams.
        export_obstacle: What keeps it out of an exported graph, if anything does.
    """

    takes: tuple[str, ...] = ()
    per_image: bool = False
    export_obstacle: str | None = None

    def init(self, state: State) -> Any:
        """What the part carries from one layer to the next, before the first. Nothing else looks inside it.

        A step finds it in `state._step_carry`, and an exponent in `state._exponent_carry`. Each returns the
        next one there.
        """
        return None

    def derived(self) -> dict[str, Tensor]:
        """Physical parameters that are computed from the learned values, for `describe`."""
        return {name: share.of(whole) for name, (share, whole) in self.shares().items()}

    def shares(self) -> dict[str, tuple[Share, Tensor]]:
        """Those of them that are learned as a share of something else, each with that whole."""
        return {}

    def holders(self) -> dict[str, list[Tensor]]:
        """Those of them that are learned in plain parameters, each with the ones that `freeze` stops."""
        return {}

    def decaying(self) -> list[Tensor]:
        """The parameters that weight decay suits. No physical one does."""
        return []

    def settle(self) -> None:
        """Tidy the values after a fit, without changing the result noticeably."""


class Exponent(Part):
    """Computes the maps that steer the steps."""

    takes: tuple[str, ...] = ("guide",)

    def forward(self, state: State) -> Tensor | State:
        """p(x), which broadcasts to `state.u`; or, to set other maps or a carry, the state with them."""
        raise NotImplementedError


class Term(Part):
    """What an explicit step needs of its right-hand side."""

    def forward(self, state: State) -> Tensor:
        """u_t, shaped like `state.u`."""
        raise NotImplementedError

    def peak(self) -> Tensor:
        """An upper bound on its coefficients, from which the stable step size follows."""
        raise NotImplementedError(f"{type(self).__name__} has no bound, so it needs an implicit step")

    def potential(self, state: State) -> Tensor:
        """At each pixel, the density of the functional that it descends, in the units of `state.gain`."""
        raise ValueError(_NO_ENERGY)

    def shown(self, state: State) -> dict[str, Tensor]:
        """Maps that only `Unrolled.states` computes."""
        return {}


class Diffusivity(Term):
    """The g in u_t = div(g ∇u)."""

    def forward(self, state: State) -> Tensor:
        """g(x) ≥ 0, which broadcasts to `state.u`."""
        raise NotImplementedError

    def potential(self, state: State) -> Tensor:
        """∫ g(s) s ds, by quadrature: a smaller gain gives the g of a smaller slope s."""
        mean = sum(weight * self(replace(state, gain=state.gain * share)) for share, weight in _NODES)
        return mean * evaluate(grid.energy, state.spacing, state.u, state.gain)


class Step(Part):
    """One time step, and so one layer."""

    def forward(self, state: State) -> State:
        """The state after the step."""
        raise NotImplementedError

    def potential(self, state: State) -> Tensor:
        """As `Term.potential`, with the fidelity term."""
        raise ValueError(_NO_ENERGY)


def potential_of(module: nn.Module, state: State) -> Tensor:
    if not isinstance(module, Step | Term):
        raise ValueError(f"{type(module).__name__} is a part of your own, whose energy is not known")
    return module.potential(state)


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


def first_carry(modules: nn.ModuleList, state: State) -> Any:
    first = modules[0] if len(modules) else None
    return first.init(state) if isinstance(first, Part) else None
