"""Every launch is prepared before the first runs: Python is far slower once a kernel has filled the cache."""

import threading
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchvex.ops.coherence import cpu as coherence
from torchvex.ops.coherence.reference import Options
from torchvex.ops.cpu.runtime import SMALL, Launch, array, bound, empty, numbers, run_all
from torchvex.ops.cpu.simd import Array
from torchvex.ops.grid import is_map
from torchvex.ops.mttv.reference import by_step
from torchvex.ops.stencil import cpu as stencil
from torchvex.ops.stencil import flows
from torchvex.ops.tridiagonal import cpu as lines


def _launches(
    options: Options, u: Tensor, gain: Tensor, values: Sequence[Tensor]
) -> tuple[list[Launch], Tensor]:
    """And their result. They share buffers, so nothing may be copied while they are prepared."""
    g = empty(u.shape)
    results = empty(u.shape), empty(u.shape)
    launches: list[Launch] = []
    for index, step in enumerate(by_step(values)):
        new = results[index % 2]
        p = new  # it is not needed once g is known
        launches += coherence.launches(options, u, gain, step.exponent, p)
        inputs = [u, gain, p, step.eps, step.contrast]
        launches += stencil.launches(flows.power_law_in_units.__name__, options.spacing, inputs, [g])
        launches += lines.launches(options.spacing, u, g, step.tau, new)
        u = new
    return launches, u


class _Ready(NamedTuple):
    """Launches on buffers of their own."""

    u: Array
    gain: Array
    launches: list[Launch]
    result: Array


@lru_cache(maxsize=8)
def _ready(options: Options, shape: torch.Size, gain_shape: torch.Size, values: tuple, thread: int) -> _Ready:
    u = empty(shape)
    gain = empty(gain_shape)
    launches, result = _launches(options, u, gain, [u.new_tensor(one).view(1, -1, 1, 1) for one in values])
    return _Ready(u.numpy(), gain.numpy(), list(map(bound, launches)), result.numpy())


def forward(options: Options, u: Tensor, gain: Tensor, *values: Tensor) -> list[Tensor]:
    if u.numel() > SMALL or is_map(gain):
        launches, result = _launches(options, u.contiguous(), gain, values)
        run_all(launches)
        return [result]
    ready = _ready(options, u.shape, gain.shape, tuple(map(numbers, values)), threading.get_ident())
    ready.u[:] = array(u)
    ready.gain[:] = array(gain)
    run_all(ready.launches)
    result = empty(u.shape)
    result.numpy()[:] = ready.result
    return [result]
