"""Rebuild shipped weights: ``python -m train.weights [NAME ...]``. An interrupted fit is resumed."""

import sys
from pathlib import Path

import numpy as np

import torchvex as vx
from benchmarks.common import DATA
from torchvex.cli import main
from torchvex.models.catalogue import WEIGHTS
from torchvex.models.storage import resolve

RUNS = Path("runs")


def _scans():
    folder = RUNS / "scans"
    folder.mkdir(parents=True, exist_ok=True)
    for name, volume in np.load(DATA / "volumes/train.npz").items():
        np.save(folder / name, volume)
    return folder


def _sources(name):
    sources = [] if name == "dmttv-3d" else ["--data.root", DATA / "BSDS500"]
    if name.endswith("-camera"):
        sources += ["--data.clean", DATA / "PolyU/train/clean", "--data.noisy", DATA / "PolyU/train/noisy"]
    if name == "vexnet2-3d":
        sources += ["--data.recipe.scans", _scans()]
    return sources


def _fit(config):
    out = RUNS / config
    unfinished = (out / "last.ckpt").exists() and not (out / "model.safetensors").exists()
    words = ["fit", "--config", config, "--out", out, "--resume" if unfinished else "--overwrite"]
    if main([str(word) for word in words + _sources(config)]):
        sys.exit(1)
    return out / "model.safetensors"


def rebuild(name):
    path = _fit(name)
    if name in ("vexnet2", "vexnet3"):
        path = _fit(f"{name}-again")
    thawed = {"frozen": ()} if name == "vexnet3" else {}  # its stages freeze layers only to save time
    vx.save(resolve(path, **thawed), WEIGHTS / f"{name}.safetensors")


if __name__ == "__main__":
    for name in sys.argv[1:] or vx.list_pretrained():
        rebuild(name)
