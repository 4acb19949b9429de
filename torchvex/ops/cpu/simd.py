"""A vector of float32 lanes as a Numba type. LLVM maps it onto whatever registers the CPU has.

Positions count floats from the start of a contiguous array, whatever its shape. They are checked only under
``NUMBA_BOUNDSCHECK=1``, which the tests use.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.core.base import BaseContext
from numba.core.typing import Context as TypingContext
from numba.core.typing import Signature
from numba.extending import lower_builtin, models, register_model, type_callable

from torchvex.ops.cpu import bounds
from torchvex.ops.cpu.cache import with_disk_cache
from torchvex.ops.cpu.runtime import LINE

_SETTINGS: Any = config  # its names are set when Numba starts
_FEATURES = codegen.get_host_cpu_features() if _SETTINGS.CPU_FEATURES is None else _SETTINGS.CPU_FEATURES
CHECKED = bool(_SETTINGS.BOUNDSCHECK)
# AVX-512 has 32 registers of 16 floats, and cheap masks. Any other CPU is treated like AVX2, with 16 of 8.
AVX512 = "+avx512f" in _FEATURES
HALF = 16 if AVX512 else 8
LANES = 2 * HALF  # a second, independent chain hides the latency of the first
FLUSH = 0x8040  # the bits of x86's control register that make denormal results and operands 0
FLAGS = ("contract", "nsz")
F32 = ir.FloatType()
I32 = ir.IntType(32)
I64 = ir.IntType(64)

Array = np.ndarray
Lowered = tuple[Signature, Callable[..., ir.Value]]  # what an intrinsic gives for its arguments' types
intrinsic: Any = numba.extending.intrinsic
_jit: Any = partial(numba.njit, nogil=True, error_model="numpy", no_cfunc_wrapper=True)
inner = _jit()
# Without reference counting, which would cost atomic operations on every call from an inner loop.
# Python cannot call one: the code that would unpack its arguments takes longer to compile than the rest.
helper = _jit(_nrt=False, forceinline=True, no_cpython_wrapper=True)


def kernel(function: Callable[..., Any]) -> Any:
    """An entry point. Only these are cached: they hold their callees, whose many signatures would race."""
    return with_disk_cache(inner(function), variant=f"checked={CHECKED}")


class Vector(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Vector{width}")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(F32, vector.width))


WIDE = Vector(LANES)
NARROW = Vector(HALF)


def call(
    b: ir.IRBuilder, name: str, result: ir.Type, *args: ir.Value, flags: tuple[str, ...] = ()
) -> ir.Value:
    signature = ir.FunctionType(result, [a.type for a in args])
    return b.call(cgutils.get_or_insert_function(b.module, signature, name), args, fastmath=flags)


def shuffle(b: ir.IRBuilder, x: ir.Value, y: ir.Value, order: Iterable[int]) -> ir.Value:
    order = list(order)
    return b.shuffle_vector(x, y, ir.Constant(ir.VectorType(I32, len(order)), order))


def broadcast(b: ir.IRBuilder, x: ir.Value, width: int = LANES) -> ir.Value:
    one = b.insert_element(ir.Constant(ir.VectorType(x.type, 1), None), x, I32(0))
    return shuffle(b, one, one, [0] * width)


def below(b: ir.IRBuilder, count: ir.Value, width: int = LANES) -> ir.Value:
    """The mask of the first `count` lanes."""
    lanes = ir.Constant(ir.VectorType(I32, width), list(range(width)))
    return b.icmp_signed("<", lanes, broadcast(b, b.trunc(count, I32), width))


def read(b: ir.IRBuilder, pointer: ir.Value, mask: ir.Value | None = None, width: int = LANES) -> ir.Value:
    bounds.check(b, pointer, width, mask)
    vector = ir.VectorType(F32, width)
    pointer = b.bitcast(pointer, vector.as_pointer())
    if mask is None:
        return b.load(pointer, align=4)
    return call(b, f"llvm.masked.load.v{width}f32.p0", vector, pointer, I32(4), mask, vector(None))


def write(b: ir.IRBuilder, pointer: ir.Value, value: ir.Value, mask: ir.Value | None = None) -> None:
    bounds.check(b, pointer, value.type.count, mask)
    pointer = b.bitcast(pointer, value.type.as_pointer())
    if mask is None:
        b.store(value, pointer, align=4)
    else:
        call(b, f"llvm.masked.store.v{value.type.count}f32.p0", ir.VoidType(), value, pointer, I32(4), mask)


def _partly(b: ir.IRBuilder, count: ir.Value, access: Callable[[ir.Value], ir.Value]) -> ir.Value:
    """``access(mask)`` on the first `count` lanes. Where masks are slow, a full vector goes without."""
    if AVX512:
        return access(below(b, count))
    found = []
    with b.if_else(b.icmp_signed(">=", count, I64(LANES)), likely=True) as branches:
        for branch, masked in zip(branches, (False, True), strict=True):
            with branch:
                found.append((access(below(b, count) if masked else None), b.block))
    if found[0][0] is None:
        return None
    out = b.phi(found[0][0].type)
    for incoming in found:
        out.add_incoming(*incoming)
    return out


def reduce(b: ir.IRBuilder, x: ir.Value) -> ir.Value:
    return call(b, f"llvm.vector.reduce.fadd.v{x.type.count}f32", F32, F32(0), x, flags=("reassoc", "nsz"))


def emit(result: types.Type, arguments: tuple[types.Type, ...], body: Callable[..., object]) -> Lowered:
    """Define an intrinsic whose `body` gets arrays as pointers, integers as int64 and reals as float32."""

    def generate(
        context: BaseContext, b: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        def lower(kind: types.Type, value: ir.Value) -> ir.Value:
            if isinstance(kind, types.Array):
                array = context.make_array(kind)(context, b, value)
                return bounds.register(context, array) if CHECKED else array.data
            if isinstance(kind, types.Integer | types.Float):
                wanted = types.int64 if isinstance(kind, types.Integer) else types.float32
                return context.cast(b, value, kind, wanted)
            return value

        out = body(b, *map(lower, signature.args, values))
        if isinstance(out, list):
            return context.make_tuple(b, result, out)
        return context.get_dummy_value() if out is None else out

    return result(*arguments), generate


@intrinsic
def load(_: TypingContext, array: types.Array, at: types.Integer) -> Lowered:
    return emit(WIDE, (array, at), lambda b, p, i: read(b, b.gep(p, [i])))


@intrinsic
def load_half(_: TypingContext, array: types.Array, at: types.Integer) -> Lowered:
    return emit(NARROW, (array, at), lambda b, p, i: read(b, b.gep(p, [i]), width=HALF))


@intrinsic
def load_first(_: TypingContext, array: types.Array, at: types.Integer, count: types.Integer) -> Lowered:
    """The first `count` lanes; the others are zero, and their memory is not touched."""
    return emit(WIDE, (array, at, count), lambda b, p, i, n: _partly(b, n, partial(read, b, b.gep(p, [i]))))


@intrinsic
def store(_: TypingContext, array: types.Array, at: types.Integer, value: types.Type) -> Lowered:
    return emit(types.void, (array, at, value), lambda b, p, i, v: write(b, b.gep(p, [i]), v))


@intrinsic
def store_first(
    _: TypingContext, array: types.Array, at: types.Integer, value: types.Type, count: types.Integer
) -> Lowered:
    arguments = (array, at, value, count)
    return emit(
        types.void, arguments, lambda b, p, i, v, n: _partly(b, n, partial(write, b, b.gep(p, [i]), v))
    )


@intrinsic
def accumulate(_: TypingContext, array: types.Array, at: types.Integer, value: Vector) -> Lowered:
    def body(b: ir.IRBuilder, p: ir.Value, i: ir.Value, v: ir.Value) -> None:
        write(b, b.gep(p, [i]), b.fadd(read(b, b.gep(p, [i]), width=value.width), v, flags=FLAGS))

    return emit(types.void, (array, at, value), body)


@intrinsic
def prefetch(_: TypingContext, array: types.Array, at: types.Integer) -> Lowered:
    """Ask for a vector ahead of its use, where the stride is too long for the CPU to guess. Never faults."""

    def body(b: ir.IRBuilder, p: ir.Value, i: ir.Value) -> None:
        for offset in range(0, LANES, LINE):
            call(
                b,
                "llvm.prefetch.p0",
                ir.VoidType(),
                b.gep(p, [b.add(i, I64(offset))]),
                I32(0),
                I32(2),
                I32(1),
            )

    return emit(types.void, (array, at), body)


@intrinsic
def splat(_: TypingContext, value: types.Type) -> Lowered:
    return emit(WIDE, (value,), broadcast)


@intrinsic
def first_lanes(_: TypingContext, count: types.Integer) -> Lowered:
    """1 in the first `count` lanes, and 0 in the others."""
    return emit(WIDE, (count,), lambda b, n: b.uitofp(below(b, n), ir.VectorType(F32, LANES)))


@intrinsic
def lanes_below(_: TypingContext, value: types.Type, limit: types.Type) -> Lowered:
    """A bit for each lane that is less than the number `limit`."""

    def body(b: ir.IRBuilder, x: ir.Value, bound: ir.Value) -> ir.Value:
        mask = b.fcmp_ordered("<", x, broadcast(b, bound))
        return b.zext(b.bitcast(mask, ir.IntType(LANES)), I64)

    return emit(types.int64, (value, limit), body)


@intrinsic
def lowest_lane(_: TypingContext, bits: types.Integer) -> Lowered:
    """Of those that `lanes_below` gave."""
    return emit(types.int64, (bits,), lambda b, x: b.cttz(x, ir.IntType(1)(0)))


@intrinsic
def where_above(
    _: TypingContext, value: types.Type, limit: types.Type, then: types.Type, otherwise: types.Type
) -> Lowered:
    """`then` in the lanes where `value` is greater than the number `limit`."""

    def body(b: ir.IRBuilder, x: ir.Value, bound: ir.Value, yes: ir.Value, no: ir.Value) -> ir.Value:
        return b.select(b.fcmp_ordered(">", x, broadcast(b, bound)), yes, no)

    return emit(WIDE, (value, limit, then, otherwise), body)


@intrinsic
def lane_sum(_: TypingContext, value: types.Type) -> Lowered:
    return emit(types.float32, (value,), reduce)


@intrinsic
def interleave(_: TypingContext, even: types.Type, odd: types.Type) -> Lowered:
    order = [i // 2 + i % 2 * HALF for i in range(LANES)]
    return emit(WIDE, (even, odd), lambda b, x, y: shuffle(b, x, y, order))


@intrinsic
def deinterleave(_: TypingContext, value: types.Type) -> Lowered:
    pair = types.UniTuple(NARROW, 2)
    return emit(pair, (value,), lambda b, x: [shuffle(b, x, x, range(i, LANES, 2)) for i in (0, 1)])


@intrinsic
def transpose(
    _: TypingContext,
    src: types.Type,
    at: types.Integer,
    pitch: types.Type,
    dst: types.Type,
    to: types.Type,
    dst_pitch: types.Type,
) -> Lowered:
    """Copy one HALF × HALF block, transposed in registers."""

    def body(
        b: ir.IRBuilder,
        p: ir.Value,
        i: ir.Value,
        step: ir.Value,
        q: ir.Value,
        j: ir.Value,
        dst_step: ir.Value,
    ) -> None:
        rows = [read(b, b.gep(p, [b.add(i, b.mul(step, I64(k)))]), width=HALF) for k in range(HALF)]
        zips = [[s + k // 2 + k % 2 * HALF for k in range(HALF)] for s in (0, HALF // 2)]
        for _ in range(HALF.bit_length() - 1):
            rows = [shuffle(b, rows[k], rows[k + HALF // 2], z) for k in range(HALF // 2) for z in zips]
        for k, row in enumerate(rows):
            write(b, b.gep(q, [b.add(j, b.mul(dst_step, I64(k)))]), row)

    return emit(types.void, (src, at, pitch, dst, to, dst_pitch), body)


@intrinsic
def flush_denormals(_: TypingContext, mode: types.Integer) -> Lowered:
    """Set this thread's mode, `FLUSH` or one that this has returned, and return the one before."""

    def body(b: ir.IRBuilder, wanted: ir.Value) -> ir.Value:
        if "+sse2" not in _FEATURES:  # other CPUs take denormal numbers at full speed
            return wanted
        register = cgutils.alloca_once(b, I32)
        call(b, "llvm.x86.sse.stmxcsr", ir.VoidType(), register)
        before = b.load(register)
        b.store(b.or_(b.and_(before, I32(~FLUSH)), b.trunc(wanted, I32)), register)
        call(b, "llvm.x86.sse.ldmxcsr", ir.VoidType(), register)
        return b.zext(b.and_(before, I32(FLUSH)), I64)

    return emit(types.int64, (mode,), body)


