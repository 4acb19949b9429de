"""The candidate models of an image's noise. `selection` chooses between them."""

import math
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property
from typing import Self

import numpy as np
from torch import Tensor

from torchvex.noise import hot_pixels, kinds
from torchvex.noise.base import Noise
from torchvex.noise.estimate import NoiseEstimate
from torchvex.noise.measure import block_dct
from torchvex.noise.measure.block_dct import Blocks
from torchvex.noise.measure.whiteness import is_correlated
from torchvex.noise.select import lower_bounds
from torchvex.noise.select.pilot_patches import PilotPatches
from torchvex.noise.statistics import root_mean_square
from torchvex.noise.variance import level_function, local_level, photon_counting, rician, speckle
from torchvex.noise.variance.model import VarianceModel

# These only save pilots; the classifier decides.
_SAME_MAP = 0.2  # maps of σ that differ by less than this share give the same result,
_MOST_EXCESS = 0.07  # unless one lies this far above the other: too low a σ leaves much noise
_FAR_BELOW = 0.7  # a lower bound above this share of the usual estimate only confirms it

_ONE_SENSOR = 2.5  # the noise of a photograph's channels differs by less; in PolyU/train by at most 1.6


class NoiseType(StrEnum):
    """The types of candidate, from the weakest denoising to the strongest. The values are for messages."""

    NONE = "no noise"
    FAINT_WHITE = "faint white noise"
    WHITE = "white noise"
    PHOTONS = "photon noise"
    FAINT_CORRELATED = "faint correlated noise"
    CAMERA = "a camera's noise"
    CORRELATED = "correlated noise"
    UNEVEN = "noise in a part of the image"
    SINGLE_PHOTONS = "single photons"
    SPECKLE = "speckle"


_NOISE_ARGUMENTS = {
    NoiseType.PHOTONS: "poisson",
    NoiseType.SINGLE_PHOTONS: "poisson",
    NoiseType.CORRELATED: "correlated",
    NoiseType.UNEVEN: "correlated",
    NoiseType.CAMERA: "camera",
    NoiseType.SPECKLE: "speckle",
}


@dataclass(frozen=True)
class Candidate:
    """One model of the noise of a channel, or of three colours.

    Attributes:
        fallback: The weaker candidate to take if this one's result fails the check.
    """

    type: NoiseType
    estimate: NoiseEstimate
    fallback: "Candidate | None" = None

    def rank(self) -> int:
        """Return a number that is higher for a type that denoises more strongly."""
        return list(NoiseType).index(self.type)

    def with_estimate(self, **changes: object) -> Self:
        return replace(self, estimate=replace(self.estimate, **changes))  # type: ignore[arg-type]

    def setting(self) -> str:
        """Return the words that tell a user how to ask for this candidate."""
        if self.type in _NOISE_ARGUMENTS:
            return f"noise to {_NOISE_ARGUMENTS[self.type]!r}"
        if self.estimate.is_white:
            return f"sigma to {self.estimate.sigma:.3g}"
        return f"noise to 'correlated' and sigma to {self.estimate.sigma:.3g}"


@dataclass(frozen=True)
class ChannelData:
    """What is sampled from one channel of an image, or from its three colours."""

    windows: list[Tensor]  # each is (C, h, w)
    blocks: list[Blocks]  # for each channel
    next_frame: list[Tensor] | None  # the same windows of the next frame or slice
    patches: PilotPatches | None

    @classmethod
    def from_windows(cls, windows: list[Tensor], next_frame: list[Tensor] | None) -> Self:
        windows = list(map(hot_pixels.without, windows))
        patches = PilotPatches.from_windows(windows, next_frame)
        return cls(windows, block_dct.of_channels(windows), next_frame, patches)

    def planes(self, channel: int) -> list[Tensor]:
        return [window[channel] for window in self.windows]

    @cached_property
    def lower_bounds(self) -> list[lower_bounds.LowerBounds]:
        assert self.patches is not None
        return lower_bounds.of_channels(self.patches)

    def frame_differences(self) -> list[Blocks] | None:
        """Return the blocks of the change between frames, if texture hides the noise in a single frame."""
        all_bins = map(level_function.brightness_bins, self.blocks)
        if self.next_frame is None or not any(bins and bins.is_textured() for bins in all_bins):
            return None
        differences = block_dct.of_differences(self.windows, self.next_frame)
        return differences if all(channel.variance() > 0 for channel in differences) else None


