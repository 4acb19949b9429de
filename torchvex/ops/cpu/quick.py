"""Functions of vectors in AVX-512's own instructions, good to 10⁻⁵. Other CPUs get the usual ones.

Its estimates of 1/x and 1/√x are good to 14 bits, which shows in results. So each takes a step of Newton's,
for which x must be finite and positive.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing import Context as TypingContext

from torchvex.ops.cpu import simd
from torchvex.ops.cpu.simd import F32, FLAGS, HALF, I32, LANES, WIDE, Lowered, call, emit, intrinsic
from torchvex.ops.cpu.tracing import Vectors, fitted_polynomial

_REGISTER = ir.VectorType(F32, HALF)
_ALL_LANES = ir.IntType(16)(-1)
_USUAL_ROUNDING = I32(4)
_DOWNWARD_QUIETLY = I32(9)
_LARGEST_EXPONENT = _REGISTER([60.0] * HALF)  # the square of its power is still finite
_EXP2M1 = fitted_polynomial(lambda t: np.expm1(t * math.log(2)) / t, 4, 0, 1)

Lowering = Callable[[ir.IRBuilder, ir.Value], ir.Value]


def _instruction(b: ir.IRBuilder, name: str, *operands: ir.Value, rounds: bool = False) -> ir.Value:
    mask = _REGISTER(None), _ALL_LANES, *([_USUAL_ROUNDING] if rounds else [])
    return call(b, f"llvm.x86.avx512.{name}.ps.512", _REGISTER, *operands, *mask)


def _exp2(b: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """The scaling takes the floor of `x` by itself, and ends in 0."""
    x = b.select(b.fcmp_ordered("<", _LARGEST_EXPONENT, x), _LARGEST_EXPONENT, x)
    fraction = _instruction(b, "mask.reduce", x, _DOWNWARD_QUIETLY, rounds=True)
    power = _REGISTER([_EXP2M1[0]] * HALF)
    for coefficient in (*_EXP2M1[1:], 1.0):
        power = b.fadd(b.fmul(power, fraction, flags=FLAGS), _REGISTER([coefficient] * HALF), flags=FLAGS)
    return _instruction(b, "mask.scalef", power, x, rounds=True)


def _shortfall(b: ir.IRBuilder, x: ir.Value, y: ir.Value) -> ir.Value:
    """1 − x y."""
    return b.fsub(_REGISTER([1.0] * HALF), b.fmul(x, y, flags=FLAGS), flags=FLAGS)


def _inverse(b: ir.IRBuilder, x: ir.Value) -> ir.Value:
    guess = _instruction(b, "rcp14", x)
    return b.fadd(guess, b.fmul(guess, _shortfall(b, x, guess), flags=FLAGS), flags=FLAGS)


def _inverse_root(b: ir.IRBuilder, x: ir.Value) -> ir.Value:
    guess = _instruction(b, "rsqrt14", x)
    shortfall = _shortfall(b, b.fmul(x, guess, flags=FLAGS), guess)
    half = b.fmul(guess, _REGISTER([0.5] * HALF), flags=FLAGS)
    return b.fadd(guess, b.fmul(half, shortfall, flags=FLAGS), flags=FLAGS)


def _function(of_register: Lowering, exact: Callable[[Vectors, ir.Value], ir.Value]) -> Any:
    def body(b: ir.IRBuilder, x: ir.Value) -> ir.Value:
        if not simd.AVX512_DQ:
            return exact(Vectors(b), x)
        low, high = (of_register(b, simd.shuffle(b, x, x, range(i, i + HALF))) for i in (0, HALF))
        return simd.shuffle(b, low, high, range(LANES))

    @intrinsic
    def function(_: TypingContext, x: types.Type) -> Lowered:
        return emit(WIDE, (x,), body)

    return function


exp2 = _function(_exp2, lambda v, x: v.exp(v.multiply(x, v.constant(math.log(2)))))
inverse = _function(_inverse, lambda v, x: v.divide(v.constant(1), x))
inverse_root = _function(_inverse_root, lambda v, x: v.divide(v.constant(1), v.sqrt(x)))
