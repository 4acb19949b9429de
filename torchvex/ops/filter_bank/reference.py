"""The flow of one VexNet step: a bank of filters, each diffusing with its own exponent map.

Images are ``(B, C, *space)``, with one channel or three opponent ones. `sigma` has one channel, and
broadcasts. Between the filters and their adjoint, the planes of a volume count as images: ``(B·D, channels,
H, W)``.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchvex.ops.filter_bank.layout import FlowOptions, Footprint, Parameters, Steps, Tap, Weights, block
from torchvex.ops.grid import mirror, mirror_adjoint, scaled

SATURATION = 4.0  # of a flux, in units of σ, so that no pixel moves by more than a few σ


def log_energy(z: Tensor) -> Tensor:
    return (1 + z * z).log()


def silu(x: Tensor) -> Tensor:
    return x * x.sigmoid()


def flux(z: Tensor, energy: Tensor, exponent_logit: Tensor, weight_logit: Tensor) -> Tensor:
    """w (1 + z²)^((p−2)/2) z, saturated."""
    decay = exponent_logit.sigmoid()  # (2 − p)/2
    y = z * (-decay * energy).exp() * weight_logit.sigmoid()
    return y * (1 + y * y * SATURATION**-2).rsqrt()


def weights(steps: Steps, step: int, parameters: Parameters) -> Weights:
    channels = parameters.filters.split(steps.flow(step).footprint().sizes(), 1)
    filters = torch.cat([taps - taps.mean(1, keepdim=True) for taps in channels], 1)
    mix_bias, context_bias, readout_bias = parameters.bias.split(
        [steps.hidden, steps.context, 2 * steps.filters]
    )
    readout = parameters.readout
    if steps.adaptive != "pw":
        for_p, for_w = readout.chunk(2)
        readout = torch.cat([for_p * ("p" in steps.adaptive), for_w * ("w" in steps.adaptive)])
    return Weights(
        analysis=filters * steps.amplification(step),
        synthesis=filters * parameters.log_tau.exp()[:, None],
        mix=parameters.mix,
        mix_bias=mix_bias,
        smooth=parameters.smooth,
        context=parameters.context,
        context_bias=context_bias,
        local=parameters.local,
        readout=readout,
        readout_bias=readout_bias,
    )


def inertia(steps: Steps, step: int, parameters: Parameters) -> Tensor:
    """``(2,)``: the fidelity and the momentum, which a model's first step lacks."""
    return parameters.inertia if steps.first + step > 0 else parameters.bias.new_zeros(2)


def _as_planes(x: Tensor) -> Tensor:
    return x if x.ndim == 4 else x.transpose(1, 2).flatten(0, 1)


def from_planes(x: Tensor, like: Tensor) -> Tensor:
    return x if like.ndim == 4 else x.unflatten(0, (like.shape[0], like.shape[2])).transpose(1, 2)


def _product(x: Tensor, matrix: Tensor, bias: Tensor | None = None) -> Tensor:
    return F.conv2d(x, matrix[:, :, None, None], bias)


def _one_more(x: Tensor) -> Tensor:
    """A mirrored row and column, so that an odd size fills its last coarse cell."""
    return mirror(mirror(x, -2, 0, 1), -1, 0, 1)


def dense(footprint: Footprint, filters: Tensor) -> Tensor:
    """Sparse filters ``(N, T)`` as convolution kernels ``(N, C, *block)``."""
    radius = footprint.radius()
    columns = {tap: column for column, tap in enumerate(footprint.taps())}
    zero = len(columns)  # the column that is padded on
    everywhere = block(radius, footprint.dimensions)
    cells = [columns.get(Tap(c, offset), zero) for c in range(footprint.channels()) for offset in everywhere]
    kernels = F.pad(filters, (0, 1)).index_select(1, torch.tensor(cells, device=filters.device))
    return kernels.unflatten(1, (footprint.channels(), *[2 * radius + 1] * footprint.dimensions))


