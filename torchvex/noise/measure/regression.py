"""The noise level of each channel of a series, by regression on the others.

What the other channels cannot predict is noise, as in HySime (Bioucas-Dias and Nascimento 2008). Only the
finest detail is used, so that structure of a channel's own hardly counts.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchvex.noise.statistics import finest_detail, gaussian_in_planes

_MOST_TOGETHER = 32  # consecutive channels that predict each other
_PIXELS_PER_CHANNEL = 20  # at least; with fewer, the regression would fit the noise
_PIXELS_PER_SAMPLE = 3.8  # neighbouring values of white noise's finest detail are correlated
_BLOCK = 8  # pixels
_QUIET = 0.05  # the quantile of the blocks that shows a channel's noise without its texture
_CHANCE = 3.0  # that quantile may be off by this, over the root of the number of blocks
_MOST_FROM_OTHERS = 1.5  # the factor by which the other channels' noise may raise a residual's variance
_MAP_SAMPLES = 400  # independent ones, behind each pixel of a map; its σ is then good to 4 %
_NARROWEST = 0.7  # pixels; the Gaussian that smooths a map
_WIDEST_FACTOR = 4.0
_RIDGE = 1e-6  # it keeps the correlation matrix of equal channels invertible


def _residuals(detail: Tensor) -> Tensor:
    """Return what each of a few channels' detail ``(C, pixels)`` holds beyond the others'. NaN is no data."""
    counts = detail.isfinite().sum(1, keepdim=True)
    norms = detail.square().nansum(1, keepdim=True).sqrt()
    standardised = (detail / norms).nan_to_num(0, 0, 0)
    precision = torch.linalg.inv((standardised @ standardised.T).fill_diagonal_(1 + _RIDGE))
    weights = precision / precision.diagonal()[:, None]
    fitted_share = (_PIXELS_PER_SAMPLE * (len(detail) - 1) / counts).clamp(max=0.5)
    variances = 1 / precision.diagonal()
    # A prediction brings the other channels' noise along. Weights that only fit the noise do not count.
    with_others = (weights.square() @ variances / variances)[:, None] - fitted_share
    residuals = norms * weights @ standardised
    return (residuals / (with_others.clamp(1, _MOST_FROM_OTHERS) * (1 - fitted_share)).sqrt()).where(
        detail.isfinite(), torch.nan
    )


def noise_power(series: Tensor) -> Tensor:
    """Return the square of the unpredictable finest detail of ``(C, …, H, W)``, which has NaN for no data.

    For white noise, its mean is the variance. It is NaN at the borders too.
    """
    if min(series.shape[-2:]) < 3:
        return torch.full_like(series, torch.nan)
    detail = F.pad(finest_detail(series.double()), [1] * 4, value=torch.nan)
    together = max(1, min(_MOST_TOGETHER, detail[0].numel() // _PIXELS_PER_CHANNEL))
    groups = detail.flatten(1).tensor_split(math.ceil(len(detail) / together))
    return torch.cat(list(map(_residuals, groups))).square().view_as(series).to(series.dtype)


def quiet_power(power: Tensor, share: float = _QUIET) -> Tensor:
    """Return each channel's `noise_power` in the quietest `share` of its blocks."""
    side = min(_BLOCK, *power.shape[-2:])
    blocks = power.unfold(-2, side, side).unfold(-2, side, side).nanmean((-2, -1)).flatten(1)
    return blocks.nanquantile(share, 1)


def levels(power: Tensor) -> Tensor:
    """Return each channel's σ from its `noise_power`, or NaN if it has no data.

    A channel may have texture that no other has, such as the b = 0 image of a diffusion scan. So it counts as
    no noisier, against the median channel, than its quietest blocks show.
    """
    mean = power.flatten(1).nanmean(1)
    quiet = quiet_power(power)
    slack = 1 + _CHANCE * _BLOCK / math.sqrt(power[0].numel())
    limit = slack * quiet * (mean / quiet).nanmedian()
    return torch.where((limit > 0) & (limit < mean), limit, mean).sqrt()


def level_map(power: Tensor) -> Tensor:
    """Return the factor ``(1, …, H, W)`` on all channels' σ, from their `noise_power` over σ²."""
    width = max(math.sqrt(_MAP_SAMPLES * _PIXELS_PER_SAMPLE / len(power) / (4 * math.pi)), _NARROWEST)
    sums = torch.stack([power.nansum(0), power.isfinite().sum(0)])
    total, count = gaussian_in_planes(sums[None].float(), width)[0]
    return (total / count).sqrt().nan_to_num(1, 1).clamp(1 / _WIDEST_FACTOR, _WIDEST_FACTOR)[None]
