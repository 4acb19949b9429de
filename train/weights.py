"""Rebuild shipped weights: ``python train/weights.py DATA [NAME ...]``, where DATA holds BSDS500 and PolyU."""

import shutil
import sys
from pathlib import Path

import torchvex as vx
from torchvex.cli import main
from torchvex.models.storage import WEIGHTS


def rebuild(name, data, extra=()):
    out = Path("runs", name)
    sources = [] if name == "dmttv-3d" else ["--data.root", data / "BSDS500"]
    if name == "vexnet-camera":
        sources += ["--data.clean", data / "PolyU/train/clean", "--data.noisy", data / "PolyU/train/noisy"]
    unfinished = (out / "last.ckpt").exists() and not (out / "model.safetensors").exists()
    words = [
        "fit",
        "--config",
        name,
        "--out",
        out,
        "--resume" if unfinished else "--overwrite",
        *sources,
        *extra,
    ]
    if main([str(word) for word in words]):
        sys.exit(1)
    shutil.copy(out / "model.safetensors", WEIGHTS / f"{name}.safetensors")


if __name__ == "__main__":
    for name in sys.argv[2:] or vx.list_models():
        rebuild(name, Path(sys.argv[1]))
