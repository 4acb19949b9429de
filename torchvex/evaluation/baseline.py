"""Whether a fitted model beats `denoise` with no settings, on images that the fit never learned from.

Both go the whole way that `denoise` takes.
"""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchvex.api.assessment import assess
from torchvex.data.probes import FixedDenoiser, ProbeNoise
from torchvex.noise.measure.covariance import PROBE_STEP, probe_generator
from torchvex.noise.variance.poisson_gaussian import UNEVEN_PULSES
from torchvex.pipeline.estimation import Image
from torchvex.pipeline.job import NoiseArgument, Request, Settings
from torchvex.pipeline.planning import plan, plan_image, relative_steps
from torchvex.pipeline.run import run

_PROBES = 2
_BLOCK = 32  # pixels; the errors of such blocks are taken to be independent
_BY_STEIN = "by Stein's estimate under the measured noise"
_NOTICEABLE = 0.02  # dB
_LEAST_LEFT = 0.1  # of the default's error; an estimate below that is chance
_BY_WHAT_IS_REMOVED = "by how much it removes; Stein's estimate is higher, but this noise may mislead it"
_TOO_GOOD = 2.0  # dB; far more than clean pairs gain over a default that has found the noise
_NOT_BELIEVED = "since Stein's estimate is too high to be true: the noise is not as it was measured"
_SKEWED = 0.1  # noise with more skew is not Gaussian
_OF_SKEWED_NOISE = 0.5  # dB, by which Stein's estimate has still been too high on FMD's confocal frames
_DB = 10 / math.log(10)


class HeldOut(NamedTuple):
    """An image ``(C, *space)`` in the units that the model takes through `denoise`, with NaN for no data."""

    noisy: Tensor
    target: Tensor | None = None
    target_noise: float = 0.0  # its variance, over that of `noisy`
    default_noise: NoiseArgument = "auto"  # the estimate for the default model, if that is known already
    fitted_noise: NoiseArgument = "auto"


def _in_decibels(share_saved: float) -> float:
    return -_DB * math.log(max(1 - share_saved, _LEAST_LEFT)) if not math.isnan(share_saved) else -math.inf


class _Errors(NamedTuple):
    """The squared errors at each pixel of one image, which are NaN where it has no data."""

    of_default: Tensor
    of_fitted: Tensor
    size: float  # the default's mean, by a steadier estimate than the mean of the first
    credible: float = math.inf  # the most that the fitted model can have saved of that
    skew: float = 0.0  # of the noise, where Stein's estimate depends on it

    def saved(self) -> float:
        return float((self.of_default - self.of_fitted).nanmean()) / self.size

    def gain(self) -> float:
        return _in_decibels(self.saved())

    def variance(self) -> float:
        """Return the variance of `gain`."""
        changes = (self.of_fitted - self.of_default).flatten(0, -3)
        known = F.avg_pool2d(changes.isfinite().float(), _BLOCK, ceil_mode=True, divisor_override=1)
        sums = F.avg_pool2d(
            (changes - changes.nanmean()).nan_to_num(0), _BLOCK, ceil_mode=True, divisor_override=1
        )
        slope = _DB / self.size * math.exp(self.gain() / _DB)
        return float(sums.square().sum() / known.sum() ** 2) * slope**2


@dataclass(frozen=True)
class Verdict:
    gain: float  # dB
    error: float  # its standard error
    images: int
    method: str
    problems: Sequence[str]  # that `assess` finds in the fitted model's first result

    def is_better(self) -> bool:
        return self.gain > max(_NOTICEABLE, self.error)

    def is_estimated(self) -> bool:
        """Return whether it had neither clean images nor repeats."""
        return self.method in (_BY_STEIN, _BY_WHAT_IS_REMOVED, _NOT_BELIEVED)

    def __str__(self) -> str:
        outcome = "beat" if self.is_better() else "did not beat"
        images = "1 held-out image" if self.images == 1 else f"{self.images} held-out images"
        return (
            f"The trained model {outcome} the default, which is `denoise` with no settings: "
            f"{self.gain:+.2f} ± {self.error:.2f} dB on {images}, {self.method}."
        )


def _against_target(image: HeldOut, results: list[Tensor]) -> _Errors:
    assert image.target is not None
    of_target = (image.noisy - image.target).square() * image.target_noise / (1 + image.target_noise)
    of_default, of_fitted = ((result - image.target).square() - of_target for result in results)
    floor = _LEAST_LEFT**2 * float(of_target.nanmean())
    return _Errors(of_default, of_fitted, max(float(of_default.nanmean()), floor, 1e-30))


def _for_skew(default: FixedDenoiser, result: Tensor, deviation: Tensor) -> Tensor:
    """Return the weight that corrects Stein's estimate at each pixel, if the noise is that of photons.

    Stein's lemma holds for Gaussian noise. Skewed noise n adds a term, so that a denoiser f has
    E[n f] = E[(σ² + κ₃ n / 2σ²) f′], with the third cumulant κ₃. Without it, a model that keeps more of the
    brightest noise than another seems to gain by that. For photons, κ₃/σ² follows from how σ² grows.
    """
    removed = default.noisy - result
    weights = torch.ones_like(removed)
    for channel, known in enumerate(default.changed):
        brightness = result[channel][known] - result[channel][known].mean()
        variance = deviation[channel].square()
        growth = (brightness * variance[known]).sum() / brightness.square().sum()
        third_over_second = UNEVEN_PULSES * growth.nan_to_num(0).clamp(min=0)
        weights[channel] += (third_over_second / 2 * removed[channel] / variance).where(known, 0)
    return weights


