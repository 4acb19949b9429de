"""Comparisons that need fitting, all through ``torchvex fit``. Timed fits want an idle core."""

import json
import tempfile
from pathlib import Path

import numpy as np
import safetensors.torch
import torch

import torchvex as vx
from benchmarks.common import DATA, SIGMA, fitted, images, main, psnr, size
from benchmarks.tables import publish
from torchvex import cli
from torchvex.inference.evaluation import corrupt
from torchvex.training import bsds, folders
from train.networks import SmallCNN

BSDS = "--data.root", DATA / "BSDS500"


def fit(config, *words):
    """Returns the saved model's path and the number of steps taken."""
    out = Path("runs/experiment")
    if cli.main(
        [
            str(w)
            for w in (
                "fit",
                "--config",
                config,
                "--out",
                out,
                "--overwrite",
                "--trainer.enable_progress_bar=false",
                *words,
            )
        ]
    ):
        raise SystemExit(1)
    return out / "model.safetensors", torch.load(out / "last.ckpt")["global_step"]


def timed(seconds):
    return (
        "--trainer.max_steps=1000000",
        "--data.steps_per_epoch=1000000",
        "--trainer.max_time",
        f"00:00:{seconds // 60:02}:{seconds % 60:02}",
        "--trainer.limit_val_batches=1",
    )


def ablation():
    ideas = {
        "`vexnet-small`": "--model.options.adaptive=pw",
        "one constant p per filter": "--model.options.adaptive=w",
        "one constant w per filter": "--model.options.adaptive=p",
        "both constant": '--model.options={"adaptive": ""}',
        "5×5 filters with no outer ring": "--model.options.rings=[0]",
        "Adam at 0.004 instead of SOAP": ["--model.optimizer=adam", "--model.lr=0.004"],
    }
    rows = []
    for name, change in ideas.items():
        words = [change] if isinstance(change, str) else change
        path, steps = fit(
            "vexnet-small", *BSDS, *timed(120), "--data.batch_size=2", "--model.lr=0.008", *words
        )
        rows.append([name, steps, psnr(vx.load(path), images("validation"))])
    publish("ablation", ["two minutes of fitting", "steps", "validation PSNR, σ = 25"], rows)


def in_network():
    rows = []
    for diffusion in (False, True):
        spec = {"class_path": "train.networks.SmallCNN", "init_args": {"diffusion": diffusion}}
        path, steps = fit(
            "tv",
            *BSDS,
            *timed(60),
            "--model.network",
            json.dumps(spec),
            "--model.lr=0.01",
            "--data.batch_size=4",
        )
        safetensors.torch.load_model(network := SmallCNN(diffusion), path)
        rows.append(
            [
                "CNN, then two D-MTTV steps" if diffusion else "CNN alone",
                size(network),
                steps,
                psnr(network, images("BSD68")),
            ]
        )
    publish("in-network", ["one minute of fitting", "parameters", "steps", "BSD68, σ = 25"], rows)


def self_supervised():
    clean = [folders.images(path, 1, 2)[0] for path in bsds.split(bsds.find(DATA))[0][::4]]
    with tempfile.TemporaryDirectory() as folder:
        for i, x in enumerate(corrupt(clean, SIGMA)):
            np.save(f"{folder}/{i}.npy", x[0].numpy())
        path, _ = fit("dmttv", "--data.noisy", folder, "--trainer.max_steps=400")
    rows = [
        ["400 clean images", psnr(fitted("dmttv"), images("BSD68"))],
        ["100 noisy images, σ not given", psnr(vx.load(path), images("BSD68"))],
    ]
    publish("self-supervised", ["`dmttv` fitted on", "BSD68, σ = 25"], rows)


def gamma():
    rows = [["`mttv-gamma`", psnr(fitted("mttv-gamma"), images("BSD68"), 1 / 3, kind="gamma")]]
    for p, frozen in ((1.0, ["p"]), (1.5, ["p"]), (2.0, ["p"]), (1.3, [])):
        options = {"exponent": p, "frozen": frozen, "eps": 0.05, "tau": 0.08, "fidelity": 0.3}
        path, _ = fit("mttv-gamma", *BSDS, "--model.options", json.dumps(options))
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
    main(defaults, gamma, self_supervised, in_network, ablation)
