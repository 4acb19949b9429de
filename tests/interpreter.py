"""Adjustments to Triton's interpreter."""

import dataclasses

import numpy as np
import triton.language as tl
from triton.runtime import interpreter
from triton.runtime.interpreter import InterpreterBuilder, TensorHandle


def hasten(monkeypatch):
    """It sets itself up anew in every call of a helper, and prepares overflow checks that it never makes."""
    builder = interpreter.interpreter_builder
    monkeypatch.setattr(builder, "options", dataclasses.replace(builder.options, sanitize_overflow=False))
    call = interpreter.InterpretedFunction.__call__

    def quick_call(function, *arguments, **keywords):
        is_ours = function.fn.__module__.startswith("torchvex")
        return (
            function.rewrite()(*arguments, **keywords) if is_ours else call(function, *arguments, **keywords)
        )

    monkeypatch.setattr(interpreter.InterpretedFunction, "__call__", quick_call)
    monkeypatch.setattr(interpreter.ScanOps, "generic_scan", _scan_by_doubling)


def _scan_by_doubling(self, inputs):
    """It scans element by element. This takes whole tiles, and combines partial results as a GPU does."""
    arrays = [np.moveaxis(x.handle.data.copy(), self.axis, 0) for x in inputs]
    reach = 1
    while reach < len(arrays[0]):
        earlier = [self.to_tensor(np.roll(a, reach, 0), x.dtype) for a, x in zip(arrays, inputs, strict=True)]
        later = [self.to_tensor(a, x.dtype) for a, x in zip(arrays, inputs, strict=True)]
        for a, combined in zip(arrays, self.combine_fn.fn(*earlier, *later), strict=True):
            a[reach:] = combined.handle.data[reach:]
        reach *= 2
    return [
        self.to_tensor(np.moveaxis(a, 0, self.axis), x.dtype) for a, x in zip(arrays, inputs, strict=True)
    ]


def run_backwards(monkeypatch):
    """It runs a kernel's programs in order, where a GPU takes them in any."""
    place = InterpreterBuilder.set_grid_idx
    monkeypatch.setattr(
        InterpreterBuilder, "set_grid_idx", lambda self, x, y, z: place(self, self.grid_dim[0] - 1 - x, y, z)
    )


def _decoded(x):
    if x.dtype.scalar != tl.bfloat16:
        return x
    return TensorHandle((x.data.astype(np.uint32) << 16).view(np.float32), tl.float32)


def emulate_bfloat16(monkeypatch):
    """It keeps bfloat16 as raw bits, truncates to it where a GPU rounds, and cannot multiply it."""
    cast, dot = InterpreterBuilder.cast_impl, InterpreterBuilder.create_dot

    def rounding_cast(self, x, kind):
        if kind.scalar != tl.bfloat16:
            return cast(self, _decoded(x), kind)
        bits = _decoded(x).data.astype(np.float32).view(np.uint32)
        return TensorHandle(((bits + 0x7FFF + (bits >> 16 & 1)) >> 16).astype(np.uint16), tl.bfloat16)

    def decoding_dot(self, a, b, *rest):
        return dot(self, _decoded(a), _decoded(b), *rest)

    monkeypatch.setattr(InterpreterBuilder, "cast_impl", rounding_cast)
    monkeypatch.setattr(InterpreterBuilder, "create_dot", decoding_dot)