def _define(function: Any, instruction: Callable[..., Any]) -> None:
    @type_callable(function)
    def _type(context: Any) -> Any:
        return lambda x, y: next((t for t in (x, y) if isinstance(t, Vector)), None)

    def lower(
        context: BaseContext, b: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        width = signature.return_type.width
        x, y = (
            v if isinstance(t, Vector) else broadcast(b, context.cast(b, v, t, types.float32), width)
            for t, v in zip(signature.args, values, strict=True)
        )
        return instruction(b, x, y, flags=FLAGS)

    for pair in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(function, *pair)(lower)


for _function, _instruction in (
    (operator.add, ir.IRBuilder.fadd),
    (operator.iadd, ir.IRBuilder.fadd),
    (operator.sub, ir.IRBuilder.fsub),
    (operator.mul, ir.IRBuilder.fmul),
    (operator.truediv, ir.IRBuilder.fdiv),
):
    _define(_function, _instruction)


@inner
def scratch(size: int) -> Array:
    """Uninitialised floats that start on a cache line."""
    raw = np.empty(size + LINE, np.float32)
    skip = (-np.int64(raw.ctypes.data) % 64) // 4
    return raw[skip : skip + size]


@helper
def reflect(i: int, n: int) -> int:
    """The pixel that half-sample mirroring puts at position `i`."""
    while i < 0 or i >= n:
        i = -1 - i if i < 0 else 2 * n - 1 - i
    return i


@helper
def clear(array: Array) -> None:
    for i in range(0, array.size, LANES):
        store_first(array, i, splat(0.0), min(array.size - i, LANES))
