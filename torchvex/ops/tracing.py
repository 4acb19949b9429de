"""Compile a PyTorch formula and its derivative, by calling it on stand-in values.

The values know the rules of differentiation. What they emit is up to a back end's `Emitter`.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

Code = Any  # what an emitter calls a value: an LLVM instruction, or a Triton variable's name


class Emitter(Protocol):
    def constant(self, value: float) -> Code: ...
    def add(self, x: Code, y: Code) -> Code: ...
    def multiply(self, x: Code, y: Code) -> Code: ...
    def divide(self, x: Code, y: Code) -> Code: ...
    def negate(self, x: Code) -> Code: ...
    def less(self, x: Code, y: Code) -> Code: ...
    def select(self, mask: Code, x: Code, y: Code) -> Code: ...
    def sqrt(self, x: Code) -> Code: ...
    def exp(self, x: Code) -> Code: ...
    def log(self, x: Code) -> Code: ...


class Tape:
    """Records values as they are made, for reverse-mode differentiation."""

    def __init__(self, emitter: Emitter) -> None:
        self.emit = emitter
        self.values: list[Value] = []

    def lift(self, x: "Value | float") -> "Value":
        return x if isinstance(x, Value) else Value(self, self.emit.constant(float(x)))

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

    def __init__(self, tape: Tape, code: Code, *parents: tuple["Value", Callable[..., "Value"]]) -> None:
        self.tape = tape
        self.code = code
        self.parents = parents
        tape.values.append(self)

    def __add__(self, other: "Value | float") -> "Value":
        y = self.tape.lift(other)
        code = self.tape.emit.add(self.code, y.code)
        return Value(self.tape, code, (self, lambda g: g), (y, lambda g: g))

    def __mul__(self, other: "Value | float") -> "Value":
        y = self.tape.lift(other)
        code = self.tape.emit.multiply(self.code, y.code)
        return Value(self.tape, code, (self, lambda g: g * y), (y, lambda g: g * self))

    def __truediv__(self, other: "Value | float") -> "Value":
        y = self.tape.lift(other)
        code = self.tape.emit.divide(self.code, y.code)
        out: Value = Value(self.tape, code, (self, lambda g: g / y), (y, lambda g: -(g / y) * out))
        return out

    def __neg__(self) -> "Value":
        return Value(self.tape, self.tape.emit.negate(self.code), (self, lambda g: -g))

    def __sub__(self, other: "Value | float") -> "Value":
        return self + -other

    def __rsub__(self, other: float) -> "Value":
        return -self + other

    def __rtruediv__(self, other: float) -> "Value":
        return self.tape.lift(other) / self

    __radd__ = __add__
    __rmul__ = __mul__

    def _with_slope(self, code: Code, slope: Callable[["Value"], "Value"]) -> "Value":
        """`slope` gets the result."""
        out: Value = Value(self.tape, code, (self, lambda g: g * slope(out)))
        return out

    def where(self, mask: Code, other: "Value | float") -> "Value":
        y = self.tape.lift(other)
        return Value(
            self.tape,
            self.tape.emit.select(mask, self.code, y.code),
            (self, lambda g: g.where(mask, 0.0)),
            (y, lambda g: self.tape.lift(0.0).where(mask, g)),
        )

    def clamp(self, min: "Value | float | None" = None, max: "Value | float | None" = None) -> "Value":
        out = self
        if min is not None:
            low = self.tape.lift(min)
            out = low.where(self.tape.emit.less(out.code, low.code), out)
        if max is not None:
            high = self.tape.lift(max)
            out = high.where(self.tape.emit.less(high.code, out.code), out)
        return out

    def detach(self) -> "Value":
        return Value(self.tape, self.code)

    def sqrt(self) -> "Value":
        return self._with_slope(self.tape.emit.sqrt(self.code), lambda y: 0.5 / y)

    def rsqrt(self) -> "Value":
        return self._with_slope((1 / self.sqrt()).code, lambda y: -0.5 * y * y * y)

    def sigmoid(self) -> "Value":
        return self._with_slope((1 / (1 + (-self).exp())).code, lambda y: y * (1 - y))

    def exp(self) -> "Value":
        return self._with_slope(self.tape.emit.exp(self.code), lambda y: y)

    def log(self) -> "Value":
        return self._with_slope(self.tape.emit.log(self.code), lambda _: 1 / self)


class Number(Value):
    """A value that is the same all over a plane."""

    def shift(self, axis: int, step: int) -> Value:
        return self


Offset = tuple[int, int, int]  # (z, y, x)
HERE: Offset = (0, 0, 0)


class Pixel(Value):
    """An argument's pixels at an offset. `read` gives the same argument at any other."""

    def __init__(self, tape: Tape, code: Code, offset: Offset, read: Callable[[Offset], Value]) -> None:
        super().__init__(tape, code)
        self.offset = offset
        self.read = read

    def shift(self, axis: int, step: int) -> Value:
        offset = list(self.offset)
        assert offset[axis] == 0, "a formula reaches one pixel along each axis"
        offset[axis] = step
        return self.read((offset[0], offset[1], offset[2]))
