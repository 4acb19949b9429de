"""From whatever a `DataLoader` gives to one form of batch."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import IterableDataset, get_worker_info

from torchvex.core.arguments import check_image, noise_level, per_image_noise_level
from torchvex.core.parameters import at_least_float32
from torchvex.data import batch_sigma
from torchvex.data.scene_recipe import LOSS_FLOOR
from torchvex.data.source import Patches
from torchvex.noise.base import Noise

_LEAST_KNOWN = 0.05  # of a crop; a few pixels must not count as much as a whole one
_ROLES = ("noisy", "clean", "sigma")
_FORMS = (
    "a batch must be (noisy, clean) or (noisy, clean, sigma), a dict with those keys, or noisy images alone"
)


@dataclass(eq=False)
class Epoch(IterableDataset):
    """An epoch of batches from `Images`, as dicts. Its seed comes from the trainer, so a resumed fit goes on.

    A worker cannot ask the trainer, so it counts its epochs too.
    """

    patches: Patches
    batch_size: int
    length: int
    seed: Callable[[], int]
    extra: dict[str, Any]  # goes into every batch
    epochs: int = 0

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[dict[str, Any]]:
        worker = get_worker_info()
        index, count = (0, 1) if worker is None else (worker.id, worker.num_workers)
        seed = self.seed() + (0 if worker is None else index + count * self.epochs)
        self.epochs += 1
        sampler = self.patches.sampler
        generator = torch.Generator(sampler.device).manual_seed(seed)
        for _ in range(index, self.length, count):
            yield sampler.draw(self.batch_size, generator).tensors() | self.extra


@dataclass(frozen=True)
class Batch:
    """A batch as the losses take it. The images are ``(B, C, *space)``."""

    noisy: Tensor
    clean: Tensor | None
    sigma: Tensor  # of the images' rank
    # The rest comes only from `Images`.
    probe: Tensor | None  # other noise like that of `noisy`
    known: Tensor | None  # 1 where there is data, and 0 elsewhere
    keywords: dict[str, Any]
    floor: float
    clip: Sequence[float] | None
    counts: Tensor | None  # whether its images count in a score

    def share_known(self) -> Tensor | float:
        """Return the share of each image's pixels that have data."""
        return 1.0 if self.known is None else self.known.flatten(1).mean(1).clamp(min=_LEAST_KNOWN)

    def where_known(self, result: Tensor, elsewhere: Tensor) -> Tensor:
        return result if self.known is None else torch.where(self.known > 0, result, elsewhere)


def _fields(given: object) -> Mapping[str, Any]:
    if isinstance(given, Tensor):
        return {"noisy": given}
    if isinstance(given, Mapping):
        if "noisy" not in given:
            raise ValueError(f"{_FORMS}, but this one has the keys {', '.join(map(str, given))}")
        return given
    if isinstance(given, Sequence) and 1 <= len(given) <= len(_ROLES):
        return dict(zip(_ROLES, given, strict=False))
    raise TypeError(f"{_FORMS}; got a {type(given).__name__} that is none of them")


def _measured(fields: Mapping[str, Any]) -> Batch:
    if fields.get("clean") is None or fields.get("sigma") is None or "floor" in fields:
        raise ValueError("to train through an operator, give a loader of (measurements, clean, sigma)")
    clean = fields["clean"]
    check_image(clean, allows_complex=True)
    sigma = per_image_noise_level(fields["sigma"], at_least_float32(clean.real))
    keywords = fields.get("keywords", {})
    return Batch(fields["noisy"], clean, sigma, None, None, keywords, floor=0.0, clip=None, counts=None)


def read(given: object, made_for: Noise, has_operator: bool = False) -> Batch:
    """Return a loader's batch. A missing σ is estimated, as for a model that is `made_for` that noise.

    If the model `has_operator`, the noisy images are measurements of any shape.
    """
    fields = _fields(given)
    noisy = fields["noisy"]
    clean = fields.get("clean")
    if has_operator:
        return _measured(fields)
    check_image(noisy)
    if clean is not None and (not isinstance(clean, Tensor) or clean.shape != noisy.shape):
        found = tuple(clean.shape) if isinstance(clean, Tensor) else type(clean).__name__
        raise ValueError(f"clean must be shaped like noisy, {tuple(noisy.shape)}, but is {found}; {_FORMS}")
    if clean is not None:
        check_image(clean)
    sigma = fields.get("sigma")
    if sigma is None:
        sigma = batch_sigma.of_batch(noisy, made_for)
    return Batch(
        noisy,
        clean,
        noise_level(sigma, at_least_float32(noisy)),
        fields.get("probe"),
        fields.get("known"),
        fields.get("keywords", {}),
        fields.get("floor", LOSS_FLOOR),
        fields.get("clip"),
        fields.get("counts"),
    )
