"""Whether three channels are the colours of a photograph, which are denoised together.

A colour model draws the detail of one channel into the others. That suits a photograph, whose detail is
nearly the same in all three, and as often dark as bright. Stains differ from each other, and where they
coincide they are bright on a dark ground. A camera also spreads its noise over the three colours, whereas
each stain has its own.
"""

import torch
from torch import Tensor

from torchvex.noise import nodata
from torchvex.noise.statistics import finest_detail, gaussian_in_planes, quantile

_WIDTHS = (1.2, 3.6)  # pixels; detail is the difference of these Gaussians
_STRONG = 6  # times the median energy of the detail; noise alone has that at 3 pixels in a thousand
# BSDS500's training and validation images and PolyU's training images stay below both, at σ of 5 to 50.
_MOST_CHROMA = 0.27  # of the strong detail's energy; independent channels have 2/3
_MOST_BRIGHT = 0.85  # of its energy in luminance; spots on a dark ground have 0.9 or more
_SHARED_NOISE = 1.5  # luminance over chroma; PolyU's training images have more, independent noise 1/3
_MEAN_OVER_MEDIAN = 1.44  # of the energy of noise in two chroma channels
_MOST_PIXELS = 300_000


def _detail(window: Tensor) -> Tensor:
    """Return ``(3, pixels)``, from the pixels of a window ``(3, h, w)`` that have data."""
    known = window.isfinite().all(0)
    filled = nodata.inpainted(window[None])
    fine, coarse = (gaussian_in_planes(filled, width)[0] for width in _WIDTHS)
    return (fine - coarse)[:, known]


def _share_their_noise(windows: list[Tensor]) -> bool:
    noise = torch.cat([finest_detail(window).flatten(1) for window in windows], 1)
    noise = noise[:, noise.isfinite().all(0)][:, :: 1 + noise.shape[1] // _MOST_PIXELS]
    if not noise.numel():
        return False
    luminance = noise.sum(0).square() / 3
    chroma = noise.square().sum(0) - luminance
    return quantile(luminance, 0.5) > _SHARED_NOISE * quantile(chroma, 0.5)


def is_photograph(windows: list[Tensor]) -> bool:
    """Judge by windows ``(3, h, w)``, which are NaN where they have no data. Noise alone is none."""
    windows = windows[:: 1 + sum(window[0].numel() for window in windows) // _MOST_PIXELS // 4]
    centred = [window - window.nanmean((1, 2), keepdim=True) for window in windows]
    unit = max(float(window.nan_to_num(0).abs().max()) for window in centred) or 1.0
    scaled = [(window / unit).float() for window in centred]
    detail = torch.cat([_detail(window) for window in scaled], 1)
    if not detail.numel():
        return False
    detail = detail[:, :: 1 + detail.shape[1] // _MOST_PIXELS]
    luminance = detail.sum(0) / 3**0.5
    energy = detail.square().sum(0)
    chroma = energy - luminance.square()

    is_strong = energy > _STRONG * quantile(energy, 0.5)
    chroma_of_noise = _MEAN_OVER_MEDIAN * quantile(chroma, 0.5)
    chroma_share = (chroma[is_strong] - chroma_of_noise).clamp(min=0).sum() / energy[is_strong].sum()
    bright_share = luminance[is_strong].clamp(min=0).square().sum() / luminance[is_strong].square().sum()
    if not bright_share < _MOST_BRIGHT:
        return False
    return bool(chroma_share < _MOST_CHROMA) or _share_their_noise(scaled)
