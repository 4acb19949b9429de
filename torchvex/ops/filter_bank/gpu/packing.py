"""The kernels between the vector of `Parameters` and the padded weights of `Sizes`: a program for each step.

`pack` does what `reference.weights` does, and `unpack` is its adjoint. Their shared arguments are:

- `rings`: the steps' rings, in RING_BITS each, the first step's lowest;
- `first`: the first step's index in the model;
- `amplification` and `growth`: `Steps.amplification` of that step, and what each later step adds;
- `n`, `m` and `g`: the numbers of filters, hidden channels and context channels before padding;
- `adapts_p` and `adapts_w`: 1 or 0.
"""

import triton
import triton.language as tl

from torchvex.ops.filter_bank.gpu import common

RING_BITS = tl.constexpr(4)
_RING_VALUES = tl.constexpr(2**RING_BITS.value)
_VARYING = ["rings", "first", "n", "m", "g", "pitch", "plane_stride", "channel_stride"]
_COMPARED = tl.constexpr(2048)  # parameters at a time
_LARGEST_COUNT = tl.constexpr(2.0**30)  # half of what an int32 holds


@triton.jit
def _ring(rings: tl.tensor, step: tl.tensor) -> tl.tensor:
    return ((rings >> (step * RING_BITS)) % _RING_VALUES).to(tl.int32)


@triton.jit
def _tap_counts(ring: tl.tensor, S: tl.constexpr) -> tuple:
    """`Footprint.sizes`, for luminance and for one chroma, and their total."""
    luminance = tl.where(ring > 0, 33, 27 if S.volume else 25)
    chroma = tl.where(ring > 1, 17, 9)
    return luminance, chroma, luminance + (S.channels - 1) * chroma


