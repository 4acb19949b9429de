"""The figure of an image before and after denoising, with the model's maps."""

from collections import deque

import torch
from matplotlib.figure import Figure

from torchvex import plotting
from torchvex._arrays import Array
from torchvex.core.unrolled import Unrolled
from torchvex.pipeline import forward
from torchvex.pipeline.job import Job

_SHOWN = {2: (768, 768), 3: (17, 192, 192)}  # the largest part of an image, or a volume, that is drawn


@torch.no_grad()
def draw(job: Job, results: Array | None = None, residual: bool = False) -> Figure:
    """Draw the middle of the job's first image. That of a series is taken from its `results`."""
    image = job.images[0]
    sides = zip(image.shape[1:], _SHOWN[image.ndim - 1], strict=True)
    starts = [(max(length - side, 0) // 4 * 2, side) for length, side in sides]
    box = slice(None), *(slice(start, start + side) for start, side in starts)
    plan = job.plans[0].within(box)
    noisy = plan.stabilise(plan.load(image[box]))
    images = {"noisy": noisy.x, "result": forward.denoise_stabilised(plan, noisy)}
    if plan.subspace and results is not None:
        images = {"noisy": plan.load(image[box])[None], "result": plan.load(results[0][box])[None]}
    x, sigma = plan.transforms.forward(noisy)[-1]
    spacing = plan.spacing
    if forward.goes_by_planes(plan):  # the middle slice's maps go beside the volume's result
        x = x[:, :, x.shape[2] // 2]
        sigma = sigma[:, :, sigma.shape[2] // 2]
        spacing = None
    model = plan.model.module
    state = None
    if isinstance(model, Unrolled):  # any other network has no maps
        (state,) = deque(model.states(x, sigma, spacing=spacing), maxlen=1)
    return plotting.draw(images, state, residual)
