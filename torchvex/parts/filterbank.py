"""VexNet's layer: an explicit diffusion step over a learned bank of filters.

The operation works on *planes*: each channel as an image of its own, or in colour three opponent channels.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from torchvex.core.part import FusedStep
from torchvex.core.spec import ModelSpec
from torchvex.core.state import SIGMA_REF, State
from torchvex.ops import filter_bank, opponent
from torchvex.ops.filter_bank import reference
from torchvex.ops.filter_bank.layout import Footprint, Parameters, Steps, Weights
from torchvex.ops.torch_private import has_hooks, joined

_CHROMA_SHARE = 5  # one filter in this many starts on each chroma channel
_FIRST_TAU = 1.3 / 25  # a fit's starting point: about the stability bound of 25 orthonormal filters


def cosines(side: int, positions: Tensor, support: Tensor) -> list[Tensor]:
    """The cosine basis of a block of this `side` without its constant, lowest first, at ``(T, axes)``."""
    phases = math.pi * (positions + side / 2) / side
    frequencies = torch.cartesian_prod(*[torch.arange(side)] * positions.shape[1])
    lowest_first = frequencies[frequencies.sum(1).argsort(stable=True)]
    return [support * (frequency * phases).cos().prod(1) for frequency in lowest_first[1:]]


def starting_filters(footprint: Footprint, channel: int, count: int) -> Tensor:
    """``(count, taps)``: cosines of the block, then of the ring, then random ones."""
    offsets = torch.tensor(footprint.offsets(channel), dtype=torch.float32)
    side = 2 * footprint.block_radius(channel) + 1
    in_block = torch.arange(len(offsets)) < side**footprint.dimensions
    filters = cosines(side, offsets, in_block)
    if not in_block.all():
        is_centre = (offsets == 0).all(1)
        filters += cosines(3, offsets.sign(), ~in_block | is_centre)
    filters += [torch.randn(len(offsets)) for _ in range(count - len(filters))]
    return nn.functional.normalize(torch.stack(filters[:count]), dim=1)


def random_matrix(shape: tuple[int, int], gain: float = 1.0) -> nn.Parameter:
    return nn.Parameter(torch.randn(shape) * gain / math.sqrt(shape[1]))


class _Carry(NamedTuple):
    """All but the first are in planes."""

    start: Tensor  # the image that the first step got
    f: Tensor  # the same
    sigma: Tensor
    previous: Tensor  # what the last step got
    result: Tensor  # and what it gave
    hidden: Tensor | None  # None before the first step


class BankStep(FusedStep):
    """u ← u − Kᵀ τ σ flux(K u/σ) − λ (u − f) + m (u − u_previous), with an exponent map for each filter.

    Args:
        layout: This one step's sizes, and its place in the model.
    """

    def __init__(self, layout: Steps) -> None:
        super().__init__()
        self.layout = layout
        shapes = layout.shapes(0)
        footprint = layout.flow(0).footprint()
        chroma = layout.filters // _CHROMA_SHARE
        counts = [layout.filters - 2 * chroma, chroma, chroma] if layout.color else [layout.filters]
        blocks = [starting_filters(footprint, channel, count) for channel, count in enumerate(counts)]
        tau = _FIRST_TAU / (1 + 2 * layout.first / layout.total)  # later steps see less noise

        self.filters = nn.Parameter(torch.block_diag(*blocks))
        self.log_tau = nn.Parameter(torch.full(shapes.log_tau, math.log(tau)))
        self.mix = random_matrix(shapes.mix)
        self.smooth = nn.Parameter(1 / layout.neighbours() + 0.1 * torch.randn(shapes.smooth))
        self.context = random_matrix(shapes.context, 0.5)
        self.local = random_matrix(shapes.local, 0.5)
        self.readout = random_matrix(shapes.readout, 0.3)
        self.bias = nn.Parameter(torch.zeros(shapes.bias))
        self.inertia = nn.Parameter(torch.zeros(shapes.inertia)) if layout.resumes() else None

    def learned(self) -> Parameters:
        inertia = self.bias[:0] if self.inertia is None else self.inertia
        matrices = self.mix, self.smooth, self.context, self.local, self.readout
        return Parameters(self.filters, self.log_tau, *matrices, self.bias, inertia)

    def weights(self, dtype: torch.dtype) -> Weights:
        parameters = Parameters(*[parameter.to(dtype) for parameter in self.learned()])
        return reference.weights(self.layout, 0, parameters)

    def derived(self) -> dict[str, Tensor]:
        fidelity, momentum = self.bias.new_zeros(2) if self.inertia is None else self.inertia
        tau = self.log_tau.exp().mean() / self.layout.amplification(0)
        return {"tau": tau, "fidelity": fidelity, "momentum": momentum}

    def _parameters_behind(self) -> dict[str, list[Tensor]]:
        inertia: list[Tensor] = [] if self.inertia is None else [self.inertia]
        return {"tau": [self.log_tau], "fidelity": inertia, "momentum": inertia}

    def decaying(self) -> list[Tensor]:
        matrices: list[Tensor] = [self.mix, self.context, self.local, self.readout]
        return [matrix for matrix in matrices if matrix.requires_grad]

    def init(self, state: State) -> _Carry:
        u = state.u.contiguous()
        sigma = SIGMA_REF / state.gain
        if self.layout.color:
            planes = opponent.from_rgb(u)
            sigma = sigma if sigma.shape[1] == 1 else sigma.square().mean(1, keepdim=True).sqrt()
        else:
            planes = u.flatten(0, 1)[:, None]
            sigma = sigma.expand(*u.shape[:2], *sigma.shape[2:]).flatten(0, 1)[:, None]
        return _Carry(u, planes, sigma, planes, planes, None)

    def narrowed(self, spec: ModelSpec) -> ModelSpec:
        spec = replace(spec, dimensions=(self.layout.dimensions,), spacing=False)
        return replace(spec, channels=3, color=True) if self.layout.color else spec

    def is_plain(self) -> bool:
        return type(self) is BankStep and not has_hooks(self)

    def follows(self, earlier: FusedStep) -> bool:
        if not isinstance(earlier, BankStep):
            return False
        own = self.layout
        return own.first == earlier.layout.first + 1 and own.in_common() == earlier.layout.in_common()

    def forward(self, state: State) -> State:
        after = self.run_together([self], state, is_last=False)
        return replace(after, _shown=self._exponent_maps(state)) if state._watched else after

    def run_together(self, layers: Sequence[Self], state: State, is_last: bool) -> State:
        rings = tuple(layer.layout.rings[0] for layer in layers)
        dilations = tuple(layer.layout.dilations[0] for layer in layers)
        steps = self.layout._replace(rings=rings, dilations=dilations, pauses=not is_last)
        carry, u = self._entered(state)
        earlier = (carry.f, carry.previous, self._hidden(carry)) if steps.resumes() else ()
        planes, *handed_on = filter_bank.STEPS(steps, u, carry.sigma, _vector(layers, u), *earlier)
        state = replace(state, u=self._image(planes, carry))
        if is_last:
            return state
        previous = handed_on[1] if len(layers) > 1 else u
        return self.keep(state, carry._replace(previous=previous, result=planes, hidden=handed_on[0]))

    def _entered(self, state: State) -> tuple[_Carry, Tensor]:
        """The carry, and `state.u` in planes. A first layer starts afresh, even behind another VexNet."""
        if not self.layout.resumes():
            carry = self.init(state)
            return carry, carry.f
        carry = self.carry(state)
        u = state.u.to(carry.start.dtype).expand_as(carry.start)
        if self.layout.color:
            since = u - self._image(carry.result, carry)  # exactly 0, unless another step came between
            return carry, carry.result + opponent.from_rgb(since)
        return carry, u.flatten(0, 1)[:, None].contiguous()

    def _hidden(self, carry: _Carry) -> Tensor:
        shape = self.layout.hidden_shape(carry.f)
        if carry.hidden is None:
            return carry.f.new_zeros(shape)
        if carry.hidden.shape[-2] != self.layout.hidden:
            raise ValueError(
                "this layer is from a VexNet of other sizes than the one before it; start with its first"
            )
        return carry.hidden

    def _image(self, planes: Tensor, carry: _Carry) -> Tensor:
        """Back from planes. In colour only the change is rotated, so a pixel that has none keeps its bits."""
        if not self.layout.color:
            return planes.view_as(carry.start)
        return carry.start + opponent.to_rgb(planes - carry.f)

    def _exponent_maps(self, state: State) -> dict[str, Tensor]:
        """No kernel writes them out, so they come from the reference."""
        carry, u = self._entered(state)
        found = reference.analyse(
            self.layout.flow(0), u, self._hidden(carry), carry.sigma, self.weights(u.dtype)
        )
        exponents = 2 - 2 * reference.from_planes(found.exponent_logits, u).sigmoid()
        groups = state.u.shape[1] // u.shape[1]
        per_filter = exponents.unflatten(0, (state.u.shape[0], groups))
        return {"p": per_filter.mean(2).expand_as(state.u), "p_per_filter": per_filter}


def _vector(layers: Sequence[BankStep], like: Tensor) -> Tensor:
    return joined([parameter for layer in layers for parameter in layer.learned()]).to(like.dtype)
