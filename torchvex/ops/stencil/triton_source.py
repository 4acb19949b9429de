"""The Triton source of a formula: a forward kernel, two backward ones, and a function for other kernels.

A program takes BLOCK pixels of one plane. In the source, ``a0, a1, …`` point to the arguments.

The backward pass adds nothing atomically, so its bits repeat. Its first kernel writes what each pixel owes to
each neighbour into a plane of `shares`, and the second collects those.
"""

import itertools
from collections.abc import Sequence
from functools import cache, partial
from typing import NamedTuple

from triton.runtime import KernelInterface

from torchvex.ops.gpu.tracing import Source, define
from torchvex.ops.grid import FORMULAS
from torchvex.ops.stencil.reference import Kind
from torchvex.ops.tracing import HERE, Number, Offset, Pixel, Tape, Value

_SHAPE = ["depth", "height", "width"]
_SIZES = ["channels", *_SHAPE]
_SPACING = ["hz", "hy", "hx"]
_COORDINATES = ["z", "y", "x"]
_STRIDES = ["height * width", "width", "1"]
_PLACE = [
    "size = depth * height * width",
    "blocks = tl.cdiv(size, BLOCK)",
    "plane = (tl.program_id(0) // blocks).to(tl.int64)",
    "at = tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)",
    "live = at < size",
    "z, y, x = gpu.coordinates(at, height, width)",
]
_BLOCK = "BLOCK: tl.constexpr"


class Variant(NamedTuple):
    formula: str
    dimensions: int
    outputs: int
    kinds: tuple[Kind, ...]

    def arguments(self) -> list[str]:
        return _numbered("a", len(self.kinds))

    def spacing(self) -> list[str]:
        return _SPACING[-self.dimensions :]


def _numbered(letter: str, count: int) -> list[str]:
    return [f"{letter}{index}" for index in range(count)]


def _on_border(axis: int, step: int) -> str:
    """Where there is no neighbour in that direction."""
    return f"({_COORDINATES[axis]} == {f'{_SHAPE[axis]} - 1' if step > 0 else 0})"


class _Trace:
    """A formula, called on loads from its arguments."""

    def __init__(self, variant: Variant) -> None:
        self.source = Source()
        self.tape = Tape(self.source)
        self.leaves: dict[tuple[int, Offset], Value] = {}
        h = tuple(Number(self.tape, name) for name in variant.spacing())
        arguments = [
            self._pixel(index, HERE) if kind.is_field else self._number(index)
            for index, kind in enumerate(variant.kinds)
        ]
        results = FORMULAS[variant.formula](h, *arguments)
        self.results = results if variant.outputs > 1 else (results,)

    def _number(self, index: int) -> Value:
        self.leaves[index, HERE] = Number(self.tape, self.source.let(f"tl.load(a{index})"))
        return self.leaves[index, HERE]

    def _pixel(self, index: int, offset: Offset) -> Value:
        if (index, offset) not in self.leaves:
            moves = [
                self.source.let(f"tl.where({_on_border(axis, step)}, 0, {step} * {_STRIDES[axis]})")
                for axis, step in enumerate(offset)
                if step
            ]
            position = self.source.let(" + ".join(["at", *moves]))
            code = self.source.let(f"tl.load(a{index} + {position}, live, 1.0)")
            self.leaves[index, offset] = Pixel(self.tape, code, offset, partial(self._pixel, index))
        return self.leaves[index, offset]


def _to_own_plane(kinds: Sequence[Kind]) -> list[str]:
    """Statements that move each argument's pointer to this program's plane."""
    planes = {(True, True): "plane", (True, False): "plane // channels", (False, True): "plane % channels"}
    return [
        f"a{index} += {planes[kind.by_image, kind.by_channel]}{' * size' if kind.is_field else ''}"
        for index, kind in enumerate(kinds)
        if kind.by_image or kind.by_channel
    ]


@cache
def function(variant: Variant) -> KernelInterface:
    """``function(*arguments, at, live, depth, height, width, hz, hy, hx)``, on pointers to one plane."""
    trace = _Trace(variant)
    parameters = [*variant.arguments(), "at", "live", *_SHAPE, *_SPACING]
    body = trace.source.statements([f"return {', '.join(result.code for result in trace.results)}"])
    return define(variant.formula, parameters, [_PLACE[-1], *body])


