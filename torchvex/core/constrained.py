"""All of a model's constrained values at once. One by one, they would cost more than a small image's kernels.

On the CPU they are kept for as long as the parameters have the same values. On a GPU only a read on the host
could tell that, so there each call computes them, in a few launches.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from torchvex.core.parameter_cache import Entry, Table
from torchvex.core.parameters import (
    Bounded,
    Positive,
    PositiveOrZero,
    Share,
    StoredBound,
    Value,
    Width,
    at_least_float32,
)
from torchvex.ops.grid import concrete, traced
from torchvex.ops.kernel import needs_grad
from torchvex.ops.torch_private import children_of, in_forward_mode

_OURS = (Positive, PositiveOrZero, Bounded, StoredBound, Width, Share)  # a subclass may compute anything


class _Kept(NamedTuple):
    stamp: tuple
    table: Table


_kept: WeakKeyDictionary[nn.Module, _Kept] = WeakKeyDictionary()


def _values_in(module: nn.Module, found: list[Value]) -> None:
    for child in children_of(module):
        if type(child) in _OURS and isinstance(child, Value):
            found.append(child)
        elif child is not None:
            _values_in(child, found)


def _table(values: Sequence[Value], raws: Sequence[Tensor], image: Tensor) -> Table:
    alike = defaultdict(list)
    for value, raw in zip(values, raws, strict=True):
        alike[value.constraint(), raw.shape, raw.dtype].append((value, raw))
    table = {}
    for group in alike.values():
        members, own_raws = zip(*group, strict=True)
        together = members[0].constrain(at_least_float32(torch.stack(own_raws)))
        shaped = together.to(image.dtype).view(len(members), 1, -1, *[1] * (image.ndim - 2))
        for value, plain, one in zip(members, together.unbind(), shaped.unbind(), strict=True):
            table[id(value)] = Entry(plain, one)
    return table


def compute(parts: Sequence[nn.Module], image: Tensor) -> Table | None:
    """The values inside `parts`, for a call on `image`. None in a graph, which fuses them by itself."""
    if traced() or torch.jit.is_tracing():
        return None
    values: list[Value] = []
    for part in parts:
        _values_in(part, values)
    raws = [value.raw for value in values]
    if not values or needs_grad(raws) or in_forward_mode() or not (concrete(raws[0]) and concrete(image)):
        return _table(values, raws, image)
    by_value = [
        (id(value), value.constraint(), raw.tolist()) for value, raw in zip(values, raws, strict=True)
    ]
    stamp = by_value, raws[0].dtype, image.dtype, image.ndim, torch.is_inference_mode_enabled()
    kept = _kept.get(parts[0])
    if kept is None or kept.stamp != stamp:
        kept = _kept[parts[0]] = _Kept(stamp, _table(values, raws, image))
    return kept.table
