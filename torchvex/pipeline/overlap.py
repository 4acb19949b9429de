"""The overlap that tiles need, measured by cutting a test image.

An implicit step reaches everywhere, ever more faintly, and a learned one much less far than its filters
could. So measuring gives a smaller overlap than counting would, and works for any model and any fitted
values.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchvex.noise.variance_stabilisation import Noisy
from torchvex.pipeline import forward
from torchvex.pipeline.plan import Plan

_SIGMA = 0.1
_UNSEEN = 1e-3 * _SIGMA  # a cut that changes a pixel by less does not reach it
_SLOPE = 0.002
_STRIPES = 0.2


class _Probe(NamedTuple):
    length: int  # along the axis that is cut
    breadth: int
    safety: float  # real images can carry a cut further than the probe


_PROBES = {2: _Probe(512, 48, safety=1.5), 3: _Probe(192, 12, safety=1.2)}


def _test_images(shape: list[int], axis: int, generator: torch.Generator) -> Tensor:
    """Return flat noise, a clean ramp where diffusion is strongest, and stripes across the cut."""
    images = torch.randn(shape, generator=generator) * _SIGMA
    position = torch.arange(shape[axis]).view(-1, *[1] * (len(shape) - 1 - axis))
    images[1] = position * _SLOPE
    cross_section = [1 if i == axis else length for i, length in enumerate(shape)]
    images[2] += torch.randn(cross_section, generator=generator)[2] * _STRIPES
    return images


def _reach(plan: Plan, images: Tensor, axis: int) -> int:
    """Return how many pixels from a cut across `axis` the result still changes."""
    sigma = images.new_full([1] * images.ndim, _SIGMA)
    half = images.shape[axis] // 2
    whole = forward.denoise_stabilised(plan, Noisy(images, sigma)).narrow(axis, 0, half)
    cut = forward.denoise_stabilised(plan, Noisy(images.narrow(axis, 0, half), sigma))
    worst = (whole - cut).abs().transpose(0, axis).flatten(1).amax(1)
    changed = (worst > _UNSEEN).nonzero()
    return half - int(changed[0]) if len(changed) else 0


def measure(plan: Plan) -> list[int]:
    """Return the overlap along each axis of space, as a multiple of the plan's stride."""
    key = *plan.batch_key()[1:], len(plan.channels), plan.sigma.ndim
    if key not in plan.model.overlaps:
        plan.model.overlaps[key] = _measure(plan, len(plan.channels), plan.sigma.ndim - 1)
    return plan.model.overlaps[key]


def _measure(plan: Plan, channels: int, dimensions: int) -> list[int]:
    model = plan.model
    if not model.spec.tiles:
        raise ValueError(
            f"{model.name} uses statistics of the whole image, so tiles would show seams; "
            "set `tile` to the image's size, or use another model"
        )
    probe = _PROBES[dimensions]
    generator = torch.Generator().manual_seed(0)
    margins = []
    for axis in range(2, 2 + dimensions):
        shape = [3, channels, *[probe.breadth] * dimensions]
        shape[axis] = probe.length
        images = _test_images(shape, axis, generator).to(model.device)
        reach = _reach(replace(plan, binning=None), images, axis)
        if axis >= dimensions:  # one of the last two
            reach *= plan.largest_bin
        margins.append(plan.stride * math.ceil(reach * probe.safety / plan.stride))
    return margins
