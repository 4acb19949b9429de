"""The exchange's gradients. Nothing is kept: each group is solved again.

With Y and P the noisy and the pilot's patches, A = (s PᵀP + I)⁻¹, and the changes are Y − P − Y A.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchvex.ops.cpu.runtime import array
from torchvex.ops.cpu.simd import LANES, Array, accumulate, helper, inner, kernel, load, splat, store
from torchvex.ops.patches import cpu
from torchvex.ops.patches.cpu import Group, Image
from torchvex.ops.patches.cpu_matrices import dot, multiply, zeros
from torchvex.ops.patches.cpu_search import leader
from torchvex.ops.patches.groups import FADE, MISSING, NEAR, STIFFNESS, Groups


class _By(NamedTuple):
    """The gradient by each of a group's values."""

    presence: Array
    changes: Array
    y: Array
    p: Array
    inverse: Array
    square: Array  # room for one more like `inverse`


@inner
def _new_gradients(groups: Groups) -> _By:
    members = groups.members
    pixels = groups.size**2
    return _By(
        presence=zeros(1, members)[0],
        changes=zeros(pixels, members),
        y=zeros(pixels, members),
        p=zeros(pixels, members),
        inverse=zeros(members, members),
        square=zeros(members, members),
    )


@helper
def _through_weights(groups: Groups, gain: float, tallies: Array, g: Group, by: _By) -> None:
    """`by.changes` has the gradient of the sum. Leaves that by the diagonal of A in `g.line`."""
    width = g.changes.shape[1]
    for column in range(0, width, LANES):
        total = splat(0.0)
        for at in range(column, g.changes.size, width):
            total += load(by.changes, at) * load(g.changes, at)
        store(g.line, column, total / gain)
    for member in range(groups.members):
        by_factor = g.line[member]
        by_weight = tallies[0, g.rows[member], g.columns[member]]
        by_count = tallies[1, g.rows[member], g.columns[member]]
        presence = g.presence[member]
        precision = g.precision[member]
        by.presence[member] = by_factor * precision + 2 * presence * (by_weight * precision + by_count)
        g.line[member] = (by_factor + by_weight * presence) * presence * precision**2
    cpu.weigh(by.changes, g, gain)


@inner
def _through_regression(groups: Groups, softening: float, g: Group, by: _By) -> float:
    """From the changes to Y and P. Gives the gradient by the logarithm of the gain."""
    multiply(g.y.T, by.changes, by.inverse)  # the negative of A's gradient
    for member in range(groups.members):
        by.inverse[member, member] -= g.line[member]
    multiply(by.inverse, g.inverse, by.square)
    multiply(g.inverse, by.square, by.inverse)  # now the gradient of the matrix that A inverts
    for row in range(groups.members):
        for column in range(groups.members):
            by.square[row, column] = by.inverse[row, column] + by.inverse[column, row]
    multiply(g.p, by.square, by.p)
    along_p = dot(by.p, g.p) * softening**2

    multiply(by.changes, g.inverse, by.y)
    for at in range(0, by.y.size, LANES):
        direct = load(by.changes, at)
        store(by.y, at, direct - load(by.y, at))
        store(by.p, at, load(by.p, at) * softening - load(g.p, at) * (STIFFNESS * along_p) - direct)
    return along_p


@helper
def _through_centring(pixels: int, gain: float, patches: Array, grad: Array, g: Group, by: _By) -> None:
    width = patches.shape[1]
    for column in range(0, width, LANES):
        by_presence = total = splat(0.0)
        for at in range(column, pixels * width, width):
            by_presence += load(grad, at) * load(patches, at)
            total += load(grad, at)
        accumulate(by.presence, column, by_presence)
        mean = total / pixels
        factor = load(g.presence, column) * gain
        for at in range(column, pixels * width, width):
            store(grad, at, (load(grad, at) - mean) * factor)


@helper
def _through_presence(groups: Groups, image: Image, i: int, j: int, g: Group, by: _By, out: Array) -> None:
    height, width, channels = image.keys.shape
    y = leader(groups, i, height)
    x = leader(groups, j, width)
    by_left_out = 0.0
    for member in range(groups.members + 1):
        by_distance = by_left_out
        if member < groups.members:
            lead = cpu.lead(g, member)
            slope = FADE * (1 + FADE) / (lead + FADE) ** 2 if lead > 0 else 0.0
            by_distance = -by.presence[member] * slope / (g.distances[-1] + NEAR)
            by_left_out -= by_distance * (1 - lead)
        if image.places[i, j, member] == MISSING:
            continue
        row = g.rows[member]
        column = g.columns[member]
        for channel in range(channels):
            difference = image.keys[row, column, channel] - image.keys[y, x, channel]
            pull = np.float32(2 * by_distance) * difference
            out[row, column, channel] += pull
            out[y, x, channel] -= pull


@kernel
def _differentiate(
    start: int,
    stop: int,
    parity: int,
    groups: Groups,
    image: Image,
    summed: Array,
    tallies: Array,
    out: Image,
) -> None:
    """`summed` and `tallies` are the results' gradients."""
    g = cpu.new_group(groups)
    by = _new_gradients(groups)
    rows, columns = image.gains.shape
    band_rows = cpu.band_rows(groups)
    for band in range(2 * start + parity, 2 * stop, 2):
        for i in range(band * band_rows, min((band + 1) * band_rows, rows)):
            for j in range(columns):
                gain = image.gains[i, j]
                softening = cpu.solve(groups, image, i, j, g)
                cpu.take(groups, summed, g, by.changes)
                _through_weights(groups, gain, tallies, g, by)
                out.gains[i, j] = _through_regression(groups, softening, g, by) / gain
                _through_centring(groups.size**2, gain, g.noisy, by.y, g, by)
                _through_centring(groups.size**2, gain, g.pilot, by.p, g, by)
                cpu.put(groups, by.y, g, out.noisy)
                cpu.put(groups, by.p, g, out.pilot)
                _through_presence(groups, image, i, j, g, by, out.keys)


def backward(groups: Groups, grads: Sequence[Tensor], *inputs: Tensor) -> list[Tensor]:
    found = [tensor.new_zeros(tensor.shape) for tensor in inputs]
    keys = inputs[2]
    found[2] = keys.new_zeros(len(keys), *keys.shape[2:], keys.shape[1]).permute(0, 3, 1, 2)  # as in `Image`
    each = cpu.images(*inputs), array(grads[0][:, 0]), array(grads[1]), cpu.images(*found)
    for image, summed, tallies, out in zip(*each, strict=True):
        cpu.in_bands(_differentiate, groups, image, summed, tallies, out)
    return found
