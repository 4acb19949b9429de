"""A diffusion whose time steps are layers."""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NoReturn, Self, TypedDict, Unpack

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint as recompute

from torchvex import _migrations
from torchvex.core import (
    complex_images,
    constrained,
    guides,
    naming,
    parameter_cache,
    relative,
    stopping,
    variational,
)
from torchvex.core.arguments import Sigma, check_image, grid_spacing, matching, noise_level
from torchvex.core.call import Call, Level, check_against, full_precision
from torchvex.core.deepinverse import DeepInverseDenoiser
from torchvex.core.operators import for_steps
from torchvex.core.parameters import Value, at_least_float32
from torchvex.core.part import (
    Exponent,
    FusedStep,
    keywords_of,
    narrowed,
    parts_in,
    potential_of,
    regulariser_of,
)
from torchvex.core.penalties import Regulariser
from torchvex.core.recipe import Recipe
from torchvex.core.spec import ModelSpec
from torchvex.core.state import SIGMA_REF, State
from torchvex.noise.kinds import Gamma
from torchvex.ops import backends

_LEAST_SCALE = 1e-18  # its inverse square still fits in float32
DEFAULT_STEPS = 5
_FIXED_LENGTH = "VexNet's layers are one sequence, and cannot `run` to a stop rule; call model(x, sigma)"
_NO_SCRIPT = "torch.jit.script cannot compile torchvex's models; use torch.export.export, or torch.compile"
_TAKERS = {"guide": "'dmttv'", "exponent": "'dmttv' or 'nonstandard'", "operator": "'hybrid'"}


class Keywords(TypedDict, total=False):
    """Those of `Unrolled.forward`."""

    spacing: Sequence[float] | None
    guide: Tensor | None
    exponent: Tensor | None
    operator: object


