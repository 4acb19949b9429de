"""Draws the images, tries their candidates, fits the weights, and scores them on a fifth that is held back.

That takes about an hour on two cores. The trials are kept in ``runs/recognition``; delete it after a change
to the images, the candidates or the features.
"""

import multiprocessing
import pickle
from pathlib import Path

import numpy as np
import safetensors.torch
import torch

from torchvex._files import atomic
from torchvex.noise.select import classifier
from train.recognition import fitting, images, ladders
from train.recognition.ladders import Ladder

_RUNS = Path("runs/recognition")
_AT_ONCE = 250
_HELD_BACK = 5  # one image in so many


def _ladders(source: images.Source, first: int) -> list[Ladder]:
    path = _RUNS / f"{source.__name__.strip('_')}-{first}.pickle"
    if not path.exists():
        torch.set_num_threads(1)
        cases = (images.draw(source, index) for index in range(first, first + _AT_ONCE))
        tried = (ladders.of_case(case, images.GROWTH.get(source, 0.0)) for case in cases)
        found = list(filter(None, tried))
        with atomic(path) as temporary:
            temporary.write_bytes(pickle.dumps(found))
    return pickle.loads(path.read_bytes())


def _climbed(ladder: Ladder, ensemble: classifier.Classifier) -> int:
    taken = 0
    for rung in range(1, len(ladder.errors)):
        if ensemble.log_odds(ladder.features[taken, rung]) > 0:
            taken = rung
    return taken


def _report(held_back: list[Ladder], ensemble: classifier.Classifier) -> None:
    gains = np.array(
        [20 * np.log10(one.errors[0] / one.errors[_climbed(one, ensemble)]) for one in held_back]
    )
    best = np.array([20 * np.log10(one.errors[0] / min(one.errors)) for one in held_back])
    print(f"On {len(held_back)} images: {gains.mean():.2f} dB gained, of {best.mean():.2f} at best")
    print(f"{np.mean(gains < -20 * np.log10(1.02)):.2%} are worse than their input")


def main() -> None:
    _RUNS.mkdir(parents=True, exist_ok=True)
    shares = [
        (source, first) for source, count in images.COUNTS.items() for first in range(0, count, _AT_ONCE)
    ]
    shares.sort(key=lambda share: share[1])  # each source starts early, so that a fault in one shows soon
    with multiprocessing.Pool() as pool:
        by_share = zip(shares, pool.starmap(_ladders, shares, 1), strict=True)
    everything = [(source, ladder) for (source, _), found in by_share for ladder in found]
    to_fit = []
    for index, (source, ladder) in enumerate(everything):
        if index % _HELD_BACK:
            to_fit += [ladder] * images.REPEATS.get(source, 1)
    ensemble = fitting.fit(to_fit)
    _report([ladder for _, ladder in everything[::_HELD_BACK]], ensemble)
    safetensors.torch.save_file(
        ensemble.state_dict(), classifier.WEIGHTS, {"names": "\n".join(ensemble.names)}
    )


if __name__ == "__main__":
    main()
