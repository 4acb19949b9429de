"""One pass of the model, inside its chain of transforms, over images that fit in memory."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchvex.models.loading import LoadedModel
from torchvex.noise.variance_stabilisation import Noisy
from torchvex.pipeline.memory import CPU_SLAB
from torchvex.pipeline.plan import Plan

_AXES_OF_SPACE = (2, 3, 4)  # of volumes (B, C, D, H, W)


def denoise(plans: Sequence[Plan], images: Sequence[Tensor], slab: int = CPU_SLAB) -> list[Tensor]:
    """Denoise images ``(C, *space)`` as one batch, and return them in their own units, in floating point.

    The images have one shape, and their plans have one `batch_key`.
    """
    batch = _joined([plan.stabilise(image) for plan, image in zip(plans, images, strict=True)])
    results = denoise_stabilised(plans[0], batch, slab) if batch.sigma.any() else batch.x
    del batch  # it may be most of the memory in use
    return [plan.stabilisation.inverse(y, x) for plan, y, x in zip(plans, results, images, strict=True)]


def _joined(batches: Sequence[Noisy]) -> Noisy:
    if len(batches) == 1:
        return batches[0]
    return Noisy(*(torch.cat(torch.broadcast_tensors(*tensors)) for tensors in zip(*batches, strict=True)))


def goes_by_planes(plan: Plan) -> bool:
    """Return whether a 2-D model takes a volume, as its planes across each of the three axes."""
    return plan.sigma.ndim == 4 and 3 not in plan.model.spec.dimensions


def denoise_stabilised(
    plan: Plan, noisy: Noisy, slab: int = CPU_SLAB, axes: Sequence[int] = _AXES_OF_SPACE
) -> Tensor:
    """Return the model's result on stabilised images ``(B, C, *space)``, in their channels and units.

    A 2-D model gets a volume in `slab` samples at a time, as the planes across `axes`.
    """
    if goes_by_planes(plan):
        denoiser = partial(_mean_over_planes, plan, axes, slab)
    else:
        denoiser = partial(_call_model, plan.model, plan.spacing)
    with torch.no_grad():
        stages = plan.transforms.forward(noisy)
        denoised = plan.binning.apply(denoiser, *stages[-1]) if plan.binning else denoiser(*stages[-1])
        return plan.transforms.inverse(denoised, stages)


def plane_weight(plan: Plan, axis: int, axes: Sequence[int] = _AXES_OF_SPACE) -> float:
    """Return the share of the planes across `axis` in the mean, which follows their density of pixels."""
    steps = dict(zip(_AXES_OF_SPACE, plan.spacing or (1.0, 1.0, 1.0), strict=True))
    return steps[axis] / sum(steps[one] for one in axes)


def _mean_over_planes(plan: Plan, axes: Sequence[int], slab: int, x: Tensor, sigma: Tensor) -> Tensor:
    total = x.new_zeros(x.shape)
    for axis in axes:
        levels = sigma.expand([length if i in (0, axis) else -1 for i, length in enumerate(x.shape)])
        planes_at_once = max(1, slab * x.shape[axis] // x[0].numel())
        for image in range(len(x)):
            slabs = [
                tensor[image].movedim(axis - 1, 0).split(planes_at_once) for tensor in (x, levels, total)
            ]
            for planes, level, out in zip(*slabs, strict=True):
                out.add_(_call_model(plan.model, None, planes, level), alpha=plane_weight(plan, axis, axes))
    return total


def _call_model(model: LoadedModel, spacing: Sequence[float] | None, x: Tensor, sigma: Tensor) -> Tensor:
    keywords = {"spacing": spacing} if spacing else {}
    result = model.module(x, sigma, **keywords) if model.takes_sigma else model.module(x, **keywords)
    if not isinstance(result, Tensor) or result.numel() != x.numel():
        found = tuple(result.shape) if isinstance(result, Tensor) else f"a {type(result).__name__}"
        raise ValueError(
            f"{model.name} turned images of shape {tuple(x.shape)} into {found}; "
            "a denoiser must return one tensor of its input's shape"
        )
    return result.reshape(x.shape)
