"""What users wait for beyond the model, and how near `vexnet2` is to the machine's peak."""

import contextlib
import io
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numba
import numpy as np
import tifffile
import torch

import torchvex as vx
from benchmarks.common import SIGMA, fitted, images, main, race
from benchmarks.speed import photograph
from benchmarks.tables import publish
from torchvex import cli
from torchvex.ops.cpu import products, simd

TURNS = 20_000


@numba.njit
def _only_multiply_adds(x):
    """Independent chains that stay in registers."""
    k = simd.load(x, 0)
    a, b, c, d, e, f = k * 2.0, k * 3.0, k * 4.0, k * 5.0, k * 6.0, k * 7.0
    for _ in range(TURNS * 170):
        a, b, c, d, e, f = a * k + k, b * k + k, c * k + k, d * k + k, e * k + k, f * k + k
    simd.store(x, 0, (a + b + c + d + e + f) * 0.0 + k)


@numba.njit
def _products(w, bias, source, offsets, out):
    for _ in range(TURNS):
        products.mix(w, bias, source, 0, offsets, out, 0)


def _multiply_adds(model):
    """For each pixel."""
    weights = [layer.weights(torch.float32) for layer in model.layers]
    fine = sum(2 * w.analysis.numel() + w.local.numel() + w.readout.numel() for w in weights)
    return fine + sum(w.mix.numel() + w.smooth.numel() + w.context.numel() for w in weights) / 4


@torch.no_grad()
def peak():
    x, model = photograph(), fitted("vexnet2")
    source, out = simd.scratch(32 * simd.LANES), simd.scratch(32 * simd.LANES)
    source[:] = 0.5
    operands = np.ones((32, 32), np.float32), np.ones(32, np.float32), source, np.arange(32) * simd.LANES, out
    runs = {
        "a loop of nothing else": (partial(_only_multiply_adds, source), TURNS * 170 * 6 * simd.LANES),
        "our matrix product, 32×32": (partial(_products, *operands), TURNS * 32 * 32 * simd.LANES),
        "all of `vexnet2`": (partial(model, x, SIGMA), _multiply_adds(model) * x.numel()),
    }
    times = race(*(run for run, _ in runs.values()), rounds=10)
    rates = [count / seconds for (_, count), seconds in zip(runs.values(), times, strict=True)]
    rows = [
        [name, f"{rate / 1e9:.0f}", f"{rate / rates[0]:.0%}"] for name, rate in zip(runs, rates, strict=True)
    ]
    publish("peak", ["one thread", "multiply-adds a ns", "of that peak"], rows)


def _on_threads(count, model, x):
    torch.set_num_threads(count)
    model(x, SIGMA)
    torch.set_num_threads(1)


def _over_the_model(noisy_images, rounds):
    """The time of `denoise` with no settings over that of its model, for each image."""
    model, ratios = fitted("vexnet2"), []
    for noisy in noisy_images:
        x = torch.tensor(noisy, dtype=torch.float32)[None, None]
        whole, own = race(
            partial(vx.denoise, noisy, full_output=True), partial(model, x, SIGMA), rounds=rounds
        )
        ratios.append(whole / own)
    return f"{np.median(ratios):.2f}" + f" ({min(ratios):.1f} to {max(ratios):.1f})" * (len(ratios) > 1)


def _folder(noisy_images):
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        for index, noisy in enumerate(noisy_images):
            tifffile.imwrite(Path(folder, f"{index}.tif"), noisy)
        command = ["denoise", folder, "-o", f"{folder}/clean"]
        x = torch.tensor(np.stack(noisy_images))[:, None]
        whole, own = race(partial(cli.main, command), partial(fitted("vexnet2"), x, SIGMA), rounds=0)
    return whole / own


def _first_run(noisy):
    """Python may keep its bytecode, as it does in an installed package."""
    with tempfile.TemporaryDirectory() as folder:
        tifffile.imwrite(Path(folder, "a.tif"), noisy)
        environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "OMP_NUM_THREADS": "1"}
        words = [sys.executable, "-m", "torchvex", "denoise", "a.tif", "-o", "b.tif", "--overwrite"]
        command = partial(subprocess.run, words, env=environment, cwd=folder, check=True, capture_output=True)
        command()
        environment["NUMBA_CACHE_DIR"] = f"{folder}/empty"
        return *race(command, rounds=0), *race(command, rounds=2)


@torch.no_grad()
def waiting():
    random = np.random.default_rng(0)
    small = [x[0].numpy() for x in images("Set12")[:7]]
    large = np.block([[x[0].numpy() for x in images("Set12")[at : at + 2]] for at in (7, 9)])

    def white(clean):
        return random.normal(clean, SIGMA).astype(np.float32)

    first, later = _first_run(white(images("Set12")[7][0].numpy()))
    rows = [
        ["`denoise` over its model: 256², white noise", _over_the_model(map(white, small), 2)],
        ["256², photon noise", _over_the_model([random.poisson(50 * x) for x in small], 2)],
        ["1024², white noise", _over_the_model([white(large)], 1)],
        ["a folder of 200 files of 256²", _folder([white(small[0]) for _ in range(200)])],
        [f"the command's first run on 512², over a later one of {later:.1f} s", first / later],
    ]
    x = torch.rand(1, 1, 1024, 1024)
    for name, rounds in {"dmttv": 30, "vexnet2": 3}.items():
        one, two = race(*(partial(_on_threads, count, fitted(name), x) for count in (1, 2)), rounds=rounds)
        rows.append([f"one thread over two: `{name}`, 1024²", one / two])
    publish("waiting", ["ratio of times", ""], rows)


if __name__ == "__main__":
    main(waiting, peak)
