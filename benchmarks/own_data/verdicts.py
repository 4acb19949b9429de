"""Whether a fit's verdict is right, over fits that are meant to go well and fits that are not."""

import itertools
import tempfile
from pathlib import Path

from benchmarks.own_data import simulated
from benchmarks.own_data.command import fit
from benchmarks.tables import publish

FITTED_ON = 12
SCORED_ON = 6
MATTERS = 0.1  # dB
ADAPTED = "adapted", ("--trainer.max_steps", 50)
OTHERS = (
    ("`vexnet2-any`", ("--model.weights", "vexnet2-any", "--trainer.max_steps", 10)),
    ("`vexnet2-large`", ("--model.weights", "vexnet2-large", "--trainer.max_steps", 1, "--model.lr", 1e-5)),
    ("`dmttv`", ("--model.weights", "dmttv", "--trainer.max_steps", 50)),
    ("a high rate", ("--model.lr", 0.02, "--trainer.max_steps", 10)),
    ("from repeats", ("--config", "adapt", "--trainer.max_steps", 50)),
)


def _row(scenes, noise, name, words):
    noisy, clean = simulated.pairs(scenes, noise, FITTED_ON + SCORED_ON)
    with tempfile.TemporaryDirectory() as folder:
        data = "--data.noisy", simulated.written(Path(folder, "shots/even"), noisy[:FITTED_ON])
        if name == "from repeats":
            simulated.written(Path(folder, "shots/odd"), simulated.pairs(scenes, noise, FITTED_ON, seed=1)[0])
            data = "--data.repeats", Path(folder, "shots")
        fitted = fit(Path(folder, "run"), *words, *data)
        true = simulated.true_gain(fitted.model, noisy[FITTED_ON:], clean[FITTED_ON:])
    is_right = "–" if abs(true) <= MATTERS else "yes" if fitted.is_better == (true > 0) else "**no**"
    said = f"{fitted.gain:+.2f}, {'beat' if fitted.is_better else 'did not'}"
    row = [f"{scenes.__name__}, {noise.__name__}", name, said, f"{true:+.2f}", is_right]
    print(row, flush=True)
    return row


def verdicts():
    folders = itertools.product(simulated.SCENES, simulated.NOISES)
    others = [*OTHERS, OTHERS[1], OTHERS[0], OTHERS[4], OTHERS[2], OTHERS[3]]
    rows = [
        _row(*folder, *how) for folder, other in zip(folders, others, strict=True) for how in (ADAPTED, other)
    ]
    publish("own-verdicts", ["scenes, noise", "fit", "verdict", "true gain", "right"], rows)
