"""Three ways to learn from noisy images alone, against clean pairs, at equal time."""

import tempfile
from datetime import timedelta
from pathlib import Path

import torch

from benchmarks.own_data import simulated
from benchmarks.tables import publish
from torchvex.training import Denoiser, Images
from train.experiments import briefly

SECONDS = 45
FITTED_ON = 16
SCORED_ON = 6


WAYS = {"clean pairs": None, "pseudo-labels": "pseudo-label", "R2R": "r2r", "Stein's estimate": "sure"}
CASES = (
    (simulated.cells, simulated.interpolated),
    (simulated.photographs, simulated.lag),
)


def gain(scenes, noise, way, seconds=SECONDS, lr=None):
    noisy, clean = simulated.pairs(scenes, noise, FITTED_ON + SCORED_ON)
    with tempfile.TemporaryDirectory() as folder:
        given = {"noisy": noisy, "clean": clean} if way == "clean pairs" else {"noisy": noisy}
        paths = {side: simulated.written(Path(folder, side), x[:FITTED_ON]) for side, x in given.items()}
        data = Images(**paths, noise="correlated", crop=(96, 96), batch_size=4)
        data.setup("fit")
    torch.manual_seed(0)
    module = Denoiser(weights="vexnet2-any", lr=lr, loss=WAYS[way])
    briefly(module, data, max_time=timedelta(seconds=seconds))
    return simulated.true_gain(module.model, noisy[FITTED_ON:], clean[FITTED_ON:])


def ways():
    rows = [
        [f"{scenes.__name__}, {noise.__name__}", *(f"{gain(scenes, noise, way):+.2f}" for way in WAYS)]
        for scenes, noise in CASES
    ]
    publish("own-ways", ["scenes, noise", *WAYS], rows)
