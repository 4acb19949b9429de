"""All the steps of a 3-D VexNet on a large volume, for inference, in memory that does not grow with depth.

Each step is a generator of planes, which trails the step before it by its own reach. The kernels are those of
`cpu`; only the offsets of their taps differ, since they point into rings of planes.
"""

from collections import deque
from collections.abc import Iterator
from itertools import chain, repeat
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvex.ops import filter_bank
from torchvex.ops.cpu import simd
from torchvex.ops.cpu.runtime import buffer, empty, parallel, run_all
from torchvex.ops.filter_bank import cpu, reference
from torchvex.ops.filter_bank.cpu_buffers import Plan, fill, fold, plan
from torchvex.ops.filter_bank.layout import FlowOptions, Parameters, Steps, Weights
from torchvex.ops.stencil import evaluate, flows


class _Plane(NamedTuple):
    """Images are ``(1, C, H, W)``."""

    u: Tensor
    previous: Tensor
    f: Tensor
    sigma: simd.Array
    hidden: simd.Array  # each step updates it in place


class _Window:
    """The planes that one step is working on. Its methods are the stages, each for plane `z`."""

    def __init__(self, options: FlowOptions, weights: Weights, shape: torch.Size) -> None:
        channels, self._depth, height, width = shape
        footprint = options.footprint()
        self._w, self._t = cpu.both_ways(weights)
        self._plan = plan(options, (channels, 1, height, width), self._w, keep=False, alone=True)
        self._tap_planes = np.array([tap.offset[0] for tap in footprint.taps()])
        slots = 2 * footprint.radius() + options.dilation + 1
        self._padded = buffer(slots, *self._plan.padded.shape)
        self._flow = buffer(slots, *self._plan.padded.shape)
        self._sigma = buffer(slots, *self._plan.sigma.shape)
        # The last slot stays zero, and stands for the planes outside.
        self._mixed = buffer(2 * options.dilation + 2, *self._plan.mixed.shape)
        self._mixed[:] = 0
        self._work = self._plan.sigma.size * cpu.WEIGHT // 2

    def _mixed_slot(self, z: int) -> int:
        outside = len(self._mixed) - 1
        return z % outside if 0 <= z < self._depth else outside

    def _at(self, z: int) -> Plan:
        p = self._plan
        phase = (z + self._tap_planes) % (2 * self._depth)
        mirrored = np.minimum(phase, 2 * self._depth - 1 - phase)
        own = self._mixed_slot(z)
        others = [self._mixed_slot(z + side * p.dilation) - own for side in (-1, 1)]
        return p._replace(
            first_cell=p.first_cell + own * p.mixed.size,
            taps=p.taps + mirrored % len(self._padded) * p.padded.size,
            neighbours=np.append(p.neighbours, np.multiply(others, p.mixed.size)),
            padded=_stacked(self._padded),
            sigma=self._sigma[z % len(self._sigma)],
            mixed=_stacked(self._mixed),
        )

    def load(self, z: int, plane: _Plane) -> None:
        slot = z % len(self._padded)
        p = self._plan._replace(padded=self._padded[slot], sigma=self._sigma[slot])
        parallel(
            fill, p.padded.shape[2], p.padded.size, p, cpu.volumes(plane.u)[0], plane.sigma, self._flow[slot]
        )

    def gather(self, z: int, plane: _Plane) -> None:
        p = self._at(z)
        parallel(cpu.gather, len(plane.hidden), self._work, p, self._t, plane.hidden, p.zeros[:0])

    def diffuse(self, z: int, plane: _Plane) -> None:
        p = self._at(z)
        parallel(cpu.remember, len(plane.hidden), self._work // 8, p, self._t, plane.hidden, plane.hidden)
        run_all(cpu.diffusing(p, self._w, self._t, _stacked(self._flow)))

    def flow(self, z: int, plane: _Plane) -> Tensor:
        p = self._plan
        flow = empty(plane.u.shape)
        padded = self._flow[z % len(self._flow)]
        parallel(fold, p.height, p.padded.size, padded, cpu.volumes(flow)[0], p.radius)
        return flow


def _stacked(ring: simd.Array) -> simd.Array:
    return ring.reshape(-1, *ring.shape[2:])


def _step(
    steps: Steps, step: int, parameters: Parameters, shape: torch.Size, planes: Iterator[_Plane]
) -> Iterator[_Plane]:
    options = steps.flow(step)
    radius = options.footprint().radius()
    lag = 2 * radius + options.dilation
    depth = shape[1]
    fidelity, momentum = reference.inertia(steps, step, parameters).view(2, 1, 1, 1, 1)
    first = next(planes)  # before the window is made, so that a thin volume keeps few windows at a time
    window = _Window(options, reference.weights(steps, step, parameters), shape)
    held: deque[_Plane] = deque()  # from plane `oldest` on
    for newest, arrived in enumerate(chain([first], planes, repeat(None, lag))):
        if arrived is not None:
            held.append(arrived)
            window.load(newest, arrived)
        oldest = max(newest - lag, 0)
        if 0 <= (z := newest - radius) < depth:
            window.gather(z, held[z - oldest])
        if 0 <= (z := newest - radius - options.dilation) < depth:
            window.diffuse(z, held[z - oldest])
        if newest >= lag:
            done = held.popleft()
            flow = window.flow(oldest, done)
            u = evaluate(
                flows.with_inertia, (1.0, 1.0), done.u, flow, done.f, done.previous, fidelity, momentum
            )
            yield done._replace(u=u, previous=done.u)


def _noisy_planes(steps: Steps, volume: Tensor, sigma: Tensor) -> Iterator[_Plane]:
    """`volume` and `sigma` are batches of one."""
    levels = sigma.expand(-1, -1, volume.shape[2], -1, -1)
    for f, level in zip(volume.unbind(2), levels.unbind(2), strict=True):
        hidden = np.zeros(steps.hidden_shape(f)[1:], np.float32)
        yield _Plane(f, f, f, cpu.levels(level, f)[0], hidden)


def forward(steps: Steps, u: Tensor, sigma: Tensor, vector: Tensor) -> list[Tensor]:
    out = empty(u.shape)
    levels = sigma.expand(len(u), -1, -1, -1, -1)
    report = filter_bank.ON_PLANE.get()
    for index, (volume, level) in enumerate(zip(u.split(1), levels.split(1), strict=True)):
        planes = _noisy_planes(steps, volume, level)
        for step, parameters in enumerate(steps.split(vector)):
            planes = _step(steps, step, parameters, u.shape[1:], planes)
        for z, plane in enumerate(planes):
            out[index, :, z] = plane.u[0]
            if report is not None:
                report((index + (z + 1) / u.shape[2]) / len(u))
    return [out]
