"""The launches of the forward pass: four for each step."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvex.ops.filter_bank.gpu import images, step, weights
from torchvex.ops.filter_bank.gpu.geometry import Geometry, by_tile, geometry_of
from torchvex.ops.filter_bank.layout import Steps
from torchvex.ops.grid import image_axes, is_map


class Buffers(NamedTuple):
    """What the steps write. For a backward pass each step has its own; otherwise they share them."""

    weights: Tensor
    taps: Tensor
    sigma: Tensor  # a padded map, or a number for each image
    given: Tensor  # padded: u, and where the steps resume, f and the image before u
    later: Tensor  # padded: the images after the steps
    hidden: Tensor  # before each step, and after the last
    pooled: Tensor
    mixed: Tensor
    context: Tensor

    def has_map(self) -> bool:
        return self.sigma.ndim > 1

    def noisy(self) -> Tensor:
        return self.given[1 if len(self.given) > 1 else 0]

    def iterates(self) -> list[Tensor]:
        """The image before the first step's, that step's own, and the one after each step."""
        later = self.later.unbind()
        return [self.given[-1], self.given[0], *(later[t % len(later)] for t in range(len(self.taps)))]


def allocate(steps: Steps, geometry: Geometry, sigma: Tensor, packed: Tensor, keep: bool) -> Buffers:
    sizes = geometry.sizes
    count = steps.length() if keep else 1
    return Buffers(
        weights=packed,
        taps=sigma.new_empty(steps.length(), sizes.T, dtype=torch.int32),
        sigma=geometry.padded(sigma, 1, 1) if is_map(sigma) else sigma.new_empty(geometry.batch),
        given=geometry.padded(sigma, 3 if steps.resumes() else 1, sizes.channels),
        later=geometry.padded(sigma, steps.length() if keep else min(steps.length(), 2), sizes.channels),
        hidden=geometry.coarse(sigma, count + 1 if keep else 1, sizes.M, sizes.half),
        pooled=geometry.coarse(sigma, count, sizes.N if keep else 1, sizes.half),
        mixed=geometry.coarse(sigma, count, sizes.M, sizes.half),
        context=geometry.coarse(sigma, count, sizes.G, sizes.half),
    )


def hidden_view(steps: Steps, field: Tensor) -> Tensor:
    """A coarse field of M channels, in the shape that the operation's callers know."""
    field = field if steps.dimensions == 3 else field.squeeze(1)
    return field[..., : steps.hidden].transpose(-1, -2)


def copy_of(view: Tensor) -> Tensor:
    return view.to(torch.float32, memory_format=torch.contiguous_format, copy=True)


def _load_sigma(geometry: Geometry, buffers: Buffers, u: Tensor, sigma: Tensor) -> Tensor:
    """Returns each image's largest."""
    if not buffers.has_map():
        return buffers.sigma.copy_(sigma.reshape(-1))
    levels = sigma.expand_as(u[:, :1])
    geometry.pad(levels, buffers.sigma)
    return levels.amax(image_axes(u))


def _load_state(
    steps: Steps, geometry: Geometry, buffers: Buffers, u: Tensor, earlier: tuple[Tensor, ...]
) -> None:
    for image, padded in zip((u, *earlier[:2]), buffers.given, strict=True):
        geometry.pad(image, padded)
    hidden = buffers.hidden[0].zero_()
    if steps.resumes():
        hidden_view(steps, hidden).copy_(earlier[2])


def _run_steps(steps: Steps, geometry: Geometry, buffers: Buffers, peaks: Tensor, keep: bool) -> Tensor:
    """Returns the last image, padded."""
    sizes = geometry.sizes
    tiles = geometry.tiles
    rows = geometry.coarse_rows()
    columns = geometry.coarse_columns()
    pool_count = geometry.tile_count(tiles.pool, rows, 2 * columns)
    remember_count = geometry.tile_count(tiles.remember, rows, columns)
    diffuse_count = geometry.tile_count(tiles.diffuse, geometry.height, geometry.width)
    fine = (*geometry.for_padded_images(), buffers.has_map())
    coarse = geometry.for_coarse_fields()

    f = buffers.noisy()
    iterates = buffers.iterates()
    hidden = buffers.hidden.unbind()
    fields = list(zip(buffers.pooled, buffers.mixed, buffers.context, strict=True))
    flow, next_flow = geometry.padded(f, 2, sizes.channels, torch.int32).zero_()
    for t, (packed, taps) in enumerate(zip(buffers.weights, buffers.taps, strict=True)):
        previous, u, new = iterates[t : t + 3]
        pooled, mixed, context = fields[t if keep else 0]
        earlier = hidden[t if keep else 0]
        updated = hidden[t + 1 if keep else 0]
        image = u, buffers.sigma, taps, packed
        by_tile(step.pool, tiles.pool, pool_count, *image, earlier, pooled, mixed, *fine, keep)
        memory = earlier, mixed, updated, context
        by_tile(step.remember, tiles.remember, remember_count, packed, *memory, steps.dilations[t], *coarse)
        by_tile(step.diffuse, tiles.diffuse, diffuse_count, *image, context, peaks, flow, *fine)
        geometry.by_pixel(images.update, sizes.channels, u, f, previous, packed, peaks, flow, next_flow, new)
        flow, next_flow = next_flow, flow
    return iterates[-1]


def run(
    steps: Steps, u: Tensor, sigma: Tensor, vector: Tensor, earlier: tuple[Tensor, ...], keep: bool
) -> tuple[list[Tensor], Buffers]:
    geometry = geometry_of(steps, u)
    packed = weights.nothing_seen(steps, u.device) if keep else weights.for_inference(steps, u.device)
    buffers = allocate(steps, geometry, sigma, packed.weights, keep)
    weights.refresh(steps, geometry, vector.contiguous(), packed, buffers.taps)
    peaks = _load_sigma(geometry, buffers, u, sigma)
    _load_state(steps, geometry, buffers, u, earlier)
    results = [copy_of(geometry.inner(_run_steps(steps, geometry, buffers, peaks, keep)))]
    if steps.pauses:
        results.append(copy_of(hidden_view(steps, buffers.hidden[-1])))
    if steps.pauses and steps.length() > 1:
        results.append(copy_of(geometry.inner(buffers.iterates()[-2])))
    return results, buffers
