"""VexNet's layer: an explicit diffusion step over a learned bank of filters."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchvex import _kernels
from torchvex.functional import bank
from torchvex.state import SIGMA_REF, State

# Luminance, red against blue, green against magenta; orthonormal, so white noise stays white.
_OPPONENT = [[3**-0.5] * 3, [2**-0.5, 0, -(2**-0.5)], [6**-0.5, -2 * 6**-0.5, 6**-0.5]]

Footprint = tuple[int, int]  # a full square of this radius, and eight more taps at this distance unless 0


def _taps(footprint: Footprint) -> list[tuple[int, int]]:
    radius, ring = footprint
    square = [(y, x) for y in range(-radius, radius + 1) for x in range(-radius, radius + 1)]
    return square + [(y * ring, x * ring) for y in (-1, 0, 1) for x in (-1, 0, 1) if ring and (y or x)]


def _cosines(footprint: Footprint, count: int) -> Tensor:
    """`count` filters: cosines of the square, lowest first, then of the ring, then random ones."""
    size, grid = 2 * footprint[0] + 1, torch.tensor(_taps(footprint), dtype=torch.float32)
    inner = torch.arange(len(grid)) < size * size
    bases = [(size, inner, grid), (3, ~inner | (grid == 0).all(1), grid.sign())]
    filters = []
    for n, mask, position in bases if footprint[1] else bases[:1]:
        phase = math.pi * (position + n / 2) / n
        for a, b in sorted(((a, b) for a in range(n) for b in range(n)), key=sum)[1:]:
            filters.append(mask * (a * phase[:, 0]).cos() * (b * phase[:, 1]).cos())
    filters += [torch.randn(len(grid)) for _ in range(count - len(filters))]
    return nn.functional.normalize(torch.stack(filters[:count]), dim=1)


def _matrix(rows: int, columns: int, gain: float = 1.0) -> nn.Parameter:
    return nn.Parameter(torch.randn(rows, columns) * gain / math.sqrt(columns))


class BankStep(nn.Module):
    """u ← u − Kᵀ τ σ flux(K u/σ) − λ (u − f) + m (u − u_previous), with an exponent map per filter."""

    def __init__(
        self,
        footprints: list[Footprint],
        filters: int,
        hidden: int,
        context: int,
        dilation: int,
        progress: float,
        adaptive: str,
    ) -> None:
        super().__init__()
        self.layout = [
            dilation,
            *(v for c, own in enumerate(footprints) for tap in _taps(own) for v in (c, *tap)),
        ]
        self.sizes = [len(_taps(own)) for own in footprints]
        chroma = filters // 5 if len(footprints) > 1 else 0
        counts = [filters - 2 * chroma, chroma, chroma]
        # Later steps see less noise, so their filters start stronger and their steps shorter.
        self.amplify, self.first, self.adaptive = 1 + 3 * progress, progress == 0, adaptive
        self.filters = nn.Parameter(torch.block_diag(*map(_cosines, footprints, counts)))
        self.log_tau = nn.Parameter(torch.full((filters,), math.log(1.3 / 25 / (1 + 2 * progress))))
        self.mix = _matrix(hidden, filters if self.first else filters + hidden)
        self.smooth = nn.Parameter(1 / 9 + 0.1 * torch.randn(hidden, 9))
        self.context, self.local = _matrix(context, hidden, 0.5), _matrix(context, filters, 0.5)
        self.readout = _matrix(2 * filters, context, 0.3)
        self.bias = nn.Parameter(torch.zeros(hidden + context + 2 * filters))
        self.inertia = None if self.first else nn.Parameter(torch.zeros(2))  # λ and m

    def weights(self, dtype: torch.dtype) -> bank.Weights:
        def cast(x: Tensor) -> Tensor:
            return x.to(dtype)

        blocks = [block - block.mean(1, keepdim=True) for block in cast(self.filters).split(self.sizes, 1)]
        filters = blocks[0] if len(blocks) == 1 else torch.cat(blocks, 1)
        mix_bias, context_bias, readout_bias = cast(self.bias).split(
            [len(self.mix), len(self.local), len(self.readout)]
        )
        readout = cast(self.readout)
        if self.adaptive != "pw":
            halves = zip("pw", readout.chunk(2), strict=True)
            readout = torch.cat([half * (name in self.adaptive) for name, half in halves])
        return bank.Weights(
            filters * self.amplify,
            filters * cast(self.log_tau).exp()[:, None],
            cast(self.mix),
            mix_bias,
            cast(self.smooth),
            cast(self.context),
            context_bias,
            cast(self.local),
            readout,
            readout_bias,
        )

    def derived(self) -> dict[str, Tensor]:
        inertia = self.bias.new_zeros(2) if self.inertia is None else self.inertia
        return {
            "tau": self.log_tau.exp().mean() / self.amplify,
            "fidelity": inertia[0],
            "momentum": inertia[1],
        }

    def forward(self, state: State) -> State:
        u, weights = state.u, self.weights(state.u.dtype)
        planes, sigma = self._planes(u), self._sigma(SIGMA_REF / state.gain, u)
        hidden = state._memory.get("hidden")
        if hidden is None:
            hidden = u.new_zeros(planes.shape[0], (u.shape[2] + 1) // 2, len(self.mix), (u.shape[3] + 1) // 2)
        flow, updated = _kernels.bank_flow(self.layout, planes, hidden, sigma, weights)
        new = u - (
            flow.view_as(u) if len(self.sizes) == 1 else _rotate(flow, list(zip(*_OPPONENT, strict=True)))
        )
        if self.inertia is not None:
            fidelity, momentum = self.inertia.to(u.dtype).unbind()
            new = new.addcmul(state.f - u, fidelity).addcmul(u - state._memory["previous"], momentum)
        maps = {}
        if state._watched:
            logits = bank.analyse(self.layout, planes, hidden, sigma, weights)[2][:, : len(self.filters)]
            each = (2 - 2 * logits.sigmoid()).unflatten(0, (len(u), u.shape[1] // len(self.sizes)))
            maps = {"p": each.mean(2).expand_as(u), "p_per_filter": each}
        return replace(state, u=new, maps=maps, _memory={"hidden": updated, "previous": u})

    def _planes(self, u: Tensor) -> Tensor:
        return u.flatten(0, 1)[:, None] if len(self.sizes) == 1 else _rotate(u, _OPPONENT)

    def _sigma(self, sigma: Tensor, u: Tensor) -> Tensor:
        if len(self.sizes) == 1:
            return sigma.expand(u.shape[0], u.shape[1], -1, -1).flatten(0, 1)[:, None]
        return sigma if sigma.shape[1] == 1 else sigma.square().mean(1, keepdim=True).sqrt()


def _rotate(x: Tensor, matrix: Any) -> Tensor:
    # Python numbers, since a constant tensor would be a transfer from the host.
    r, g, b = x.unbind(1)
    return torch.stack([(r * row[0]).add(g, alpha=row[1]).add(b, alpha=row[2]) for row in matrix], 1)
