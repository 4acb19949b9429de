"""From whatever a `DataLoader` gives to one form of batch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchvex.core.arguments import check_image, noise_level
from torchvex.core.networks import unwrapped
from torchvex.core.parameters import at_least_float32
from torchvex.core.unrolled import Unrolled
from torchvex.models.prefiltered import Prefiltered
from torchvex.noise.base import Noise
from torchvex.noise.kinds import Auto, Correlated, Gamma, White
from torchvex.training import measuring
from torchvex.training.losses import FLOOR

_LEAST_KNOWN = 0.05  # of a crop; a few pixels must not count as much as a whole one
_ROLES = ("noisy", "clean", "sigma")
_FORMS = (
    "a batch must be (noisy, clean) or (noisy, clean, sigma), a dict with those keys, or noisy images alone"
)


class MadeFor:
    """In a batch: what it teaches, as in `ModelSpec`. Lightning would take a dataclass apart."""

    def __init__(self, noise: Noise, value_range: tuple[float, float] | None = None) -> None:
        self.noise = noise
        self.value_range = value_range


@dataclass(frozen=True)
class Learner:
    """What data has to know about the model that will learn from it."""

    noise: Noise = White()  # noqa: RUF009
    is_unit_free: bool = True

    @classmethod
    def of(cls, model: nn.Module, noise: Noise) -> "Learner":
        return cls(noise, isinstance(unwrapped(model), Unrolled | Prefiltered))


def adopted(before: Noise, taught: Noise) -> Noise:
    """What a model is made for, once it has been taught this noise."""
    goes_on_as_before = taught == White() or (taught, before) == (Correlated(), Auto())
    is_relative = isinstance(taught, Gamma) or isinstance(before, Gamma)
    return before if goes_on_as_before or is_relative else taught


@dataclass(frozen=True)
class Batch:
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
        """Of each image's pixels."""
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


def read(given: object, made_for: Noise) -> Batch:
    """Without σ, it is estimated for each image, as for a model `made_for` that noise."""
    fields = _fields(given)
    noisy = fields["noisy"]
    clean = fields.get("clean")
    check_image(noisy)
    if clean is not None and (not isinstance(clean, Tensor) or clean.shape != noisy.shape):
        found = tuple(clean.shape) if isinstance(clean, Tensor) else type(clean).__name__
        raise ValueError(f"clean must be shaped like noisy, {tuple(noisy.shape)}, but is {found}; {_FORMS}")
    if clean is not None:
        check_image(clean)
    sigma = fields.get("sigma")
    if sigma is None:
        sigma = measuring.of_batch(noisy, made_for)
    return Batch(
        noisy,
        clean,
        noise_level(sigma, at_least_float32(noisy)),
        fields.get("probe"),
        fields.get("known"),
        fields.get("keywords", {}),
        fields.get("floor", FLOOR),
        fields.get("clip"),
        fields.get("counts"),
    )
