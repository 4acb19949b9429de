"""The benchmark protocol: seeded noise in floating point, the result clipped, scores averaged over images."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torchvex.evaluation.scores import scores_of
from torchvex.noise import names


def corrupt(images: Sequence[Tensor], sigma: float, kind: str = "gaussian") -> list[Tensor]:
    generator = torch.Generator().manual_seed(0)
    return [names.resolve(kind).draw(image[None], sigma, generator)[0] for image in images]


def _batches(images: Sequence[Tensor], size: int) -> Iterator[list[int]]:
    """Yield the indices of images that have one shape."""
    alike = defaultdict(list)
    for index, image in enumerate(images):
        alike[image.shape].append(index)
    for members in alike.values():
        for start in range(0, len(members), size):
            yield members[start : start + size]


def means(batches: Sequence[dict[str, Tensor]]) -> dict[str, float]:
    return {name: float(torch.cat([batch[name] for batch in batches]).mean()) for name in batches[0]}


@torch.no_grad()
def score(
    model: Callable[[Tensor, float], Tensor],
    images: Sequence[Tensor],
    sigma: float,
    kind: str = "gaussian",
    batch_size: int = 1,
    device: torch.device | str = "cpu",
) -> dict[str, float]:
    """Return the mean scores on clean images ``(C, *space)`` in [0, 1], and the seconds per image."""
    corrupted = corrupt(images, sigma, kind)
    model(corrupted[0][None, ..., :32, :32].to(device), sigma)  # loads the kernels, outside the timing
    batches = []
    seconds = 0.0
    for members in _batches(images, batch_size):
        clean = torch.stack([images[index] for index in members])
        noisy = torch.stack([corrupted[index] for index in members])
        began = time.perf_counter()
        result = model(noisy.to(device), sigma).cpu()
        seconds += time.perf_counter() - began
        batches.append(scores_of(result.clamp(0, 1), clean, noisy))
    return means(batches) | {"seconds": seconds / len(images)}
