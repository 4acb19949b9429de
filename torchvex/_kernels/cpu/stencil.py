"""Any formula on a pixel and its nearest neighbours as one fused loop, forward and backward.

The formula is the PyTorch reference itself. Each combination of formula and kinds of argument is compiled
once, and cached on disk under a key that includes the source it came from.
"""

import hashlib
import importlib
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numba import types
from numba.core import cgutils
from torch import Tensor

from torchvex._kernels.cpu import simd
from torchvex._kernels.cpu.runtime import empty, parallel
from torchvex._kernels.cpu.simd import F32, I64, LANES, Array, below, emit, intrinsic, read, write
from torchvex._kernels.cpu.tracing import REALS, Tape, Value

FIELD, SCALAR = "f", "s"  # an argument is a whole image, or one number per image and channel


class _Pixel(Value):
    """A vector of an argument's pixels, which knows where it lies and so can find its neighbours."""

    def __init__(self, row: "_Row", index: int, offset: tuple[int, int, int], code: Any) -> None:
        super().__init__(row.tape, code)
        self.row, self.index, self.offset = row, index, offset

    def shift(self, axis: int, step: int) -> Value:
        offset = list(self.offset)
        assert offset[axis] == 0, "a formula reaches one pixel along each axis"
        offset[axis] = step
        return self.row.pixel(self.index, (offset[0], offset[1], offset[2]))


class _Row:
    """Emits the loads and stores for the vector at column `x` of a row."""

    def __init__(
        self,
        tape: Tape,
        pointers: list[Any],
        place: Sequence[Any],
        shape: Sequence[Any],
        x: Any,
        border: bool,
    ) -> None:
        self.tape, self.b, self.pointers, self.place, self.shape, self.x = (
            tape,
            tape.b,
            pointers,
            place,
            shape,
            x,
        )
        b, left = self.b, self.b.sub(shape[2], x)
        inside = below(b, left)
        ahead, behind = below(b, b.sub(left, I64(1))), b.and_(inside, b.not_(below(b, b.sub(I64(1), x))))
        self.masks = {0: inside, 1: ahead, -1: behind} if border else dict.fromkeys((0, 1, -1))
        self.loaded: dict[tuple[int, tuple[int, int, int]], Value] = {}
        self.leaves: list[tuple[Value, int, tuple[int, int, int]]] = []

    def address(self, index: int, offset: tuple[int, int, int] = (0, 0, 0)) -> Any:
        b, at = self.b, I64(0)
        for axis in (0, 1):
            moved = b.add(self.place[axis], I64(offset[axis]))
            inside = b.icmp_unsigned("<", moved, self.shape[axis])
            at = b.mul(b.add(at, b.select(inside, moved, self.place[axis])), self.shape[axis + 1])
        return b.gep(self.pointers[index], [b.add(b.add(at, self.x), I64(offset[2]))])

    def pixel(self, index: int, offset: tuple[int, int, int] = (0, 0, 0)) -> Value:
        if (index, offset) not in self.loaded:
            mask = self.masks[offset[2]]
            value = leaf = _Pixel(self, index, offset, read(self.b, self.address(index, offset), mask))
            self.leaves.append((leaf, index, offset))
            if offset[2] and mask:  # a lane on the border is its own neighbour
                own = leaf.where(mask, self.pixel(index, (*offset[:2], 0)))
                value = _Pixel(self, index, offset, own.code)
                value.parents = own.parents
            self.loaded[index, offset] = value
        return self.loaded[index, offset]


class _Number(Value):
    def shift(self, axis: int, step: int) -> Value:
        return self


def _emit_row(
    b: Any, key: str, table: Any, spacing: Any, plane: Any, place: Sequence[Any], shape: Sequence[Any]
) -> None:
    """`table` has the addresses of arguments, outputs (or their gradients) and arguments' gradients."""
    module, name, dimensions, kinds, outputs, direction, _ = key.split(":")
    formula, count, tape = getattr(importlib.import_module(module), name), len(kinds), Tape(b)
    size = count + int(outputs) + count * (direction == "backward")
    entries = [b.load(b.gep(table, [b.add(b.mul(plane, I64(size)), I64(i))])) for i in range(size)]
    pointers = [b.inttoptr(entry, F32.as_pointer()) for entry in entries]

    def number(pointer: Any) -> Value:
        return _Number(tape, simd.broadcast(b, b.load(pointer)))

    h = tuple(number(b.gep(spacing, [I64(axis)])) for axis in range(int(dimensions)))
    numbers = {i: number(pointers[i]) for i, kind in enumerate(kinds) if kind == SCALAR}

    def vector(x: Any, border: bool) -> None:
        row = _Row(tape, pointers, place, shape, x, border)
        results = formula(h, *[numbers.get(i) or row.pixel(i) for i in range(count)])
        results, inside = results if isinstance(results, tuple) else (results,), row.masks[0]
        places = [row.address(count + i) for i in range(len(results))]
        if direction == "forward":
            for address, result in zip(places, results, strict=True):
                write(b, address, result.code, inside)
            return
        found = tape.gradients(results, [Value(tape, read(b, address, inside)) for address in places])
        first = count + len(results)
        sums = [
            (leaf, row.address(first + i, offset), row.masks[offset[2]]) for leaf, i, offset in row.leaves
        ]
        for leaf, address, mask in sums + [(leaf, pointers[first + i], None) for i, leaf in numbers.items()]:
            if leaf in found:
                part = b.select(inside, found[leaf].code, REALS(None)) if border else found[leaf].code
                write(b, address, b.fadd(read(b, address, mask), part), mask)

    with cgutils.for_range_slice(b, I64(0), shape[2], I64(LANES)) as (x, _):
        if simd.AVX512:
            vector(x, border=True)
        else:  # masks are slow, so the inside of a row gets code without them
            clear = b.and_(b.icmp_signed(">", x, I64(0)), b.icmp_signed("<", b.add(x, I64(LANES)), shape[2]))
            with b.if_else(clear, likely=True) as branches:
                for branch, border in zip(branches, (False, True), strict=True):
                    with branch:
                        vector(x, border)


