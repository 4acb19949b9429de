"""Where the CPU kernels of a VexNet step keep an image ``(C, D, H, W)``, and how it is mirrored there."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchvex.ops.cpu import simd
from torchvex.ops.cpu.runtime import buffer
from torchvex.ops.cpu.simd import HALF, LANES, Array, helper, kernel
from torchvex.ops.filter_bank.layout import FlowOptions, Weights, block

_BAND = 32  # rows, if the filters reach no further
_VOLUME_BAND = 8  # thinner, since it goes through every plane


class Plan(NamedTuple):
    """The sizes and buffers of one image. Coarse buffers are (row, channel, column), with a margin."""

    height: int
    width: int
    plane_rows: int  # the height, made even
    radius: int
    band: int  # rows; bands of equal parity write to different rows, so they can run side by side
    dilation: int
    first_cell: int  # where the image begins in `mixed`
    taps: Array  # offsets into `padded`
    neighbours: Array  # offsets of the smoothing kernel's taps in `mixed`
    rows: Array  # offsets of consecutive channels in a span
    zeros: Array
    padded: Array
    sigma: Array  # on the grid of even height and whole coarse spans
    mixed: Array  # the coarse features before smoothing, with zeros around each plane
    context: Array
    kept: Array  # every span's filter responses; empty where computing them again is cheaper


class _Coarse(NamedTuple):
    mixed: Array
    first_cell: int
    neighbours: Array


def _coarse(dilation: int, is_volume: bool, depth: int, rows: int, channels: int, columns: int) -> _Coarse:
    """The zero rows above a plane are also those below the plane before."""
    empty_planes = dilation if is_volume else 0
    margin = -(-dilation // HALF) * HALF
    planes = depth + 2 * empty_planes
    mixed = buffer(planes * (rows + dilation) + dilation, channels, columns + 2 * margin)
    by_plane = mixed[:-dilation].reshape(planes, -1)
    row = mixed[0].size
    plane = by_plane[0].size
    by_plane[:, : dilation * row] = mixed[-dilation:] = 0
    by_plane[:empty_planes] = by_plane[empty_planes + depth :] = 0
    neighbours = [dy * row + dx for dy, dx in block(1, 2)]
    if is_volume:
        neighbours += [-plane, plane]
    return _Coarse(mixed, empty_planes * plane + dilation * row + margin, dilation * np.array(neighbours))


def plan(options: FlowOptions, shape: Sequence[int], w: Weights, keep: bool, alone: bool = False) -> Plan:
    """With `alone`, for one plane of a volume: the caller adds the planes' own offsets to the taps."""
    footprint = options.footprint()
    r = footprint.radius()
    channels, depth, height, width = shape
    rows = height + height % 2
    columns = -(-width // (2 * LANES)) * 2 * LANES
    is_volume = options.dimensions == 3 and not alone
    padded = buffer(channels, depth + 2 * r * is_volume, rows + 2 * r, columns + 2 * r)
    places = [
        (channel, offset[0] + r if is_volume else 0, offset[-2] + r, offset[-1] + r)
        for channel, offset in footprint.taps()
    ]
    coarse = _coarse(options.dilation, is_volume, depth, rows // 2, len(w.mix), columns // 2)
    widest = max(max(matrix.shape) for matrix in w)  # no product has more inputs or outputs
    return Plan(
        height=height,
        width=width,
        plane_rows=rows,
        radius=r,
        band=max(_VOLUME_BAND if is_volume else _BAND, 2 * r),
        dilation=options.dilation,
        first_cell=coarse.first_cell,
        taps=np.ravel_multi_index(tuple(zip(*places, strict=True)), padded.shape),
        neighbours=coarse.neighbours,
        rows=np.arange(widest) * LANES,
        zeros=np.zeros(widest, np.float32),
        padded=padded,
        sigma=buffer(depth * rows, columns),
        mixed=coarse.mixed,
        context=buffer(depth * rows // 2, len(w.context), columns // 2 + 2 * HALF),
        kept=buffer(depth * rows * columns * len(w.analysis) * keep),
    )


@helper
def corner(p: Plan, y: int, x: int) -> int:
    """Where a pixel's footprint begins in `padded`."""
    return (y + y // p.plane_rows * 2 * p.radius) * p.padded.shape[3] + x


@helper
def cell(p: Plan, y: int, x: int) -> int:
    """Where a coarse pixel's first channel lies in `mixed`."""
    return p.first_cell + (y + 2 * y // p.plane_rows * p.dilation) * p.mixed[0].size + x


@helper
def _pad_row(src: Array, dst: Array, r: int, row: int) -> None:
    channels, depth, height, width = src.shape
    z, y = divmod(row, dst.shape[2])
    plane = simd.reflect(z - (dst.shape[1] - depth) // 2, depth)
    for c in range(channels):
        line = src[c, plane, simd.reflect(y - r, height)]
        out = dst[c, z, y]
        for x in range(0, width, LANES):
            simd.store_first(out, x + r, simd.load_first(line, x, width - x), width - x)
        for x in range(r):
            out[x] = line[simd.reflect(x - r, width)]
        for x in range(r + width, len(out)):
            out[x] = line[simd.reflect(x - r, width)]


@helper
def pad(src: Array, dst: Array, r: int) -> None:
    for row in range(dst.shape[1] * dst.shape[2]):
        _pad_row(src, dst, r, row)


@kernel
def fill(start: int, stop: int, p: Plan, u: Array, sigma: Array, flow: Array) -> None:
    """Load these padded rows of an image and its σ, and clear them in `flow`."""
    levels = p.sigma.reshape((1, u.shape[1], p.plane_rows, p.sigma.shape[1]))
    for row in range(start, stop):
        _pad_row(u, p.padded, p.radius, row)
        z, y = divmod(row, flow.shape[2])
        for c in range(len(flow)):
            simd.clear(flow[c, z, y])
        if row >= len(p.sigma):
            continue
        if sigma.size == 1:
            p.sigma[row] = sigma[0, 0, 0, 0]
        else:
            _pad_row(sigma, levels, 0, row)


@helper
def _fold_row(line: Array, out: Array, r: int) -> None:
    width = len(out)
    for x in range(0, width, LANES):
        n = width - x
        simd.store_first(out, x, simd.load_first(out, x, n) + simd.load_first(line, x + r, n), n)
    for x in range(r):
        out[simd.reflect(x - r, width)] += line[x]
    for x in range(r + width, min(len(line), width + 2 * r + 1)):
        out[simd.reflect(x - r, width)] += line[x]


@helper
def _add_folded(start: int, stop: int, src: Array, dst: Array, r: int) -> None:
    channels, depth, height, _ = dst.shape
    for c in range(channels):
        for z in range(src.shape[1]):
            plane = simd.reflect(z - (src.shape[1] - depth) // 2, depth)
            for y in range(src.shape[2]):
                row = simd.reflect(y - r, height)
                if start <= row < stop:
                    _fold_row(src[c, z, y], dst[c, plane, row], r)


@kernel
def fold(start: int, stop: int, src: Array, dst: Array, r: int) -> None:
    """The adjoint of `pad`, for these rows of each plane of `dst`."""
    for c in range(dst.shape[0]):
        for z in range(dst.shape[1]):
            simd.clear(dst[c, z, start:stop])
    _add_folded(start, stop, src, dst, r)


@kernel
def advance(
    start: int, stop: int, flow: Array, r: int, u: Array, f: Array, previous: Array, inertia: Array
) -> None:
    """These rows of the next image, written over `previous`. `flow` is still padded."""
    channels, depth, height, width = u.shape
    firsts = range(start * width, channels * depth * height * width, height * width)
    length = (stop - start) * width
    for first in firsts:
        for i in range(first, first + length, LANES):
            count = first + length - i
            own = simd.load_first(u, i, count)
            pull = (own - simd.load_first(f, i, count)) * inertia[0]
            drag = (simd.load_first(previous, i, count) - own) * inertia[1]
            simd.store_first(previous, i, pull + drag, count)
    _add_folded(start, stop, flow, previous, r)
    for first in firsts:
        for i in range(first, first + length, LANES):
            count = first + length - i
            simd.store_first(
                previous, i, simd.load_first(u, i, count) - simd.load_first(previous, i, count), count
            )
