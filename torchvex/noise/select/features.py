"""The features, without units, by which the classifier compares a weaker and a stronger candidate.

Both have denoised the same patches. What only the stronger removes is the *extra*. If that is noise, it has a
smooth spectrum, is spread as the claimed σ is, leaves a scene behind, and differs between frames.
"""

import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchvex.noise.measure.whiteness import is_correlated
from torchvex.noise.select.candidates import ChannelData, NoiseType
from torchvex.noise.select.lower_bounds import LowerBounds
from torchvex.noise.select.pilot import Pilot
from torchvex.noise.statistics import finest_detail, gaussian_in_planes, periodogram
from torchvex.noise.variance import level_function

Features = dict[str, float]

_TINY = 1e-12  # of the removed variance; it keeps the ratios finite
_LEAST_SIGMA = 0.05  # of the typical σ
_LEAST_BOUND = 0.01  # of a variance; any less counts as none
_LEAST_SHIFT = 0.01  # of what is removed
_PEAK = 8  # times the smooth spectrum; noise has 0.3 % of its power above that
_GEOMETRIC_TO_MEAN = math.exp(np.euler_gamma)  # of a periodogram


def _log_ratio(a: Tensor | float, b: Tensor | float) -> float:
    return math.log((float(a) + _TINY) / (float(b) + _TINY))


def _smoothed(planes: Tensor, width: float) -> Tensor:
    return gaussian_in_planes(planes[None], width)[0]


def _finest(planes: Tensor) -> Tensor:
    return F.pad(finest_detail(planes), [1] * 4)


class _Planes:
    """Two pilots' results as planes ``(C·N, h, w)``, in units of all that the stronger removes."""

    def __init__(self, noisy: Tensor, known: Tensor, weaker: Pilot, stronger: Pilot) -> None:
        self.unit = float((noisy - stronger.result)[known].square().mean().sqrt()) or 1.0
        self.known = known.flatten(0, 1)
        self._weights = self.known / self.known.sum()
        self.scene = self.scaled(stronger.result - stronger.result.mean((1, 2, 3), keepdim=True))
        self.shifts = [self.mean(self.scaled(noisy - one.result)) for one in (weaker, stronger)]
        self.removed = self.centred(self.scaled(noisy - stronger.result))
        self.extra = self.centred(self.scaled(weaker.result - stronger.result))
        sigma = self.scaled(stronger.candidate.estimate.sigma_map(noisy))
        self.sigma = sigma.clamp(min=_LEAST_SIGMA * self.power(sigma) ** 0.5 + _TINY)
        self.weaker_sigma = self.scaled(weaker.candidate.estimate.sigma_map(noisy))

    def scaled(self, values: Tensor) -> Tensor:
        return (values / self.unit).flatten(0, 1).float()

    def mean(self, planes: Tensor) -> float:
        return float((planes * self._weights).sum())

    def power(self, planes: Tensor) -> float:
        return self.mean(planes.square())

    def centred(self, planes: Tensor) -> Tensor:
        return (planes - self.mean(planes)) * self.known

    def standard(self, planes: Tensor) -> Tensor:
        """Return the planes with mean 0 and variance 1."""
        centred = self.centred(planes)
        return centred / (self.power(centred) ** 0.5 or 1)

    def correlation(self, a: Tensor, b: Tensor) -> float:
        return self.mean(self.standard(a) * self.standard(b))


def _strength(planes: _Planes) -> Features:
    """Return how much each candidate removes, against the other and against its σ."""
    return {
        "extra share": _log_ratio(planes.power(planes.extra), 1),
        "weaker share": math.log(planes.power(planes.removed - planes.extra) + 1e-3),
        "removed over sigma": _log_ratio(planes.power(planes.removed / planes.sigma), 1),
        "weaker sigma": math.log(planes.power(planes.weaker_sigma) / planes.power(planes.sigma) + 1e-3),
        "range of sigma": _log_ratio(planes.power(planes.sigma), planes.mean(planes.sigma) ** 2),
        "finest removed": _log_ratio(planes.power(_finest(planes.removed)), 1),
        "finest extra": _log_ratio(
            planes.power(_finest(planes.extra)), planes.power(_finest(planes.removed))
        ),
    }


def _mean_shifts(planes: _Planes) -> Features:
    """Return how far each result's mean has moved. A transform for the wrong noise moves it."""
    weaker, stronger = (math.log(abs(shift) + _LEAST_SHIFT) for shift in planes.shifts)
    return {"weaker shift": weaker, "stronger shift": stronger}


def _sparsity(planes: _Planes, values: Tensor) -> Features:
    """Return how unevenly the values are spread. Structure lies in few places, and noise everywhere."""
    z = planes.standard(values)
    energy = _smoothed(z.square(), 2.5)
    return {
        "skew": math.asinh(abs(planes.mean(z**3))),
        "kurtosis": _log_ratio(planes.mean(z**4), 3),
        "mean size": _log_ratio(planes.mean(z.abs()), 1),
        "patchiness": planes.mean((energy + 0.01).log()),
    }


def _spectrum(planes: _Planes, values: Tensor) -> Features:
    """Return the values' spectral peaks and autocorrelation, both of which structure has more of."""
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


