"""The benchmark protocol: seeded noise in floating point, the result clipped, scores averaged over images."""

import time
from collections import defaultdict
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchvex.functional import metrics, noise


def corrupt(images: Sequence[Tensor], sigma: float, kind: str = "gaussian") -> list[Tensor]:
    generator = torch.Generator().manual_seed(0)
    return [(noise.gamma if kind == "gamma" else noise.gaussian)(x, sigma, generator) for x in images]


@torch.no_grad()
def score(
    model: Callable[[Tensor, float], Tensor],
    images: Sequence[Tensor],
    sigma: float,
    kind: str = "gaussian",
    batch_size: int = 1,
    device: torch.device | str = "cpu",
) -> dict[str, float]:
    """Mean scores on clean images ``(C, *space)`` in [0, 1], and the seconds per image."""
    noisy, alike, found, seconds = corrupt(images, sigma, kind), defaultdict(list), defaultdict(list), 0.0
    for index, image in enumerate(images):
        alike[image.shape].append(index)
    model(noisy[0][None, ..., :32, :32].to(device), sigma)  # loads the kernels, outside the timing
    for members in alike.values():
        for start in range(0, len(members), batch_size):
            clean, x = (
                torch.stack([side[i] for i in members[start : start + batch_size]])
                for side in (images, noisy)
            )
            began = time.perf_counter()
            y = model(x.to(device), sigma).cpu()
            seconds += time.perf_counter() - began
            y = y.clamp(0, 1)
            found["noisy_psnr"].append(metrics.psnr(x, clean))
            found["isnr"].append(metrics.isnr(y, clean, x))
            for name in ("psnr", "snr", "mssim", "edge_psnr"):
                found[name].append(getattr(metrics, name)(y, clean))
    return {name: float(torch.cat(values).mean()) for name, values in found.items()} | {
        "seconds": seconds / len(images)
    }
