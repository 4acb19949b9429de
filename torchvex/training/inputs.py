"""From whatever a `DataLoader` gives to one form of batch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchvex.core.arguments import check_image, noise_level
from torchvex.core.parameters import at_least_float32
from torchvex.noise.base import Noise
from torchvex.training import measuring
from torchvex.training.losses import FLOOR

_ROLES = ("noisy", "clean", "sigma")
_FORMS = (
    "a batch must be (noisy, clean) or (noisy, clean, sigma), a dict with those keys, or noisy images alone"
)


class MadeFor:
    """In a batch: the noise that it teaches. Lightning would take a kind that is a dataclass apart."""

    def __init__(self, noise: Noise) -> None:
        self.noise = noise


@dataclass(frozen=True)
class Batch:
    noisy: Tensor
    clean: Tensor | None
    sigma: Tensor  # of the images' rank
    # The rest comes only from `Images`.
    probe: Tensor | None
    keywords: dict[str, Any]
    floor: float
    clip: Sequence[float] | None
    counts: Tensor | None  # whether its images count in a score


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
        noise_level(sigma, at_least_float32(noisy), default=0),
        fields.get("probe"),
        fields.get("keywords", {}),
        fields.get("floor", FLOOR),
        fields.get("clip"),
        fields.get("counts"),
    )
