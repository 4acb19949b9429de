"""Simulated cameras: photon and read noise on a Bayer mosaic, then the processing that correlates it."""

import io

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

from torchvex.data.example import Example

_GAMMA = 2.2


def _blur(x: Tensor, sigma: float) -> Tensor:
    from kornia.filters import gaussian_blur2d

    return gaussian_blur2d(x[None], 2 * int(3 * sigma) + 3, (sigma, sigma))[0]


def _demosaic(raw: Tensor, share: float) -> Tensor:
    """Interpolate a Bayer mosaic of `raw`; `share` of green's detail goes to red and blue."""
    mask = torch.zeros_like(raw)
    mask[0, ::2, ::2] = mask[1, ::2, 1::2] = mask[1, 1::2, ::2] = mask[2, 1::2, 1::2] = 1
    tent = torch.tensor([0.5, 1, 0.5]).outer(torch.tensor([0.5, 1, 0.5]))[None, None]

    def fill(x: Tensor) -> Tensor:
        spread = F.conv2d((x * mask)[:, None], tent, padding=1) / F.conv2d(mask[:, None], tent, padding=1)
        return torch.where(mask > 0, x, spread[:, 0])

    green = share * fill(raw)[1]
    return green + fill(raw - green)


def jpeg(image: Tensor, quality: int, subsampling: int) -> Tensor:
    file = io.BytesIO()
    pixels = (image * 255).round().clamp(0, 255).byte().permute(1, 2, 0).numpy()
    Image.fromarray(pixels).save(file, "JPEG", quality=quality, subsampling=subsampling)
    return torch.from_numpy(np.array(Image.open(file))).permute(2, 0, 1) / 255


def shoot(scene: Tensor, generator: torch.Generator) -> Example:
    """Return a clean and a noisy ``(3, H, W)`` picture of `scene`, through a random camera."""

    def draw(low: float, high: float) -> float:
        return low + (high - low) * float(torch.rand((), generator=generator))

    # Cameras have more pixels than sharpness, unlike the downscaled photographs that scenes come from.
    scene = F.interpolate(scene[None], scale_factor=max(1.0, draw(0.7, 3.0)), mode="bicubic")[
        0, :, :256, :256
    ]
    clean = scene.clamp(0, 1) * draw(0.6, 1.0)
    light = clean**_GAMMA
    balance = torch.tensor([draw(1.3, 2.4), 1, draw(1.3, 2.2)]).view(3, 1, 1)
    photon = 10 ** draw(-3.8, -1.9)
    variance = photon * light * balance + photon * 10 ** draw(-3, -1.5) * balance**2
    noise = _demosaic(variance.sqrt() * torch.randn(light.shape, generator=generator), draw(0, 1))
    toe = 0.01  # a tone curve is linear near black
    noise = ((light + noise + toe).clamp(min=0) ** (1 / _GAMMA)) - (light + toe) ** (1 / _GAMMA)
    luma = noise.mean(0, keepdim=True)
    chroma = _blur((noise - luma) * draw(1, 1.8), max(0.2, draw(-0.5, 2.5)))
    luma = _blur(luma, max(0.2, draw(-0.2, 0.9)))
    noisy = (clean + luma + max(0, draw(-1, 1)) * (luma - _blur(luma, 1.2)) + chroma).clamp(0, 1)
    if draw(0, 1) < 0.7:
        noisy = jpeg(noisy, int(draw(78, 100)), int(torch.randint(3, (), generator=generator)))
    if draw(0, 1) < 0.08:  # grey pictures come to the model as three equal channels
        clean, noisy = (x.mean(0, keepdim=True).expand(3, -1, -1) for x in (clean, noisy))
    return Example(clean, noisy)
