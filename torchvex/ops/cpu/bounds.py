"""Bounds checks for vector loads and stores. Numba's own cover only indexing."""

from typing import Any
from weakref import WeakKeyDictionary

from llvmlite import ir
from numba.core.base import BaseContext

_I64 = ir.IntType(64)
_arrays: WeakKeyDictionary = WeakKeyDictionary()  # from a pointer to its array's context and length


def register(context: BaseContext, array: Any) -> ir.Value:
    """The array's pointer. From now on, `check` checks every pointer that is derived from it."""
    pointer = array.data
    _arrays[pointer] = context, array.nitems
    return pointer


def check(b: ir.IRBuilder, pointer: ir.Value, width: int, mask: ir.Value | None = None) -> None:
    """Emit code that raises if `width` elements from `pointer`, or the first lanes in `mask`, lie outside."""
    origin = pointer
    steps = []
    while isinstance(origin, ir.GEPInstr) and origin not in _arrays:
        steps.append(origin.indices[0])
        origin = origin.pointer
    if origin not in _arrays:
        return
    context, length = _arrays[origin]
    first = _I64(0)
    for step in steps:
        first = b.add(first, step)
    count = _I64(width) if mask is None else b.zext(b.ctpop(b.bitcast(mask, ir.IntType(width))), _I64)
    outside = b.or_(b.icmp_signed("<", first, _I64(0)), b.icmp_signed(">", b.add(first, count), length))
    with b.if_then(b.and_(outside, b.icmp_signed(">", count, _I64(0))), likely=False):
        context.call_conv.return_user_exc(b, IndexError, ("a vector lies outside its buffer",))
