"""The weights as the kernels read them. For inference they are prepared once, and kept on the device.

Whether they are still right is decided there too, by comparing the parameters with a copy. A tensor's version
counter would miss an edit through `.data`, as in most moving averages, and an optimiser in a CUDA graph.
"""

import threading
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchvex.ops.filter_bank.gpu import packing
from torchvex.ops.filter_bank.gpu.geometry import Geometry
from torchvex.ops.filter_bank.gpu.sizes import as_constant, sizes_of
from torchvex.ops.filter_bank.layout import Steps

_RING_BITS = packing.RING_BITS.value
_STEPS_A_LAUNCH = 15  # their rings fit in an int64


class Packed(NamedTuple):
    seen: Tensor  # the parameters that `weights` were made from
    weights: Tensor  # (steps, Sizes.end)


def empty(steps: Steps, like: Tensor) -> Tensor:
    return like.new_empty(steps.length(), sizes_of(steps).end)


def nothing_seen(steps: Steps, device: torch.device) -> Packed:
    seen = torch.full((steps.parameter_count(),), torch.nan, dtype=torch.float32, device=device)
    return Packed(seen, empty(steps, seen))


@lru_cache(maxsize=32)
def _remembered(steps: Steps, device: torch.device, thread: int) -> Packed:
    return nothing_seen(steps, device)


def for_inference(steps: Steps, device: torch.device) -> Packed:
    # A CUDA graph is captured, and the compiler warms one up, on another stream. It must own its memory.
    if device.type == "cuda" and torch.cuda.current_stream(device) != torch.cuda.default_stream(device):
        return nothing_seen(steps, device)
    return _remembered(steps, device, threading.get_ident())


class _Launch(NamedTuple):
    steps: slice
    start: int  # in the vector of parameters
    arguments: tuple  # those that `packing` describes


@lru_cache(maxsize=256)
def _launches(steps: Steps) -> list[_Launch]:
    launches = []
    growth = steps.amplification(1) - steps.amplification(0)
    widths = steps.filters, steps.hidden, steps.context
    adapts = float("p" in steps.adaptive), float("w" in steps.adaptive)
    for first in range(0, steps.length(), _STEPS_A_LAUNCH):
        own = slice(first, min(first + _STEPS_A_LAUNCH, steps.length()))
        rings = sum(ring << _RING_BITS * index for index, ring in enumerate(steps.rings[own]))
        rings |= 1 << _RING_BITS * _STEPS_A_LAUNCH  # so that its type is always int64
        start = steps._replace(rings=steps.rings[:first]).parameter_count()
        schedule = steps.first + first, steps.amplification(first), growth
        launches.append(
            _Launch(own, start, (rings, *schedule, *widths, *adapts, as_constant(sizes_of(steps))))
        )
    return launches


def refresh(steps: Steps, geometry: Geometry, vector: Tensor, packed: Packed, taps: Tensor) -> None:
    """Bring `packed` up to date with `vector`, and write the offsets of the `taps`, ``(steps, T)``."""
    strides = geometry.pitch, geometry.plane_stride(), geometry.channel_stride()
    for own, start, arguments in _launches(steps):
        buffers = vector[start:], packed.seen[start:], packed.weights[own], taps[own]
        packing.pack[(own.stop - own.start,)](*buffers, *strides, *arguments)


def gradient(steps: Steps, vector: Tensor, weights: Tensor, d_weights: Tensor) -> Tensor:
    """The gradient of `vector`, from that of its packed `weights`."""
    d_vector = torch.empty_like(vector)
    for own, start, arguments in _launches(steps):
        buffers = vector[start:], weights[own], d_weights[own], d_vector[start:]
        packing.unpack[(own.stop - own.start,)](*buffers, *arguments)
    return d_vector