def _by_stein(noisy: Tensor, both: Sequence[Settings], spacing: Sequence[float] | None) -> _Errors | None:
    """Return both errors by Stein's estimate, or None if the default finds no noise.

    The best denoiser keeps as much of a probe as its error is, and removes the noise less that error. So a
    true gain shows as more that is removed. Stein's estimate can rise without that, if a fit has learned to
    tell the probes from real noise that is not Gaussian, as a JPEG's is not.
    """
    image = Image(noisy, noisy.ndim - 1, spacing=relative_steps(spacing, noisy.ndim - 1))
    plans = [plan_image(image, settings, *settings.estimates) for settings in both]
    default, fitted = (FixedDenoiser.on(noisy, one) for one in plans)
    if not default.changed.any():
        return None
    noise = ProbeNoise.measure(plans[0], [noisy])
    generator = probe_generator(2)
    probes = [noise.draw(default.noisy, generator) * default.changed for _ in range(_PROBES)]
    removed = []
    kept = []
    results = [one.denoise(one.noisy) for one in (default, fitted)]
    deviation = noise.deviation(default.noisy).clamp(min=1e-15)
    weights = _for_skew(default, results[0], deviation)
    for one, result in zip((default, fitted), results, strict=True):
        moves = [
            probe * (one.denoise(one.noisy + PROBE_STEP * probe) - result) / PROBE_STEP for probe in probes
        ]
        kept.append((weights * torch.stack(moves).mean(0)).where(default.changed, torch.nan))
        removed.append((result - one.noisy).square().where(default.changed, torch.nan))
    size = max(float(kept[0].nanmean()), 1e-30)
    credible = math.inf if plans[0].noise.is_white else float((removed[1] - removed[0]).nanmean()) / size
    standardised = ((default.noisy - results[0]) / deviation)[default.changed]
    skew = float(standardised.pow(3).mean() / standardised.square().mean() ** 1.5)
    return _Errors(removed[0] + 2 * kept[0], removed[1] + 2 * kept[1], size, credible, skew)


def _denoised(settings: Settings, noisy: Tensor, spacing: Sequence[float] | None) -> Tensor:
    return torch.as_tensor(run(plan(Request(noisy[None], spacing=spacing), settings)).images())[0]


def _settings(image: HeldOut, model: nn.Module) -> list[Settings]:
    """Return the settings of the default, and those of the fitted model."""
    return [Settings.create(None, image.default_noise), Settings.create(model, image.fitted_noise)]


def _errors(image: HeldOut, model: nn.Module, spacing: Sequence[float] | None) -> _Errors | None:
    both = _settings(image, model)
    if image.target is None:
        return _by_stein(image.noisy, both, spacing)
    return _against_target(image, [_denoised(settings, image.noisy, spacing) for settings in both])


def _method(image: HeldOut) -> str:
    if image.target is None:
        return _BY_STEIN
    return "against their repeats" if image.target_noise else "against the clean ones"


def _standard_error(found: Sequence[_Errors]) -> float:
    """Return that of the mean gain: from the pixels, or from how the images differ, whichever is more."""
    of_pixels = math.sqrt(sum(one.variance() for one in found)) / len(found)
    gains = [one.gain() for one in found if math.isfinite(one.gain())]
    of_images = statistics.stdev(gains) / math.sqrt(len(gains)) if len(gains) > 1 else 0.0
    is_skewed = abs(statistics.fmean(one.skew for one in found)) > _SKEWED
    return math.hypot(max(of_pixels, of_images), _OF_SKEWED_NOISE if is_skewed else 0.0)


@torch.no_grad()
def compare(
    model: nn.Module, images: Sequence[HeldOut], spacing: Sequence[float] | None = None
) -> Verdict | None:
    """Return the model's gain over the default, or None if none of the images can tell."""
    found = [errors for image in images if (errors := _errors(image, model, spacing)) is not None]
    if not found:
        return None
    first = images[0]
    result = _denoised(_settings(first, model)[1], first.noisy, spacing)
    problems = assess(
        first.noisy, result, channel_axis=0, spacing=spacing, noise=first.default_noise
    ).problems
    gain = statistics.fmean(one.gain() for one in found)
    error = _standard_error(found)
    if first.target is None and gain > _TOO_GOOD:
        return Verdict(0.0, gain, len(found), _NOT_BELIEVED, problems)
    credible = statistics.fmean(one.credible for one in found)
    if math.isfinite(credible) and gain > max(_in_decibels(credible), _NOTICEABLE):
        return Verdict(_in_decibels(credible), error, len(found), _BY_WHAT_IS_REMOVED, problems)
    return Verdict(gain, error, len(found), _method(first), problems)