def no_noise(channels: int) -> Candidate:
    return Candidate(NoiseType.NONE, kinds.White()._from_levels([0.0] * channels))


def _named_kind(kind: Noise, blocks: list[Blocks], is_color: bool) -> Candidate:
    estimate = kind._estimate(blocks, is_color)
    by_whiteness = NoiseType.WHITE if estimate.is_white else NoiseType.CORRELATED
    by_name = {"poisson": NoiseType.PHOTONS, "camera": NoiseType.CAMERA}
    return Candidate(by_name.get(estimate.kind, by_whiteness), estimate)


def _single_photons(data: ChannelData) -> Candidate | None:
    fitted = [photon_counting.variance_model(data.planes(index)) for index in range(len(data.blocks))]
    models = tuple(model for model in fitted if model is not None)
    if len(models) < len(fitted):
        return None
    means = data.windows[0].nanmean((1, 2)).tolist()
    variances = [model.gain * mean + model.offset for model, mean in zip(models, means, strict=True)]
    sigma = math.sqrt(max(float(np.mean(variances)), 0))
    levels = (photon_counting.SIGMA,) * len(models)
    return Candidate(NoiseType.SINGLE_PHOTONS, NoiseEstimate(kinds.Poisson.name, sigma, levels, models))


def _noisier_part(data: ChannelData, is_white: bool) -> Candidate | None:
    """Return the noise of the noisier part of an image, if it has a quiet part too."""
    parts = [part for part in map(local_level.noisier_blocks, data.blocks) if part is not None]
    if len(parts) < len(data.blocks):
        return None
    if is_white:
        return _named_kind(kinds.White(), parts, is_color=False)
    estimate = kinds.Correlated()._estimate(parts, is_color=False)
    maps = tuple(local_level.local_level(data.planes(index), part) for index, part in enumerate(parts))
    return Candidate(NoiseType.UNEVEN, replace(estimate, kind="uneven", variance_models=maps))


def _speckle(data: ChannelData, kind: Noise | None) -> Candidate | None:
    """Return speckle, if the image has dark regions that need its logarithm. `kind` may say that it is."""
    if data.patches is None:  # the logarithm's bias is measured on them
        return None
    models: list[VarianceModel] = []
    levels = []
    is_white = True
    for index, blocks in enumerate(data.blocks):
        logarithms = speckle.logarithms(data.planes(index))
        if logarithms is None or not logarithms.has_dark_regions():
            return None
        level = logarithms.sigma() if kind or logarithms.have_one_level() else 0
        if not level:
            return None
        # A model for Gamma noise takes the relative σ with no transform, so that is the one to state.
        levels.append(kind._sigma([blocks]) if isinstance(kind, kinds.Gamma) else level)
        models.append(replace(logarithms.transform, scale=levels[-1] / level))
        is_white &= logarithms.is_white()
    estimate = NoiseEstimate((kind or kinds.Speckle).name, 0.0, tuple(levels), tuple(models), is_white)
    sigma = float(estimate.sigma_map(data.patches.noisy).mean())
    return Candidate(NoiseType.SPECKLE, replace(estimate, sigma=sigma))


def _has_air(blocks: list[Blocks]) -> bool:
    return all(rician.without_air(channel) is not channel for channel in blocks)


def _uncorrelated_kind(blocks: list[Blocks]) -> Noise:
    """Return Rician noise for a magnitude scan, white noise for any other with air, or else photon noise."""
    if all(map(rician.is_rician, blocks)):
        return kinds.Rician(unbiased=False)
    return kinds.White() if _has_air(blocks) else kinds.Uncorrelated()


def _share_a_level(blocks: list[Blocks]) -> bool:
    """Return whether one σ suits all channels. A camera's would blur a far quieter channel."""
    levels = [level for channel in blocks if (level := kinds.Camera()._sigma([channel]))]
    return max(levels, default=0) <= _ONE_SENSOR * min(levels, default=0)


