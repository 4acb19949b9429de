"""From a view of a scene to an example: what `denoise` would give the model, and what it should return."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchvex.core.spec import ModelSpec
from torchvex.data.recordings import Recording, View
from torchvex.inference import conversion
from torchvex.inference.measured_noise import MeasuredNoise, left_alone
from torchvex.inference.plan import Channel, Plan
from torchvex.inference.planner import Planner
from torchvex.noise import holes
from torchvex.noise.base import Noise
from torchvex.training.crops import Example

_LEAST_SIGMA = 1e-4  # the loss is divided by σ²
_LEAST_LEVEL = 0.02  # of the typical one
_MEASURED = {2: (384, 384), 3: (16, 96, 96)}  # the part of a file on which its noise's spectrum is measured
_MOST_WINDOWS = 16
_ROUNDS = 3  # that undo a transform's unbiased inverse


class _StandIn(nn.Module):
    """The planner needs only a model's spec."""

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__()
        self.spec = spec

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        return x


class Measurement(NamedTuple):
    """Of a recording. It has `noise` only if nothing else tells how good a result is."""

    plan: Plan
    noise: MeasuredNoise | None


def plan_for(planner: Planner, recording: Recording) -> Plan:
    """All of its frames share it, as those of a series do."""
    stack: Any = recording.first
    return planner.plan(stack, dimensions=stack.dimensions)


def _target(channel: Channel, clean: Tensor, noise: float) -> Tensor:
    """What `channel.leave` turns into the scene. A noisy target already has the bias that it takes away."""
    plain = channel.enter(clean)
    exact = plain
    for _ in range(_ROUNDS):
        exact = exact + plain - channel.enter(channel.leave(exact))
    return exact.lerp(plain, noise)


def _entered(plan: Plan, target: Tensor, noise: float) -> Tensor:
    pairs = zip(plan.channels, holes.filled(target[None])[0].double(), strict=True)
    return torch.stack([_target(channel, one, noise) for channel, one in pairs]).float()


def _stretch(plan: Plan, noisy: Tensor) -> Tensor:
    """By how much the plan's treatments multiply the noise."""
    pairs = zip(plan.channels, noisy.double(), strict=True)
    return torch.stack(
        [1 / one.treatment.spread(x) if one.treatment.rescales else torch.ones_like(x) for one, x in pairs]
    ).float()


def _unit_range(plan: Plan) -> tuple[float, float]:
    """Where 0 and 1 have gone, so that scores keep their peak of 1 after a transform for photons."""
    ends = torch.stack([channel.enter(torch.tensor([0.0, 1.0]).double()) for channel in plan.channels])
    low, high = ends.mean(0).tolist()
    return (low, high - low) if high > low else (0.0, 1.0)


def _noise_level(sigma: Tensor, rank: int) -> Example:
    """A colour model takes the root mean square over its channels."""
    level = sigma.square().mean(0, keepdim=True).sqrt()
    typical = level.mean().clamp(min=_LEAST_SIGMA)
    found = {"sigma": typical.view([1] * rank)}
    return found | {"level": (level / typical).clamp(min=_LEAST_LEVEL)} if level.numel() > 1 else found


def _of_clean(clean: Tensor) -> Example:
    known = clean.isfinite()
    return (
        {"clean": clean} if known.all() else {"clean": holes.filled(clean[None])[0], "known": known.float()}
    )


@dataclass(frozen=True)
class Preparer:
    """For a model that is `made_for` this noise. If it is `unit_free`, it can follow a transform."""

    made_for: Noise
    unit_free: bool = True

    def __getstate__(self) -> dict[str, object]:
        """A worker process loads its own models."""
        return {"made_for": self.made_for, "unit_free": self.unit_free}

    @cached_property
    def _planner(self) -> Planner:
        spec = ModelSpec(noise=self.made_for, value_range=None if self.unit_free else (0, 1))
        return Planner(_StandIn(spec), device="cpu")

    @cached_property
    def _guide(self) -> Planner:
        """A model for white noise would keep what neighbours share, and that would pass for signal."""
        return Planner(noise="auto" if self.made_for.is_white else "correlated", device="cpu")

    def measure(self, recording: Recording) -> Measurement | None:
        """None for a clean one."""
        if not recording.shots:
            return None
        plan = plan_for(self._planner, recording)
        if recording.clean is not None or recording.has_repeats():
            return Measurement(plan, None)
        size = _MEASURED[len(recording.space)]
        count = min(_MOST_WINDOWS, max(1, math.prod(size) // math.prod(map(min, size, recording.space))))
        windows = [view.noisy for view in recording.windows(size, count) if view.noisy is not None]
        return Measurement(plan, MeasuredNoise.of(plan_for(self._guide, recording), windows))


def example(view: View, measurement: Measurement | None) -> Example | None:
    """None if it has nothing to teach."""
    known = view.known()
    if not known.any():
        return None
    if view.noisy is None or measurement is None:
        assert view.target is not None
        return _of_clean(view.target)
    plan, noise = measurement
    (x,), (sigma,) = conversion.for_model(plan, view.noisy)
    low, span = _unit_range(plan)
    found = {"noisy": (x - low) / span, **_noise_level(sigma / span, x.ndim)}
    if view.target is not None:
        found["clean"] = (_entered(plan, view.target, view.target_noise) - low) / span
    elif noise is not None:
        filled = holes.filled(view.noisy[None])[0]
        known &= ~left_alone(noise.plan, view.noisy)
        found["spread"] = noise.spread(filled) * _stretch(plan, filled) / span
        found["kernel"] = noise.kernel
    if not known.any():
        return None
    return found if known.all() else found | {"known": known.float()}
