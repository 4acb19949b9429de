"""What the commands share."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchvex.inference import conversion, passes
from torchvex.inference.pipeline import Job, Pipeline
from torchvex.inference.plan import Plan
from torchvex.io import Picture

_SHOWN = {2: (768, 768), 3: (17, 384, 384)}  # the largest part of an image, or a volume, that is drawn


def check_free(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists; pass --overwrite, or another output")


def plan_picture(
    pipeline: Pipeline,
    picture: Picture,
    images: Any,
    sigma: float | None,
    spacing: Sequence[float] | None = None,
) -> Job:
    """For some of a picture's `images`."""
    # A photograph's dots per inch say nothing about its content; a volume's voxel size does.
    if spacing is None and "Z" in picture.axes:
        spacing = picture.steps()
    return pipeline.plan(images, sigma, spacing, color="S" in picture.axes)


def _middle(image: Any) -> np.ndarray:
    sides = zip(image.shape[1:], _SHOWN[image.ndim - 1], strict=True)
    box = [slice(max(length - side, 0) // 2, (length + side) // 2) for length, side in sides]
    return np.asarray(image[:, *box])


@torch.no_grad()
def explain(plan: Plan, image: Any, path: Path, residual: bool) -> None:
    """Draw the middle of an image ``(C, *space)`` before and after, with the model's maps."""
    from torchvex import plotting

    x = conversion.for_model(plan, conversion.load(plan, _middle(image)))
    sigma = torch.from_numpy(plan.sigma[None]).to(x.device)
    images = {"noisy": x, "result": passes.call(plan, x, sigma)}
    spacing = plan.spacing
    if passes.goes_by_planes(plan, image.ndim - 1):  # the middle slice's maps, beside the volume's result
        x = x[:, :, x.shape[2] // 2]
        sigma = sigma[:, :, 0]
        spacing = None
    model: Any = plan.runner.model
    *_, state = model.states(*passes.arrange(plan.runner.spec, x, sigma), spacing=spacing)
    plotting.write(plotting.draw(images, state, residual), path)