def _proposed(data: ChannelData, kind: Noise | None) -> list[Candidate]:
    """Return all candidates that can be measured on the image, the most usual first."""
    is_color = len(data.blocks) == 3
    sources = list(filter(None, [data.blocks, data.frame_differences()]))
    usual_kind = kind or _uncorrelated_kind(data.blocks)
    usual = [_named_kind(usual_kind, blocks, is_color) for blocks in sources]
    others: list[Candidate | None] = []
    if kind is None:
        if is_color and _share_a_level(data.blocks):
            others.append(_named_kind(kinds.Camera(), data.blocks, is_color))
        others += [_named_kind(kinds.Correlated(), blocks, is_color) for blocks in sources]
        others.append(_noisier_part(data, is_white=False))
    may_be_local = isinstance(kind, kinds.White | kinds.Poisson | kinds.Correlated)
    if may_be_local and not isinstance(kind, kinds.Speckle) and usual[0].type is not NoiseType.PHOTONS:
        others.append(_noisier_part(data, usual_kind.is_white))
    if kind is None or isinstance(kind, kinds.Poisson):
        others.append(_single_photons(data))
    return [*usual, *filter(None, others)]


def _differs(sigma_map: Tensor, other_map: Tensor) -> bool:
    excess = (sigma_map - other_map) / (root_mean_square(sigma_map) or 1)
    return root_mean_square(excess) > _SAME_MAP or root_mean_square(excess.clamp(min=0)) > _MOST_EXCESS


def _distinct(proposed: list[Candidate], patches: PilotPatches, correlated: bool) -> list[Candidate]:
    """Return the candidates whose map of σ differs from those before them.

    In `correlated` noise the same σ gives another result with another model, so only like types are compared.
    """
    kept: list[tuple[Candidate, Tensor]] = []
    for new in proposed:
        new_map = new.estimate.sigma_map(patches.noisy)[patches.known]
        rivals = [old_map for old, old_map in kept if not correlated or old.type is new.type]
        if all(_differs(new_map, old_map) for old_map in rivals):
            kept.append((new, new_map))
    return [candidate for candidate, _ in kept]


def _faint(data: ChannelData, others: list[Candidate]) -> list[Candidate]:
    """Return candidates at the noise's lower bounds, where those lie far below what the blocks show."""
    usual = others[0]
    found = []
    white = kinds.White()._from_levels([bounds.white() for bounds in data.lower_bounds])
    if white.sigma < _FAR_BELOW * usual.estimate.sigma or usual.type is NoiseType.PHOTONS:
        found.append(Candidate(NoiseType.FAINT_WHITE, white))
    measured = [one.estimate.sigma for one in others if one.type is NoiseType.CORRELATED]
    correlated = kinds.Correlated()._from_levels([bounds.of_any_spectrum for bounds in data.lower_bounds])
    if measured and white.sigma / _FAR_BELOW < correlated.sigma < _FAR_BELOW**2 * min(measured):
        found.append(Candidate(NoiseType.FAINT_CORRELATED, correlated))
    return found


def _own_estimate(kind: Noise, planes: list[Tensor]) -> float:
    sigma = float(np.median([float(kind.estimate(plane.clone())) for plane in planes]))
    if not 0 <= sigma < math.inf:
        raise ValueError(
            f"{type(kind).__name__}.estimate gave {sigma}, but σ must be finite and at least 0; "
            "note that a plane is NaN where it has no data"
        )
    return sigma


def _as_described(kind: Noise, data: ChannelData) -> Candidate:
    """Return the candidate of a kind that has its own `growth` or `estimate`."""
    if kind._estimates():
        levels = [_own_estimate(kind, data.planes(index)) for index in range(len(data.blocks))]
    else:
        levels = [kind._sigma([channel]) for channel in data.blocks]
    return Candidate(NoiseType.WHITE if kind.is_white else NoiseType.CORRELATED, kind._from_levels(levels))


def candidates(data: ChannelData, kind: Noise | None) -> list[Candidate]:
    """Return the candidates that differ enough to be told apart, the weakest first. `kind` may be unknown."""
    is_speckle = type(kind) in (kinds.Speckle, kinds.Gamma)
    as_speckle = _speckle(data, kind) if kind is None or is_speckle else None
    if as_speckle and is_speckle:
        return [as_speckle]
    if kind is not None and (kind._estimates() or kind._grows()):
        return [_as_described(kind, data)]
    proposed = _proposed(data, kind)
    if data.patches is None:
        return proposed[:1]
    found = _distinct(proposed, data.patches, is_correlated(data.blocks))
    may_be_white = kind is None or isinstance(kind, kinds.White | kinds.Uncorrelated)
    if may_be_white and not _has_air(data.blocks):  # the air's noise would pass for the lower bound
        found += _faint(data, found)
    if as_speckle:
        found.append(as_speckle)
    return sorted(found, key=lambda one: (one.rank(), one.estimate.sigma))
