"""Rebuild shipped weights: ``python -m train.weights [NAME ...]``. An interrupted fit is resumed."""

import shutil
import sys
from pathlib import Path

import torchvex as vx
from benchmarks.common import DATA
from torchvex.cli import main
from torchvex.models.storage import WEIGHTS


def rebuild(name):
    out = Path("runs", name)
    sources = [] if name == "dmttv-3d" else ["--data.root", DATA / "BSDS500"]
    if name == "vexnet-camera":
        sources += ["--data.clean", DATA / "PolyU/train/clean", "--data.noisy", DATA / "PolyU/train/noisy"]
    unfinished = (out / "last.ckpt").exists() and not (out / "model.safetensors").exists()
    words = [
        "fit",
        "--config",
        name,
        "--out",
        out,
        "--resume" if unfinished else "--overwrite",
        *sources,
    ]
    if main([str(word) for word in words]):
        sys.exit(1)
    shutil.copy(out / "model.safetensors", WEIGHTS / f"{name}.safetensors")


if __name__ == "__main__":
    for name in sys.argv[1:] or [*vx.list_models(), "hybrid-deblur"]:
        rebuild(name)
