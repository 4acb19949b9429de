"""Constrained values. The optimiser moves a raw number, and no raw number gives an invalid value."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchvex.core import parameter_cache

_LOG_OF_ZERO = -1e4  # stands for −∞, which an optimiser would turn into NaN
_INSIDE = 1e-6  # the share of its range by which a bounded value starts inside it
_AT_BOUND = 3.5  # the logit of a value within 3 % of its range from an end
_NARROWEST = 0.1  # pixels; a narrower Gaussian is the identity
_ROOM = 1.5  # a width may grow by this factor,
_LEAST_ROOM = 3.0  # and at least up to this many pixels


class Value(nn.Module):
    """One learnable number, or one per channel once the model has been given `channels`."""

    raw: Tensor
    _is_frozen_by_name = False  # of a constant, which has no `requires_grad` to say so

    def __init__(self) -> None:
        super().__init__()
        self.raw = nn.Parameter(torch.zeros(()))

    def constrain(self, raw: Tensor) -> Tensor:
        raise NotImplementedError

    def unconstrain(self, value: float, name: str) -> float:
        """Return the raw number that gives `value`, or raise an error that calls it `name`."""
        raise NotImplementedError

    @torch.no_grad()
    def assign(self, value: float | Tensor, name: str) -> None:
        """Set it to one number, or to one for each channel. An optimiser that holds it goes on from there."""
        numbers = value.flatten().tolist() if isinstance(value, Tensor) else [value]
        if len(numbers) not in (1, self.raw.numel()):
            raise ValueError(f"{name} has {self.raw.numel()} value(s), so it cannot take {len(numbers)}")
        raws = [self.unconstrain(number, name) for number in numbers]
        self.raw.copy_(self.raw.new_tensor(raws).squeeze())

    def is_constant(self) -> bool:
        return not isinstance(self.raw, nn.Parameter)

    def make_constant(self) -> None:
        """Take it out of the model's parameters. It stays in the state dict, under the same key."""
        raw = self.raw.detach()
        del self.raw
        self.register_buffer("raw", raw)

    def make_parameter(self, requires_grad: bool) -> None:
        """Undo `make_constant`. It stays frozen if it has been frozen by name."""
        if self.is_constant():
            self.raw = nn.Parameter(self.raw, requires_grad and not self._is_frozen_by_name)

    def freeze(self) -> None:
        self.requires_grad_(False)
        if self.is_constant():
            self._is_frozen_by_name = True

    def constraint(self) -> tuple[float, ...]:
        """The numbers that `constrain` depends on. Values that share them are computed together."""
        raise NotImplementedError

    def is_at_bound(self) -> bool:
        """Whether a limit that is no part of the equations holds it back."""
        return False

    def forward(self) -> Tensor:
        ready = parameter_cache.entry(self)
        return self.constrain(at_least_float32(self.raw)) if ready is None else ready.plain

    def like(self, x: Tensor) -> Tensor:
        """The value, shaped to broadcast along the channels of `x`."""
        ready = parameter_cache.entry(self)
        if ready is not None and ready.shaped.dtype == x.dtype and ready.shaped.ndim == x.ndim:
            return ready.shaped
        return along_channels(self.forward(), x)

    def widen(self, channels: int) -> None:
        raw = self.raw.detach().expand(channels).clone()
        self.raw = raw if self.is_constant() else nn.Parameter(raw, self.raw.requires_grad)

    def extra_repr(self) -> str:
        return "" if self.raw.is_meta else ", ".join(f"{v:.4g}" for v in self().flatten().tolist())


class Positive(Value):
    """A value within a factor exp(`limit`) of 1, learned as its logarithm.

    Calling it gives the value. ``like(x)`` gives it as ``(1, 1 or C, 1, …)``, in the rank and dtype of `x`.

    Example:
        >>> vx.parts.Positive(0.5).like(torch.rand(2, 3, 8, 8)).shape
        torch.Size([1, 1, 1, 1])
    """

    def __init__(self, value: float, name: str = "the value", limit: float = 14.0) -> None:
        super().__init__()
        self.limit = limit
        self.assign(value, name)

    def unconstrain(self, value: float, name: str) -> float:
        if not (value > 0 and abs(math.log(value)) < self.limit):
            raise ValueError(
                f"{name} must be positive, within a factor {math.exp(self.limit):.0e} of 1, but is {value}"
            )
        return math.log(value)

    def constrain(self, raw: Tensor) -> Tensor:
        return raw.clamp(-self.limit, self.limit).exp()

    def constraint(self) -> tuple[float, ...]:
        return (self.limit,)

    def is_at_bound(self) -> bool:
        return bool((self.raw.abs() >= self.limit).any())


