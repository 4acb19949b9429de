"""Scores `denoise` with no settings on the corpus, in about ten minutes on two cores."""

import multiprocessing

import numpy as np
import torch

from benchmarks.corpus import cases, measurements
from benchmarks.corpus.cases import Family, Noise
from benchmarks.corpus.scoring import Score, score
from benchmarks.tables import publish

_SEEDS = range(100, 104)  # none was used to fit or to set anything
_HEADER = [
    *("families of scene", "cases", "mean gain (dB)", "of TV, tuned on each"),
    *("worse than the input", "of those, unwarned", "missed, unwarned", "warned"),
]


def _score(family: Family, noise: Noise, seed: int) -> Score:
    torch.set_num_threads(1)
    return score(cases.case(family, noise, seed))


def _row(name: str, scores: list[Score]) -> list[object]:
    def counted(count: int) -> str:
        return f"{count} ({count / len(scores):.1%})"

    unwarned = [one for one in scores if not one.said]
    return [
        name,
        len(scores),
        float(np.mean([one.gain for one in scores])),
        float(np.mean([one.gain_of_tv for one in scores])),
        counted(sum(map(Score.is_worse, scores))),
        sum(map(Score.is_worse, unwarned)),
        counted(sum(map(Score.is_missed, unwarned))),
        counted(len(scores) - len(unwarned)),
    ]


def main() -> None:
    with multiprocessing.Pool() as pool:
        tuning, kept_out = (
            pool.starmap(_score, cases.crossed(families, _SEEDS), 8)
            for families in (cases.TUNING, cases.KEPT_OUT)
        )
    for one in [*tuning, *kept_out]:
        if one.is_worse() or (one.is_missed() and not one.said):
            warned = "warned" if one.said else "unwarned"
            print(f"{one.name}: {one.gain:.2f} dB, TV {one.gain_of_tv:.2f} dB, {warned}")
    rows = [
        _row(f"{len(cases.TUNING)} tuned on", tuning),
        _row(f"{len(cases.KEPT_OUT)} kept out", kept_out),
        _row("all", [*tuning, *kept_out]),
    ]
    publish("corpus", _HEADER, rows)
    measurements.main()


if __name__ == "__main__":
    main()
