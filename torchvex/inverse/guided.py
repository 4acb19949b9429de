"""Restoring an image whose edges are those of a guide, such as a depth map with its photograph."""

from typing import Any

from torch import Tensor

from torchvex.core.state import SIGMA_REF
from torchvex.core.unrolled import Unrolled
from torchvex.models.storage import create_model
from torchvex.ops.grid import image_axes, space_axes

# Chosen on generated depth maps and on one stereo pair. At a wider scale, an edge could wander.
_OPTIONS: dict[str, Any] = {
    "k": 1.0,
    "beta": 3.0,
    "contrast": 0.003,
    "scale_min": 0.3,
    "scale_max": 0.3,
    "scales": 1,
}


def standardised(guide: object, like: Tensor) -> Tensor:
    """Return a user's guide for images `like` these, with a mean of 0 and a standard deviation of 1."""
    fits = isinstance(guide, Tensor) and guide.shape[2:] == like.shape[2:] and len(guide) in (1, len(like))
    if not (isinstance(guide, Tensor) and fits and guide.isfinite().all()):
        raise ValueError(
            f"guide must be finite, and shaped like the result {tuple(like.shape)} but for its channels"
        )
    values = (guide.abs() if guide.is_complex() else guide).to(like).expand(len(like), *guide.shape[1:])
    centred = values - values.mean(space_axes(values), keepdim=True)
    return centred / centred.square().mean(image_axes(values), keepdim=True).clamp(min=1e-30).sqrt()


def restored(y: Tensor, sigma: Tensor, operator: object, guide: Tensor) -> Tensor:
    """Return the minimiser of MTTV's energy with the p(x) of a `standardised` guide."""
    model = create_model("mmttv", steps=1, **_OPTIONS).requires_grad_(False).to(y.device)
    assert isinstance(model, Unrolled)
    p = next(model.states(guide, SIGMA_REF)).p[:, :1]
    return model.minimize(y, sigma, operator, exponent=p)