class Unrolled(DeepInverseDenoiser):
    """A stack of time steps, and the exponent maps that steer them. Every model is one.

    Args:
        step: A module from a `State` to the next `State`, which is copied for each layer; or a list of
            them, one for each layer.
        exponent: A module from a `State` to p(x), or None.
        steps: The number of layers. For a list it is the list's length, unless you give it.
        tied: Whether all layers share one set of parameters. If not, each learns its own.
        tied_exponent: Whether they share those of the exponent map, while each step keeps its own.
        update_every: Compute the exponent anew every so many layers; 0 computes it once.
        first_update: The layer before which the exponent is first computed, counted from 0.
        channels: Learn each physical parameter separately for this many channels.
        frozen: Names, as in `describe`, of parameters that are not learned.
        checkpoint: Recompute each layer in the backward pass, to save memory.

    Attributes:
        layers: The steps. You may insert, replace and remove some.

    Example:
        >>> from torchvex.parts import AOS, Coherence, PowerLaw
        >>> model = vx.Unrolled(AOS(PowerLaw()), Coherence(), steps=3)
        >>> model(torch.rand(2, 1, 16, 16), sigma=0.1).shape
        torch.Size([2, 1, 16, 16])
    """

    def __new__(cls, *args: object, **kwargs: object) -> Self:
        self = super().__new__(cls)
        Recipe(None, kwargs).write_on(self)
        return self

    def __init__(
        self,
        step: nn.Module | Sequence[nn.Module],
        exponent: nn.Module | None = None,
        *,
        steps: int | None = None,
        tied: bool = False,
        tied_exponent: bool = False,
        update_every: int = 1,
        first_update: int = 0,
        channels: int | None = None,
        frozen: Sequence[str] = (),
        checkpoint: bool = False,
    ) -> None:
        super().__init__()
        listed = list(step) if isinstance(step, nn.ModuleList) or not isinstance(step, nn.Module) else None
        is_as_listed = listed is not None and steps is None
        if steps is None:
            steps = DEFAULT_STEPS if listed is None else len(listed)
        if steps < 1 or min(update_every, first_update) < 0 or listed == []:
            raise ValueError(
                f"steps must be at least 1 and update_every at least 0, not {steps} and {update_every}; "
                "a list cannot be empty, nor first_update negative"
            )
        self.steps = steps
        self.checkpoint = checkpoint
        self._update_every = update_every
        self._first_update = first_update
        self.layers = _copies(step, 1 if tied else steps) if listed is None else nn.ModuleList(listed)
        self._as_built = steps if steps == len(self.layers) else None
        updates = 0 if exponent is None else self._updates(steps)
        self.exponents = _copies(exponent, min(updates, 1) if tied or tied_exponent else updates)
        self._spec = ModelSpec(channels=None if channels == 1 else channels)
        for layer in self.layers.modules():
            if isinstance(layer, FusedStep):
                self._spec = layer.narrowed(self._spec)

        for value in self.modules():
            if channels is not None and isinstance(value, Value):
                value.widen(channels)
        self.freeze(*frozen)
        self.register_load_state_dict_post_hook(naming.hold_loaded_values)
        if is_as_listed and not tied:
            self.register_load_state_dict_pre_hook(_migrations.keep_stored_length)

    @property
    def spec(self) -> ModelSpec:
        """What the model can do. To change that, assign ``dataclasses.replace(model.spec, …)``."""
        return narrowed(self._spec, self)

    @spec.setter
    def spec(self, spec: ModelSpec) -> None:
        if not isinstance(spec, ModelSpec):
            raise TypeError(f"spec must be a torchvex.ModelSpec, not {type(spec).__name__}")
        self._spec = spec

    def forward(
        self,
        x: Tensor,
        sigma: Sigma = None,
        *,
        spacing: Sequence[float] | None = None,
        guide: Tensor | None = None,
        exponent: Tensor | None = None,
        operator: object = None,
    ) -> Tensor:
        """Denoise `x`. The result has its shape, dtype and units, and is never clipped.

        Args:
            x: ``(B, C, H, W)`` or ``(B, C, D, H, W)``, floating point or complex.
            sigma: The noise's standard deviation in the units of `x`: a number, one per image, or a tensor
                that broadcasts to `x`. None or ``"auto"`` estimates it for each image and channel, on their
                device. For a complex image it is that of each part.
            spacing: The grid step along each spatial axis, in the pixels that the model was fitted on.
            guide: The image that the maps are computed from, in the units of `x`. With the channels of `x`,
                each steers its own. With any others, an edge in one of them counts for all.
            exponent: A ready p(x), in place of the model's own.
            operator: A linear map with its adjoint, such as `Blur`, that `x` has gone through.
        """
        call = self._begin(x, sigma, spacing, guide, exponent, operator)
        return call.result(self._last_image(call))

    def states(self, x: Tensor, sigma: Sigma = None, **keywords: Unpack[Keywords]) -> Iterator[State]:
        """The `State` after every layer; the last one's `u` equals `forward`, whose keywords it takes."""
        call = self._begin(x, sigma, **keywords)
        state = replace(call.first, _watched=True)
        for index in range(self._depth()):
            state = self._layer(index, replace(state, _shown={}), call.own_exponent)
            maps = state.maps | state._shown
            maps = {name: m.expand_as(state.u) if m.ndim == x.ndim else m for name, m in maps.items()}
            maps = {name: m[: len(x)] for name, m in maps.items()} if x.is_complex() else maps
            yield replace(state, u=call.result(state.u), maps=maps)

    @torch.no_grad()
    def run(
        self,
        x: Tensor,
        sigma: Sigma = None,
        *,
        until: float | str = "best",
        max_steps: int = 1000,
        **keywords: Unpack[Keywords],
    ) -> Tensor:
        """Diffuse each image until it meets a stop rule, repeating the last layer. Not differentiable.

        Args:
            x: As in `forward`, whose keywords it takes too.
            sigma: As in `forward`.
            until: ``"best"`` returns the step with the least error, by Stein's estimate from σ, and takes
                twice the time. ``"noise"`` stops when the residual is as strong as the noise. A number is a
                tolerance on one step's root-mean-square change, measured at σ = 25/255.
            max_steps: Stop here, with a warning, whatever the rule says.
        """
        if not all(part._can_repeat for part in parts_in(self.layers[-1])):
            raise ValueError(_FIXED_LENGTH)
        call = self._begin(x, sigma, **keywords)
        step = partial(self._layer, own_exponent=call.own_exponent)
        flow = stopping.Flow(call.first, step, self._noise_level, len(self.layers))
        return call.result(stopping.run(flow, until, max_steps))

    def energy(
        self,
        u: Tensor,
        sigma: Sigma = None,
        *,
        noisy: Tensor | None = None,
        step: int = -1,
        **keywords: Unpack[Keywords],
    ) -> Tensor:
        """The functional that a step descends, as a mean over pixels: one value for each image, ``(B,)``.

        It is 0 for a constant image, and has no units. Maps such as p(x) are computed from `u`, but held
        fixed: no gradient reaches `u` through them. VexNet and the flows that are no divergence have no
        energy.

        Args:
            u: As `x` in `forward`, whose keywords it takes too. `guide` or `exponent` gives the maps.
            sigma: As in `forward`. It is estimated on `noisy`, or else on `u`, so give it to compare images.
            noisy: Add the fidelity term to this image, if the model has one.
            step: Whose parameters to use, since each step has its own.

        Example:
            >>> model, x = vx.create_model("dmttv", pretrained=True), torch.rand(2, 1, 16, 16)
            >>> (model.energy(model(x, 0.2), 0.2, guide=x) < model.energy(x, 0.2)).tolist()
            [True, True]
        """
        index = self._index_of(step)
        check_image(u, allows_complex=True)
        fidelity_target = u if noisy is None else matching(noisy, u, "noisy").expand_as(u)
        if noisy is None and keywords.get("operator") is not None:
            raise ValueError("an operator acts only in the fidelity term; give `noisy` too")
        call = self._begin(fidelity_target, sigma, **keywords)
        parts = u if call.phase is None else complex_images.split(u, call.phase, 0)
        state = replace(call.first, u=at_least_float32(parts).contiguous())
        state = replace(state, guide=state.source.detach())
        with full_precision(u), parameter_cache.Active(state._values):
            state = self._with_maps_of(index, state) if call.own_exponent else state
            means = potential_of(self._step(index), state).flatten(1).mean(1)
        return means if call.phase is None else means.view(2, -1).sum(0)

    def minimize(
        self,
        y: Tensor,
        sigma: Sigma = None,
        operator: object = None,
        guide: Tensor | None = None,
        *,
        weight: float | Tensor | Literal["noise"] | None = None,
        renewals: int = 2,
        tolerance: float | None = None,
        max_steps: int = 200,
        step: int = -1,
        spacing: Sequence[float] | None = None,
        exponent: Tensor | None = None,
    ) -> Tensor:
        """Return the u with the least ½‖Tu − y‖² + weight·R(u), where R is the model's convex `energy`.

        Maps such as p(x) are held fixed in each solve. Gradients are implicit, so they need no more memory
        for more iterations. They reach the model's parameters, the operator's, and every tensor given here.

        Args:
            y: The measurements, a batch.
            sigma: The noise's standard deviation in the units of `y`. Without an operator it is as in
                `forward`, and else a number or one per image.
            operator: T, as in `torchvex.restore`. None denoises.
            guide: The image that the maps are computed from, as in `forward`. None takes a first result.
            weight: A number, or one per image. ``"noise"`` is the weight at which Tu − y is as strong as the
                noise: the discrepancy principle. None is that too, unless the model has a `fidelity`, whose
                inverse is then the weight.
            renewals: How often the maps are computed anew from the minimiser, if none are given.
            tolerance: The share of the energy by which it may lie above the least, as Newton's method
                predicts that. By default it is 1e-4, and 1e-14 in float64.
            max_steps: Stop after so many Newton steps of one solve, with a warning.
            step: Whose parameters to use, as in `energy`.
            spacing: As in `forward`.
            exponent: As in `forward`.

        Example:
            >>> blur, x = vx.Blur.gaussian(1.0), torch.ones(1, 1, 24, 24).tril()
            >>> y = blur(x) + 0.02 * torch.randn_like(x)
            >>> u = vx.create_model("dmttv", pretrained=True).minimize(y, 0.02, blur)
            >>> round((blur(u) - y).std().item(), 2)
            0.02
        """
        index = self._index_of(step)
        with variational.autograd_available(y):
            solver = variational.Solver.checked(y, sigma, operator, weight, tolerance, max_steps, renewals)
            problem = solver.problem

            def regulariser_for(u: Tensor) -> Regulariser:
                given = problem.guide(guide), problem.map(exponent)
                call = self._begin(u, SIGMA_REF / problem.gain, spacing, *given)
                state = replace(call.first, gain=problem.gain)
                with parameter_cache.Active(state._values):
                    state = self._with_maps_of(index, state) if call.own_exponent else state
                    return regulariser_of(self._step(index), state)

            return solver.solve(regulariser_for, renews=guide is None and exponent is None)

    def _index_of(self, step: int) -> int:
        depth = self._depth()
        if not -depth <= step < depth:
            raise ValueError(f"step must be one of this model's {depth}, counted from 0, but is {step}")
        return step % depth

    def _with_maps_of(self, index: int, state: State) -> State:
        """Return the state with this layer's maps: the last exponent's, or all if each builds on another."""
        found = [one for one in map(self._exponent_before, range(index + 1)) if one is not None]
        for exponent in found if self._first_update else found[-1:]:
            state = guides.with_maps(state, exponent)
        return state

    def describe(self) -> dict[str, Tensor]:
        """The physical parameters at σ = 25/255, as differentiable tensors with one row per step.

        If two parts of a layer have a ``k``, the step's keeps that name and the other gets a path, as in
        ``exponent.k``. A step that lacks a parameter has NaN in its row.
        """
        return naming.describe(self._parts(self._depth()))

    def freeze(self, *names: str) -> Self:
        """Stop learning the parameters with these names from `describe`. `requires_grad_()` undoes it.

        A frozen τ of an explicit step still shrinks where the other values would make it unstable. VexNet's
        fidelity and momentum are frozen together. ``k`` freezes every k, and ``exponent.k`` or
        ``step.diffusivity.k`` just that one.
        """
        if names:
            # Tied steps may be millions, and all past the last module repeat it.
            last_update = self._first_update + len(self.exponents) * self._update_every
            naming.freeze(self._parts(max(len(self.layers), last_update + 1)), names)
        return self

    def __prepare_scriptable__(self) -> NoReturn:
        raise TypeError(_NO_SCRIPT)

    def _depth(self) -> int:
        """Whoever edits `layers`, and leaves `steps` alone, means them all to run."""
        return len(self.layers) if self.steps == self._as_built else self.steps

    def _updates(self, steps: int) -> int:
        """How often so many steps compute the exponent."""
        return len(range(self._first_update, steps, self._update_every or steps))

    def _resize(self, steps: int) -> None:
        self.steps = steps
        self._untie_exponent()

    def _untie_exponent(self) -> None:
        """Give each update of the exponent a copy of the first."""
        self.exponents = _copies(self.exponents[0], self._updates(self.steps))

    def _parts(self, depth: int) -> list[naming.Layer]:
        found: list[naming.Layer] = []
        exponent = self.exponents[0] if len(self.exponents) else None
        for index in range(depth):
            if (newer := self._exponent_before(index)) is not None:
                exponent = newer
            found.append((exponent, self._step(index)))
        return found

    def _step(self, index: int) -> nn.Module:
        return _nth(self.layers, index)

    def _exponent_before(self, index: int) -> nn.Module | None:
        """The exponent module that runs before layer `index`, if any does."""
        since = index - self._first_update
        if since < 0 or len(self.exponents) == 0:
            return None
        if self._update_every == 0:
            return self.exponents[0] if since == 0 else None
        if since % self._update_every:
            return None
        return _nth(self.exponents, since // self._update_every)

    def _fused_from(self, first: int) -> list[FusedStep]:
        """The layers from this one on that are one operation. Nothing may have to happen between them."""
        run: list[FusedStep] = []
        for index in range(first, min(self._depth(), len(self.layers))):
            layer = self.layers[index]
            if not isinstance(layer, FusedStep) or not layer.is_plain():
                break
            if self._exponent_before(index) is not None or (run and not layer.follows(run[-1])):
                break
            run.append(layer)
        return run

    def _is_one_operation(self) -> bool:
        return len(self._fused_from(0)) == self._depth()

    def _last_image(self, call: Call) -> Tensor:
        state = call.first
        depth = self._depth()
        done = 0
        while done < depth:
            run = [] if self._recomputes() else self._fused_from(done)
            if run:
                with full_precision(state.u):
                    state = run[0].run_together(run, state, is_last=done + len(run) == depth)
            else:
                state = self._layer(done, state, call.own_exponent)
            done += len(run) or 1
        return state.u

    def _recomputes(self) -> bool:
        """Under the compiler it never does: that decides by itself what to recompute."""
        return self.checkpoint and torch.is_grad_enabled() and not torch.compiler.is_compiling()

    def _layer(self, index: int, state: State, own_exponent: bool) -> State:
        if not self._recomputes():
            return self._advance(index, state, own_exponent)
        # The backward pass may come after the caller's `backend` block has ended.
        advance = backends.for_this_thread(backends.current())(self._advance)
        return recompute(advance, index, state, own_exponent, use_reentrant=False)

    def _advance(self, index: int, state: State, own_exponent: bool) -> State:
        with full_precision(state.u), parameter_cache.Active(state._values):
            exponent = self._exponent_before(index) if own_exponent else None
            if exponent is not None:
                state = guides.with_maps(state, exponent)
            if state._watched and isinstance(exponent, Exponent):
                state = replace(state, maps=state.maps | exponent.shown(state))
            step = self._step(index)
            after = step(state)
        if not isinstance(after, State):
            raise TypeError(
                f"{type(step).__name__} returned a {type(after).__name__}, not the next State; "
                "use dataclasses.replace(state, u=…)"
            )
        return after

    def _begin(
        self,
        x: Tensor,
        sigma: Sigma,
        spacing: Sequence[float] | None = None,
        guide: Tensor | None = None,
        exponent: Tensor | None = None,
        operator: object = None,
    ) -> Call:
        check_image(x, allows_complex=True)
        if x.is_complex():
            return self._begin_complex(x, sigma, spacing, guide, exponent, operator)
        self._check_keywords(guide=guide, exponent=exponent, operator=operator)
        f = at_least_float32(x).contiguous()
        given = noise_level(sigma, f, self._spec.noise)
        level = Level.of(given)
        state = State(
            u=f,
            f=f,
            gain=1 / self._scale(f, level.sigma).clamp(min=_LEAST_SCALE),
            spacing=grid_spacing(spacing, x.ndim - 2),
            maps={} if exponent is None else {"p": matching(exponent, f, "exponent")},
            operator=None if operator is None else for_steps(operator, f),
        )
        state = state if guide is None else guides.with_guide(state, guide, self._spec.channels)
        check_against(self._spec, state)
        values = constrained.compute(
            [self.layers] if exponent is not None else [self.layers, self.exponents], f
        )
        state = replace(state, _values=values)

        known_positive = isinstance(sigma, float) and sigma > 0
        # Behind an operator, even an image without noise has to be restored.
        silent = None if known_positive or operator is not None else given == 0
        share = level.share if operator is None else None
        return Call(state, x.dtype, silent, share, own_exponent=exponent is None)

    def _begin_complex(
        self,
        x: Tensor,
        sigma: Sigma,
        spacing: Sequence[float] | None,
        guide: Tensor | None,
        exponent: Tensor | None,
        operator: object,
    ) -> Call:
        """Begin on the parts of complex images, as a batch of twice the size."""
        if self._is_relative():
            raise ValueError(
                "multiplicative noise has no phase; pass the intensity x.abs() ** 2, or use 'dmttv'"
            )
        batch = complex_images.Batch.of(x)
        for_parts = None if operator is None else batch.operator(for_steps(operator, x))
        call = self._begin(
            batch.parts, batch.sigma(sigma), spacing, batch.map(guide), batch.map(exponent), for_parts
        )
        return call._replace(dtype=x.dtype, phase=batch.phase)

    def _check_keywords(self, **keywords: object) -> None:
        for name, value in keywords.items():
            if value is not None and not self._takes(name):
                raise ValueError(
                    f"this model cannot use `{name}`; leave it out, or use {_TAKERS[name]}; "
                    "a part of your own that uses it lists it in `takes`"
                )

    def _takes(self, keyword: str) -> bool:
        by_exponents = [keywords_of(part, if_plain=("guide",)) for part in self.exponents]
        by_steps = [keywords_of(part, if_plain=("guide", "exponent")) for part in self.layers]
        return any(keyword in taken for taken in by_exponents + by_steps)

    def _is_relative(self) -> bool:
        return isinstance(self._spec.noise, Gamma)

    def _sigma_ref(self) -> float:
        return relative.SIGMA_REF if self._is_relative() else SIGMA_REF

    def _scale(self, f: Tensor, sigma: Tensor) -> Tensor:
        """The unit of intensity in which the parameters hold."""
        scale = sigma / self._sigma_ref()
        return scale * relative.brightness(f) if self._is_relative() else scale

    def _noise_level(self, state: State) -> Tensor:
        """Return the noise's σ at each pixel, in the units of the image."""
        sigma = self._sigma_ref() / state.gain
        return sigma * relative.level(state.u, state.f) if self._is_relative() else sigma


def _copies(part: Any, count: int) -> nn.ModuleList:
    return nn.ModuleList([deepcopy(part) if index else part for index in range(count)])


def _nth(parts: nn.ModuleList, index: int) -> nn.Module:
    """Past the end, the last one repeats."""
    return parts[min(index, len(parts) - 1)]
