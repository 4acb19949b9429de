"""Compile a PyTorch formula and its derivative into vector code, by calling it on stand-in values.

`exp` has a relative error below 1e-5 on [−80, 80] and saturates outside; `log` has an absolute error
below 1e-5 on positive normal numbers.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from torchvex.ops.cpu.simd import F32, FLAGS, I32, LANES, WIDE, call, emit, intrinsic

REALS = ir.VectorType(F32, LANES)
INTEGERS = ir.VectorType(I32, LANES)


def _fit(function: Callable[..., Any], degree: int, low: float, high: float) -> list[float]:
    series = np.polynomial.Chebyshev.interpolate(function, degree, (low, high))
    return series.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()


# Both are a multiple of their argument, so that exp(0) and log(1) are exact.
_EXP2M1 = _fit(lambda t: np.expm1(t * math.log(2)) / t, 3, -0.5, 0.5)
_LOG1P = _fit(lambda t: np.log1p(t) / t, 5, 0.5**0.5 - 1, 2**0.5 - 1)


class Tape:
    """Records values as they are made, for reverse-mode differentiation."""

    def __init__(self, builder: Any) -> None:
        self.b = builder
        self.values: list[Value] = []

    def lift(self, x: "Value | float") -> "Value":
        return x if isinstance(x, Value) else Value(self, REALS([float(x)] * LANES))

    def gradients(self, outputs: Sequence["Value"], seeds: Sequence["Value"]) -> dict["Value", "Value"]:
        found: dict[Value, Value] = {}

        def add(value: Value, part: Value) -> None:
            found[value] = found[value] + part if value in found else part

        for output, seed in zip(outputs, seeds, strict=True):
            add(output, seed)
        for value in self.values[::-1]:
            for parent, rule in value.parents if value in found else ():
                add(parent, rule(found[value]))
        return found


class Value:
    """Stands in for a tensor. Each parent comes with the rule that passes a gradient back to it."""

    def __init__(self, tape: Tape, code: Any, *parents: tuple["Value", Callable[..., "Value"]]) -> None:
        self.tape = tape
        self.b = tape.b
        self.code = code
        self.parents = parents
        tape.values.append(self)

    def __add__(self, other: "Value | float") -> "Value":
        y = self.tape.lift(other)
        code = self.b.fadd(self.code, y.code, flags=FLAGS)
        return Value(self.tape, code, (self, lambda g: g), (y, lambda g: g))

    def __mul__(self, other: "Value | float") -> "Value":
        y = self.tape.lift(other)
        code = self.b.fmul(self.code, y.code, flags=FLAGS)
        return Value(self.tape, code, (self, lambda g: g * y), (y, lambda g: g * self))

    def __truediv__(self, other: "Value | float") -> "Value":
        y = self.tape.lift(other)
        code = self.b.fdiv(self.code, y.code, flags=FLAGS)
        out: Value = Value(self.tape, code, (self, lambda g: g / y), (y, lambda g: -(g / y) * out))
        return out

    def __neg__(self) -> "Value":
        return Value(self.tape, self.b.fneg(self.code, flags=FLAGS), (self, lambda g: -g))

    def __sub__(self, other: "Value | float") -> "Value":
        return self + -other

    def __rsub__(self, other: float) -> "Value":
        return -self + other

    def __rtruediv__(self, other: float) -> "Value":
        return self.tape.lift(other) / self

    __radd__ = __add__
    __rmul__ = __mul__

    def _with_slope(self, code: Any, slope: Callable[["Value"], "Value"]) -> "Value":
        out: Value = Value(self.tape, code, (self, lambda g: g * slope(out)))
        return out

    def _polynomial(self, coefficients: list[float]) -> "Value":
        out = self.tape.lift(0.0)
        for i, c in enumerate(coefficients):
            out = (out + c) * self if i else self * c
        return out

    def where(self, mask: Any, other: "Value | float") -> "Value":
        y = self.tape.lift(other)
        return Value(
            self.tape,
            self.b.select(mask, self.code, y.code),
            (self, lambda g: g.where(mask, 0.0)),
            (y, lambda g: self.tape.lift(0.0).where(mask, g)),
        )

    def _unless(self, comparison: str, other: "Value | float") -> "Value":
        y = self.tape.lift(other)
        return y.where(self.b.fcmp_ordered(comparison, y.code, self.code), self)

    def clamp(self, min: "Value | float | None" = None, max: "Value | float | None" = None) -> "Value":
        out = self if min is None else self._unless(">", min)
        return out if max is None else out._unless("<", max)

    def detach(self) -> "Value":
        return Value(self.tape, self.code)

    def sqrt(self) -> "Value":
        return self._with_slope(call(self.b, f"llvm.sqrt.v{LANES}f32", REALS, self.code), lambda y: 0.5 / y)

    def rsqrt(self) -> "Value":
        return self._with_slope((1 / self.sqrt()).code, lambda y: -0.5 * y * y * y)

    def sigmoid(self) -> "Value":
        return self._with_slope((1 / (1 + (-self).exp())).code, lambda y: y * (1 - y))

    def exp(self) -> "Value":
        b = self.b
        rounder = 1.5 * 2**23  # adding it leaves the nearest integer in the low bits
        x = self.clamp(-80.0, 80.0) * (1 / math.log(2))
        rounded = x + rounder
        fraction = 1 + (x - (rounded - rounder))._polynomial(_EXP2M1)
        power = b.shl(b.bitcast(rounded.code, INTEGERS), INTEGERS([23] * LANES))
        return self._with_slope(
            b.bitcast(b.add(b.bitcast(fraction.code, INTEGERS), power), REALS), lambda y: y
        )

    def log(self) -> "Value":
        b = self.b
        root_half = INTEGERS([0x3F3504F3] * LANES)
        width = INTEGERS([23] * LANES)
        bits = b.bitcast(self.code, INTEGERS)
        power = b.ashr(b.sub(bits, root_half), width)
        mantissa = Value(self.tape, b.bitcast(b.sub(bits, b.shl(power, width)), REALS))
        out = (mantissa - 1)._polynomial(_LOG1P) + Value(self.tape, b.sitofp(power, REALS)) * math.log(2)
        return self._with_slope(out.code, lambda _: 1 / self)


def lanewise(formula: Callable[..., Any]) -> tuple[Any, Any]:
    """Intrinsics for a pointwise formula: ``value(inputs)`` and ``gradients(inputs, seed)``, on tuples."""

    def trace(b: Any, inputs: Any) -> tuple[Tape, list[Value], Value]:
        tape = Tape(b)
        leaves = [Value(tape, code) for code in cgutils.unpack_tuple(b, inputs)]
        return tape, leaves, formula(*leaves)

    def backward(b: Any, inputs: Any, seed: Any) -> list[Any]:
        tape, leaves, out = trace(b, inputs)
        found = tape.gradients([out], [Value(tape, seed)])
        return [found[leaf].code for leaf in leaves]

    @intrinsic
    def value(_: Any, inputs: Any) -> Any:
        return emit(WIDE, (inputs,), lambda b, x: trace(b, x)[2].code)

    @intrinsic
    def gradients(_: Any, inputs: Any, seed: Any) -> Any:
        return emit(types.UniTuple(WIDE, len(inputs)), (inputs, seed), backward)

    return value, gradients