@cache
def forward(variant: Variant) -> KernelInterface:
    """``kernel(*arguments, *outputs, channels, depth, height, width, *spacing, BLOCK)``."""
    trace = _Trace(variant)
    outputs = _numbered("out", variant.outputs)
    stores = [
        f"tl.store({out} + plane * size + at, {result.code}, live)"
        for out, result in zip(outputs, trace.results, strict=True)
    ]
    parameters = [*variant.arguments(), *outputs, *_SIZES, *variant.spacing(), _BLOCK]
    body = [*_PLACE, *_to_own_plane(variant.kinds), *trace.source.statements(stores)]
    return define(variant.formula, parameters, body, _but_constants(parameters))


def _but_constants(parameters: list[str]) -> list[str]:
    """One build serves all sizes and alignments, so the one that was tried is the one that runs."""
    return [name for name in parameters if name != _BLOCK]


class Backward(NamedTuple):
    """Each gradient is whole, ``(B, C, *space)``; `sums` is ``(programs, numbers)``."""

    # kernel(*arguments, *seeds, *gradients, shares, sums, channels, depth, height, width, *spacing)
    share: KernelInterface
    collect: KernelInterface | None  # kernel(*gradients, shares, channels, depth, height, width)
    share_count: int  # planes of `shares` for each of the image's


def _owed(source: Source, plane_of_shares: str, offset: Offset) -> list[str]:
    """Loads of what the pixels that read this one at `offset` owe it. On the border, it reads itself."""
    readers = []
    for axis, step in enumerate(offset):
        if step:
            neighbour = f" - {step} * {_STRIDES[axis]}", f" & ~{_on_border(axis, -step)}"
            itself = "", f" & {_on_border(axis, step)}"
            readers.append([neighbour, itself])
    loads = []
    for reader in itertools.product(*readers):
        moves, conditions = zip(*reader, strict=True)
        loads.append(
            source.let(f"tl.load({plane_of_shares} + at{''.join(moves)}, live{''.join(conditions)}, 0.0)")
        )
    return loads


@cache
def backward(variant: Variant) -> Backward:
    trace = _Trace(variant)
    seeds = _numbered("seed", variant.outputs)
    loaded = [
        Value(trace.tape, trace.source.let(f"tl.load({seed} + plane * size + at, live, 0.0)"))
        for seed in seeds
    ]
    found = trace.tape.gradients(trace.results, loaded)
    owed = {place: found[leaf].code for place, leaf in trace.leaves.items() if leaf in found}
    fields = [index for index, kind in enumerate(variant.kinds) if kind.is_field]
    numbers = [index for index, kind in enumerate(variant.kinds) if not kind.is_field]
    gradients = {index: f"d{index}" for index in fields}
    shared = [(index, offset) for index, offset in owed if offset != HERE]
    share_planes = {
        place: f"shares + (plane * {len(shared)} + {slot}) * size" for slot, place in enumerate(shared)
    }

    stores = [f"tl.store(d{i} + plane * size + at, {owed.get((i, HERE), 0.0)}, live)" for i in fields]
    stores += [f"tl.store({share_planes[place]} + at, {owed[place]}, live)" for place in shared]
    for slot, index in enumerate(numbers):
        total = f"tl.sum(tl.where(live, {owed.get((index, HERE), 0.0)}, 0.0), 0)"
        stores.append(f"tl.store(sums + tl.program_id(0).to(tl.int64) * {len(numbers)} + {slot}, {total})")
    buffers = [*variant.arguments(), *seeds, *gradients.values(), "shares", "sums"]
    body = [*_PLACE, *_to_own_plane(variant.kinds), *trace.source.statements(stores)]
    parameters = [*buffers, *_SIZES, *variant.spacing(), _BLOCK]
    share = define(f"{variant.formula}_share", parameters, body, _but_constants(parameters))
    collect = _collect(variant.formula, gradients, share_planes) if shared else None
    return Backward(share, collect, len(shared))


def _collect(
    formula: str, gradients: dict[int, str], share_planes: dict[tuple[int, Offset], str]
) -> KernelInterface:
    source = Source()
    stores = []
    for index, gradient in gradients.items():
        own = [(offset, plane) for (owner, offset), plane in share_planes.items() if owner == index]
        loads = [load for offset, plane in own for load in _owed(source, plane, offset)]
        if loads:
            where = f"{gradient} + plane * size + at"
            stores.append(f"tl.store({where}, tl.load({where}, live) + {' + '.join(loads)}, live)")
    parameters = [*gradients.values(), "shares", *_SIZES, _BLOCK]
    return define(
        f"{formula}_collect", parameters, [*_PLACE, *source.statements(stores)], _but_constants(parameters)
    )
