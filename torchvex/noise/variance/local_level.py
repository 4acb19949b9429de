"""Noise whose level differs from place to place, and not with brightness: insets, margins, quiet slices."""

from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchvex.noise.measure.block_dct import Blocks
from torchvex.noise.statistics import finest_detail, gaussian_in_planes, quantile
from torchvex.noise.variance import level_function
from torchvex.noise.variance.model import VarianceModel

_APART = 2.0  # the ratio of σ from which two parts of an image count as a quiet and a noisy one
_WIDTH = 3.5  # pixels, over which roughness is averaged; it reaches no further than `nodata.REACH`
_TYPICAL = 0.4  # the quantile of the noisy part's roughness that stands for its noise; edges lie above it
_MOST_LEVEL = 1.6  # of that; more comes from edges
_MOST_PIXELS = 200_000


def _otsu_threshold(sigmas: np.ndarray) -> float | None:
    """Return Otsu's (1979) threshold between the logarithms, or None if both groups are alike."""
    ranked = np.sort(np.log(sigmas[sigmas > 0]))
    if len(ranked) < 2:
        return None
    below = np.arange(1, len(ranked))
    above = len(ranked) - below
    sums = ranked.cumsum()[:-1]
    gaps = (ranked.sum() - sums) / above - sums / below
    best = np.argmax(below * above * gaps**2)
    return float(np.exp(ranked[best + 1])) if gaps[best] > np.log(_APART) else None


def noisier_blocks(found: Blocks) -> Blocks | None:
    """Return the blocks of the noisier part of an image, or None if its noise is even."""
    sigmas = np.sqrt(found.high)
    threshold = _otsu_threshold(sigmas)
    if threshold is None:
        return None
    noisier = found[sigmas >= threshold]
    return noisier if noisier.independent() >= level_function.FEWEST_INDEPENDENT else None


def _roughness(x: Tensor, unit: float) -> Tensor:
    """Return the finest detail's size around each pixel. Roots are averaged, so edges count little."""
    roots = (finest_detail(x).abs() / unit).sqrt().float()
    planes = F.pad(roots.reshape(1, -1, *roots.shape[-2:]), [1] * 4, mode="replicate")
    return gaussian_in_planes(planes, _WIDTH).square().view(x.shape)


@dataclass(frozen=True)
class LocalLevel(VarianceModel):
    """σ follows the image's own roughness, and has its typical value where that is `roughness`."""

    roughness: float
    has_map = True

    def level_map(self, x: Tensor) -> Tensor:
        if min(x.shape[-2:]) < 3:
            return torch.ones_like(x)
        return _roughness(x, self.roughness).clamp(max=_MOST_LEVEL)

    def describe(self, sigma: float) -> str:
        return f"σ about {sigma:.3g} where it is noisy"


def local_level(planes: list[Tensor], noisier: Blocks) -> LocalLevel:
    """Return the model for planes ``(h, w)``, whose roughest pixels lie in their `noisier` blocks."""
    unit = float(np.sqrt(np.median(noisier.high)))
    values = torch.cat([_roughness(plane, unit).flatten() for plane in planes if min(plane.shape) > 2])
    noisier_share = min(noisier.pixels() / len(values), 1)
    some = values[:: 1 + len(values) // _MOST_PIXELS].nan_to_num(0)
    return LocalLevel(unit * (quantile(some, 1 - noisier_share * (1 - _TYPICAL)) or 1))
