"""Formulas as Triton source."""

import hashlib
import linecache
import re
from collections.abc import Callable, Sequence
from typing import Any

import triton
import triton.language as tl
from triton.runtime import KernelInterface

from torchvex.ops import gpu
from torchvex.ops.tracing import Tape, Value

_VARIABLE = re.compile(r"\bv\d+\b")


class Source:
    """The `Emitter` of Triton statements. It writes each expression once, and only if an effect needs it."""

    def __init__(self) -> None:
        self._names: dict[str, str] = {}  # of each expression, in order

    def let(self, expression: str) -> str:
        return self._names.setdefault(expression, f"v{len(self._names)}")

    def constant(self, value: float) -> str:
        return f"({value!r})"

    def add(self, x: str, y: str) -> str:
        return self.let(f"{x} + {y}")

    def multiply(self, x: str, y: str) -> str:
        return self.let(f"{x} * {y}")

    def divide(self, x: str, y: str) -> str:
        return self.let(f"{x} / {y}")

    def negate(self, x: str) -> str:
        return self.let(f"-{x}")

    def less(self, x: str, y: str) -> str:
        return self.let(f"{x} < {y}")

    def select(self, mask: str, x: str, y: str) -> str:
        return self.let(f"tl.where({mask}, {x}, {y})")

    def sqrt(self, x: str) -> str:
        return self.let(f"tl.sqrt({x})")

    def exp(self, x: str) -> str:
        return self.let(f"gpu.exp({x})")

    def log(self, x: str) -> str:
        return self.let(f"gpu.log({x})")

    def statements(self, effects: Sequence[str]) -> list[str]:
        needed = set(_VARIABLE.findall(" ".join(effects)))
        assignments = []
        for expression, name in reversed(self._names.items()):
            if name in needed:
                needed.update(_VARIABLE.findall(expression))
                assignments.append(f"{name} = {expression}")
        return [*reversed(assignments), *effects]


def define(
    name: str, parameters: Sequence[str], body: Sequence[str], varying: Sequence[str] = ()
) -> KernelInterface:
    """A Triton function. It is not built anew for particular values of the `varying` parameters."""
    text = f"def {name}({', '.join(parameters)}):\n" + "".join(f"    {statement}\n" for statement in body)
    filename = f"<torchvex {name} {hashlib.sha256(text.encode()).hexdigest()[:16]}>"
    linecache.cache[filename] = (len(text), None, text.splitlines(True), filename)  # where Triton will look
    namespace: dict[str, Any] = {"__name__": __name__, "tl": tl, "gpu": gpu}
    exec(compile(text, filename, "exec"), namespace)
    return triton.jit(namespace[name], do_not_specialize=list(varying))


def pointwise(name: str, formula: Callable[..., Any], count: int) -> KernelInterface:
    """A formula of `count` values and no neighbours, for a kernel to call."""
    source = Source()
    tape = Tape(source)
    parameters = [f"a{index}" for index in range(count)]
    result = formula(*[Value(tape, parameter) for parameter in parameters])
    return define(name, parameters, source.statements([f"return {result.code}"]))


def pointwise_gradients(name: str, formula: Callable[..., Any], count: int) -> KernelInterface:
    """From the same values, and then the gradient of the formula's result, to the gradients of those."""
    source = Source()
    tape = Tape(source)
    parameters = [f"a{index}" for index in range(count)]
    leaves = [Value(tape, parameter) for parameter in parameters]
    found = tape.gradients([formula(*leaves)], [Value(tape, "seed")])
    results = ", ".join(str(found[leaf].code) for leaf in leaves)
    return define(name, [*parameters, "seed"], source.statements([f"return {results}"]))
