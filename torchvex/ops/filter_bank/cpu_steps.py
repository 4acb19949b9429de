"""All of a VexNet's steps, for inference. Their weights are prepared once."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvex.ops import filter_bank
from torchvex.ops.cpu.runtime import Launch, array, buffer, empty, run_all
from torchvex.ops.cpu.simd import Array
from torchvex.ops.filter_bank import cpu, cpu_stream, reference
from torchvex.ops.filter_bank.cpu_buffers import advance, fill, plan
from torchvex.ops.filter_bank.layout import FlowOptions, Steps, Weights

_HASHED_EVERY = 1021  # bytes
_SMALL_IMAGE = 100 * 100  # samples; the images of a batch then share the launches of all steps


@dataclass(frozen=True)
class _Values:
    """A key that is quick to hash, and is compared in full. So any edit of a parameter is noticed."""

    content: bytes

    def __hash__(self) -> int:
        return hash(self.content[::_HASHED_EVERY])


class _Step(NamedTuple):
    options: FlowOptions
    weights: Weights
    transposed: Weights
    inertia: Array


class _Buffers(NamedTuple):
    """Of one image ``(C, D, H, W)``. Each step writes its result over the image before its own."""

    u: Array
    previous: Array
    f: Array
    hidden: Array
    sigma: Array


@lru_cache(maxsize=8)
def _prepared(steps: Steps, values: _Values) -> list[_Step]:
    vector = torch.frombuffer(bytearray(values.content), dtype=torch.float32)
    return [
        _Step(
            steps.flow(step),
            *cpu.both_ways(reference.weights(steps, step, parameters)),
            array(reference.inertia(steps, step, parameters)),
        )
        for step, parameters in enumerate(steps.split(vector))
    ]


def _step_launches(step: _Step, held: _Buffers) -> list[Launch]:
    w, t = step.weights, step.transposed
    p = plan(step.options, held.u.shape, w, keep=cpu.worth_keeping(held.u[0].size, w))
    flow = buffer(*p.padded.shape)
    padded_rows = p.padded.shape[1] * p.padded.shape[2]
    work = p.sigma.size * cpu.WEIGHT // 2
    return [
        Launch(fill, padded_rows, p.padded.size, (p, held.u, held.sigma, flow)),
        Launch(cpu.gather, len(held.hidden), work, (p, t, held.hidden, p.zeros[:0])),
        Launch(cpu.remember, len(held.hidden), work // 8, (p, t, held.hidden, held.hidden)),
        *cpu.diffusing(p, w, t, flow),
        Launch(
            advance, p.height, p.padded.size, (flow, p.radius, held.u, held.f, held.previous, step.inertia)
        ),
    ]


def _by_step(prepared: list[_Step], held: _Buffers) -> Iterator[list[Launch]]:
    """Lazily, so that a large image has one step's buffers at a time."""
    for step in prepared:
        yield _step_launches(step, held)
        held = held._replace(u=held.previous, previous=held.u)


def _buffers(shapes: tuple[tuple[int, ...], ...]) -> _Buffers:
    image, hidden, sigma = shapes
    return _Buffers(*(buffer(*shape) for shape in (image, image, image, hidden, sigma)))


def forward(steps: Steps, u: Tensor, sigma: Tensor, vector: Tensor, *earlier: Tensor) -> list[Tensor]:
    if filter_bank.streams(steps, u):
        return cpu_stream.forward(steps, u, sigma, vector)
    values = _Values(array(vector).tobytes())
    images = cpu.volumes(u)
    levels = cpu.levels(sigma, u)
    *coarse_rows, channels, columns = steps.hidden_shape(u)[1:]
    shapes = images.shape[1:], (np.prod(coarse_rows).item(), channels, columns), levels.shape[1:]
    held = _buffers(shapes)
    if earlier:
        f, previous, hidden = cpu.volumes(earlier[0]), cpu.volumes(earlier[1]), cpu.coarse_rows(earlier[2])
    else:
        f, previous, hidden = images, images, np.zeros(len(u), np.float32)
    last, before_last = (held.previous, held.u) if steps.length() % 2 else (held.u, held.previous)
    results = [empty(shape) for shape in steps.result_shapes(u)]
    prepared = _prepared(steps, values)
    shared = list(_by_step(prepared, held)) if len(u) > 1 and held.u.size <= _SMALL_IMAGE else None
    for index, given in enumerate(zip(images, previous, f, hidden, levels, strict=True)):
        for own, source in zip(held, given, strict=True):
            own[:] = source
        for launches in _by_step(prepared, held) if shared is None else map(list, shared):
            run_all(launches)
            launches.clear()  # frees its buffers before the next step's are made
        for result, found in zip(results, (last, held.hidden, before_last), strict=False):
            result.numpy()[index] = found.reshape(result.shape[1:])
    return results
