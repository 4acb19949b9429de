"""Comparisons that need fitting. Timed fits want an idle core."""

import itertools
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
from torchvex.inference.evaluation import corrupt
from torchvex.training import Denoiser, Images, bsds, folders
from torchvex.training.fit import quieten

BSDS = "--data.root", DATA / "BSDS500"
SEEDS = 0, 1, 2


def fit(config, *words):
    """Returns the saved model's path."""
    out = Path("runs/experiment")
    options = "--config", config, "--out", out, "--overwrite", "--trainer.enable_progress_bar=false", *words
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


def _spread(values, digits=".2f"):
    return f"{np.mean(values):{digits}} ± {np.std(values, ddof=1):{digits}}"


def trends():
    """One set of values for all steps, so that each has one meaning."""
    options = {
        "tied": True,
        "steps": 4,
        "contrast": 0.002,
        "tau": 1.0,
        "alpha": 15.0,
        "scale_min": 0.7,
        "scale_max": 4.0,
    }
    sources = {"photographs": {"root": DATA / "BSDS500"}, "generated shapes": {"generated": 30}}
    names = "k", "scale_min", "scale_max", "alpha", "beta"
    rows = []
    for (kind, source), sigma in itertools.product(sources.items(), (10, 25, 50)):
        found = []
        for seed in SEEDS:
            module = Denoiser("dmttv", options | {"frozen": ["eps"]})
            briefly(
                module, Images(**source, sigma=sigma, crop=(64, 64), batch_size=4, seed=seed), max_steps=250
            )
            found.append([module.model.describe()[name][0].item() for name in names])
        rows.append([kind, sigma, *(_spread(values, ".2g") for values in np.transpose(found))])
    publish("trends", ["images", "σ", "k", "smallest scale", "largest scale", "α", "β"], rows)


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
        options = {"exponent": p, "frozen": frozen, "eps": 0.05, "tau": 0.08, "fidelity": 0.3}
        path = fit("mttv-gamma", *BSDS, "--model.options", json.dumps(options))
        rows.append(
            [
                f"p = {p:g}" if frozen else "one learned p per step",
                psnr(vx.load(path), images("BSD68"), 1 / 3, kind="gamma"),
            ]
        )
    publish("gamma", ["Gamma noise of variance 1/9, all fitted", "BSD68"], rows)


def defaults():
    """Scan what the papers leave open, on the validation split."""
    crops = [x[:, 96:224, 96:224] for x in images("validation")[::2]]
    open_values = {
        "dmttv": [{"eps": eps} for eps in (0.01, 0.1, 0.3, 1, 3, 10, 100)],
        "nonstandard": [
            {"steps": n, "fidelity": f, "threshold": t}
            for n in (20, 30, 50)
            for f in (0.01, 0.05)
            for t in (30, 150)
        ],
        "hybrid": [{"steps": n} for n in (10, 20, 30, 50, 80)],
        "pq-laplace": [{"steps": n, "eps": eps} for n in (10, 20, 30, 50) for eps in (0.005, 0.01, 0.02)],
        "kirchhoff": [{"fidelity": f, "rate": r} for f in (20, 40, 80, 160) for r in (3, 10)],
    }
    rows = []
    for name, candidates in open_values.items():
        found, best = max((psnr(vx.create_model(name, **o), crops), i) for i, o in enumerate(candidates))
        rows.append([f"`{name}`", ", ".join(f"`{k}={v}`" for k, v in candidates[best].items()), found])
    publish("defaults", ["model", "best of the scan", "PSNR on validation crops"], rows)


if __name__ == "__main__":
    main(defaults, gamma, self_supervised, trends)
