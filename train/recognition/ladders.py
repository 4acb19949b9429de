"""An image's explanations, with the true error of each and the evidence between each two."""

import itertools
from typing import NamedTuple

import torch

from benchmarks.corpus.scoring import LEAST_ERROR
from torchvex.inference import trial
from torchvex.noise import evidence, explanations, patches
from torchvex.noise.evidence import Evidence
from torchvex.noise.explanations import Subject
from torchvex.noise.sampling import Sample
from train.recognition import images


class Ladder(NamedTuple):
    """The first rung removes nothing."""

    name: str
    stories: list[str]
    errors: list[float]  # root mean squares
    evidence: dict[tuple[int, int], Evidence]  # by the gentler rung and the bolder


def of_image(index: int) -> Ladder | None:
    case = images.draw(index)
    sample = Sample(case.noisy)
    subject = Subject.of(sample.windows, sample.beside())
    if subject.patches is None:
        return None
    rungs = [explanations.nothing(len(case.noisy)), *explanations.candidates(subject, kind=None)]
    rungs[1:] = [rung for rung in rungs[1:] if rung.sigma > 0]
    outcomes = [trial.outcome(rung, subject.patches, torch.device("cpu")) for rung in rungs]
    truth = patches.cut(sample.of(case.clean), subject.patches.places)
    misses = [(outcome.result - truth)[subject.patches.known] for outcome in outcomes]
    errors = [max(float(miss.square().mean().sqrt()), LEAST_ERROR) for miss in misses]
    pairs = itertools.combinations(range(len(rungs)), 2)
    found = {(a, b): evidence.gather(subject, outcomes[a], outcomes[b]) for a, b in pairs}
    return Ladder(case.name, [rung.story.name for rung in rungs], errors, found)
