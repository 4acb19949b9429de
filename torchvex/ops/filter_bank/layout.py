"""The sizes of VexNet's steps: where a filter's taps lie, and what weights a step has."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

Offset = tuple[int, ...]


class Tap(NamedTuple):
    channel: int
    offset: Offset


def block(radius: int, dimensions: int) -> list[Offset]:
    return list(itertools.product(*[range(-radius, radius + 1)] * dimensions))


class Footprint(NamedTuple):
    """The pixels that a filter reads: a dense block, then a sparse ring.

    In 2-D the block is 5×5 and the ring has eight taps. In 3-D the block is 3×3×3 and the ring has six, on
    the axes. In colour that is for luminance; each chroma has 3×3, and a ring that is one pixel nearer.
    """

    dimensions: int
    color: bool
    ring: int  # its distance; 0 for none

    def channels(self) -> int:
        return 3 if self.color else 1

    def block_radius(self, channel: int) -> int:
        return 2 if self.dimensions == 2 and channel == 0 else 1

    def offsets(self, channel: int) -> list[Offset]:
        inner = block(self.block_radius(channel), self.dimensions)
        distance = self.ring if channel == 0 else self.ring - 1
        if distance <= 0:
            return inner
        most_axes = 2 if self.dimensions == 2 else 1
        directions = [unit for unit in block(1, self.dimensions) if 0 < sum(map(abs, unit)) <= most_axes]
        return inner + [tuple(distance * step for step in unit) for unit in directions]

    def taps(self) -> list[Tap]:
        return [
            Tap(channel, offset) for channel in range(self.channels()) for offset in self.offsets(channel)
        ]

    def sizes(self) -> list[int]:
        """The number of taps in each channel."""
        return [len(self.offsets(channel)) for channel in range(self.channels())]

    def radius(self) -> int:
        return max(self.block_radius(0), self.ring)


class Parameters(NamedTuple):
    """What a step learns: N filters of T taps, M hidden channels at half resolution, and G at full.

    The fields are tensors, or else their shapes.
    """

    filters: Any  # (N, T)
    log_tau: Any  # (N,): each filter's step size
    mix: Any  # (M, N + M), or (M, N) in the first step
    smooth: Any  # (M, 9): a dilated 3×3 kernel for each channel; in 3-D, two more taps in other planes
    context: Any  # (G, M)
    local: Any  # (G, N)
    readout: Any  # (2N, G): for the exponents' logits, then the weights'
    bias: Any  # (M + G + 2N,): of `mix`, `context` and `readout`
    inertia: Any  # (2,): the fidelity λ and the momentum m; (0,) in the first step


class Weights(NamedTuple):
    """`Parameters` as the products use them. The fields are tensors, or in a CPU kernel arrays."""

    analysis: Any  # (N, T): the filters with zero mean in each channel
    synthesis: Any  # (N, T): the same times their step sizes
    mix: Any
    mix_bias: Any
    smooth: Any
    context: Any
    context_bias: Any
    local: Any
    readout: Any
    readout_bias: Any


class FlowOptions(NamedTuple):
    dimensions: int
    color: bool
    ring: int
    dilation: int

    def footprint(self) -> Footprint:
        return Footprint(self.dimensions, self.color, self.ring)


class Steps(NamedTuple):
    """Consecutive steps of one VexNet, which run as one operation."""

    dimensions: int
    color: bool
    filters: int
    hidden: int
    context: int
    adaptive: str
    rings: tuple[int, ...]  # one for each step
    dilations: tuple[int, ...]
    first: int  # the index of the first among the model's steps
    total: int  # of the model's steps
    pauses: bool  # whether a later operation goes on from here, and so needs the hidden state

    def length(self) -> int:
        return len(self.rings)

    def in_common(self) -> tuple:
        """What all the steps of one model have."""
        return self.dimensions, self.color, self.filters, self.hidden, self.context, self.adaptive, self.total

    def resumes(self) -> bool:
        return self.first > 0

    def result_count(self) -> int:
        """After one step, the caller has the image before the last already."""
        if not self.pauses:
            return 1
        return 2 if self.length() == 1 else 3

    def flow(self, step: int) -> FlowOptions:
        return FlowOptions(self.dimensions, self.color, self.rings[step], self.dilations[step])

    def amplification(self, step: int) -> float:
        """Later steps see less noise, so their filters count for more."""
        return 1 + 3 * ((self.first + step) / self.total)

    def neighbours(self) -> int:
        return 9 if self.dimensions == 2 else 11

    def shapes(self, step: int) -> Parameters:
        is_first = self.first + step == 0
        return Parameters(
            filters=(self.filters, sum(self.flow(step).footprint().sizes())),
            log_tau=(self.filters,),
            mix=(self.hidden, self.filters if is_first else self.filters + self.hidden),
            smooth=(self.hidden, self.neighbours()),
            context=(self.context, self.hidden),
            local=(self.context, self.filters),
            readout=(2 * self.filters, self.context),
            bias=(self.hidden + self.context + 2 * self.filters,),
            inertia=(0 if is_first else 2,),
        )

    def parameter_count(self) -> int:
        return sum(math.prod(shape) for step in range(self.length()) for shape in self.shapes(step))

    def hidden_shape(self, u: Tensor) -> tuple[int, ...]:
        """``(B, ⌈H/2⌉, M, ⌈W/2⌉)``, with D after B in 3-D."""
        batch, _, *depth, height, width = u.shape
        return batch, *depth, (height + 1) // 2, self.hidden, (width + 1) // 2

    def result_shapes(self, u: Tensor) -> list[Sequence[int]]:
        shapes: list[Sequence[int]] = [u.shape, self.hidden_shape(u), u.shape]
        return shapes[: self.result_count()]

    def split(self, vector: Tensor) -> list[Parameters]:
        """Each step's parameters, as views of the vector that holds them all in order."""
        shapes = [self.shapes(step) for step in range(self.length())]
        # Two short splits, since ONNX stores a long list of sizes where ONNX Runtime cannot read it.
        by_step = vector.split([sum(map(math.prod, own)) for own in shapes])
        return [_views(piece, own) for piece, own in zip(by_step, shapes, strict=True)]


def _views(vector: Tensor, shapes: Parameters) -> Parameters:
    pieces = vector.split([math.prod(shape) for shape in shapes])
    return Parameters(*[piece.view(shape) for piece, shape in zip(pieces, shapes, strict=True)])
