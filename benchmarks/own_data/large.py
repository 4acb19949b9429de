"""Fits on more data than memory holds: their memory, and their speed against a folder that is held."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import lightning
import numpy as np
import psutil
import tifffile

from benchmarks.own_data import simulated
from benchmarks.tables import publish

SIDE = 2048
PLANES = 120  # of a file, which makes 1 GB
STEPS = {"vexnet2-any": 80, "dmttv": 600}


class Pace(lightning.Callback):
    """Prints the steps a second, after the first few."""

    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == 10:
            self.began = time.perf_counter()
        if trainer.global_step == trainer.max_steps:
            print("pace", (trainer.global_step - 10) / (time.perf_counter() - self.began))


def _write(folder, files, planes):
    """Files of 1 GB repeat a few planes, but each has its own blocks on the disk."""
    noisy, _ = simulated.pairs(simulated.cells, simulated.interpolated, (SIDE // simulated.SIDE) ** 2)
    rows = np.split(np.array(noisy), SIDE // simulated.SIDE)
    plane = np.uint16(10000 + 20000 * np.block([list(row) for row in rows]).clip(-0.5, 2))
    folder.mkdir()
    for number in range(files):
        turned = (np.rot90(plane, turns) for turns in range(planes))
        shape = planes, SIDE, SIDE
        tifffile.imwrite(
            folder / f"{number}.tif", turned, shape=shape, dtype=np.uint16, metadata={"axes": "TYX"}
        )
    return folder


def _measured(folder, model):
    """The steps a second, and the most memory that its processes held together, in GB."""
    words = "--model.weights", model, "--data.noisy", folder, "--out", f"{folder}-{model}"
    limits = "--trainer.max_steps", STEPS[model], "--data.steps_per_epoch", STEPS[model]
    quiet = "--trainer.enable_progress_bar=false", "--trainer.callbacks+=benchmarks.own_data.large.Pace"
    command = [sys.executable, "-m", "torchvex", "fit", *map(str, words + limits + quiet)]
    most = 0
    with psutil.Popen(command, stdout=subprocess.PIPE, text=True) as fit:
        while fit.poll() is None:
            try:
                most = max(most, sum(one.memory_full_info().pss for one in [fit, *fit.children(True)]))
            except psutil.NoSuchProcess:
                continue
            time.sleep(0.5)
        return float(fit.stdout.read().split("pace")[1].split()[0]), most / 1e9


def large():
    sizes = {"34 MB, in memory": (2, 2), "2 GB": (2, PLANES), "20 GB": (20, PLANES)}
    rows = []
    with tempfile.TemporaryDirectory() as root:
        folders = {
            name: _write(Path(root, str(number)), *size) for number, (name, size) in enumerate(sizes.items())
        }
        for model in STEPS:
            found = {name: _measured(folder, model) for name, folder in folders.items()}
            held, _ = next(iter(found.values()))
            rows += [
                [f"`{model}`", name, f"{pace / held:.0%}", memory] for name, (pace, memory) in found.items()
            ]
    publish("own-large", ["model", "noisy TIFF files", "steps a second", "memory (GB)"], rows)