def _direction(planes: _Planes, values: Tensor) -> Features:
    """Return how oriented the values are. Edges have local directions, and noise at most a global one."""
    y, x = torch.gradient(planes.standard(values), dim=(1, 2))
    energy = planes.mean(x * x + y * y) + _TINY
    parts = [_smoothed(part, 2.0) for part in (x * x - y * y, 2 * x * y)]
    return {
        "one direction": math.hypot(*map(planes.mean, parts)) / energy,
        "local directions": planes.mean(torch.hypot(*map(planes.centred, parts))) / energy,
    }


def _scene(planes: _Planes) -> Features:
    """Return how much scene is left, and how far the extra follows it. Noise does not."""
    extra = planes.power(planes.extra)
    coarse = _smoothed(planes.scene, 3.0)
    detail = planes.scene - _smoothed(planes.scene, 1.0)
    energy = _smoothed(planes.extra.square(), 2.0).sqrt()
    relative = energy / planes.sigma
    return {
        "coarse scene": _log_ratio(planes.power(planes.centred(coarse)), extra),
        "medium scene": _log_ratio(planes.power(planes.scene - coarse), extra),
        "fine scene": _log_ratio(planes.power(detail), extra),
        "follows detail": planes.correlation(planes.extra, detail),
        "lies at detail": planes.correlation(relative, _smoothed(detail.square(), 2.0).sqrt()),
        "grows with light": planes.correlation(energy, planes.scene),
        "outgrows sigma": planes.correlation(relative, planes.scene),
    }


def _next_frame(planes: _Planes, next_frame: Tensor | None, stronger: Pilot) -> Features:
    """Return how much of what was removed is in the next frame too, as structure is."""
    if next_frame is None:
        return {"has frames": 0.0, "extra repeats": 0.0, "removed repeats": 0.0}
    there = planes.scaled(next_frame - stronger.result).nan_to_num(0) / planes.sigma

    def share(values: Tensor) -> float:
        return planes.mean(values * there) / (planes.power(values) + _TINY)

    return {
        "has frames": 1.0,
        "extra repeats": math.tanh(share(planes.extra / planes.sigma)),
        "removed repeats": math.tanh(share(planes.removed / planes.sigma)),
    }


def _colour(planes: _Planes, channels: int) -> Features:
    """Return the extra's share of chroma. Texture is mostly the same in all colours."""
    shared = planes.extra.unflatten(0, (channels, -1)).mean(0).repeat(channels, 1, 1)
    chroma = planes.power(planes.extra - shared) / (planes.power(planes.extra) + _TINY)
    return {"is colour": float(channels > 1), "chroma": chroma**0.5}


def _lower_bounds(data: ChannelData, planes: _Planes) -> Features:
    """Return the lower bounds on σ, against what was removed and against the claimed σ."""
    powers = np.square(data.lower_bounds).mean(0) / planes.unit**2
    claimed = planes.power(planes.sigma)
    found = {}
    for name, power in zip(LowerBounds._fields, powers, strict=True):
        found[f"{name}, over removed"] = math.log(power + _LEAST_BOUND)
        found[f"{name}, over sigma"] = math.log(power / claimed + _LEAST_BOUND)
    return found


def _blocks(data: ChannelData) -> Features:
    """Return statistics of the block DCT, which come from the whole sample and not only the patches."""
    bins = level_function.brightness_bins(data.blocks[len(data.blocks) // 2])
    if bins is None:
        return {"least coupling": 0.0, "coupling": 0.0, "slope": 0.0, "is correlated": 0.0}
    return {
        "least coupling": math.log(bins.least_coupling()),
        "coupling": math.log(bins.median(bins.coupling())),
        "slope": math.log(bins.median(bins.middle / bins.high)),
        "is correlated": float(is_correlated(data.blocks)),
    }


def _prefixed(prefix: str, features: Features) -> Features:
    return {f"{prefix}: {name}": value for name, value in features.items()}


def features_of(data: ChannelData, weaker: Pilot, stronger: Pilot) -> Features:
    """Return all features of a pair of pilots."""
    patches = data.patches
    assert patches is not None
    planes = _Planes(patches.noisy, patches.known, weaker, stronger)
    extra = planes.extra / planes.sigma
    removed = planes.removed / planes.sigma
    return {
        "pixels": math.log(int(patches.known.sum())),
        **{f"weaker is {one.name}": float(weaker.candidate.type is one) for one in NoiseType},
        **{f"stronger is {one.name}": float(stronger.candidate.type is one) for one in NoiseType},
        **_strength(planes),
        **_mean_shifts(planes),
        **_prefixed("extra", _sparsity(planes, planes.extra)),
        **_prefixed("extra over sigma", _sparsity(planes, extra) | _spectrum(planes, extra)),
        **_prefixed("extra over sigma", _direction(planes, extra)),
        **_prefixed("removed over sigma", _sparsity(planes, removed) | _spectrum(planes, removed)),
        **_prefixed("finest removed over sigma", _sparsity(planes, _finest(removed))),
        **_scene(planes),
        **_next_frame(planes, patches.next_frame, stronger),
        **_colour(planes, len(patches.noisy)),
        **_lower_bounds(data, planes),
        **_blocks(data),
    }


def weaker_share(found: Features) -> float:
    """Return the power that the weaker candidate removes, over that which the stronger removes."""
    return math.exp(found["weaker share"])


def extra_share(found: Features) -> float:
    """Return the share of the removed power that only the stronger candidate removes."""
    return math.exp(found["extra share"])


def visibility(found: Features) -> float:
    """Return the standard deviation of the extra, over that of the scene."""
    return (math.exp(found["coarse scene"]) + math.exp(found["medium scene"])) ** -0.5