def _filtered(footprint: Footprint, u: Tensor, filters: Tensor) -> Tensor:
    """``(B, N, *space)``, with the row and column of `_one_more`."""
    radius = footprint.radius()
    # The filters have zero mean, so this changes only the rounding, which an offset makes large in TF32.
    corner = u[:, :, *[slice(1)] * footprint.dimensions].detach().nan_to_num(0, 0, 0)
    padded = u - corner
    for axis in range(-footprint.dimensions, 0):
        padded = mirror(padded, axis, radius, radius if axis == -3 else radius + 1)
    convolve = F.conv2d if footprint.dimensions == 2 else F.conv3d
    return convolve(padded, dense(footprint, filters))


def _spread(footprint: Footprint, fluxes: Tensor, filters: Tensor) -> Tensor:
    """The adjoint of filtering, from ``(B, N, *space)``."""
    convolve = F.conv_transpose2d if footprint.dimensions == 2 else F.conv_transpose3d
    padded = convolve(fluxes, dense(footprint, filters))
    for axis in range(-footprint.dimensions, 0):
        padded = mirror_adjoint(padded, axis, footprint.radius(), footprint.radius())
    return padded


def _smooth(mixed: Tensor, kernels: Tensor, dilation: int, u: Tensor) -> Tensor:
    """Each channel's dilated 3×3 kernel, and in a volume its two taps in other planes. Outside is zero."""
    in_plane = kernels[:, :9].reshape(-1, 1, 3, 3)
    smoothed = F.conv2d(mixed, in_plane, padding=dilation, dilation=dilation, groups=mixed.shape[1])
    if u.ndim == 4:
        return smoothed
    padded = F.pad(from_planes(mixed, u), (0, 0, 0, 0, dilation, dilation))
    before = padded[:, :, : -2 * dilation] * kernels[:, 9, None, None, None]
    after = padded[:, :, 2 * dilation :] * kernels[:, 10, None, None, None]
    return smoothed + _as_planes(before + after)


def _crop(x: Tensor, like: Tensor) -> Tensor:
    # By index, since a slice would tie an exported graph to odd or to even sizes.
    for axis in (-2, -1):
        x = x.index_select(axis, torch.arange(like.shape[axis], device=x.device))
    return x


class Analysis(NamedTuple):
    """What a step reads from the image. All but the last are ``(B·D, N, H, W)``."""

    responses: Tensor  # in units of σ
    energies: Tensor
    exponent_logits: Tensor
    weight_logits: Tensor
    hidden: Tensor  # the next hidden state


def analyse(options: FlowOptions, u: Tensor, hidden: Tensor, sigma: Tensor, w: Weights) -> Analysis:
    """`hidden` has the shape `Steps.hidden_shape`."""
    gain = 1 / _as_planes(_one_more(sigma.expand_as(u[:, :1])))
    responses = scaled(_as_planes(_filtered(options.footprint(), u, w.analysis)), gain)
    energies = log_energy(responses)

    earlier = hidden.flatten(0, -4).transpose(1, 2)
    pooled = F.avg_pool2d(energies, 2)
    is_first = w.mix.shape[1] == pooled.shape[1]
    features = pooled if is_first else torch.cat([pooled, earlier], 1)
    updated = earlier + silu(_smooth(_product(features, w.mix, w.mix_bias), w.smooth, options.dilation, u))

    responses = responses[..., :-1, :-1]
    energies = energies[..., :-1, :-1]
    coarse_context = _product(updated, w.context, w.context_bias)
    context = _crop(F.interpolate(coarse_context, scale_factor=2.0, mode="bilinear"), u)
    logits = _product(silu(context + _product(energies, w.local)), w.readout, w.readout_bias)
    exponent_logits, weight_logits = logits.chunk(2, 1)
    next_hidden = updated.transpose(1, 2).reshape(hidden.shape)
    return Analysis(responses, energies, exponent_logits, weight_logits, next_hidden)


def flow(options: FlowOptions, u: Tensor, hidden: Tensor, sigma: Tensor, *matrices: Tensor) -> list[Tensor]:
    """Kᵀ τ σ flux(K u / σ), shaped like `u`, and the next hidden state."""
    w = Weights(*matrices)
    found = analyse(options, u, hidden, sigma, w)
    fluxes = flux(found.responses, found.energies, found.exponent_logits, found.weight_logits)
    return [_spread(options.footprint(), from_planes(fluxes, u) * sigma, w.synthesis), found.hidden]
