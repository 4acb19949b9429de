"""The exchange, one group at a time. Its matrices have a row for each pixel, and a lane for each member."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvex.ops.cpu.runtime import array, parallel
from torchvex.ops.cpu.simd import (
    LANES,
    Array,
    helper,
    inner,
    kernel,
    lane_sum,
    load,
    load_first,
    splat,
    store,
)
from torchvex.ops.cpu.tracing import lanewise
from torchvex.ops.grid import scaled
from torchvex.ops.patches.cpu_matrices import dot, invert, multiply, scale, zeros
from torchvex.ops.patches.cpu_search import leader
from torchvex.ops.patches.groups import FADE, FAR, MISSING, NEAR, NOISE_FLOOR, STIFFNESS, Groups

_WEIGHT = 2000  # this kernel's work for a group, against a light one's for a pixel

normalise, _ = lanewise(scaled)


class Image(NamedTuple):
    """The inputs for one image of the batch, or their gradients."""

    noisy: Array
    pilot: Array
    keys: Array  # (H, W, K)
    gains: Array
    places: Array


class Group(NamedTuple):
    """What is known of the group at hand. The first three have an entry for the one left out, too."""

    rows: Array
    columns: Array
    distances: Array
    presence: Array
    precision: Array
    noisy: Array  # the patches, centred and in units of the ridge
    pilot: Array
    y: Array  # the same, times the presence
    p: Array
    inverse: Array
    changes: Array
    line: Array  # room for one value of each member


@inner
def new_group(groups: Groups) -> Group:
    members = groups.members
    pixels = groups.size**2
    return Group(
        rows=np.zeros(members + 1, np.uint64),
        columns=np.zeros(members + 1, np.uint64),
        distances=np.zeros(members + 1, np.float32),
        presence=zeros(1, members)[0],
        precision=zeros(1, members)[0],
        noisy=zeros(pixels, members),
        pilot=zeros(pixels, members),
        y=zeros(pixels, members),
        p=zeros(pixels, members),
        inverse=zeros(members, members),
        changes=zeros(pixels, members),
        line=zeros(1, members)[0],
    )


@helper
def lead(g: Group, member: int) -> float:
    left_out = g.distances[-1]
    return max((left_out - g.distances[member]) / (left_out + NEAR), 0.0)


@helper
def _locate(groups: Groups, image: Image, i: int, j: int, g: Group) -> None:
    height, width, channels = image.keys.shape
    y = leader(groups, i, height)
    x = leader(groups, j, width)
    side = np.uint32(2 * groups.radius + 1)
    own = load_first(image.keys, (y * width + x) * channels, channels)
    for member in range(groups.members + 1):
        place = image.places[i, j, member]
        is_missing = place == MISSING
        row = y if is_missing else y + np.int32(np.uint32(place) // side) - groups.radius
        column = x if is_missing else x + np.int32(np.uint32(place) % side) - groups.radius
        g.rows[member] = row
        g.columns[member] = column
        apart = load_first(image.keys, (row * width + column) * channels, channels) - own
        g.distances[member] = FAR if is_missing else lane_sum(apart * apart)
    for member in range(groups.members):
        g.presence[member] = lead(g, member) * (1 + FADE) / (lead(g, member) + FADE)


@helper
def take(groups: Groups, image: Array, g: Group, out: Array) -> None:
    size = np.uint64(groups.size)
    for member in range(np.uint64(groups.members)):
        for down in range(size):
            row = image[g.rows[member] + down]
            for across in range(size):
                out[down * size + across, member] = row[g.columns[member] + across]


@helper
def put(groups: Groups, patches: Array, g: Group, image: Array) -> None:
    """The adjoint of `take`."""
    size = np.uint64(groups.size)
    for member in range(np.uint64(groups.members)):
        for down in range(size):
            row = image[g.rows[member] + down]
            for across in range(size):
                row[g.columns[member] + across] += patches[down * size + across, member]


@helper
def _centre(patches: Array, pixels: int, gain: float, presence: Array, present: Array) -> None:
    width = patches.shape[1]
    for column in range(0, width, LANES):
        corner = load(patches, column)
        total = splat(0.0)
        for at in range(column, pixels * width, width):
            value = normalise((load(patches, at) - corner, splat(gain)))
            store(patches, at, value)
            total += value
        mean = total / pixels
        for at in range(column, pixels * width, width):
            value = load(patches, at) - mean
            store(patches, at, value)
            store(present, at, value * load(presence, column))


@inner
def solve(groups: Groups, image: Image, i: int, j: int, g: Group) -> float:
    """Fill in `g` for one leader. Gives the factor by which its Gram matrix was softened."""
    _locate(groups, image, i, j, g)
    take(groups, image.noisy, g, g.noisy)
    take(groups, image.pilot, g, g.pilot)
    _centre(g.noisy, groups.size**2, image.gains[i, j], g.presence, g.y)
    _centre(g.pilot, groups.size**2, image.gains[i, j], g.presence, g.p)

    softening = 1 / (1 + STIFFNESS * dot(g.p, g.p))
    multiply(g.p.T, g.p, g.inverse)
    scale(g.inverse, softening)
    for member in range(groups.members):
        g.inverse[member, member] += 1
    invert(g.inverse, groups.members, g.line)

    multiply(g.y, g.inverse, g.changes)
    for at in range(0, g.changes.size, LANES):
        store(g.changes, at, load(g.y, at) - load(g.p, at) - load(g.changes, at))
    for member in range(groups.members):
        g.precision[member] = 1 / (1 + NOISE_FLOOR - g.inverse[member, member])
    return softening


@helper
def weigh(patches: Array, g: Group, gain: float) -> None:
    """Each member by its precision and presence, and back to the image's units."""
    width = patches.shape[1]
    for column in range(0, width, LANES):
        factor = load(g.precision, column) * load(g.presence, column) / gain
        for at in range(column, patches.size, width):
            store(patches, at, load(patches, at) * factor)


