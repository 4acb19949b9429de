"""An image's explanations, with the true error of each and the evidence between each two."""

import itertools
from typing import NamedTuple

import torch

from benchmarks.corpus.cases import Case
from benchmarks.corpus.scoring import error
from torchvex.inference import trial
from torchvex.inference.pipeline import Pipeline, Request
from torchvex.inference.planner import Planner
from torchvex.inference.recognition import Choice, Finding
from torchvex.noise import evidence, explanations, patches
from torchvex.noise.evidence import Evidence, Outcome
from torchvex.noise.explanations import Explanation, Subject
from torchvex.noise.patches import Patches
from torchvex.noise.sampling import Sample


class Ladder(NamedTuple):
    """The first rung removes nothing."""

    name: str
    stories: list[str]
    errors: list[float]  # root mean squares
    evidence: dict[tuple[int, int], Evidence]  # by the gentler rung and the bolder


class _Told(Planner):
    """It acts on one explanation, whatever the image."""

    def __init__(self, explanation: Explanation) -> None:
        super().__init__(device="cpu")
        self._finding = Finding([Choice(explanation, explanation.sigma)])

    def _recognise(self, *image: object, **facts: object) -> Finding:
        return self._finding


def _error_of_volume(case: Case, explanation: Explanation) -> float:
    """A volume gets another model than the trials do, which takes some noise far less well."""
    pipeline = Pipeline(_Told(explanation), preserve=False)
    result = pipeline.denoised(Request(case.noisy[None], temporal="time_axis" in case.keywords))
    return error(result[0], case.clean)


def _errors(
    case: Case, sample: Sample, tried: Patches, outcomes: list[Outcome], growth: float
) -> list[float]:
    if case.noisy.ndim == 4:
        bolder = [_error_of_volume(case, trial.corrected(outcome, tried)) for outcome in outcomes[1:]]
        return [error(case.noisy, case.clean), *bolder]
    truth = patches.cut(sample.of(case.clean), tried.places)[tried.known].numpy()
    unit = truth**growth
    return [error(outcome.result[tried.known].numpy() / unit, truth / unit) for outcome in outcomes]


def of_case(case: Case, growth: float = 0.0) -> Ladder | None:
    """Try every explanation. A plane's errors count in units of its brightness to the power `growth`."""
    sample = Sample(case.noisy)
    subject = Subject.of(sample.windows, sample.beside())
    if subject.patches is None:
        return None
    rungs = [explanations.nothing(len(case.noisy)), *explanations.candidates(subject, kind=None)]
    rungs[1:] = [rung for rung in rungs[1:] if rung.sigma > 0]
    outcomes = [trial.outcome(rung, subject.patches, torch.device("cpu")) for rung in rungs]
    errors = _errors(case, sample, subject.patches, outcomes, growth)
    pairs = itertools.combinations(range(len(rungs)), 2)
    found = {(a, b): evidence.gather(subject, outcomes[a], outcomes[b]) for a, b in pairs}
    return Ladder(case.name, [rung.story.name for rung in rungs], errors, found)
