"""The backward pass of the fused VexNet step. It keeps nothing from the forward pass but its inputs."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchvex.ops.cpu import simd
from torchvex.ops.cpu.products import mix, outer, row_sums, spread
from torchvex.ops.cpu.runtime import empty, parallel
from torchvex.ops.cpu.simd import HALF, LANES, Array, accumulate, helper, kernel, load, scratch, store
from torchvex.ops.filter_bank import cpu as bank
from torchvex.ops.filter_bank.cpu import flux, flux_gradient, log_energy_gradient, silu_gradient
from torchvex.ops.filter_bank.cpu_buffers import Plan, cell, corner, fill, fold, pad, plan
from torchvex.ops.filter_bank.layout import FlowOptions, Weights

Triple = tuple[Array, Array, Array]
GROUP = 16  # spans whose weight gradients are summed in registers at a time


@helper
def _downsample(p: Plan, y: int, x: int, grads: Array, d_context: Array) -> None:
    """The adjoint of the bilinear upsampling in `read_out`."""
    near, far = bank.parents(p, y, x)
    for step in range(-1, 2):  # outermost, so that overlapping stores lie far apart in time
        for m in range(p.context.shape[1]):
            even, odd = simd.deinterleave(load(grads, m * LANES))
            value = (even + odd) * 0.75 if step == 0 else (even if step < 0 else odd) * 0.25
            accumulate(d_context, near + m * p.context.shape[2] + step, value * 0.75)
            accumulate(d_context, far + m * p.context.shape[2] + step, value * 0.25)


@simd.inner
def _through_flux(
    p: Plan, w: Weights, t: Weights, d: Weights, d_flow: Array, d_z: Array, d_context: Array
) -> None:
    size = len(w.analysis) * LANES
    inner = len(w.local) * LANES
    columns = p.sigma.shape[1]
    z = scratch(size)
    d_e = scratch(size)
    work = scratch(len(p.rows) * LANES)
    before = scratch(inner)
    energies = scratch(GROUP * size)
    fluxes = scratch(GROUP * size)
    logits = scratch(GROUP * 2 * size)
    afters = scratch(GROUP * inner)
    d_befores = scratch(GROUP * inner)
    slots = np.arange(GROUP)
    starts = np.empty(GROUP, np.int64)
    spans = p.sigma.size // LANES
    for first in range(0, spans, GROUP):
        count = min(GROUP, spans - first)
        for slot in range(count):
            y, x = divmod((first + slot) * LANES, columns)
            e = energies[slot * size :]
            logit = logits[slot * 2 * size :]
            d_before = d_befores[slot * inner :]
            at = (first + slot) * size
            starts[slot] = corner(p, y, x)
            bank.respond(p, t, y, x, z, e)
            bank.read_out(p, t, y, x, e, before, afters[slot * inner :], logit)
            mix(t.synthesis, p.zeros, d_flow, starts[slot], p.taps, work, 0)
            inside = p.width - x if y % p.plane_rows < p.height else 0
            sigma = simd.load_first(p.sigma, y * columns + x, inside)
            for i in range(0, size, LANES):
                inputs = load(z, i), load(e, i), load(logit, i), load(logit, size + i)
                grads = flux_gradient(inputs, sigma * load(work, i))
                store(fluxes, slot * size + i, sigma * flux(inputs))
                store(d_z, at + i, grads[0])
                store(d_e, i, grads[1])
                store(logit, i, grads[2])
                store(logit, size + i, grads[3])
            mix(w.readout, p.zeros, logit, 0, p.rows, work, 0)
            for i in range(0, inner, LANES):
                store(d_before, i, silu_gradient((load(before, i),), load(work, i))[0])
            _downsample(p, y, x, d_before, d_context)
            mix(w.local, p.zeros, d_before, 0, p.rows, work, 0)
            for i in range(0, size, LANES):
                accumulate(d_z, at + i, log_energy_gradient((load(z, i),), load(d_e, i) + load(work, i))[0])
        outer(d.synthesis, fluxes, count, d_flow, starts, p.taps)
        outer(d.readout, logits, count, afters, slots * inner, p.rows)
        outer(d.local, d_befores, count, energies, slots * size, p.rows)
        row_sums(d.readout_bias, logits, count)


@simd.inner
def _through_memory(
    p: Plan,
    w: Weights,
    t: Weights,
    d: Weights,
    updated: Array,
    d_context: Array,
    d_hidden: Array,
    d_mixed: Array,
) -> None:
    rows, channels, width = updated.shape
    inner = len(w.context)
    states = scratch(GROUP * channels * LANES)
    grads = scratch(GROUP * inner * LANES)
    work = scratch(channels * LANES)
    taps = len(p.neighbours)
    pitch = p.mixed.shape[2]
    d_smooth = scratch(channels * taps * LANES)
    simd.clear(d_smooth)
    for y in range(rows):
        for m in range(inner):
            d_context[y, m, HALF] += d_context[y, m, HALF - 1]
            d_context[y, m, HALF + width - 1] += d_context[y, m, HALF + width]
    spans = p.sigma.size // (4 * LANES)
    for first in range(0, spans, GROUP):
        count = min(GROUP, spans - first)
        for slot in range(count):
            y, x = divmod((first + slot) * LANES, p.sigma.shape[1] // 2)
            for m in range(inner):
                at = (y * inner + m) * d_context.shape[2] + HALF + x
                store(grads, (slot * inner + m) * LANES, simd.load_first(d_context, at, width - x))
            mix(w.context, p.zeros, grads, slot * inner * LANES, p.rows, work, 0)
            centre = cell(p, y, x)
            for m in range(channels):
                at = (y * channels + m) * width + x
                store(states, (slot * channels + m) * LANES, simd.load_first(updated, at, width - x))
                grad = simd.load_first(d_hidden, at, width - x) + load(work, m * LANES)
                simd.store_first(d_hidden, at, grad, width - x)
                store(work, m * LANES, silu_gradient((bank.smoothed(p, t, m, centre + m * pitch),), grad)[0])
            for tap in range(taps):
                for m in range(channels):
                    at = centre + m * pitch + p.neighbours[tap]
                    grad = load(work, m * LANES)
                    accumulate(d_mixed, at, grad * w.smooth[m, tap])
                    accumulate(d_smooth, (m * taps + tap) * LANES, grad * load(p.mixed, at))
        outer(d.context, grads, count, states, np.arange(count) * channels * LANES, p.rows)
        row_sums(d.context_bias, grads, count)
    row_sums(d.smooth.reshape(-1), d_smooth, 1)


@simd.inner
def _through_mixing(p: Plan, w: Weights, d: Weights, inputs: Array, d_mixed: Array, d_hidden: Array) -> None:
    """Leaves the gradient of `inputs` in their place."""
    channels, features = w.mix.shape
    filters = len(w.analysis)
    width = d_hidden.shape[2]
    grads = scratch(GROUP * channels * LANES)
    spans = p.sigma.size // (4 * LANES)
    for first in range(0, spans, GROUP):
        count = min(GROUP, spans - first)
        starts = np.arange(first, first + count) * features * LANES
        for slot in range(count):
            y, x = divmod((first + slot) * LANES, p.sigma.shape[1] // 2)
            centre = cell(p, y, x)
            for m in range(channels):
                grad = simd.load_first(d_mixed, centre + m * p.mixed.shape[2], width - x)
                store(grads, (slot * channels + m) * LANES, grad)
        outer(d.mix, grads, count, inputs, starts, p.rows)
        row_sums(d.mix_bias, grads, count)
        for slot in range(count):
            y, x = divmod((first + slot) * LANES, p.sigma.shape[1] // 2)
            mix(w.mix, p.zeros, grads, slot * channels * LANES, p.rows, inputs, starts[slot])
            for m in range(features - filters):
                at = (y * channels + m) * width + x
                grad = load(inputs, starts[slot] + (filters + m) * LANES)
                simd.store_first(d_hidden, at, simd.load_first(d_hidden, at, width - x) + grad, width - x)


@simd.inner
def _through_filters(p: Plan, w: Weights, d: Weights, d_inputs: Array, d_z: Array, d_padded: Array) -> None:
    size = len(w.analysis) * LANES
    columns = p.sigma.shape[1]
    spans = p.sigma.size // LANES
    work = scratch(len(p.taps) * LANES)
    starts = np.empty(GROUP, np.int64)
    for first in range(0, spans, GROUP):
        count = min(GROUP, spans - first)
        for slot in range(count):
            y, x = divmod((first + slot) * LANES, columns)
            at = (first + slot) * size
            starts[slot] = corner(p, y, x)
            parent = (y // 2 * columns + x) // (2 * LANES) * w.mix.shape[1] * LANES + x // 2 % LANES
            gain = 1.0 / load(p.sigma, y * columns + x)
            for i in range(0, size, LANES):
                pooled = simd.load_half(d_inputs, parent + i) * 0.25
                grad = log_energy_gradient((load(p.kept, at + i),), simd.interleave(pooled, pooled))[0]
                store(d_z, at + i, (load(d_z, at + i) + grad) * gain)
            spread(w.analysis, p.zeros, d_z, at, p.rows, work, d_padded, starts[slot], p.taps)
        outer(d.analysis, d_z[first * size :], count, p.padded, starts, p.taps)


@kernel
def _run(p: Plan, w: Weights, t: Weights, d: Weights, inputs: Triple, grads: Triple) -> None:
    u, hidden, sigma = inputs
    d_flow, d_hidden, d_u = grads
    updated = np.empty_like(hidden[0])
    features = scratch(p.sigma.size // 4 * w.mix.shape[1])
    d_padded = np.empty_like(p.padded)
    d_z = scratch(p.kept.size)
    d_context = scratch(p.context.size).reshape(p.context.shape)
    d_mixed = scratch(p.mixed.size).reshape(p.mixed.shape)
    for i in range(len(u)):
        fill(0, p.padded.shape[1] * p.padded.shape[2], p, u[i], sigma[i], d_padded)
        bank.gather(0, len(updated), p, t, hidden[i], features)
        bank.remember(0, len(updated), p, t, hidden[i], updated)
        pad(d_flow[i], d_padded, p.radius)
        simd.clear(d_context)
        _through_flux(p, w, t, d, d_padded, d_z, d_context)
        simd.clear(d_mixed)
        _through_memory(p, w, t, d, updated, d_context, d_hidden[i], d_mixed)
        _through_mixing(p, w, d, features, d_mixed, d_hidden[i])
        simd.clear(d_padded)
        _through_filters(p, w, d, features, d_z, d_padded)
        fold(0, p.height, d_padded, d_u[i], p.radius)


def backward(
    options: FlowOptions, grads: Sequence[Tensor], u: Tensor, hidden: Tensor, sigma: Tensor, *weights: Tensor
) -> list[Tensor]:
    """The gradient of `sigma` is left at zero: a σ that needs one takes the reference path."""
    w, t = bank.both_ways(weights)
    d_u = empty(u.shape)
    d_hidden = grads[1].clone(memory_format=torch.contiguous_format)
    inputs = bank.volumes(u), bank.coarse_rows(hidden), bank.levels(sigma, u)
    gradients = bank.volumes(grads[0]), bank.coarse_rows(d_hidden), bank.volumes(d_u)
    d_weights = {}  # of each range of images, by its start

    def run(start: int, stop: int) -> None:
        d_weights[start] = Weights._make(np.zeros(matrix.shape, np.float32) for matrix in w)
        own_inputs = tuple(images[start:stop] for images in inputs)
        own_gradients = tuple(images[start:stop] for images in gradients)
        p = plan(options, inputs[0].shape[1:], w, keep=True)
        _run(p, w, t, d_weights[start], own_inputs, own_gradients)

    parallel(run, len(u), u.numel() * bank.WEIGHT)
    in_order = [d_weights[start] for start in sorted(d_weights)]  # so that the sums repeat bit for bit
    sums = [sum(rest, first) for first, *rest in zip(*in_order, strict=True)]
    return [d_u, d_hidden, sigma.new_zeros(sigma.shape), *map(torch.from_numpy, sums)]
