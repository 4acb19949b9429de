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
    x, sigma = blocks.arrange(plan.model, x, torch.from_numpy(plan.sigma[None]).to(x.device))
    if image.ndim > x.ndim - 1:  # slices have become a batch
        x, sigma = x[len(x) // 2, None], sigma[len(sigma) // 2, None]
    model: Any = plan.model
    *_, state = model.states(x, sigma, spacing=plan.spacing)
    plotting.write(plotting.draw({"noisy": x, "result": state.u}, state, residual), path)
