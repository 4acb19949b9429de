"""Constrained values. The optimiser moves a raw number, and no raw number gives an invalid value."""

import math

import torch
from torch import Tensor, nn


class Value(nn.Module):
    """One learnable number, or one per channel once the model has been given `channels`."""

    def __init__(self, raw: float) -> None:
        super().__init__()
        self.raw = nn.Parameter(torch.tensor(raw))

    def like(self, x: Tensor) -> Tensor:
        """The value, shaped to broadcast along the channels of `x`."""
        return self.forward().to(x.dtype).view(1, -1, *[1] * (x.ndim - 2))

    def widen(self, channels: int) -> None:
        self.raw = nn.Parameter(self.raw.detach().expand(channels).clone(), self.raw.requires_grad)

    def extra_repr(self) -> str:
        return "" if self.raw.is_meta else ", ".join(f"{v:.4g}" for v in self().flatten().tolist())


class Positive(Value):
    """A value within a factor exp(`limit`) of 1, learned as its logarithm."""

    def __init__(self, value: float, name: str = "the value", limit: float = 14.0) -> None:
        if not (value > 0 and abs(math.log(value)) < limit):
            raise ValueError(
                f"{name} must be positive, within a factor {math.exp(limit):.0e} of 1, but is {value}"
            )
        super().__init__(math.log(value))
        self.limit = limit

    def forward(self) -> Tensor:
        return _wide(self.raw).clamp(-self.limit, self.limit).exp()


class Bounded(Value):
    """A value between `low` and `high`, learned as a logit. One that starts on a bound starts just inside."""

    def __init__(self, value: float, low: float, high: float, name: str = "the value") -> None:
        if not low <= value <= high:
            raise ValueError(f"{name} must lie between {low:g} and {high:g}, but is {value}")
        share = min(max((value - low) / (high - low), 1e-6), 1 - 1e-6)
        super().__init__(math.log(share / (1 - share)))
        self.low, self.high = low, high

    def forward(self) -> Tensor:
        return self.low + (self.high - self.low) * _wide(self.raw).sigmoid()


class Width(Bounded):
    """A Gaussian's standard deviation. Its fixed upper bound sets the kernel's radius in a traced graph."""

    def __init__(self, value: float, name: str, widest: float = 0.0) -> None:
        super().__init__(value, 0.1, max(3.0, 1.5 * value, 1.5 * widest), name)


def _wide(raw: Tensor) -> Tensor:
    return raw if raw.element_size() >= 4 else raw.float()


def optional(value: float, name: str) -> Positive | None:
    """A value that 0 switches off."""
    return Positive(value, name) if value else None


def one_of(value: str, choices: tuple[str, ...], name: str) -> str:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but is {value!r}")
    return value