@triton.jit
def _taps(ring: tl.tensor, S: tl.constexpr) -> tuple:
    """`Footprint.taps` without the centres: each one's place in its channel's block of columns, and offset.

    The taps of a ring that is absent have no offset.
    """
    tap = tl.arange(0, S.T)
    if S.volume:
        column = tap + (tap >= 13)
        in_block = tap < 26
        axis = tl.minimum(tap - 26, 31 - tap)
        reach = tl.where(tap < 29, -ring, ring)
        dz = tl.where(in_block, column // 9 - 1, reach * (axis == 0))
        dy = tl.where(in_block, column // 3 % 3 - 1, reach * (axis == 1))
        dx = tl.where(in_block, column % 3 - 1, reach * (axis == 2))
    else:
        is_luminance = tap < 32
        own = tl.where(is_luminance, tap, tap % 16)
        column = own + (own >= tl.where(is_luminance, 12, 4))
        in_block = own < tl.where(is_luminance, 24, 8)
        side = tl.where(is_luminance & in_block, 5, 3)
        cell = tl.where(in_block, column, tap % 8 + (tap % 8 >= 4))
        distance = tl.where(in_block, 1, tl.where(is_luminance, ring, tl.maximum(ring - 1, 0)))
        dz = tl.zeros_like(tap)
        dy = (cell // side - side // 2) * distance
        dx = (cell % side - side // 2) * distance
    return column, dz, dy, dx


@triton.jit
def _record_size(
    ring: tl.tensor, is_first: tl.tensor, n: tl.tensor, m: tl.tensor, g: tl.tensor, S: tl.constexpr
) -> tl.tensor:
    """The number of one step's `Parameters`."""
    _, _, taps = _tap_counts(ring, S)
    matrices = n * taps + n + m * n + m * S.neighbours + g * m + g * n + 2 * n * g
    return matrices + (m + g + 2 * n) + tl.where(is_first, 0, m * m + 2)


@triton.jit
def _record_start(
    rings: tl.tensor, first: tl.tensor, n: tl.tensor, m: tl.tensor, g: tl.tensor, S: tl.constexpr
) -> tl.tensor:
    start = 0
    for step in range(tl.program_id(0)):
        start += _record_size(_ring(rings, step), first + step == 0, n, m, g, S)
    return start


@triton.jit
def _move(
    source: tl.tensor,
    slot: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    pitch: tl.tensor,
    factor: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    BACK: tl.constexpr,
) -> None:
    """Copy a matrix of the vector into its padded slot, times `factor`; or else the slot back."""
    y = tl.arange(0, ROWS)[:, None]
    x = tl.arange(0, COLUMNS)[None, :]
    inside = (y < rows) & (x < columns)
    if BACK:
        tl.store(source + y * pitch + x, tl.load(slot + y * COLUMNS + x) * factor, inside)
    else:
        tl.store(slot + y * COLUMNS + x, tl.load(source + y * pitch + x, inside, 0.0) * factor)


@triton.jit
def _move_smoothing(
    source: tl.tensor, slot: tl.tensor, m: tl.tensor, S: tl.constexpr, BACK: tl.constexpr
) -> None:
    """As `_move`, but the slot has a row for each tap."""
    channel = tl.arange(0, S.M)
    for tap in tl.static_range(S.neighbours):
        if BACK:
            tl.store(source + channel * S.neighbours + tap, tl.load(slot + tap * S.M + channel), channel < m)
        else:
            tl.store(
                slot + tap * S.M + channel, tl.load(source + channel * S.neighbours + tap, channel < m, 0.0)
            )


@triton.jit
def _move_matrices(
    at: tl.tensor,
    weights: tl.tensor,
    is_first: tl.tensor,
    n: tl.tensor,
    m: tl.tensor,
    g: tl.tensor,
    adapts_p: tl.tensor,
    adapts_w: tl.tensor,
    S: tl.constexpr,
    BACK: tl.constexpr,
) -> None:
    """The `Parameters` from `mix` on, which starts `at`."""
    remembered = tl.where(is_first, 0, m)
    _move(at, weights + S.mix_energy, m, n, n + remembered, 1.0, S.M, S.N, BACK)
    _move(at + n, weights + S.mix_hidden, m, remembered, n + remembered, 1.0, S.M, S.M, BACK)
    at += m * (n + remembered)
    _move_smoothing(at, weights + S.smooth, m, S, BACK)
    at += m * S.neighbours
    _move(at, weights + S.project, g, m, m, 1.0, S.G, S.M, BACK)
    at += g * m
    _move(at, weights + S.local, g, n, n, 1.0, S.G, S.N, BACK)
    at += g * n
    _move(at, weights + S.read_p, n, g, g, adapts_p, S.N, S.G, BACK)
    _move(at + n * g, weights + S.read_w, n, g, g, adapts_w, S.N, S.G, BACK)
    at += 2 * n * g
    _move(at, weights + S.bias_mix, 1, m, 0, 1.0, 1, S.M, BACK)
    _move(at + m, weights + S.bias_context, 1, g, 0, 1.0, 1, S.G, BACK)
    _move(at + m + g, weights + S.bias_p, 1, n, 0, 1.0, 1, S.N, BACK)
    _move(at + m + g + n, weights + S.bias_w, 1, n, 0, 1.0, 1, S.N, BACK)
    at += m + g + 2 * n
    _move(at, weights + S.fidelity, 1, tl.where(is_first, 0, 2), 0, 1.0, 1, 2, BACK)


@triton.jit
def _filter_cells(ring: tl.tensor, n: tl.tensor, S: tl.constexpr) -> tuple:
    """Where each filter's taps lie in `Parameters.filters`, as (N, T), and which of them exist."""
    luminance, chroma, count = _tap_counts(ring, S)
    column, dz, dy, dx = _taps(ring, S)
    channel = common.channel_of(tl.arange(0, S.T))
    column += tl.where(channel == 0, 0, luminance + (channel - 1) * chroma)
    row = tl.arange(0, S.N)[:, None]
    present = (dz != 0) | (dy != 0) | (dx != 0)
    return row * count + column[None, :], (row < n) & present[None, :]


@triton.jit
def _centre_cells(ring: tl.tensor, CHANNEL: tl.constexpr, S: tl.constexpr) -> tuple:
    """Where each filter's centre tap in one channel lies, and how many taps that channel has."""
    luminance, chroma, count = _tap_counts(ring, S)
    rows = tl.arange(0, S.N) * count
    if CHANNEL == 0:
        return rows + (13 if S.volume else 12), luminance
    else:
        return rows + luminance + (CHANNEL - 1) * chroma + 4, chroma


@triton.jit
def _changed(record: tl.tensor, seen: tl.tensor, size: tl.tensor) -> tuple:
    """Whether `record` differs from `seen`, which it then replaces; and 0, or NaN if it is not finite."""
    changes = 0
    poison = 0.0
    for start in range(0, size, _COMPARED):
        at = start + tl.arange(0, _COMPARED)
        values = tl.load(record + at, at < size, 0.0)
        differs = values != tl.load(seen + at, at < size, 0.0)
        tl.store(seen + at, values, differs)
        changes += tl.sum(differs.to(tl.int32), 0)
        poison += tl.sum(values - values, 0)
    return changes > 0, poison


@triton.jit(do_not_specialize=_VARYING)
def pack(
    vector: tl.tensor,
    seen: tl.tensor,
    weights: tl.tensor,
    taps: tl.tensor,
    pitch: tl.tensor,
    plane_stride: tl.tensor,
    channel_stride: tl.tensor,
    rings: tl.tensor,
    first: tl.tensor,
    amplification: tl.tensor,
    growth: tl.tensor,
    n: tl.tensor,
    m: tl.tensor,
    g: tl.tensor,
    adapts_p: tl.tensor,
    adapts_w: tl.tensor,
    S: tl.constexpr,
) -> None:
    """Write the `taps`' offsets in a padded image; and the `weights`, unless they were made from `vector`."""
    step = tl.program_id(0)
    ring = _ring(rings, step)
    _, dz, dy, dx = _taps(ring, S)
    channel = common.channel_of(tl.arange(0, S.T))
    offsets = channel * channel_stride + dz * plane_stride + dy * pitch + dx
    tl.store(taps + step * S.T + tl.arange(0, S.T), offsets)

    start = _record_start(rings, first, n, m, g, S)
    is_first = first + step == 0
    changed, poison = _changed(vector + start, seen + start, _record_size(ring, is_first, n, m, g, S))
    if changed:
        record = vector + start
        slots = weights + step * S.end
        real = tl.arange(0, S.N) < n
        cells, present = _filter_cells(ring, n, S)
        filters = tl.load(record + cells, present, 0.0)
        for own in tl.static_range(S.channels):
            centres, count = _centre_cells(ring, own, S)
            in_channel = present & (channel == own)[None, :]
            total = tl.sum(tl.where(in_channel, filters, 0.0), 1) + tl.load(record + centres, real, 0.0)
            filters -= tl.where(in_channel, (total / count)[:, None], 0.0)
        log_tau = record + n * _tap_counts(ring, S)[2]
        synthesis = filters * tl.exp(tl.load(log_tau + tl.arange(0, S.N), real, 0.0))[:, None]
        tl.store(slots + S.analysis + common.cells(S.N, S.T), filters * (amplification + growth * step))
        tl.store(slots + S.synthesis + common.cells(S.N, S.T), synthesis)
        _move_matrices(log_tau + n, slots, is_first, n, m, g, adapts_p, adapts_w, S, False)
        # A pixel gets each tap's flux from itself, and from at most two mirror images along each axis.
        largest_flow = common.SATURATION * tl.sum(tl.abs(synthesis)) * (9 if S.volume else 5)
        # Integers would hide a NaN among the weights, so the unit carries it.
        tl.store(slots + S.unit, (largest_flow + 1e-9) / _LARGEST_COUNT + poison)


@triton.jit(do_not_specialize=_VARYING)
def unpack(
    vector: tl.tensor,
    weights: tl.tensor,
    d_weights: tl.tensor,
    d_vector: tl.tensor,
    rings: tl.tensor,
    first: tl.tensor,
    amplification: tl.tensor,
    growth: tl.tensor,
    n: tl.tensor,
    m: tl.tensor,
    g: tl.tensor,
    adapts_p: tl.tensor,
    adapts_w: tl.tensor,
    S: tl.constexpr,
) -> None:
    step = tl.program_id(0)
    ring = _ring(rings, step)
    start = _record_start(rings, first, n, m, g, S)
    d_slots = d_weights + step * S.end
    real = tl.arange(0, S.N) < n
    log_tau = start + n * _tap_counts(ring, S)[2]
    tau = tl.exp(tl.load(vector + log_tau + tl.arange(0, S.N), real, 0.0))
    synthesis = common.matrix(weights + step * S.end + S.synthesis, S.N, S.T, tl.float32)
    d_synthesis = common.matrix(d_slots + S.synthesis, S.N, S.T, tl.float32)
    d_analysis = common.matrix(d_slots + S.analysis, S.N, S.T, tl.float32)
    tl.store(d_vector + log_tau + tl.arange(0, S.N), tl.sum(d_synthesis * synthesis, 1), real)

    d_filters = d_analysis * (amplification + growth * step) + d_synthesis * tau[:, None]
    cells, present = _filter_cells(ring, n, S)
    channel = common.channel_of(tl.arange(0, S.T))
    for own in tl.static_range(S.channels):
        centres, count = _centre_cells(ring, own, S)
        in_channel = present & (channel == own)[None, :]
        mean = tl.sum(tl.where(in_channel, d_filters, 0.0), 1) / count
        tl.store(d_vector + start + cells, d_filters - mean[:, None], in_channel)
        tl.store(d_vector + start + centres, -mean, real)
    _move_matrices(d_vector + log_tau + n, d_slots, first + step == 0, n, m, g, adapts_p, adapts_w, S, True)
