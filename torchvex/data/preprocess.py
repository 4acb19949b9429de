"""From a view of a scene to an example: what `denoise` would give the model, and what it should return."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchvex.core.spec import ModelSpec
from torchvex.data.example import Example
from torchvex.data.probes import ProbeNoise
from torchvex.data.recordings import Recording, View
from torchvex.data.stacks import Stack
from torchvex.noise import kinds, nodata
from torchvex.noise.base import Noise
from torchvex.noise.estimate import NoiseEstimate
from torchvex.noise.variance_stabilisation import ChannelStabilisation, VarianceStabilisation
from torchvex.pipeline import estimation, planning, transforms
from torchvex.pipeline.estimation import Image
from torchvex.pipeline.job import Settings
from torchvex.pipeline.kept_pixels import KeptPixels

LEAST_SIGMA = 1e-4  # the loss is divided by σ²
LEAST_LEVEL = 0.02  # of the typical one
_MEASURED = {2: (384, 384), 3: (16, 96, 96)}  # the part of a file on which its noise's spectrum is measured
_MOST_WINDOWS = 16
_ROUNDS = 3  # that undo a transform's unbiased inverse
_CPU = torch.device("cpu")
# For each kind that may be asked for, the kinds of recognised noise that answer it.
_ANSWERS: dict[type, tuple[str, ...]] = {
    kinds.Uncorrelated: ("white", "poisson", "rician"),
    kinds.White: ("white",),
    kinds.Correlated: ("correlated",),
    kinds.Camera: ("camera",),
}


def _image(stack: Stack) -> Image:
    """Return the stack as a series, whose frames share one estimate."""
    pixels: Any = stack
    return Image(pixels, stack.dimensions)


@dataclass
class NoiseEstimates:
    """The noise of a fit's files. Each is recognised once, for the choice of model, the fit and the verdict.

    Attributes:
        is_named: Whether the user has named the kind of noise, so that it need not be recognised.
    """

    is_named: bool = False
    _known: dict[tuple, NoiseEstimate] = field(default_factory=dict)

    def of(self, stack: Stack, asked: Noise | None = None, spec: ModelSpec | None = None) -> NoiseEstimate:
        """Return what `denoise` finds with this `noise`, for the default model or one with this `spec`."""
        kind = estimation.kind_to_measure(asked or kinds.Auto(), spec)
        if type(kind) in _ANSWERS and not self.is_named:
            recognised = self.of(stack)
            if recognised.kind in _ANSWERS[type(kind)] and any(recognised.levels):
                return recognised
        key = stack.identity(), kind
        if key not in self._known:
            self._known[key] = estimation.estimate_noise(_image(stack), asked or kinds.Auto(), _CPU, spec)
        return self._known[key]


class Preprocessing(NamedTuple):
    """What is done to each view of one recording. It has `probes` only if the recording has no target."""

    noise: NoiseEstimate
    stabilisation: VarianceStabilisation
    kept: KeptPixels
    probes: ProbeNoise | None


@dataclass(frozen=True)
class Preprocessor:
    """It measures recordings as `denoise` would for a model with this `spec`."""

    spec: ModelSpec
    estimates: NoiseEstimates

    def measure(self, recording: Recording) -> Preprocessing | None:
        """Return the preprocessing of a noisy recording, or None for a clean one."""
        if not recording.shots:
            return None
        stack = recording.first
        noise = self.estimates.of(stack, spec=self.spec)
        sample = _image(stack).sample(_CPU)
        stabilisation = transforms.stabilisation_for(noise, self.spec, stack.dtype, sample.windows)
        kept = KeptPixels.with_fill_values(len(stack), sample.fill_values)
        if any(noise.levels):
            kept, _ = kept.with_hot_pixels(sample)
        has_target = recording.clean is not None or recording.has_repeats()
        return Preprocessing(noise, stabilisation, kept, None if has_target else self._probes(recording))

    def _probes(self, recording: Recording) -> ProbeNoise:
        # A model for white noise would keep what neighbours share, and that would pass for signal.
        noise = self.estimates.of(recording.first, None if self.spec.noise.is_white else kinds.Correlated())
        plan = planning.plan_image(_image(recording.first), Settings.create(device=_CPU), noise)
        size = _MEASURED[len(recording.space)]
        count = min(_MOST_WINDOWS, max(1, math.prod(size) // math.prod(map(min, size, recording.space))))
        windows = [view.noisy for view in recording.windows(size, count) if view.noisy is not None]
        return ProbeNoise.measure(plan, windows)


def _target(channel: ChannelStabilisation, clean: Tensor, noise: float) -> Tensor:
    """Return the values whose unbiased inverse is `clean`. A noisy target has some of that bias already."""
    plain = channel.forward(clean)
    exact = plain
    for _ in range(_ROUNDS):
        exact = exact + plain - channel.forward(channel.inverse(exact))
    return exact.lerp(plain, noise)


def _stabilised_target(stabilisation: VarianceStabilisation, target: Tensor, noise: float) -> Tensor:
    pairs = zip(stabilisation.channels, nodata.inpainted(target[None])[0].double(), strict=True)
    return torch.stack([_target(channel, clean, noise) for channel, clean in pairs]).float()


def _noise_gain(stabilisation: VarianceStabilisation, noisy: Tensor) -> Tensor:
    """Return the factor by which the transform multiplies the noise at each pixel."""
    pairs = zip((channel.variance_model for channel in stabilisation.channels), noisy.double(), strict=True)
    gains = [
        1 / model.relative_sigma(x) if model.is_stabilising else torch.ones_like(x) for model, x in pairs
    ]
    return torch.stack(gains).float()


def _unit_range(stabilisation: VarianceStabilisation) -> tuple[float, float]:
    """Return the start and the length of the transformed [0, 1], so that scores can keep their peak of 1."""
    ends = [channel.forward(torch.tensor([0.0, 1.0]).double()) for channel in stabilisation.channels]
    low, high = torch.stack(ends).mean(0).tolist()
    return (low, high - low) if high > low else (0.0, 1.0)


def _with_sigma(noisy: Tensor, sigma: Tensor) -> Example:
    """Return the image with one σ for all channels, their root mean square, as a colour model takes it."""
    level = sigma.square().mean(0, keepdim=True).sqrt()
    typical = level.mean().clamp(min=LEAST_SIGMA)
    level_map = (level / typical).clamp(min=LEAST_LEVEL) if level.numel() > 1 else None
    return Example(noisy=noisy, sigma=typical.view([1] * noisy.ndim), level=level_map)


def example(view: View, preprocessing: Preprocessing | None) -> Example | None:
    """Return the example that a view gives, or None if it has nothing to teach."""
    known = view.known()
    if not known.any():
        return None
    if view.noisy is None or preprocessing is None:
        assert view.target is not None
        found = Example(clean=view.target if known.all() else nodata.inpainted(view.target[None])[0])
    else:
        noise, stabilisation, kept, probes = preprocessing
        levels = torch.tensor(noise.levels).view(-1, *[1] * (view.noisy.ndim - 1))
        (x,), (sigma,) = stabilisation.forward(view.noisy, levels, kept.hidden(view.noisy))
        low, span = _unit_range(stabilisation)
        found = _with_sigma((x - low) / span, sigma / span)
        if view.target is not None:
            target = _stabilised_target(stabilisation, view.target, view.target_noise)
            found = replace(found, clean=(target - low) / span)
        elif probes is not None:
            filled = nodata.inpainted(view.noisy[None])[0]
            known &= ~probes.plan.unchanged(view.noisy)
            level = probes.level(filled) * _noise_gain(stabilisation, filled) / span
            found = replace(found, probe_level=level, probe_kernel=probes.kernel)
    if not known.any():
        return None
    return found if known.all() else replace(found, known=known.float())
