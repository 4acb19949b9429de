"""A diffusion whose time steps are layers."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from copy import deepcopy
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint as recompute

from torchvex._kernels import switch
from torchvex.operators import as_operator
from torchvex.parameters import Value
from torchvex.state import SIGMA_REF, Sigma, State, check_image, grid_spacing, matching, noise_level

_LEAST_SCALE = 1e-18  # its inverse square still fits in float32


class Unrolled(nn.Module):
    """A stack of time steps, and the exponent maps that steer them. Every model is one.

    Args:
        step: A module from a `State` to the next `State`.
        exponent: A module from a `State` to p(x), or None.
        steps: The number of layers.
        tied: Whether all layers share one set of parameters. If not, each learns its own.
        update_every: Compute the exponent anew every so many layers; 0 computes it once.
        channels: Learn each physical parameter separately for this many channels.
        frozen: Names, as in `describe`, of parameters that are not learned.
        checkpoint: Recompute each layer in the backward pass, to save memory.

    Example:
        >>> from torchvex.parts import AOS, Coherence, PowerLaw
        >>> model = vx.Unrolled(AOS(PowerLaw()), Coherence(), steps=3)
        >>> model(torch.rand(2, 1, 16, 16), sigma=0.1).shape
        torch.Size([2, 1, 16, 16])
    """

    _sigma_ref = SIGMA_REF
    _first_update = 0
    _recipe: tuple[str, dict[str, Any]]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        self = super().__new__(cls)
        self.__dict__["_recipe"] = (cls.__name__, kwargs)  # what `save` needs to build it again
        return self

    def __init__(
        self,
        step: nn.Module | Sequence[nn.Module],
        exponent: nn.Module | None = None,
        *,
        steps: int = 5,
        tied: bool = False,
        update_every: int = 1,
        channels: int | None = None,
        frozen: Sequence[str] = (),
        checkpoint: bool = False,
    ) -> None:
        super().__init__()
        if steps < 1 or update_every < 0:
            raise ValueError(
                f"steps must be at least 1 and update_every at least 0, not {steps} and {update_every}"
            )
        self.steps, self.checkpoint, self._channels = steps, checkpoint, channels
        self._update_every = update_every
        updates = 0 if exponent is None else sum(self._update(i) is not None for i in range(steps))
        self.layers = (
            _copies(step, 1 if tied else steps) if isinstance(step, nn.Module) else nn.ModuleList(step)
        )
        self.exponents = _copies(exponent, min(updates, 1) if tied else updates)
        for value in self.modules():
            if channels is not None and isinstance(value, Value):
                value.widen(channels)
        self.freeze(*frozen)

    def forward(
        self,
        x: Tensor,
        sigma: Sigma = None,
        *,
        spacing: Sequence[float] | None = None,
        guide: Tensor | None = None,
        exponent: Tensor | None = None,
        operator: Any = None,
    ) -> Tensor:
        """Denoise `x`. The result has its shape, dtype and units, and is never clipped.

        Args:
            x: ``(B, C, H, W)`` or ``(B, C, D, H, W)``, floating point.
            sigma: The noise's standard deviation in the units of `x`: a number, one per image, or a tensor
                that broadcasts to `x`. None means 25/255.
            spacing: The grid step along each spatial axis, in the pixels that the model was fitted on.
            guide: The image that the maps are computed from, in the units of `x`.
            exponent: A ready p(x), in place of the model's own.
            operator: A linear map with its adjoint, such as `Blur`, that `x` has gone through.
        """
        state, silent = self._start(x, sigma, spacing, guide, exponent, operator)
        for index in range(self.steps):
            state = self._layer(index, state, exponent is None)
        return _result(state, silent, x)

    def states(self, x: Tensor, sigma: Sigma = None, **keywords: Any) -> Iterator[State]:
        """The `State` after every layer; the last one's `u` equals `forward`, whose keywords it takes."""
        state, silent = self._start(x, sigma, **keywords)
        state = replace(state, _watched=True)
        for index in range(self.steps):
            state = self._layer(index, state, keywords.get("exponent") is None)
            maps = {name: m.expand_as(x) if m.ndim == x.ndim else m for name, m in state.maps.items()}
            yield replace(state, u=_result(state, silent, x), maps=maps)

    @torch.no_grad()
    def run(
        self,
        x: Tensor,
        sigma: Sigma = None,
        *,
        until: float | str = 1e-4,
        max_steps: int = 1000,
        **keywords: Any,
    ) -> Tensor:
        """Diffuse each image until it meets a stop rule, repeating the last layer. Not differentiable.

        Args:
            x: As in `forward`, whose keywords it takes too.
            sigma: As in `forward`.
            until: A tolerance on one step's root-mean-square change, measured at σ = 25/255; or ``"noise"``,
                to stop when the residual is as strong as the noise.
            max_steps: Stop here, with a warning, whatever the rule says.
        """
        if until != "noise" and (isinstance(until, str) or not until > 0):
            raise ValueError(f"until must be a positive tolerance or 'noise', not {until!r}")
        state, silent = self._start(x, sigma, **keywords)
        axes = tuple(range(1, x.ndim))
        result, done = state.u, state.f.new_zeros(len(x), *[1] * len(axes), dtype=torch.bool)
        for index in range(max_steps):
            before, state = state, self._layer(index, state, keywords.get("exponent") is None)
            result = torch.where(done, result, state.u)
            if isinstance(until, str):
                done = done | (self._residual(state).square().mean(axes, keepdim=True) >= 1)
            else:
                done = done | (
                    ((state.u - before.u) * state.gain).square().mean(axes, keepdim=True) <= until**2
                )
            if done.all():
                break
        else:
            warnings.warn(f"until={until!r} was not met in {max_steps} steps; raise max_steps", stacklevel=3)
        return _result(replace(state, u=result), silent, x)

    def describe(self) -> dict[str, Tensor]:
        """The physical parameters at σ = 25/255, as differentiable tensors with one row per step."""
        rows: list[dict[str, Tensor]] = []
        slot = 0
        for index in range(self.steps):
            slot = self._update(index) or slot
            parts = [_nth(self.exponents, slot)] if len(self.exponents) else []
            rows.append(
                {k: v for part in [*parts, _nth(self.layers, index)] for k, v in _physical(part).items()}
            )
        return {name: torch.stack([row[name] for row in rows]) for name in rows[0]}

    def freeze(self, *names: str) -> Self:
        """Stop learning the parameters with these names from `describe`. `requires_grad_()` undoes it."""
        values = [(path.split(".")[-1], m) for path, m in self.named_modules() if isinstance(m, Value)]
        for name in names:
            if name not in dict(values):
                raise ValueError(
                    f"there is no parameter {name!r} to freeze; choose from {', '.join(dict(values))}"
                )
        for name, value in values:
            if name in names:
                value.requires_grad_(False)
        return self

    def _update(self, index: int) -> int | None:
        """Which exponent module runs before layer `index`, if any does."""
        since = index - self._first_update
        if since < 0 or (since % self._update_every if self._update_every else since):
            return None
        return since // max(self._update_every, 1)

    def _layer(self, index: int, state: State, own_exponent: bool) -> State:
        if not (self.checkpoint and torch.is_grad_enabled()):
            return self._advance(index, state, own_exponent)
        if torch.compiler.is_compiling():
            return self._advance(index, state, own_exponent)  # the compiler decides what to recompute
        # The backward pass may come after the caller's `backend` block has ended.
        again = switch.backend(switch.current())(self._advance)
        return recompute(again, index, state, own_exponent, use_reentrant=False)

    def _advance(self, index: int, state: State, own_exponent: bool) -> State:
        with _full_precision(state.u):
            slot = self._update(index)
            if own_exponent and slot is not None and len(self.exponents):
                found = _nth(self.exponents, slot)(state)
                if not isinstance(found, State):
                    found = replace(
                        state, maps={**state.maps, "p": matching(found, state.u, "the exponent map")}
                    )
                state = found
            return _nth(self.layers, index)(state)

    def _start(
        self,
        x: Tensor,
        sigma: Sigma,
        spacing: Sequence[float] | None = None,
        guide: Tensor | None = None,
        exponent: Tensor | None = None,
        operator: Any = None,
    ) -> tuple[State, Tensor | None]:
        """The first state, and where σ is 0, if it can be anywhere."""
        check_image(x)
        if self._channels not in (None, 1, x.shape[1]):
            raise ValueError(f"this model needs {self._channels} channels, but x has {x.shape[1]}")
        for name, given in (("guide", guide), ("exponent", exponent), ("operator", operator)):
            if given is not None and not self._takes(name):
                raise ValueError(f"this model cannot use `{name}`; leave it out, or use {_TAKERS[name]}")
        f = (x if x.element_size() >= 4 else x.float()).contiguous()
        level = noise_level(sigma, f, self._sigma_ref)
        gain = 1 / self._scale(f, level).clamp(min=_LEAST_SCALE)
        if guide is not None:
            guide = matching(guide, f, "guide").expand_as(f)
        maps = {} if exponent is None else {"p": matching(exponent, f, "exponent")}
        loud = operator is not None or sigma is None or (isinstance(sigma, float) and sigma > 0)
        return State(
            f, f, gain, grid_spacing(spacing, x.ndim - 2), maps, guide, as_operator(operator)
        ), None if loud else level == 0

    def _takes(self, keyword: str) -> bool:
        if keyword == "guide":
            return any(getattr(part, "guided", True) for part in self.exponents)
        return any(keyword in getattr(part, "takes", ()) for part in self.modules())

    def _scale(self, f: Tensor, sigma: Tensor) -> Tensor:
        return sigma / self._sigma_ref

    def _residual(self, state: State) -> Tensor:
        """What has been removed, in units of σ."""
        u = state.u if state.operator is None else state.operator(state.u)
        return (state.f - u) * state.gain / self._sigma_ref


_TAKERS = {"guide": "'dmttv'", "exponent": "'dmttv' or 'nonstandard'", "operator": "'hybrid'"}


def _copies(part: Any, count: int) -> nn.ModuleList:
    return nn.ModuleList([deepcopy(part) if i else part for i in range(count)])


def _nth(parts: nn.ModuleList, index: int) -> nn.Module:
    return parts[min(index, len(parts) - 1)]


def _physical(part: nn.Module) -> dict[str, Tensor]:
    values: dict[str, Tensor] = {}
    for name, child in part.named_children():
        values.update({name: child()} if isinstance(child, Value) else _physical(child))
    derived: Any = getattr(part, "derived", None)
    return values | (derived() if derived else {})


def _full_precision(x: Tensor) -> Any:
    active = not x.is_meta and torch.is_autocast_enabled(x.device.type)
    return torch.autocast(x.device.type, enabled=False) if active else nullcontext()


def _result(state: State, silent: Tensor | None, x: Tensor) -> Tensor:
    return (state.u if silent is None else torch.where(silent, state.f, state.u)).to(x.dtype)