class PositiveOrZero(Positive):
    """A weight that 0 switches off. No gradient reaches it there, so it stays off in a fit."""

    def unconstrain(self, value: float, name: str) -> float:
        return _LOG_OF_ZERO if value == 0 else super().unconstrain(value, f"{name}, unless it is 0,")

    def constrain(self, raw: Tensor) -> Tensor:
        return raw.clamp(max=self.limit).exp()

    def constraint(self) -> tuple[float, ...]:
        return self.limit, _LOG_OF_ZERO


class Bounded(Value):
    """A value between `low` and `high`, learned as a logit. One that starts on a bound starts just inside.

    It is read as a `Positive` is.

    Example:
        >>> vx.parts.Bounded(1.5, 1, 2)().item()
        1.5
    """

    def __init__(self, value: float, low: float, high: float, name: str = "the value") -> None:
        super().__init__()
        self.low = low
        self.high = high
        self.assign(value, name)

    def unconstrain(self, value: float, name: str) -> float:
        if not self.low <= value <= self.high:
            raise ValueError(f"{name} must lie between {self.low:g} and {self.high:g}, but is {value}")
        share = min(max((value - self.low) / (self.high - self.low), _INSIDE), 1 - _INSIDE)
        return math.log(share / (1 - share))

    def constrain(self, raw: Tensor) -> Tensor:
        return self.low + (self.high - self.low) * raw.sigmoid()

    def constraint(self) -> tuple[float, ...]:
        return self.low, self.high

    def is_at_bound(self) -> bool:
        return bool((self.raw.abs() > _AT_BOUND).any())


class StoredBound(Bounded):
    """One whose upper bound depends on the options. The state dict holds it, as `raw` needs it."""

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.high, dtype=torch.float32, device=self.raw.device)

    def set_extra_state(self, state: Tensor) -> None:
        if not state.is_meta:
            self.high = float(state)


class Width(StoredBound):
    """A Gaussian's standard deviation. Its upper bound follows its start, and sets the kernel's radius."""

    def __init__(self, value: float, name: str, widest: float = 0.0) -> None:
        bound = max(_LEAST_ROOM, _ROOM * value, _ROOM * widest)
        super().__init__(value, _NARROWEST, float(np.float32(bound)), name)  # as it will be stored

    def is_at_bound(self) -> bool:
        """The lower one only means that there is no Gaussian."""
        return bool((self.raw > _AT_BOUND).any())

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        # A state dict of format 1 has no bound, and was made for a model with the same options as this one.
        state_dict.setdefault(f"{prefix}_extra_state", self.get_extra_state())
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


class Share(Bounded):
    """A quantity that is learned as a bounded share of a `whole`, which itself follows other values.

    Once frozen, the quantity no longer follows the whole, unless it would leave its bounds.
    """

    held: Tensor | None  # the whole, when the quantity was frozen

    def __init__(self, share: float, low: float, high: float, name: str = "the value") -> None:
        super().__init__(share, low, high, name)
        self.register_buffer("held", None)
        self.frozen = False

    def given(self, whole: Tensor) -> Tensor:
        """The share that the quantity now has."""
        if self.held is None:
            return self()
        return (self() * self.held / whole).clamp(self.low, self.high)

    def of(self, whole: Tensor) -> Tensor:
        """The quantity, as `describe` shows it."""
        if self.held is None:
            return self() * whole
        return (self() * self.held).clamp(self.low * whole.detach(), self.high * whole.detach())

    def assign_quantity(self, quantity: float | Tensor, whole: Tensor, name: str) -> None:
        self.assign(quantity / whole.detach(), name)
        if self.held is not None:
            self.held = None
            self.hold(whole)

    def hold(self, whole: Tensor) -> None:
        self.frozen = True
        if self.held is None:
            self.held = whole.detach().expand_as(self.raw).clone()

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        if f"{prefix}raw" in state_dict:
            self.held = torch.empty_like(self.raw) if f"{prefix}held" in state_dict else None
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def along_channels(value: Tensor, x: Tensor) -> Tensor:
    """One number, or one per channel, in the dtype and rank of ``(B, C, *space)``."""
    return value.to(x.dtype).view(1, -1, *[1] * (x.ndim - 2))


def at_least_float32(x: Tensor) -> Tensor:
    return x if x.element_size() >= 4 else x.float()


def exponent_up_to(value: float, low: float, usual: float, most: float, name: str) -> Bounded:
    """It stays within its `usual` bound, unless it starts beyond that."""
    return Bounded(value, low, usual, name) if low <= value <= usual else StoredBound(value, low, most, name)


def optional(value: float, name: str) -> Positive | None:
    """A value that 0 switches off."""
    return Positive(value, name) if value else None
