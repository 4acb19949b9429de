"""One VexNet step: a bank of filters, each diffusing with its own exponent map."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchvex.functional.grid import mirror, mirror_adjoint, scaled


class Weights(NamedTuple):
    """N filters of T taps, M hidden channels on the half-resolution grid and G on the full one."""

    analysis: Tensor  # (N, T)
    synthesis: Tensor  # (N, T): the same filters times their step sizes
    mix: Tensor  # (M, N + M), or (M, N) where there is no earlier hidden state
    mix_bias: Tensor
    smooth: Tensor  # (M, 9): one dilated 3×3 kernel per hidden channel
    context: Tensor  # (G, M)
    context_bias: Tensor
    local: Tensor  # (G, N)
    readout: Tensor  # (2N, G): the exponents' logits, then the weights'
    readout_bias: Tensor


def log_energy(z: Tensor) -> Tensor:
    return (1 + z * z).log()


def silu(x: Tensor) -> Tensor:
    return x * x.sigmoid()


def flux(z: Tensor, e: Tensor, exponent_logit: Tensor, weight_logit: Tensor) -> Tensor:
    """w (1 + z²)^((p−2)/2) z, saturating at ±4 so that no pixel moves by more than a few σ."""
    y = z * (-exponent_logit.sigmoid() * e).exp() * weight_logit.sigmoid()
    return y * (1 + y * y * (1 / 16)).rsqrt()


def unpack(layout: Sequence[float]) -> tuple[int, list[tuple[int, int, int]], int]:
    """Split ``(dilation, channel, dy, dx, channel, dy, dx, …)`` into dilation, taps and their radius."""
    dilation, *flat = [int(v) for v in layout]
    taps = [(flat[i], flat[i + 1], flat[i + 2]) for i in range(0, len(flat), 3)]
    return dilation, taps, max([max(abs(dy), abs(dx)) for _, dy, dx in taps])


def dense(filters: Tensor, layout: Sequence[float]) -> Tensor:
    """Sparse filters ``(N, T)`` as convolution kernels ``(N, C, size, size)``."""
    _, taps, r = unpack(layout)
    columns = dict(zip(taps, filters.unbind(1), strict=True))
    zero, channels, span = torch.zeros_like(filters[:, 0]), taps[-1][0] + 1, range(-r, r + 1)
    cells = [columns.get((c, dy, dx), zero) for c in range(channels) for dy in span for dx in span]
    return torch.stack(cells, 1).unflatten(1, (channels, 2 * r + 1, 2 * r + 1))


def _mix(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    return F.conv2d(x, weight[:, :, None, None], bias)


def _crop(x: Tensor, like: Tensor) -> Tensor:
    # By index, since a slice would tie an exported graph to odd or to even sizes.
    for axis in (2, 3):
        x = x.index_select(axis, torch.arange(like.shape[axis], device=x.device))
    return x


def analyse(
    layout: Sequence[float], u: Tensor, hidden: Tensor, sigma: Tensor, w: Weights
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Filter responses in units of σ, their log energies, the logits of p and w, and the new hidden state."""
    dilation, _, r = unpack(layout)
    # One more row and column, so that an odd size fills its last coarse cell.
    padded = mirror(mirror(u, 2, r, r + 1), 3, r, r + 1)
    gain = 1 / mirror(mirror(sigma.expand_as(u[:, :1]), 2, 0, 1), 3, 0, 1)
    z = scaled(F.conv2d(padded, dense(w.analysis, layout)), gain)
    e = log_energy(z)
    hidden = hidden.transpose(1, 2)
    pooled = F.avg_pool2d(e, 2)
    x = _mix(pooled if w.mix.shape[1] == z.shape[1] else torch.cat([pooled, hidden], 1), w.mix, w.mix_bias)
    x = F.conv2d(x, w.smooth.view(-1, 1, 3, 3), padding=dilation, dilation=dilation, groups=x.shape[1])
    hidden = hidden + silu(x)
    context = F.interpolate(_mix(hidden, w.context, w.context_bias), scale_factor=2.0, mode="bilinear")
    z, e = z[..., :-1, :-1], e[..., :-1, :-1]
    logits = _mix(silu(_crop(context, u) + _mix(e, w.local)), w.readout, w.readout_bias)
    return z, e, logits, hidden.transpose(1, 2)


def bank_flow(
    layout: Sequence[float], u: Tensor, hidden: Tensor, sigma: Tensor, *weights: Tensor
) -> tuple[Tensor, Tensor]:
    """Kᵀ τ σ flux(K u / σ) and the next hidden state, which is ``(B, ⌈H/2⌉, M, ⌈W/2⌉)``."""
    w, r = Weights(*weights), unpack(layout)[2]
    z, e, logits, hidden = analyse(layout, u, hidden, sigma, w)
    flow = F.conv_transpose2d(sigma * flux(z, e, *logits.chunk(2, 1)), dense(w.synthesis, layout))
    return mirror_adjoint(mirror_adjoint(flow, 2, r, r), 3, r, r), hidden
