"""Comparisons that need fitting. Timed fits want an idle core."""

import json
import tempfile
import warnings
from pathlib import Path

import lightning
import numpy as np

import torchvex as vx
from benchmarks.common import DATA, SIGMA, fitted, images, main, psnr
from benchmarks.tables import publish
from torchvex import cli
from torchvex.data import bsds, folders
from torchvex.evaluation.added_noise import corrupt
from torchvex.training.fit import quieten

BSDS = "--data.root", DATA / "BSDS500"


def fit(config, *words):
    """Returns the saved model's path."""
    out = Path("runs/experiment")
    brief = "--trainer.enable_progress_bar=false", "--verdict=false", "--intervals=false"
    options = "--config", config, "--out", out, "--overwrite", *brief, *words
    if cli.main(["fit", *map(str, options)]):
        raise SystemExit(1)
    return out / "model.safetensors"


def briefly(module, data, **limits):
    """In this process, and with no files. Returns the number of steps."""
    quieten()
    warnings.simplefilter("ignore")
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    trainer = lightning.Trainer(gradient_clip_val=1.0, limit_val_batches=0, **quiet, **limits)
    trainer.fit(module, data)
    return trainer.global_step


def self_supervised():
    clean = [folders.images(path, 1, 2)[0] for path in bsds.split(bsds.find(DATA))[0][::4]]
    with tempfile.TemporaryDirectory() as folder:
        for i, x in enumerate(corrupt(clean, SIGMA)):
            np.save(f"{folder}/{i}.npy", x[0].numpy())
        path = fit("dmttv", "--data.noisy", folder, "--trainer.max_steps=400")
    rows = [
        ["400 clean images", psnr(fitted("dmttv"), images("BSD68"))],
        ["100 noisy images, σ not given", psnr(vx.load(path), images("BSD68"))],
    ]
    publish("self-supervised", ["`dmttv` fitted on", "BSD68, σ = 25"], rows)


def gamma():
    rows = [["`mttv-gamma`", psnr(fitted("mttv-gamma"), images("BSD68"), 1 / 3, kind="gamma")]]
    for p, frozen in ((1.0, ["p"]), (1.5, ["p"]), (2.0, ["p"]), (1.3, [])):
        options = {"exponent": p, "frozen": frozen}
        path = fit("mttv-gamma", *BSDS, "--model.options", json.dumps(options))
        rows.append(
            [
                f"p = {p:g}" if frozen else "one learned p",
                psnr(vx.load(path), images("BSD68"), 1 / 3, kind="gamma"),
            ]
        )
    publish("gamma", ["Gamma noise of variance 1/9, all fitted", "BSD68"], rows)


def defaults():
    """Scan what the papers leave open, on the validation split."""
    crops = [x[:, 96:224, 96:224] for x in images("validation")[::2]]
    open_values = {
        "nonstandard": [
            {"steps": n, "fidelity": f, "threshold": t}
            for n in (20, 30, 50)
            for f in (0.01, 0.05)
            for t in (30, 150)
        ],
        "hybrid": [{"steps": n} for n in (10, 20, 30, 50, 80)],
        "pq-laplace": [{"steps": n, "eps": eps} for n in (10, 20, 30, 50) for eps in (0.005, 0.01, 0.02)],
        "kirchhoff": [{"fidelity": f, "rate": r} for f in (0.4, 0.8, 1.6) for r in (3, 10, 30)],
    }
    rows = []
    for name, candidates in open_values.items():
        found, best = max((psnr(vx.create_model(name, **o), crops), i) for i, o in enumerate(candidates))
        rows.append([f"`{name}`", ", ".join(f"`{k}={v}`" for k, v in candidates[best].items()), found])
    publish("defaults", ["model", "best of the scan", "PSNR on validation crops"], rows)


if __name__ == "__main__":
    main(defaults, gamma, self_supervised)
