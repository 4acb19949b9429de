"""Inverse problems, with a denoiser as the prior, by splitting as in DPIR (Zhang et al. 2021).

The settings were chosen on BSDS500's validation images. Images are ``(B, C, *space)``.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchvex.core.arguments import Sigma, check_image, noise_level
from torchvex.core.call import full_precision
from torchvex.core.operators import LinearMap, adjoint_fault, as_operator
from torchvex.core.parameters import at_least_float32
from torchvex.models.blocks import change_by
from torchvex.models.catalogue import default_name
from torchvex.models.loading import Model, loaded, with_cpu_as_default
from torchvex.models.module_spec import spec_of
from torchvex.noise.kinds import Gamma
from torchvex.ops import grid
from torchvex.ops.grid import image_axes, space_axes

Linear = Callable[[Tensor], Tensor]
_FIRST_SIGMA = 0.5  # of the first round, over the image's standard deviation
_LAST_SIGMA = 0.015  # of the last, at least
_NOISE_SHARE = 1.2  # and at least this multiple of the noise's
_PRIOR = 0.33  # its weight
_CARRIED_IF_EXACT = 0.85
_CARRIED_IF_NOISY = 0.15
_FRESH = 0.75  # of the round's σ
_AVERAGED = 0.35  # of the rounds
_LEAST_NOISE = 0.002  # of the image's standard deviation; less would leave the solves badly conditioned
_SMOOTHNESS = 0.02  # of the start
_START_ITERATIONS = 60
_ITERATIONS = 12  # of conjugate gradients in a round
_SOLVED = 1e-12  # of the squared residual; rounding rules below it


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(image_axes(a), keepdim=True)


def _solve(matrix: Linear, target: Tensor, u: Tensor, iterations: int) -> Tensor:
    """Conjugate gradients from `u`, for each image by itself. The count is fixed, so no value is read."""
    residual = target - matrix(u)
    direction = residual
    size = _dot(residual, residual)
    floor = _SOLVED * _dot(target, target).detach() + 1e-20
    for _ in range(iterations):
        turned = matrix(direction)
        length = size / (_dot(direction, turned) + floor)
        u = u + length * direction
        residual = residual - length * turned
        earlier, size = size, _dot(residual, residual)
        direction = residual + size / (earlier + floor) * direction
    return u


def _prior(model: Model | None, like: Tensor) -> nn.Module:
    if model is None:
        model = default_name(True, like.ndim - 2, like.shape[1] == 3, isotropic=True)
    # A module is not copied, since the copy would not learn.
    found = model if isinstance(model, nn.Module) else loaded(model, like.device).module
    if isinstance(spec_of(found).noise, Gamma):
        raise ValueError("a model for multiplicative noise cannot be the prior; use 'vexnet2' or 'dmttv'")
    return found


def _denoised(model: nn.Module, u: Tensor, sigma: Tensor, turn: int) -> Tensor:
    """Each round sees the image another way up, which averages out what a learned model gets wrong."""
    axes = [axis for bit, axis in enumerate((-1, -2)) if turn >> bit & 1]
    turned = u.flip(axes).mT if turn & 4 else u.flip(axes)
    change = change_by(model, turned, sigma)
    return u + (change.mT if turn & 4 else change).flip(axes)


def _fit_data(normal: Linear, data: Tensor, weight: Tensor, near: Tensor) -> Tensor:
    """From `near`, which is already right wherever the data says nothing."""
    return _solve(lambda u: normal(u) + weight * u, data + weight * near, near, _ITERATIONS)


def _rounds(
    normal: Linear, data: Tensor, noise: Tensor, start: Tensor, model: nn.Module, rounds: int
) -> Tensor:
    """In units in which the start's standard deviation is 1. `normal` is T*T, and `data` is T*y.

    Exact data is best fitted by carrying what the model removed to the next round, as ADMM does. With noisy
    data the model gets fresh white noise, which is what it knows, and its last results are averaged.
    """
    last = (_NOISE_SHARE * noise).clamp(min=_LAST_SIGMA)
    first = last.clamp(min=_FIRST_SIGMA)
    noisiness = _NOISE_SHARE * noise / last  # from 0 to 1
    carried_share = _CARRIED_IF_EXACT + noisiness * (_CARRIED_IF_NOISY - _CARRIED_IF_EXACT)
    generator = torch.Generator().manual_seed(0)
    u = fitted = start
    carried = torch.zeros_like(start)
    results = []
    for index in range(rounds):
        sigma = first * (last / first) ** (index / max(rounds - 1, 1))
        if index:
            weight = _PRIOR * (noise.clamp(min=_LEAST_NOISE) / sigma) ** 2
            fitted = _fit_data(normal, data, weight, u - carried)
        fresh = torch.randn(start.shape[1:], generator=generator).to(start)  # the same for every image
        u = _denoised(model, fitted + carried + _FRESH * noisiness * sigma * fresh, sigma, index)
        carried = carried_share * (carried + fitted - u)
        if index >= (1 - _AVERAGED) * rounds - 1:
            results.append(u)
    return u + noisiness * (torch.stack(results).mean(0) - u)


@with_cpu_as_default
def restore(
    y: Tensor,
    operator: object,
    sigma: Sigma,
    model: Model | None = None,
    *,
    init: Tensor | None = None,
    rounds: int = 20,
) -> Tensor:
    """Solve y = Tu + noise for u, with a denoiser as the prior. It is differentiable.

    Each round fits the data, and then denoises at a σ that falls from round to round. Units do not matter.

    Args:
        y: The measurements, a batch.
        operator: T, which may change the size: a `Blur`, `Mask`, `Downsample` or `Operator`, a blur kernel,
            or one of DeepInverse's linear physics. Its adjoint is checked.
        sigma: The noise's standard deviation in the units of `y`: a number, which may be 0, or one per image.
        model: A name, a saved file, or a module, which can then be fitted through the result. None picks a
            `vexnet2` for the shape of u.
        init: The u to start from. None starts from the smoothest image that fits the data.
        rounds: The number of times that the model runs.

    Returns:
        u, as ``(B, C, H, W)`` or ``(B, C, D, H, W)``.

    Example:
        >>> blur, x = vx.Blur.gaussian(1.5), torch.rand(1, 1, 1, 1).expand(1, 1, 32, 32)
        >>> vx.restore(blur(x) + 0.02 * torch.randn_like(x), blur, 0.02).shape
        torch.Size([1, 1, 32, 32])
    """
    if not isinstance(y, Tensor) or not (y.is_floating_point() or y.is_complex()):
        raise TypeError("y must be a floating-point tensor; use torch.as_tensor(y).float()")
    if operator is None or sigma is None or rounds < 1:
        raise ValueError("restore needs an operator, a sigma and at least 1 round; to denoise, call a model")
    with full_precision(y):
        transform = as_operator(operator)
        data = transform.adjoint(at_least_float32(y))
        check_image(data)
        _check(transform, y, data, init)
        if not data.numel():
            return data
        if isinstance(sigma, str) and sigma == "auto":
            raise ValueError("an operator changes the noise, so give sigma; estimate_sigma(y) may find it")
        noise = noise_level(sigma, data)
        if noise[0].numel() > 1:
            raise ValueError("sigma must be a number, or one per image")
        u = _restored(transform, data, noise, init, _prior(model, data), rounds)
    return u if y.is_complex() else u.to(y.dtype)


def _check(transform: LinearMap, y: Tensor, data: Tensor, init: Tensor | None) -> None:
    if init is not None and (not isinstance(init, Tensor) or init.shape != data.shape):
        raise ValueError(f"init must be a tensor shaped like the result, {tuple(data.shape)}")
    if grid.traced() or data.is_meta or not data.numel():
        return
    if not data.isfinite().all():
        raise ValueError("y has NaN or infinite values; leave them out with torchvex.Mask(y.isfinite())")
    if transform(data).shape != y.shape:
        raise ValueError(
            f"the operator gives the shape {tuple(transform(data).shape)}, but y has {tuple(y.shape)}"
        )
    if fault := adjoint_fault(transform, data):
        raise ValueError(fault)


def _restored(
    transform: LinearMap, data: Tensor, noise: Tensor, init: Tensor | None, model: nn.Module, rounds: int
) -> Tensor:
    """The offset, the contrast and the operator's gain are taken out first, and put back at the end."""
    space = space_axes(data)
    of_ones = transform.adjoint(transform(torch.ones_like(data)))
    gain = _gain(transform, data)
    seen = of_ones.sum(space, keepdim=True)
    sees_the_mean = seen > _SOLVED**0.5 * gain * data[0, 0].numel()
    offset = data.sum(space, keepdim=True) / torch.where(sees_the_mean, seen, torch.inf)
    data = (data - offset * of_ones) / gain
    unit = data.detach().abs().amax(image_axes(data), keepdim=True).clamp(min=1e-30)
    data = data / unit

    def normal(u: Tensor) -> Tensor:
        return transform.adjoint(transform(u)) / gain

    def smoothing(u: Tensor) -> Tensor:
        return normal(u) - _SMOOTHNESS * grid.laplacian((1.0,) * len(space), u)

    start = _solve(smoothing, data, data, _START_ITERATIONS)
    contrast = (_dot(start, start) / start[0].numel() + 1e-12).sqrt()
    if init is not None:
        start = (init - offset) / unit
    unit = unit * contrast
    return offset + unit * _rounds(
        normal, data / contrast, noise / gain.sqrt() / unit, start / contrast, model, rounds
    )


def _gain(transform: LinearMap, like: Tensor) -> Tensor:
    """‖T‖², roughly, for each image."""
    u = 1 + torch.randn(like.shape[1:], generator=torch.Generator().manual_seed(0)).to(like).expand_as(like)
    for _ in range(6):
        u = transform.adjoint(transform(u / _dot(u, u).sqrt().clamp(min=1e-30)))
    return _dot(u, u).sqrt().clamp(min=1e-30)
