"""What the commands share."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchvex.inference import blocks
from torchvex.inference.choice import Plan

_SHOWN = 768  # pixels along each side of a picture, at most
_SLICES = 17


def check_free(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists; pass --overwrite, or another output")


@torch.no_grad()
def explain(plan: Plan, image: Any, path: Path, residual: bool) -> None:
    """Draw the middle of an image before and after, with the model's maps."""
    from torchvex import plotting

    sides = [_SLICES, _SHOWN // 2, _SHOWN // 2] if image.ndim == 4 else [_SHOWN] * 2
    box = [
        slice(max(n - side, 0) // 2, (n + side) // 2) for n, side in zip(image.shape[1:], sides, strict=True)
    ]
    x = blocks.to_tensor(plan, np.asarray(image[(slice(None), *box)]))
    sigma, spacing = torch.from_numpy(plan.sigma[None]).to(x.device), plan.spacing
    result, shown = blocks.call(plan, x, sigma), x
    if blocks.by_planes(
        plan, image.ndim - 1
    ):  # the maps of the middle slice, beside the whole volume's result
        shown, sigma, spacing = x[:, :, x.shape[2] // 2], sigma[:, :, 0], None
    model: Any = plan.model
    *_, state = model.states(*blocks.arrange(model, shown, sigma), spacing=spacing)
    plotting.write(plotting.draw({"noisy": x, "result": result}, state, residual), path)
