"""Choosing between the candidate models of an image's noise.

The choice starts at the weakest candidate. Each stronger one denoises a few patches, and is accepted only if
the classifier finds that what it removes in addition is more likely noise than signal.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from torchvex.noise import binning, kinds
from torchvex.noise.estimate import NoiseEstimate
from torchvex.noise.measure.whiteness import is_correlated
from torchvex.noise.select import candidates, classifier, features, pilot, plainly_white
from torchvex.noise.select.candidates import Candidate, ChannelData, NoiseType
from torchvex.noise.select.features import Features
from torchvex.noise.select.pilot import Pilot, PilotDenoiser
from torchvex.noise.select.pilot_patches import PilotPatches, has_room
from torchvex.noise.variance.poisson_gaussian import PoissonGaussian, WithPhotonTails

# All were checked on the images that `train.recognition` holds back.
# The log-odds above which a stronger candidate is accepted, where that is not 0:
_ACCEPT_NAMED_KIND = -2.2
_ACCEPT_TIE = 1.8  # it removes next to nothing more
_ACCEPT_REFINEMENT = -1.0  # the weaker candidate removes much of the same already
_ACCEPT_WHITE = -0.75  # white noise is seldom structure
_ACCEPT_SPECKLE = -3.0  # the features hardly see its gain in dark regions
# The log-odds at which the choice comes with a doubt:
_DOUBT_REJECTED_ABOVE = -0.5
_DOUBT_NO_NOISE_ABOVE = -1.7
_DOUBT_ACCEPTED_BELOW = 0.25

_REFINEMENT = 0.4  # the share of the stronger candidate's removed power that the weaker removes too
_TIE = 0.01  # the share that only the stronger removes
_VISIBLE = 0.025  # of the scene's deviation; a smaller difference is not worth a warning
_NO_SCENE = 3.0  # the same; with a larger one, next to nothing is left
_SAME_NOISE = 1.5  # the ratio of two typical σ that may be estimates of one noise
_OUTDONE_BY_BINNING = (NoiseType.CORRELATED, NoiseType.UNEVEN, NoiseType.SPECKLE)


def _may_be_noise(rejected: Candidate) -> str:
    return (
        f"what was left in may be fine structure, or {rejected.type} with σ about "
        f"{rejected.estimate.sigma:.3g}; if it is noise, set {rejected.setting()}"
    )


def _may_be_signal(accepted: Candidate, weaker: Candidate) -> str:
    return (
        f"what was removed as {accepted.type} may be fine structure; "
        f"look at it, and if it is, set {weaker.setting()}"
    )


def _is_worth_a_doubt(found: Features, stronger: Candidate) -> bool:
    """Return whether the two results differ visibly. Correlated noise is visible even if it is faint."""
    is_visible = features.visibility(found) > _VISIBLE or not stronger.estimate.is_white
    return is_visible and features.weaker_share(found) < _REFINEMENT


def _is_sure(found: Features, log_odds: float) -> bool:
    """Return whether no warning is needed. To remove all of an image's variation takes twice the log-odds."""
    return log_odds > _DOUBT_ACCEPTED_BELOW * (2 if features.visibility(found) > _NO_SCENE else 1)


def _is_close(log_odds: float, accepted: Candidate) -> bool:
    """Return whether a rejected candidate came close enough to the `accepted` one to be mentioned."""
    return log_odds > (_DOUBT_REJECTED_ABOVE if accepted.estimate.sigma else _DOUBT_NO_NOISE_ABOVE)


def _threshold(found: Features, stronger: Candidate) -> float:
    """Return the log-odds above which the stronger candidate is accepted."""
    is_refinement = features.weaker_share(found) >= _REFINEMENT
    if is_refinement and stronger.type is NoiseType.SPECKLE:
        return _ACCEPT_SPECKLE
    if features.extra_share(found) < _TIE:
        return _ACCEPT_TIE
    if is_refinement:
        return 0.0 if stronger.type is NoiseType.UNEVEN else _ACCEPT_REFINEMENT
    return _ACCEPT_WHITE if stronger.type is NoiseType.WHITE else 0.0


def _without_a_pilot(data: ChannelData, usual: Candidate, is_named: bool) -> Candidate:
    """Choose for an image that gives no patches. If it is large but blank, it is a drawing."""
    if is_named or not usual.estimate.sigma or not has_room(data.windows):
        return usual
    none = candidates.no_noise(len(data.blocks))
    return none.with_estimate(sigma=usual.estimate.sigma, doubt=_may_be_noise(usual))


def _binned_alternative(data: ChannelData, accepted: Candidate, pilots: list[Pilot]) -> Pilot | None:
    """Return the pilot of photon noise that needs binning, if it explains as much noise as the `accepted`.

    A pilot does not bin, so it understates how well such noise can be removed.
    """
    if accepted.type not in _OUTDONE_BY_BINNING or is_correlated(data.blocks):
        return None
    is_positive = not any((window <= 0).any() for window in data.windows)
    if accepted.type is NoiseType.SPECKLE and is_positive:  # so few photons would leave zeros
        return None
    for other in pilots:
        estimate = other.candidate.estimate
        is_as_strong = 1 / _SAME_NOISE < estimate.sigma / accepted.estimate.sigma < _SAME_NOISE
        if is_as_strong and binning.find(estimate.variance_models, data.windows):
            return other
    return None


def _with_photon_tails(candidate: Candidate, weaker: NoiseEstimate) -> Candidate:
    """Return the candidate with the skewed tails of photon noise, where a `weaker` estimate found that."""
    estimate = candidate.estimate
    channels = zip(estimate.variance_models, estimate.levels, weaker.variance_models, strict=True)
    models = tuple(
        WithPhotonTails(own, level, other)
        if own.has_map and level and isinstance(other, PoissonGaussian)
        else own
        for own, level, other in channels
    )
    return candidate.with_estimate(variance_models=models)


