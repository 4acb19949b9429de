"""Run a plan on pieces of images that fit in memory, from their own dtype and back."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from torchvex import _kernels
from torchvex.inference.choice import Plan
from torchvex.inference.estimate import anscombe, inverse_anscombe
from torchvex.models.vexnet import VexNet

SLAB = 250_000  # samples of a volume that a 2-D model gets at a time


def _filled(x: Tensor) -> Tensor:
    """Stand-ins for NaN and infinite pixels: the mean of the nearest good ones."""
    good, h = x.isfinite(), (1.0,) * (x.ndim - 2)
    for width in (1.0, 4.0):
        values = torch.where(good, x, 0)
        total, weight = (
            _kernels.gaussian(v, x.new_tensor(width), width, h) for v in (values, good.to(x.dtype))
        )
        x, good = torch.where(good, x, total / weight), good | (weight > 1e-4)
        if good.all():
            return x
    return torch.where(good, x, x[good].median() if good.any() else 0)


def to_tensor(plan: Plan, block: np.ndarray) -> Tensor:
    """``(1, C, *space)`` in float32, finite, and with white noise."""
    x = torch.empty(1, *block.shape, dtype=torch.float32)
    for c, line in enumerate(plan.lines):
        x.numpy()[0, c] = (
            anscombe(block[c].astype(np.float64), *line)
            if line
            else block[c] - plan.offset[c]
            if plan.offset[c]
            else block[c]
        )
    if block.dtype.kind == "f" and not (finite := np.isfinite(block)).all():
        x = _filled(x.masked_fill(torch.from_numpy(~finite), torch.nan))
    return x.to(plan.device)


def to_array(plan: Plan, result: np.ndarray, block: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    out = np.empty(block.shape, block.dtype)
    for c, line in enumerate(plan.lines):
        y = (
            inverse_anscombe(result[c].astype(np.float64), *line)
            if line
            else result[c] + plan.offset[c]
            if plan.offset[c]
            else result[c]
        )
        if block.dtype.kind == "f":
            limit = np.finfo(block.dtype).max
            out[c] = y.clip(-limit, limit) if block.dtype.itemsize < 4 else y
        else:
            low, high = (
                (0, 1) if block.dtype == bool else (np.iinfo(block.dtype).min, np.iinfo(block.dtype).max)
            )
            # The largest float that is no more than `high`: a wide integer's maximum may round upwards.
            top = y.dtype.type(high)
            out[c] = np.rint(y).clip(low, top if int(top) <= high else np.nextafter(top, top.dtype.type(0)))
        if line:  # too far below the dark level to be photons: padding or a mask, which the transform clips
            np.copyto(out[c], block[c], where=block[c] < np.float64(-line[1] / line[0] - 5 * line[0]))
    if block.dtype.kind == "f":
        np.copyto(out, block, where=~np.isfinite(block))
    if not sigma.all():
        np.copyto(out, block, where=sigma == 0)
    return out


def arrange(model: nn.Module, x: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
    """A colour model takes any other channels one at a time, as grey pictures."""
    if not (isinstance(model, VexNet) and model._channels == 3 and x.shape[1] != 3):
        return x, sigma
    sigma = sigma.expand(*x.shape[:2], -1, -1).flatten(0, 1)[:, None]
    return x.flatten(0, 1)[:, None].expand(-1, 3, -1, -1), sigma


def by_planes(plan: Plan, dimensions: int) -> bool:
    return dimensions == 3 and isinstance(plan.model, VexNet)


def share(plan: Plan, x: Tensor, sigma: Tensor, axis: int) -> Tensor:
    """A 2-D model's result on the planes across `axis`, weighted so that those of the three axes add up."""
    steps, flat, result = plan.spacing or (1.0, 1.0, 1.0), replace(plan, spacing=None), torch.empty_like(x)
    levels = sigma.expand([n if i in (0, axis) else -1 for i, n in enumerate(x.shape)])
    size = max(1, SLAB * x.shape[axis] // x[0].numel())
    for images in zip(*(t.movedim(axis, 1) for t in (x, levels, result)), strict=True):
        for planes, level, out in zip(*(t.split(size) for t in images), strict=True):
            out.copy_(call(flat, planes, level))
    return result.mul_(steps[axis - 2] / sum(steps))  # as the density of pixels in each plane


@torch.no_grad()
def call(plan: Plan, x: Tensor, sigma: Tensor) -> Tensor:
    if by_planes(plan, x.ndim - 2):
        return share(plan, x, sigma, 2).add_(share(plan, x, sigma, 3)).add_(share(plan, x, sigma, 4))
    y = plan.model(*arrange(plan.model, x, sigma), **({"spacing": plan.spacing} if plan.spacing else {}))
    return (y if y.numel() == x.numel() else y.mean(1)).reshape(x.shape)


def run(
    plans: Sequence[Plan], blocks: Sequence[np.ndarray], sigmas: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """Denoise blocks of one shape, whose plans share a model and a spacing, as one batch."""
    x = torch.cat([to_tensor(plan, block) for plan, block in zip(plans, blocks, strict=True)])
    results = (
        call(plans[0], x, torch.from_numpy(np.stack(np.broadcast_arrays(*sigmas))).to(x.device)).cpu().numpy()
    )
    return [to_array(*parts) for parts in zip(plans, results, blocks, sigmas, strict=True)]
