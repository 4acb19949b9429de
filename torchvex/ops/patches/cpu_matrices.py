"""A group's small matrices. Rows are whole vectors long, and come in fours; what is added is zero."""

from torchvex.ops.cpu.simd import (
    LANES,
    Array,
    first_lanes,
    helper,
    inner,
    lane_sum,
    load,
    scratch,
    splat,
    store,
)


@inner
def zeros(rows: int, columns: int) -> Array:
    height = -(-rows // 4) * 4
    width = -(-columns // LANES) * LANES
    matrix = scratch(height * width).reshape(height, width)
    matrix[:] = 0
    return matrix


@helper
def multiply(left: Array, right: Array, out: Array) -> None:
    """`left` may be a transposed view."""
    width = out.shape[1]
    for row in range(0, len(out), 4):
        for column in range(0, width, LANES):
            a = b = c = d = splat(0.0)
            for k in range(len(right)):
                x = load(right, k * width + column)
                a += x * left[row, k]
                b += x * left[row + 1, k]
                c += x * left[row + 2, k]
                d += x * left[row + 3, k]
            at = row * width + column
            store(out, at, a)
            store(out, at + width, b)
            store(out, at + 2 * width, c)
            store(out, at + 3 * width, d)


@helper
def dot(a: Array, b: Array) -> float:
    total = splat(0.0)
    for at in range(0, a.size, LANES):
        total += load(a, at) * load(b, at)
    return lane_sum(total)


@helper
def scale(matrix: Array, factor: float) -> None:
    for at in range(0, matrix.size, LANES):
        store(matrix, at, load(matrix, at) * factor)


@helper
def invert(matrix: Array, count: int, pivots: Array) -> None:
    """A positive definite one of `count` rows, in place, by the reference's sweeps. `pivots` is one row."""
    width = matrix.shape[1]
    for k in range(count):
        inverse = 1 / matrix[k, k]
        for column in range(0, width, LANES):
            unit = first_lanes(k + 1 - column) - first_lanes(k - column)
            others = 1.0 - unit
            swept = load(matrix, k * width + column) * others - unit
            store(pivots, column, swept)
            store(matrix, k * width + column, splat(0.0))
        for column in range(0, width, LANES):
            others = 1.0 - (first_lanes(k + 1 - column) - first_lanes(k - column))
            divided = load(pivots, column) * inverse
            for row in range(count):
                at = row * width + column
                store(matrix, at, load(matrix, at) * others - divided * pivots[row])
    scale(matrix, -1.0)
