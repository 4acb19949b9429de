"""Formulas as vector instructions.

`exp` has a relative error below 1e-5 on [−80, 80] and saturates outside; `log` has an absolute error
below 1e-5 on positive normal numbers.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing import Context as TypingContext

from torchvex.ops.cpu.simd import F32, FLAGS, I32, LANES, WIDE, Lowered, call, emit, intrinsic
from torchvex.ops.tracing import Code, Tape, Value

REALS = ir.VectorType(F32, LANES)
INTEGERS = ir.VectorType(I32, LANES)
_MANTISSA_BITS = INTEGERS([23] * LANES)
_ROOT_HALF_BITS = INTEGERS([0x3F3504F3] * LANES)
_ROUNDER = 1.5 * 2**23  # adding it leaves the nearest integer in the low bits
_LARGEST_EXPONENT = 80.0


def _fitted_polynomial(function: Callable[..., Any], degree: int, low: float, high: float) -> list[float]:
    series = np.polynomial.Chebyshev.interpolate(function, degree, (low, high))
    return series.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()


# Both are a multiple of their argument, so that exp(0) and log(1) are exact.
_EXP2M1 = _fitted_polynomial(lambda t: np.expm1(t * math.log(2)) / t, 3, -0.5, 0.5)
_LOG1P = _fitted_polynomial(lambda t: np.log1p(t) / t, 5, 0.5**0.5 - 1, 2**0.5 - 1)


def _polynomial(x: Value, coefficients: list[float]) -> Value:
    """With no constant term; the highest coefficient comes first."""
    total = x * coefficients[0]
    for coefficient in coefficients[1:]:
        total = (total + coefficient) * x
    return total


class Vectors:
    """The `Emitter` of LLVM instructions."""

    def __init__(self, builder: ir.IRBuilder) -> None:
        self.b = builder

    def constant(self, value: float) -> Code:
        return REALS([value] * LANES)

    def add(self, x: Code, y: Code) -> Code:
        return self.b.fadd(x, y, flags=FLAGS)

    def multiply(self, x: Code, y: Code) -> Code:
        return self.b.fmul(x, y, flags=FLAGS)

    def divide(self, x: Code, y: Code) -> Code:
        return self.b.fdiv(x, y, flags=FLAGS)

    def negate(self, x: Code) -> Code:
        return self.b.fneg(x, flags=FLAGS)

    def less(self, x: Code, y: Code) -> Code:
        return self.b.fcmp_ordered("<", x, y)

    def select(self, mask: Code, x: Code, y: Code) -> Code:
        return self.b.select(mask, x, y)

    def sqrt(self, x: Code) -> Code:
        return call(self.b, f"llvm.sqrt.v{LANES}f32", REALS, x)

    def exp(self, x: Code) -> Code:
        b = self.b
        power = Value(Tape(self), x).clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT) * (1 / math.log(2))
        rounded = power + _ROUNDER
        mantissa = 1 + _polynomial(power - (rounded - _ROUNDER), _EXP2M1)
        exponent = b.shl(b.bitcast(rounded.code, INTEGERS), _MANTISSA_BITS)
        return b.bitcast(b.add(b.bitcast(mantissa.code, INTEGERS), exponent), REALS)

    def log(self, x: Code) -> Code:
        b = self.b
        tape = Tape(self)
        bits = b.bitcast(x, INTEGERS)
        exponent = b.ashr(b.sub(bits, _ROOT_HALF_BITS), _MANTISSA_BITS)
        mantissa = Value(tape, b.bitcast(b.sub(bits, b.shl(exponent, _MANTISSA_BITS)), REALS))
        return (_polynomial(mantissa - 1, _LOG1P) + Value(tape, b.sitofp(exponent, REALS)) * math.log(2)).code


def lanewise(formula: Callable[..., Any]) -> tuple[Any, Any]:
    """Intrinsics for a pointwise formula: ``value(inputs)`` and ``gradients(inputs, seed)``, on tuples."""

    def trace(b: ir.IRBuilder, inputs: ir.Value) -> tuple[Tape, list[Value], Value]:
        tape = Tape(Vectors(b))
        leaves = [Value(tape, code) for code in cgutils.unpack_tuple(b, inputs)]
        return tape, leaves, formula(*leaves)

    def backward(b: ir.IRBuilder, inputs: ir.Value, seed: ir.Value) -> list[ir.Value]:
        tape, leaves, out = trace(b, inputs)
        found = tape.gradients([out], [Value(tape, seed)])
        return [found[leaf].code for leaf in leaves]

    @intrinsic
    def value(_: TypingContext, inputs: types.BaseTuple) -> Lowered:
        return emit(WIDE, (inputs,), lambda b, x: trace(b, x)[2].code)

    @intrinsic
    def gradients(_: TypingContext, inputs: types.BaseTuple, seed: types.Type) -> Lowered:
        return emit(types.UniTuple(WIDE, len(inputs)), (inputs, seed), backward)

    return value, gradients
