"""An image's candidates, with the true error of each and the features of each pair."""

import itertools
from functools import partial
from typing import NamedTuple

import torch

import torchvex as vx
from benchmarks.corpus.cases import Case
from benchmarks.corpus.scoring import error
from torchvex.noise.sampling import Sample
from torchvex.noise.select import candidates, features, pilot, pilot_patches
from torchvex.noise.select.candidates import Candidate, ChannelData
from torchvex.noise.select.features import Features
from torchvex.noise.select.pilot import Pilot
from torchvex.noise.select.pilot_patches import PilotPatches
from torchvex.pipeline.estimation import pilot_denoiser


class Ladder(NamedTuple):
    """An image's candidates from the weakest, which removes nothing, to the strongest."""

    name: str
    types: list[str]
    errors: list[float]  # root mean squares
    features: dict[tuple[int, int], Features]  # by the indices of the weaker and the stronger


def _error_of_volume(case: Case, candidate: Candidate) -> float:
    """Return the true error. A volume gets another model than the pilots, which suits some noise far less."""
    options = {"spacing": (1, 1, 1), "preserve": False, "device": "cpu"}
    result = vx.denoise(case.noisy, noise=candidate.estimate, channel_axis=0, full_output=True, **options)
    return error(result.image, case.clean)


def _errors(
    case: Case, sample: Sample, patches: PilotPatches, pilots: list[Pilot], growth: float
) -> list[float]:
    if case.noisy.ndim == 4:
        stronger = [_error_of_volume(case, pilot.corrected(one, patches)) for one in pilots[1:]]
        return [error(case.noisy, case.clean), *stronger]
    truth = pilot_patches.cut(sample.windows_of(case.clean), patches.places)[patches.known].numpy()
    unit = truth**growth
    return [error(one.result[patches.known].numpy() / unit, truth / unit) for one in pilots]


def of_case(case: Case, growth: float = 0.0) -> Ladder | None:
    """Try every candidate. A plane's errors count in units of its brightness to the power `growth`."""
    sample = Sample(case.noisy)
    data = ChannelData.from_windows(sample.windows, sample.next_frame())
    if data.patches is None:
        return None
    noisy = [one for one in candidates.candidates(data, kind=None) if one.estimate.sigma > 0]
    tried = [candidates.no_noise(len(case.noisy)), *noisy]
    pilots = [pilot.run(one, data.patches, partial(pilot_denoiser, torch.device("cpu"))) for one in tried]
    errors = _errors(case, sample, data.patches, pilots, growth)
    pairs = itertools.combinations(range(len(tried)), 2)
    found = {(a, b): features.features_of(data, pilots[a], pilots[b]) for a, b in pairs}
    return Ladder(case.name, [one.type.name for one in tried], errors, found)