@helper
def band_rows(groups: Groups) -> int:
    """Of leaders. The groups of one band do not reach those of the next but one."""
    return (2 * groups.radius + groups.size) // groups.stride + 2


@kernel
def _exchange(
    start: int, stop: int, parity: int, groups: Groups, image: Image, summed: Array, tallies: Array
) -> None:
    g = new_group(groups)
    rows, columns = image.gains.shape
    for band in range(2 * start + parity, 2 * stop, 2):
        for i in range(band * band_rows(groups), min((band + 1) * band_rows(groups), rows)):
            for j in range(columns):
                solve(groups, image, i, j, g)
                weigh(g.changes, g, image.gains[i, j])
                put(groups, g.changes, g, summed)
                for member in range(groups.members):
                    count = g.presence[member] ** 2
                    tallies[0, g.rows[member], g.columns[member]] += count * g.precision[member]
                    tallies[1, g.rows[member], g.columns[member]] += count


def in_bands(launch: Callable[..., None], groups: Groups, image: Image, *arguments: object) -> None:
    """Even bands, then odd ones, so that no two threads add to one pixel."""
    bands = -(-len(image.gains) // band_rows.py_func(groups))
    for parity in (0, 1):
        count = (bands + 1 - parity) // 2
        parallel(launch, count, image.gains.size * _WEIGHT // 2, parity, groups, image, *arguments)


def images(noisy: Tensor, pilot: Tensor, keys: Tensor, gains: Tensor, places: Tensor) -> Iterator[Image]:
    batches = noisy[:, 0], pilot[:, 0], keys.permute(0, 2, 3, 1), gains[:, 0], places
    return (Image(*map(array, tensors)) for tensors in zip(*batches, strict=True))


def forward(groups: Groups, *inputs: Tensor) -> list[Tensor]:
    noisy, _, keys = inputs[:3]
    summed = torch.zeros(noisy.shape, dtype=noisy.dtype, device=noisy.device)
    tallies = summed.new_zeros(len(keys), 2, *keys.shape[2:])
    for index, image in enumerate(images(*inputs)):
        in_bands(_exchange, groups, image, summed[index, 0].numpy(), tallies[index].numpy())
    return [summed, tallies]
