"""Noise whose level differs from place to place, and not with brightness: insets, margins, quiet slices."""

from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchvex.noise import holes, levels
from torchvex.noise.blocks import Blocks
from torchvex.noise.statistics import finest, quantile
from torchvex.noise.treatment import Treatment

_APART = 2.0  # the ratio of σ from which two parts of an image count as a quiet and a loud one
_WIDTH = 3.5  # pixels, over which roughness is averaged; it reaches no further than `holes.REACH`
_TYPICAL = 0.4  # the quantile of the loud part's roughness that stands for its noise; edges lie above it
_MOST_LEVEL = 1.6  # of that; more comes from edges
_MOST_PIXELS = 200_000


def _loud_from(sigmas: np.ndarray) -> float | None:
    """Otsu's (1979) threshold between their logarithms. None if the two groups are alike."""
    ranked = np.sort(np.log(sigmas[sigmas > 0]))
    if len(ranked) < 2:
        return None
    below = np.arange(1, len(ranked))
    above = len(ranked) - below
    sums = ranked.cumsum()[:-1]
    gaps = (ranked.sum() - sums) / above - sums / below
    best = np.argmax(below * above * gaps**2)
    return float(np.exp(ranked[best + 1])) if gaps[best] > np.log(_APART) else None


def loud(found: Blocks) -> Blocks | None:
    """The blocks of the louder part, if there are two."""
    sigmas = np.sqrt(found.high)
    threshold = _loud_from(sigmas)
    if threshold is None:
        return None
    louder = found[sigmas >= threshold]
    return louder if louder.independent() >= levels.FEWEST_INDEPENDENT else None


def _roughness(x: Tensor, unit: float) -> Tensor:
    """Around each pixel of ``(…, H, W)``. The roots are averaged, so that an edge counts for little."""
    roots = (finest(x).abs() / unit).sqrt().float()
    planes = F.pad(roots.reshape(1, -1, *roots.shape[-2:]), [1] * 4, mode="replicate")
    return holes.smoothed(planes, _WIDTH).square().view(x.shape)


@dataclass(frozen=True)
class LocalLevel(Treatment):
    """σ follows the image's own roughness, and has its typical value where that is `roughness`."""

    roughness: float
    varies = True

    def level(self, x: Tensor) -> Tensor:
        if min(x.shape[-2:]) < 3:
            return torch.ones_like(x)
        return _roughness(x, self.roughness).clamp(max=_MOST_LEVEL)

    def describe(self, sigma: float) -> str:
        return f"σ about {sigma:.3g} where it is noisy"


def local_level(planes: list[Tensor], louder: Blocks) -> LocalLevel:
    """From planes ``(h, w)`` and their `loud` blocks, whose area is that of the roughest pixels."""
    unit = float(np.sqrt(np.median(louder.high)))
    values = torch.cat([_roughness(plane, unit).flatten() for plane in planes if min(plane.shape) > 2])
    loud_share = min(louder.pixels() / len(values), 1)
    some = values[:: 1 + len(values) // _MOST_PIXELS].nan_to_num(0)
    return LocalLevel(unit * (quantile(some, 1 - loud_share * (1 - _TYPICAL)) or 1))
