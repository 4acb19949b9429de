"""VexNet's layer: an explicit diffusion step over a learned bank of filters.

The operation works on *planes*: each channel as an image of its own, or in colour three opponent channels.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchvex.core import opponent
from torchvex.core.part import Step
from torchvex.core.state import SIGMA_REF, State
from torchvex.ops import bank
from torchvex.ops.bank import reference
from torchvex.ops.bank.layout import Footprint, Parameters, Steps, Weights

_CHROMA_SHARE = 5  # one filter in this many starts on each chroma channel
_FIRST_TAU = 1.3 / 25  # a fit's starting point: about the stability bound of 25 orthonormal filters


def _cosines(side: int, positions: Tensor, support: Tensor) -> list[Tensor]:
    """The cosine basis of a block of this `side` without its constant, lowest first, at ``(T, axes)``."""
    phases = math.pi * (positions + side / 2) / side
    frequencies = torch.cartesian_prod(*[torch.arange(side)] * positions.shape[1])
    lowest_first = frequencies[frequencies.sum(1).argsort(stable=True)]
    return [support * (frequency * phases).cos().prod(1) for frequency in lowest_first[1:]]


def _starting_filters(footprint: Footprint, channel: int, count: int) -> Tensor:
    """``(count, taps)``: cosines of the block, then of the ring, then random ones."""
    offsets = torch.tensor(footprint.offsets(channel), dtype=torch.float32)
    side = 2 * footprint.block_radius(channel) + 1
    in_block = torch.arange(len(offsets)) < side**footprint.dimensions
    filters = _cosines(side, offsets, in_block)
    if not in_block.all():
        is_centre = (offsets == 0).all(1)
        filters += _cosines(3, offsets.sign(), ~in_block | is_centre)
    filters += [torch.randn(len(offsets)) for _ in range(count - len(filters))]
    return nn.functional.normalize(torch.stack(filters[:count]), dim=1)


def _random_matrix(shape: tuple[int, int], gain: float = 1.0) -> nn.Parameter:
    return nn.Parameter(torch.randn(shape) * gain / math.sqrt(shape[1]))


class _Carry(NamedTuple):
    """In planes. Before the first step, there is no earlier image and no hidden state."""

    u: Tensor
    f: Tensor
    sigma: Tensor
    previous: Tensor | None = None
    hidden: Tensor | None = None


class BankStep(Step):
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
        blocks = [_starting_filters(footprint, channel, count) for channel, count in enumerate(counts)]
        tau = _FIRST_TAU / (1 + 2 * layout.first / layout.total)  # later steps see less noise

        self.filters = nn.Parameter(torch.block_diag(*blocks))
        self.log_tau = nn.Parameter(torch.full(shapes.log_tau, math.log(tau)))
        self.mix = _random_matrix(shapes.mix)
        self.smooth = nn.Parameter(1 / layout.neighbours() + 0.1 * torch.randn(shapes.smooth))
        self.context = _random_matrix(shapes.context, 0.5)
        self.local = _random_matrix(shapes.local, 0.5)
        self.readout = _random_matrix(shapes.readout, 0.3)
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

    def holders(self) -> dict[str, list[Tensor]]:
        inertia: list[Tensor] = [] if self.inertia is None else [self.inertia]
        return {"tau": [self.log_tau], "fidelity": inertia, "momentum": inertia}

    def decaying(self) -> list[Tensor]:
        matrices: list[Tensor] = [self.mix, self.context, self.local, self.readout]
        return [matrix for matrix in matrices if matrix.requires_grad]

    def init(self, state: State) -> _Carry:
        u = state.u
        sigma = SIGMA_REF / state.gain
        if self.layout.color:
            planes = opponent.from_rgb(u)
            sigma = sigma if sigma.shape[1] == 1 else sigma.square().mean(1, keepdim=True).sqrt()
        else:
            planes = u.flatten(0, 1)[:, None]
            sigma = sigma.expand(*u.shape[:2], *sigma.shape[2:]).flatten(0, 1)[:, None]
        return _Carry(planes, planes, sigma)

    def forward(self, state: State) -> State:
        before: _Carry = state._step_carry
        earlier = (
            ()
            if before.previous is None or before.hidden is None
            else (before.f, before.previous, before.hidden)
        )
        planes, hidden = bank.STEPS(self.layout, before.u, before.sigma, _vector([self], before.u), *earlier)
        return replace(
            state,
            u=self.image(planes, state),
            maps=self._exponent_maps(state) if state._watched else {},
            _step_carry=_Carry(planes, before.f, before.sigma, before.u, hidden),
        )

    def image(self, planes: Tensor, state: State) -> Tensor:
        """Back from planes. In colour only the change is rotated, so a pixel that has none keeps its bits."""
        if not self.layout.color:
            return planes.view_as(state.f)
        return state.f + opponent.to_rgb(planes - state._step_carry.f)

    def _exponent_maps(self, state: State) -> dict[str, Tensor]:
        """No kernel writes them out, so they come from the reference."""
        before: _Carry = state._step_carry
        u = before.u
        hidden = u.new_zeros(self.layout.hidden_shape(u)) if before.hidden is None else before.hidden
        found = reference.analyse(self.layout.flow(0), u, hidden, before.sigma, self.weights(u.dtype))
        exponents = 2 - 2 * reference.from_planes(found.exponent_logits, u).sigmoid()
        groups = state.u.shape[1] // u.shape[1]
        per_filter = exponents.unflatten(0, (state.u.shape[0], groups))
        return {"p": per_filter.mean(2).expand_as(state.u), "p_per_filter": per_filter}


def _vector(layers: Sequence[BankStep], like: Tensor) -> Tensor:
    pieces = [parameter.reshape(-1) for layer in layers for parameter in layer.learned()]
    return torch.cat(pieces).to(like.dtype)


def run_together(layers: Sequence[BankStep], state: State) -> Tensor:
    """The image after a model's first layers, as one operation."""
    rings = tuple(layer.layout.rings[0] for layer in layers)
    dilations = tuple(layer.layout.dilations[0] for layer in layers)
    steps = layers[0].layout._replace(rings=rings, dilations=dilations, pauses=False)
    start: _Carry = state._step_carry
    (planes,) = bank.STEPS(steps, start.u, start.sigma, _vector(layers, start.u))
    return layers[0].image(planes, state)
