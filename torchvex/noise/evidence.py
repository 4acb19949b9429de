"""What speaks for and against a bolder treatment of the noise, as numbers without units.

Both treatments have been tried on the same patches. What only the bolder one removes is the *extra*. If that
is noise, it has a smooth spectrum, is spread as the claimed σ is, leaves a scene behind, and differs between
frames.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchvex.noise import holes, levels
from torchvex.noise.explanations import Explanation, Story, Subject
from torchvex.noise.floors import Floor
from torchvex.noise.statistics import finest, periodogram
from torchvex.noise.whiteness import is_correlated

Evidence = dict[str, float]

_TINY = 1e-12  # of the removed variance; it keeps the ratios finite
_LEAST_SPREAD = 0.05  # of the typical σ
_LEAST_FLOOR = 0.01  # of a variance; any less counts as none
_LEAST_SHIFT = 0.01  # of what is removed
_PEAK = 8  # times the smooth spectrum; noise has 0.3 % of its power above that
_GEOMETRIC_TO_MEAN = math.exp(np.euler_gamma)  # of a periodogram


class Outcome(NamedTuple):
    explanation: Explanation
    result: Tensor  # (C, N, h, w), in the image's units


def _log_ratio(a: Tensor | float, b: Tensor | float) -> float:
    return math.log((float(a) + _TINY) / (float(b) + _TINY))


def _smoothed(planes: Tensor, width: float) -> Tensor:
    return holes.smoothed(planes[None], width)[0]


def _finest(planes: Tensor) -> Tensor:
    return F.pad(finest(planes), [1] * 4)


class _Planes:
    """A comparison as planes ``(C·N, h, w)``, in units of all that the bolder treatment removes."""

    def __init__(self, noisy: Tensor, known: Tensor, gentle: Outcome, bold: Outcome) -> None:
        self.unit = float((noisy - bold.result)[known].square().mean().sqrt()) or 1.0
        self.known = known.flatten(0, 1)
        self._weights = self.known / self.known.sum()
        self.scene = self.scaled(bold.result - bold.result.mean((1, 2, 3), keepdim=True))
        self.shifts = [self.mean(self.scaled(noisy - one.result)) for one in (gentle, bold)]
        self.removed = self.centred(self.scaled(noisy - bold.result))
        self.extra = self.centred(self.scaled(gentle.result - bold.result))
        spread = self.scaled(bold.explanation.measured.spread(noisy))
        self.spread = spread.clamp(min=_LEAST_SPREAD * self.power(spread) ** 0.5 + _TINY)
        self.gentle_spread = self.scaled(gentle.explanation.measured.spread(noisy))

    def scaled(self, values: Tensor) -> Tensor:
        return (values / self.unit).flatten(0, 1).float()

    def mean(self, planes: Tensor) -> float:
        return float((planes * self._weights).sum())

    def power(self, planes: Tensor) -> float:
        return self.mean(planes.square())

    def centred(self, planes: Tensor) -> Tensor:
        return (planes - self.mean(planes)) * self.known

    def standard(self, planes: Tensor) -> Tensor:
        """With mean 0 and variance 1."""
        centred = self.centred(planes)
        return centred / (self.power(centred) ** 0.5 or 1)

    def correlation(self, a: Tensor, b: Tensor) -> float:
        return self.mean(self.standard(a) * self.standard(b))


def _strength(planes: _Planes) -> Evidence:
    return {
        "extra share": _log_ratio(planes.power(planes.extra), 1),
        "gentle share": math.log(planes.power(planes.removed - planes.extra) + 1e-3),
        "removed over sigma": _log_ratio(planes.power(planes.removed / planes.spread), 1),
        "gentle sigma": math.log(planes.power(planes.gentle_spread) / planes.power(planes.spread) + 1e-3),
        "range of sigma": _log_ratio(planes.power(planes.spread), planes.mean(planes.spread) ** 2),
        "finest removed": _log_ratio(planes.power(_finest(planes.removed)), 1),
        "finest extra": _log_ratio(
            planes.power(_finest(planes.extra)), planes.power(_finest(planes.removed))
        ),
    }


def _light(planes: _Planes) -> Evidence:
    """Noise has no mean. The transform for photons loses light if the noise is another."""
    gentle, bold = (math.log(abs(shift) + _LEAST_SHIFT) for shift in planes.shifts)
    return {"gentle shift": gentle, "bold shift": bold}


def _sparsity(planes: _Planes, values: Tensor) -> Evidence:
    """Structure is in few places."""
    z = planes.standard(values)
    energy = _smoothed(z.square(), 2.5)
    return {
        "skew": math.asinh(abs(planes.mean(z**3))),
        "kurtosis": _log_ratio(planes.mean(z**4), 3),
        "mean size": _log_ratio(planes.mean(z.abs()), 1),
        "patchiness": planes.mean((energy + 0.01).log()),
    }


def _spectrum(planes: _Planes, values: Tensor) -> Evidence:
    """Structure is peaked in the spectrum, and reaches far."""
    power = periodogram(planes.standard(values)) + _TINY
    around = F.pad(power.log()[None], [3] * 4, mode="circular")
    excess = power / (_GEOMETRIC_TO_MEAN * F.avg_pool2d(around, 7, 1)[0].exp())
    shares = power / power.sum()
    lags = torch.fft.ifft2(shares.sum(0), norm="forward").real
    near = sorted([float(lags[0, 1]), float(lags[1, 0])])
    further = sorted([float(lags[0, 2]), float(lags[2, 0])])
    far = lags.roll((5, 5), (0, 1))[:11, :11].clone()
    far[3:8, 3:8] = 0
    return {
        "in peaks": float(shares[excess > _PEAK].sum()),
        "peakedness": float((shares * excess.log()).sum()),
        "least neighbour": near[0],
        "most neighbour": near[1],
        "least second neighbour": further[0],
        "most second neighbour": further[1],
        "far": _log_ratio(far.square().sum(), 1),
    }


def _direction(planes: _Planes, values: Tensor) -> Evidence:
    """Lines and edges have a direction of their own; noise has at most one for the whole image."""
    y, x = torch.gradient(planes.standard(values), dim=(1, 2))
    energy = planes.mean(x * x + y * y) + _TINY
    parts = [_smoothed(part, 2.0) for part in (x * x - y * y, 2 * x * y)]
    return {
        "one direction": math.hypot(*map(planes.mean, parts)) / energy,
        "local directions": planes.mean(torch.hypot(*map(planes.centred, parts))) / energy,
    }


def _scene(planes: _Planes) -> Evidence:
    """Noise lies over a scene, and does not follow its detail."""
    extra = planes.power(planes.extra)
    coarse = _smoothed(planes.scene, 3.0)
    detail = planes.scene - _smoothed(planes.scene, 1.0)
    energy = _smoothed(planes.extra.square(), 2.0).sqrt()
    relative = energy / planes.spread
    return {
        "coarse scene": _log_ratio(planes.power(planes.centred(coarse)), extra),
        "medium scene": _log_ratio(planes.power(planes.scene - coarse), extra),
        "fine scene": _log_ratio(planes.power(detail), extra),
        "follows detail": planes.correlation(planes.extra, detail),
        "lies at detail": planes.correlation(relative, _smoothed(detail.square(), 2.0).sqrt()),
        "grows with light": planes.correlation(energy, planes.scene),
        "outgrows sigma": planes.correlation(relative, planes.scene),
    }


def _repeats(planes: _Planes, beside: Tensor | None, bold: Outcome) -> Evidence:
    """Structure is in the next frame too."""
    if beside is None:
        return {"has frames": 0.0, "extra repeats": 0.0, "removed repeats": 0.0}
    there = planes.scaled(beside - bold.result).nan_to_num(0) / planes.spread

    def share(values: Tensor) -> float:
        return planes.mean(values * there) / (planes.power(values) + _TINY)

    return {
        "has frames": 1.0,
        "extra repeats": math.tanh(share(planes.extra / planes.spread)),
        "removed repeats": math.tanh(share(planes.removed / planes.spread)),
    }


def _colour(planes: _Planes, channels: int) -> Evidence:
    """Texture is mostly the same in all colours."""
    shared = planes.extra.unflatten(0, (channels, -1)).mean(0).repeat(channels, 1, 1)
    chroma = planes.power(planes.extra - shared) / (planes.power(planes.extra) + _TINY)
    return {"is colour": float(channels > 1), "chroma": chroma**0.5}


def _floors(subject: Subject, planes: _Planes) -> Evidence:
    """Noise also lies between the edges of the image, and between the peaks of its spectrum."""
    powers = np.square(subject.floors).mean(0) / planes.unit**2
    claimed = planes.power(planes.spread)
    found = {}
    for name, power in zip(Floor._fields, powers, strict=True):
        found[f"{name}, over removed"] = math.log(power + _LEAST_FLOOR)
        found[f"{name}, over sigma"] = math.log(power / claimed + _LEAST_FLOOR)
    return found


def _blocks(subject: Subject) -> Evidence:
    """These come from the whole sample, and not from the patches alone."""
    bins = levels.survey(subject.found[len(subject.found) // 2])
    if bins is None:
        return {"least coupling": 0.0, "coupling": 0.0, "slope": 0.0, "is correlated": 0.0}
    return {
        "least coupling": math.log(bins.least_coupling()),
        "coupling": math.log(bins.median(bins.coupling())),
        "slope": math.log(bins.median(bins.middle / bins.high)),
        "is correlated": float(is_correlated(subject.found)),
    }


def _named(subject: str, evidence: Evidence) -> Evidence:
    return {f"{subject}: {name}": value for name, value in evidence.items()}


def gather(subject: Subject, gentle: Outcome, bold: Outcome) -> Evidence:
    patches = subject.patches
    assert patches is not None
    planes = _Planes(patches.noisy, patches.known, gentle, bold)
    extra = planes.extra / planes.spread
    removed = planes.removed / planes.spread
    return {
        "pixels": math.log(int(patches.known.sum())),
        **{f"gentle is {story.name}": float(gentle.explanation.story is story) for story in Story},
        **{f"bold is {story.name}": float(bold.explanation.story is story) for story in Story},
        **_strength(planes),
        **_light(planes),
        **_named("extra", _sparsity(planes, planes.extra)),
        **_named("extra over sigma", _sparsity(planes, extra) | _spectrum(planes, extra)),
        **_named("extra over sigma", _direction(planes, extra)),
        **_named("removed over sigma", _sparsity(planes, removed) | _spectrum(planes, removed)),
        **_named("finest removed over sigma", _sparsity(planes, _finest(removed))),
        **_scene(planes),
        **_repeats(planes, patches.beside, bold),
        **_colour(planes, len(patches.noisy)),
        **_floors(subject, planes),
        **_blocks(subject),
    }


def gentle_share(found: Evidence) -> float:
    """Of the power that the bolder treatment removes."""
    return math.exp(found["gentle share"])


def extra_share(found: Evidence) -> float:
    """Of the same."""
    return math.exp(found["extra share"])


def visibility(found: Evidence) -> float:
    """The deviation of the extra, over that of the scene."""
    return (math.exp(found["coarse scene"]) + math.exp(found["medium scene"])) ** -0.5