@intrinsic(prefer_literal=True)
def _row(_: Any, key: Any, table: Any, spacing: Any, plane: Any, z: Any, y: Any, shape: Any) -> Any:
    def body(b: Any, _: Any, table: Any, spacing: Any, plane: Any, z: Any, y: Any, shape: Any) -> None:
        _emit_row(b, key.literal_value, table, spacing, plane, (z, y), cgutils.unpack_tuple(b, shape))

    return emit(types.void, (key, table, spacing, plane, z, y, shape), body)


@cache
def _sources(formula_module: str) -> str:
    package = Path(__file__).parents[2]
    names = (
        "functional/grid",
        formula_module.replace(".", "/").removeprefix("torchvex/"),
        "_kernels/cpu/simd",
        "_kernels/cpu/tracing",
    )
    return hashlib.sha256(b"".join((package / f"{name}.py").read_bytes() for name in names)).hexdigest()


@cache
def _compiled(formula: Callable[..., Any], dimensions: int, kinds: str, outputs: int, direction: str) -> Any:
    home = formula.__module__
    key = f"{home}:{formula.__name__}:{dimensions}:{kinds}:{outputs}:{direction}:{_sources(home)}"

    def rows(
        start: int, stop: int, group: int, table: Array, spacing: Array, shape: tuple[int, int, int]
    ) -> None:
        for index in range(start * group, stop * group):
            plane, rest = divmod(index, shape[0] * shape[1])
            _row(key, table, spacing, plane, rest // shape[1], rest % shape[1], shape)

    # Its own name gives it its own cache file, which no other process is writing at the same time.
    rows.__qualname__ = f"{formula.__name__}_{hashlib.sha256(key.encode()).hexdigest()[:16]}"
    return simd.kernel(rows)


@simd.kernel
def _table(layout: Array, batch: int, channels: int) -> Array:
    """Each plane's address in each tensor, from rows of (address, batch stride, channel stride)."""
    table = np.empty((batch * channels, len(layout)), np.int64)
    for plane in range(batch * channels):
        for i in range(len(layout)):
            table[plane, i] = layout[i, 0] + 4 * (
                plane // channels * layout[i, 1] + plane % channels * layout[i, 2]
            )
    return table


def _arguments(tensors: Sequence[Tensor]) -> tuple[list[Tensor], str]:
    space, kinds = tensors[0].shape[2:], ""
    arguments: list[Tensor] = []
    for t in tensors:
        own = t.shape[2:]
        kinds += SCALAR if arguments and own.numel() == 1 else FIELD
        arguments.append(
            (t if own == space or kinds[-1] == SCALAR else t.expand(-1, -1, *space)).contiguous()
        )
    return arguments, kinds


def _call(kernel: Any, h: Sequence[float], tensors: list[Tensor], whole_planes: bool) -> tuple[Any, ...]:
    """The arguments of `parallel`."""
    batch, channels, *space = tensors[0].shape
    layout = [(t.data_ptr(), t.stride(0) * (t.shape[0] > 1), t.stride(1) * (t.shape[1] > 1)) for t in tensors]
    shape, table = (1, *space)[-3:], _table(np.array(layout), batch, channels)
    group = shape[0] * shape[1] if whole_planes else 1
    count = batch * channels * shape[0] * shape[1] // group
    return kernel, count, tensors[0].numel() // 2, group, table, np.array(h, np.float32), shape


def bind(
    formula: Callable[..., Any], h: Sequence[float], tensors: list[Tensor], out: Tensor
) -> Callable[[], None]:
    """A call to repeat on one thread, on contiguous tensors that the caller keeps alive."""
    arguments, kinds = _arguments(tensors)
    kernel, count, _, *rest = _call(
        _compiled(formula, len(h), kinds, 1, "forward"), h, [*arguments, out], False
    )
    return partial(kernel, 0, count, *rest)


def forward(options: Any, *tensors: Tensor) -> list[Tensor]:
    """The first tensor has the shape of the results; the others broadcast to it."""
    (formula, h, count), (arguments, kinds) = options, _arguments(tensors)
    outputs = [empty(tensors[0].shape) for _ in range(count)]
    parallel(
        *_call(
            _compiled(formula, len(h), kinds, count, "forward"), h, arguments + outputs, whole_planes=False
        )
    )
    return outputs


def backward(options: Any, grads: Sequence[Tensor], *tensors: Tensor) -> list[Tensor]:
    (formula, h, count), (arguments, kinds), shape = options, _arguments(tensors), tensors[0].shape
    lanes = (*shape[:2], *[1] * (len(shape) - 3), LANES)
    sums = [torch.zeros(shape if kind == FIELD else lanes, dtype=torch.float32) for kind in kinds]
    # A row adds to its neighbours' gradients, so a plane belongs to one thread.
    everything = arguments + [g.contiguous() for g in grads] + sums
    parallel(*_call(_compiled(formula, len(h), kinds, count, "backward"), h, everything, whole_planes=True))
    return [s.sum_to_size(t.shape) for s, t in zip(sums, tensors, strict=True)]