def _with_fallbacks(accepted: list[Pilot], patches: PilotPatches, least_sigma: float) -> Candidate:
    """Return the last of the accepted candidates. Each has the one before it as its fallback."""
    fallback = None
    for count, one in enumerate(accepted):
        candidate = pilot.corrected(one, patches)
        for weaker in accepted[:count]:
            candidate = _with_photon_tails(candidate, weaker.candidate.estimate)
        candidate = candidate.with_estimate(sigma=candidate.estimate.sigma or least_sigma)
        fallback = replace(candidate, fallback=fallback)
    assert fallback is not None
    return fallback


def _choose(data: ChannelData, kind: kinds.Noise | None, denoiser: PilotDenoiser) -> Candidate:
    remaining = candidates.candidates(data, kind)
    weakest = remaining[0]
    patches = data.patches
    is_named = kind is not None and not isinstance(kind, kinds.Uncorrelated)
    if patches is None:
        return _without_a_pilot(data, weakest, is_named)
    if kind is not None and weakest.type is NoiseType.SPECKLE:  # its pilot measures the logarithm's bias
        return pilot.run(weakest, patches, denoiser).candidate
    if kind is not None and len(remaining) == 1:
        return weakest
    if kind is None and plainly_white.is_certain(data, remaining):
        none = candidates.no_noise(len(data.blocks)).with_estimate(sigma=weakest.estimate.sigma)
        return replace(weakest, fallback=none)

    start = candidates.no_noise(len(data.blocks)) if kind is None else remaining.pop(0)
    accepted = [pilot.run(start, patches, denoiser)]
    pilots = [pilot.run(candidate, patches, denoiser) for candidate in remaining if candidate.estimate.sigma]
    doubt_of_accepted = None
    doubts_of_rejected: dict[float, str] = {}  # by their log-odds
    for stronger in pilots:
        weaker = accepted[-1]
        found = features.features_of(data, weaker, stronger)
        log_odds = classifier.load().log_odds(found)
        is_worth_a_doubt = _is_worth_a_doubt(found, stronger.candidate)
        if log_odds > (_ACCEPT_NAMED_KIND if is_named else _threshold(found, stronger.candidate)):
            if is_named or _is_sure(found, log_odds):  # that also confirms the weaker ones
                doubt_of_accepted = None
            elif is_worth_a_doubt:
                doubt_of_accepted = _may_be_signal(stronger.candidate, weaker.candidate)
            doubts_of_rejected = {}
            accepted.append(stronger)
        elif is_worth_a_doubt and _is_close(log_odds, weaker.candidate):
            doubts_of_rejected[log_odds] = _may_be_noise(stronger.candidate)
    if kind is None and (binned := _binned_alternative(data, accepted[-1].candidate, pilots)):
        accepted = [*(one for one in accepted[:-1] if one is not binned), binned]

    chosen = _with_fallbacks(accepted, patches, weakest.estimate.sigma)
    closest = doubts_of_rejected[max(doubts_of_rejected)] if doubts_of_rejected else None
    chosen = chosen.with_estimate(doubt=doubt_of_accepted or closest)
    return replace(chosen, fallback=None) if is_named else chosen


def select(
    windows: list[Tensor],
    next_frame: list[Tensor] | None,
    is_color: bool,
    kind: kinds.Noise | None,
    denoiser: PilotDenoiser,
) -> list[Candidate]:
    """Return the best candidate for each channel of an image, or one for its three colours.

    Args:
        windows: Each is ``(C, h, w)``, as from `sampling.Sample`.
        next_frame: The same windows of the next frame or slice, or None for a plane.
        is_color: Whether the channels are red, green and blue.
        kind: The kind of noise, if it is known.
        denoiser: It runs the pilots.
    """
    chosen = []
    for group in [slice(None)] if is_color else [slice(i, i + 1) for i in range(len(windows[0]))]:
        own = [window[group] for window in windows]
        following = next_frame and [window[group] for window in next_frame]
        chosen.append(_choose(ChannelData.from_windows(own, following), kind, denoiser))
    return chosen


def combined(chosen: Sequence[Candidate]) -> NoiseEstimate:
    """Return the estimate for all channels. It has the kind of the strongest, and the first doubt."""
    estimates = [candidate.estimate for candidate in chosen]
    doubts = [
        one.doubt if len(chosen) == 1 else f"in channel {channel}, {one.doubt}"
        for channel, one in enumerate(estimates)
        if one.doubt
    ]
    return NoiseEstimate(
        kind=max(chosen, key=Candidate.rank).estimate.kind,
        sigma=math.sqrt(np.mean([one.sigma**2 for one in estimates])),
        levels=tuple(level for one in estimates for level in one.levels),
        variance_models=tuple(model for one in estimates for model in one.variance_models),
        is_white=all(one.is_white for one in estimates),
        doubt=doubts[0] if doubts else None,
    )


def fallen_back(chosen: Sequence[Candidate], channels: Sequence[int]) -> list[Candidate] | None:
    """Return the choice with these channels' fallbacks in their place, or None if they have none."""
    indices = {min(channel, len(chosen) - 1) for channel in channels}
    replacements = {
        index: fallback.with_estimate(doubt=_may_be_noise(chosen[index]))
        for index in indices
        if (fallback := chosen[index].fallback)
    }
    return [replacements.get(index, one) for index, one in enumerate(chosen)] if replacements else None
