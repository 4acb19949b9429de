"""`NoiseEstimate`: the noise that was found in an image, and its form in JSON."""

import json
import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchvex.noise.variance.growth import Growth
from torchvex.noise.variance.level_function import LevelFunction
from torchvex.noise.variance.local_level import LocalLevel
from torchvex.noise.variance.model import VarianceModel
from torchvex.noise.variance.poisson_gaussian import PoissonGaussian, WithPhotonTails
from torchvex.noise.variance.rician import RicianBias
from torchvex.noise.variance.speckle import Logarithm

_FORMAT = 1  # of the JSON, which holds the names below and the fields of their classes
_VARIANCE_MODELS: dict[str, type[VarianceModel]] = {
    "constant": VarianceModel,
    "poisson-gaussian": PoissonGaussian,
    "logarithm": Logarithm,
    "rician": RicianBias,
    "level-function": LevelFunction,
    "local-level": LocalLevel,
    "growth": Growth,
    "with-photon-tails": WithPhotonTails,
}
_NAMES = {model: name for name, model in _VARIANCE_MODELS.items()}
_DESCRIBED_CHANNELS = 4


@dataclass(frozen=True)
class NoiseEstimate:
    """The noise of an image, from `estimate_noise`. Given to `denoise` as `noise`, it is used as it is.

    Attributes:
        kind: Such as ``"white"``, ``"poisson"`` or ``"correlated"``.
        sigma: The typical standard deviation, in the image's units; the root mean square over channels.
        levels: For each channel, the σ that a model is told. It is about 1 after a variance-stabilising
            transform, and 0 where the noise is too faint to be worth removing.
        variance_models: For each channel, how the variance changes over the image.
        is_white: Whether the noise of neighbouring pixels is independent.
        is_color: Whether the channels were taken for the colours of a photograph.
        doubt: A sentence, if another kind of noise explains the image nearly as well.
        is_rescaled: Whether it is for a file's values after its slope and intercept, and not the stored ones.
    """

    kind: str
    sigma: float
    levels: tuple[float, ...] = field(repr=False)
    variance_models: tuple[VarianceModel, ...] = field(repr=False)
    is_white: bool = True
    is_color: bool = False
    doubt: str | None = None
    is_rescaled: bool = field(default=False, repr=False)

    def __str__(self) -> str:
        if not any(self.levels):
            return "no noise was found"
        channels = zip(self.variance_models, self.levels, strict=True)
        distinct = list(dict.fromkeys(model.describe(level) for model, level in channels))
        shown = distinct[:_DESCRIBED_CHANNELS] + ["…"] * (len(distinct) > _DESCRIBED_CHANNELS)
        return f"{self.kind} noise, {', '.join(shown)}"

    def sigma_map(self, image: Tensor) -> Tensor:
        """Return σ at each pixel of a noisy tensor ``(C, …, H, W)`` without NaN, in its own units."""
        channels = zip(self.levels, self.variance_models, image, strict=True)
        return torch.stack([level * model.relative_sigma(x) for level, model, x in channels])

    def _for_channels(self, count: int) -> Self:
        """Return it for an image with so many channels. An estimate of one channel holds for all."""
        if len(self.levels) == 1:
            return replace(self, levels=self.levels * count, variance_models=self.variance_models * count)
        if len(self.levels) != count:
            raise ValueError(
                f"the noise was estimated on {len(self.levels)} channels, but this image has {count}; "
                "estimate it on an image with the same channels"
            )
        return self

    def to_dict(self) -> dict[str, Any]:
        """Return it as numbers, strings and lists."""
        lists = {
            "levels": list(map(float, self.levels)),
            "variance_models": list(map(_to_plain, self.variance_models)),
        }
        flags = {"is_white": bool(self.is_white), "is_color": bool(self.is_color)}
        return {"format": _FORMAT} | vars(self) | {"sigma": float(self.sigma)} | lists | flags

    def to_json(self) -> str:
        """Return it as text, which `from_json` reads in this and every later release."""
        return json.dumps(self.to_dict())

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> Self:
        """Return the estimate that `to_dict` gave, or that a `Result.record` holds under ``"noise"``."""
        try:
            fields = dict(values)
            if (version := fields.pop("format")) > _FORMAT:
                raise ValueError(f"it has format {version}, which needs a later torchvex")
            fields["sigma"] = _from_plain(fields["sigma"])
            fields["levels"] = _from_plain(fields["levels"])
            fields["variance_models"] = tuple(map(_variance_model, fields["variance_models"]))
            estimate = cls(**fields)
            if min(estimate.levels) < 0 or len(estimate.levels) != len(estimate.variance_models):
                raise ValueError("each channel needs a variance model, and a level of at least 0")
        except (KeyError, TypeError, ValueError) as error:
            reason = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(f"cannot read this noise estimate: {reason}; estimate it again") from None
        return estimate

    @classmethod
    def from_json(cls, text: str) -> Self:
        """Return the estimate that `to_json` gave."""
        return cls.from_dict(json.loads(text))


def _to_plain(value: Any) -> Any:
    """Return a variance model, or one of its fields, as JSON can hold it."""
    from torchvex.noise import names  # the kinds of noise import this module

    if isinstance(value, Growth):
        return {"type": _NAMES[Growth]} | names.stored(value.kind)
    if isinstance(value, VarianceModel):
        return {"type": _NAMES[type(value)]} | {name: _to_plain(one) for name, one in vars(value).items()}
    return list(map(float, value)) if isinstance(value, tuple) else float(value)


def _variance_model(values: dict[str, Any]) -> VarianceModel:
    from torchvex.noise import names

    fields = dict(values)
    model = _VARIANCE_MODELS[fields.pop("type")]
    if model is Growth:
        return Growth(names.from_label(fields["noise"], fields))
    return model(**{name: _from_plain(value) for name, value in fields.items()})


def _from_plain(value: Any) -> Any:
    """Undo `_to_plain`."""
    if isinstance(value, dict):
        return _variance_model(value)
    if isinstance(value, list):
        return tuple(map(_from_plain, value))
    if not math.isfinite(value):
        raise ValueError(f"it holds {value}")
    return value
