"""The launches of the backward pass. `d_x` is the gradient of x."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import triton.language as tl
from torch import Tensor
from triton.runtime import KernelInterface

from torchvex.ops.filter_bank.gpu import images, step_backward, weights
from torchvex.ops.filter_bank.gpu.forward_pass import Buffers, copy_of, hidden_view
from torchvex.ops.filter_bank.gpu.geometry import Geometry, by_tile, geometry_of
from torchvex.ops.filter_bank.gpu.sizes import Tile
from torchvex.ops.filter_bank.layout import Steps
from torchvex.ops.grid import mirror_adjoint


class _Gradients(NamedTuple):
    """The first six are carried from step to step; the others are written anew by each."""

    weights: Tensor
    sigma: Tensor
    u: Tensor
    f: Tensor
    previous: Tensor
    hidden: Tensor
    taps: Tensor
    padded: Tensor
    around: Tensor
    change: Tensor
    pooled: Tensor


def _zero_gradients(geometry: Geometry, kept: Buffers) -> _Gradients:
    sizes = geometry.sizes
    like = kept.weights
    d_u, d_f, d_previous, d_padded = geometry.padded(like, 4, sizes.channels).zero_()
    return _Gradients(
        weights=like.new_zeros(like.shape),
        sigma=geometry.padded(like, 1, 1)[0].zero_(),
        u=d_u,
        f=d_f,
        previous=d_previous,
        hidden=geometry.coarse(like, 1, sizes.M, tl.float32)[0].zero_(),
        taps=geometry.padded(like, 1, sizes.T).zero_(),
        padded=d_padded,
        around=geometry.coarse(like, 4, sizes.G, sizes.wide),  # four fine pixels to a coarse one
        change=geometry.coarse(like, 1, sizes.M, sizes.wide),
        pooled=geometry.coarse(like, 1, sizes.N, sizes.wide),
    )


def _step(
    steps: Steps, t: int, geometry: Geometry, kept: Buffers, iterates: list[Tensor], d: _Gradients
) -> None:
    sizes = geometry.sizes
    tiles = geometry.tiles
    previous, u = iterates[t : t + 2]
    packed = kept.weights[t]
    image = u, kept.sigma, kept.taps[t], packed

    def on_grid(
        scale: int, kernel: KernelInterface, tile: Tile, d_weights: Tensor, buffers: tuple, *rest: Any
    ) -> None:
        count = geometry.tile_count(tile, scale * geometry.coarse_rows(), scale * geometry.coarse_columns())
        shares = packed.new_empty(count, len(d_weights))
        by_tile(kernel, tile, count, *buffers, shares, *rest)
        d_weights += shares.sum(0)

    def on_fine_grid(kernel: KernelInterface, tile: Tile, start: int, stop: int, *buffers: Tensor) -> None:
        arguments = *geometry.for_padded_images(), kept.has_map()
        on_grid(2, kernel, tile, d.weights[t, start:stop], (*image, *buffers), *arguments)

    def on_coarse_grid(kernel: KernelInterface, tile: Tile, start: int, stop: int, *buffers: Tensor) -> None:
        arguments = steps.dilations[t], *geometry.for_coarse_fields()
        on_grid(1, kernel, tile, d.weights[t, start:stop], (packed, *buffers), *arguments)

    flux = kept.context[t], d.u, d.taps, d.sigma, d.around
    on_fine_grid(step_backward.diffuse_backward, tiles.diffuse_backward, sizes.analysis, sizes.project, *flux)
    memory = kept.mixed[t], kept.hidden[t + 1], d.around, d.hidden, d.change
    on_coarse_grid(
        step_backward.remember_backward, tiles.remember_backward, sizes.project, sizes.mix_energy, *memory
    )
    mixing = kept.hidden[t], kept.pooled[t], kept.mixed[t], d.change, d.hidden, d.pooled
    on_coarse_grid(step_backward.mix_backward, tiles.mix_backward, sizes.mix_energy, sizes.fidelity, *mixing)
    pooling = d.pooled, d.taps, d.sigma
    on_fine_grid(step_backward.pool_backward, tiles.pool_backward, sizes.analysis, sizes.synthesis, *pooling)

    geometry.by_pixel(images.gather, sizes.channels, d.taps, kept.taps[t], d.padded)
    shares = packed.new_empty(geometry.block_count(sizes.channels), 2)
    inputs = u, kept.noisy(), previous, packed, d.padded
    geometry.by_pixel(images.update_backward, sizes.channels, *inputs, d.u, d.f, d.previous, shares)
    d.weights[t, sizes.fidelity : sizes.unit] = shares.sum(0)


def _sigma_gradient(geometry: Geometry, padded: Tensor, sigma: Tensor) -> Tensor:
    d_sigma = geometry.inner(padded, even=True)
    for axis, length in ((-2, geometry.height), (-1, geometry.width)):
        if length % 2:
            d_sigma = mirror_adjoint(d_sigma, axis, 0, 1)
    return d_sigma.sum_to_size(sigma.shape)


def run(
    steps: Steps, grads: Sequence[Tensor], u: Tensor, sigma: Tensor, vector: Tensor, kept: Buffers
) -> list[Tensor]:
    geometry = geometry_of(steps, u)
    d = _zero_gradients(geometry, kept)
    geometry.pad(grads[0], d.u)
    if steps.pauses:
        hidden_view(steps, d.hidden).copy_(grads[1])
    if steps.pauses and steps.length() > 1:
        geometry.pad(grads[2], d.previous)
    iterates = kept.iterates()
    for t in reversed(range(steps.length())):
        _step(steps, t, geometry, kept, iterates, d)

    d_sigma = copy_of(_sigma_gradient(geometry, d.sigma, sigma))
    d_vector = weights.gradient(steps, vector.contiguous(), kept.weights, d.weights)
    d_u, d_f, d_previous = (geometry.inner(padded) for padded in (d.u, d.f, d.previous))
    if not steps.resumes():  # u is the noisy image, and the first step has no momentum
        return [d_u + d_f, d_sigma, d_vector]
    return [copy_of(d_u), d_sigma, d_vector, *map(copy_of, (d_f, d_previous, hidden_view(steps, d.hidden)))]
