"""What the kernels are compiled for: padded sizes, the layout of a step's weights, and tiles."""

import itertools
from functools import cache
from types import SimpleNamespace
from typing import NamedTuple

import torch
import triton
import triton.language as tl

from torchvex.ops.backends import INTERPRETED
from torchvex.ops.filter_bank.layout import Steps

SHORTEST = 16  # side of a matrix that the matrix units take
# Activations are in half precision, and their gradients in bfloat16 for its range. Sums are in float32.
# The interpreter has no bfloat16, and in float32 it shows every mistake.
EXACT = INTERPRETED
TORCH_TYPES = {tl.float32: torch.float32, tl.float16: torch.float16, tl.bfloat16: torch.bfloat16}


class Sizes(NamedTuple):
    """A compile-time constant of every kernel. Filters and channels are padded with zeros to a power of two.

    The fields from `analysis` on say where each matrix starts among a step's weights, or their gradients.
    They are in the order of the backward kernels, each of which writes one range.
    """

    channels: int
    volume: bool
    neighbours: int
    half: tl.dtype
    wide: tl.dtype
    T: int  # taps, without each channel's centre
    N: int  # filters
    M: int  # hidden channels
    G: int  # context channels
    analysis: int  # (N, T)
    synthesis: int  # (N, T)
    local: int  # (G, N)
    read_p: int  # (N, G)
    read_w: int  # (N, G)
    bias_p: int  # (N,)
    bias_w: int  # (N,)
    project: int  # (G, M)
    bias_context: int  # (G,)
    mix_energy: int  # (M, N)
    mix_hidden: int  # (M, M)
    smooth: int  # (SHORTEST − 1, M), of which `neighbours` rows are used
    bias_mix: int  # (M,)
    fidelity: int
    momentum: int
    unit: int  # of the flow in fixed point, as a share of the image's largest σ
    end: int


def _padded(count: int) -> int:
    return max(SHORTEST, triton.next_power_of_2(count))


@cache
def sizes_of(steps: Steps) -> Sizes:
    taps = 64 if steps.color else 32
    n = _padded(steps.filters)
    m = _padded(steps.hidden)
    g = _padded(steps.context)
    lengths = [n * taps, n * taps, g * n, n * g, n * g, n, n, g * m, g, m * n, m * m, (SHORTEST - 1) * m, m]
    lengths += [1, 1, SHORTEST - 2]  # so that the next step's weights are aligned
    return Sizes(
        3 if steps.color else 1,
        steps.dimensions == 3,
        steps.neighbours(),
        tl.float32 if EXACT else tl.float16,
        tl.float32 if EXACT else tl.bfloat16,
        taps,
        n,
        m,
        g,
        *itertools.accumulate(lengths, initial=0),
    )


class _Constant(SimpleNamespace):
    """Every launch hashes it, so it is hashed by its identity."""

    __hash__ = object.__hash__  # type: ignore[assignment]


@cache
def as_constant(sizes: Sizes) -> _Constant:
    """`sizes` as a kernel takes them. Triton 3.6 needs each field marked as a constant itself."""
    return _Constant(**{name: tl.constexpr(value) for name, value in sizes._asdict().items()})


class Tile(NamedTuple):
    """One program's share of a plane."""

    pixels: int  # along a row
    rows: int
    warps: int


class Tiles(NamedTuple):
    pool: Tile
    remember: Tile
    diffuse: Tile
    diffuse_backward: Tile
    remember_backward: Tile
    mix_backward: Tile
    pool_backward: Tile


# Fixed, not autotuned: Triton 3.6 built wrong backward kernels for 8 warps and 32 filters, so none has 8
# warps. The narrow tiles were the fastest of a search on an H100, and so were the wide ones for the forward
# pass.
_NARROW = Tiles(
    pool=Tile(32, 4, 1),
    remember=Tile(32, 1, 1),
    diffuse=Tile(64, 8, 2),
    diffuse_backward=Tile(32, 16, 2),
    remember_backward=Tile(32, 4, 2),
    mix_backward=Tile(32, 4, 2),
    pool_backward=Tile(32, 8, 1),
)
_WIDE = Tiles(
    pool=Tile(128, 4, 4),
    remember=Tile(32, 4, 2),
    diffuse=Tile(64, 16, 4),
    diffuse_backward=Tile(32, 16, 4),
    remember_backward=Tile(32, 8, 4),
    mix_backward=Tile(32, 8, 4),
    pool_backward=Tile(64, 8, 4),
)
# A card with less shared memory also has no matrix units that Triton uses, so its products take registers.
_CRAMPED = Tiles(*(tile._replace(pixels=32, warps=4) for tile in _WIDE))
_NARROW_UP_TO = 32


@cache
def tiles_of(sizes: Sizes, is_roomy: bool) -> Tiles:
    """Each kernel's tile goes by the card, and by the widest matrix that the kernel holds."""
    if not is_roomy:
        return _CRAMPED

    def suited(*sides: int) -> Tiles:
        return _NARROW if max(sides) <= _NARROW_UP_TO else _WIDE

    return Tiles(
        pool=suited(sizes.T, sizes.N, sizes.M).pool,
        remember=suited(sizes.M, sizes.G).remember,
        diffuse=suited(sizes.T, sizes.N, sizes.G).diffuse,
        diffuse_backward=suited(sizes.T, sizes.N, sizes.G).diffuse_backward,
        remember_backward=suited(sizes.M, sizes.G).remember_backward,
        mix_backward=suited(sizes.N, sizes.M).mix_backward,
        pool_backward=suited(sizes.T, sizes.N).pool_backward,
    )
