"""The CPU's figures that users compare: the lead over the real DnCNN at its best, threads, and start-up."""

import os
import subprocess
import sys
import tempfile
import warnings
from copy import deepcopy
from functools import partial
from pathlib import Path

import numba
import numpy as np
import onnxruntime
import tifffile
import torch

from benchmarks.common import SIGMA, fitted, images, main, race
from benchmarks.dncnn import DnCNN
from benchmarks.speed import photograph
from benchmarks.tables import publish
from torchvex.ops.cpu import products, simd
from torchvex.ops.filter_bank import cpu_steps
from torchvex.ops.mttv import cpu as mttv

TURNS = 20_000


def _in_onnx_runtime(network, x):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        torch.onnx.export(network, (x,), f"{folder}/a.onnx", input_names=["x"], verbose=False)
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        session = onnxruntime.InferenceSession(f"{folder}/a.onnx", options)
    return partial(session.run, None, {"x": x.numpy()})


@torch.no_grad()
def dncnn():
    x, ours, peer = photograph(), fitted("vexnet2"), DnCNN().eval()
    plain = deepcopy(peer.model).to(memory_format=torch.contiguous_format)
    forms = {
        "PyTorch's default layout": partial(plain, x),
        "channels-last": partial(peer, x),
        "ONNX Runtime": _in_onnx_runtime(plain, x),
    }
    if torch.ops.mkldnn._is_mkldnn_bf16_supported():
        forms["channels-last, bfloat16"] = partial(deepcopy(peer).bfloat16(), x.bfloat16())
    own, *times = race(lambda: [ours(x, SIGMA) for _ in range(3)], *forms.values(), rounds=5)
    rows = [
        [f"DnCNN, {name}", f"{1e3 * t:,.0f}", f"{3 * t / own:.1f}×"]
        for name, t in zip(forms, times, strict=True)
    ]
    publish(
        "lead",
        ["481×321, one thread", "ms", "over `vexnet2`"],
        [["`vexnet2`", f"{1e3 * own / 3:,.0f}", "1"], *rows],
    )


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


def _without_launches(kernels, call):
    real, kernels.run_all = kernels.run_all, len
    call()
    kernels.run_all = real


@torch.no_grad()
def overheads():
    tiny, rows = torch.rand(1, 1, 8, 8), []
    for name, kernels in {"dmttv": mttv, "vexnet2": cpu_steps}.items():
        model = fitted(name)
        call = partial(model, tiny, SIGMA)
        whole, python = race(call, partial(_without_launches, kernels, call), rounds=10_000)
        gains = []
        for side in (1024, 2048):
            x = torch.rand(1, 1, side, side)
            runs = (partial(_on_threads, count, model, x) for count in (1, 2))
            one, two = race(*runs, rounds=3 if "vex" in name else 40)
            gains.append(f"{one / two:.2f}×")
        rows.append([f"`{name}`", 1e3 * whole, 1e3 * python, *gains])
    header = ["model", "a call on 8×8 (ms)", "without its kernels (ms)", "two threads, 1024²", "2048²"]
    publish("overheads", header, rows)


def start_up():
    """Python may keep its bytecode, as it does in an installed package."""
    clean = images("Set12")[7][0].numpy()
    noisy = np.uint8(np.random.default_rng(0).normal(255 * clean, 15).clip(0, 255))
    model, x = fitted("vexnet2"), torch.rand(1, 1, *noisy.shape)
    with tempfile.TemporaryDirectory() as folder, torch.no_grad():
        tifffile.imwrite(Path(folder, "a.tif"), noisy)
        environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}

        def python(*words):
            subprocess.run(
                [sys.executable, *words], env=environment, cwd=folder, check=True, capture_output=True
            )

        command = partial(python, "-m", "torchvex", "denoise", "a.tif", "-o", "b.tif", "--overwrite")
        python("-m", "torchvex", "denoise", "a.tif", "-o", "b.tif")  # so that no timed run writes bytecode
        environment |= {"OMP_NUM_THREADS": "1", "NUMBA_CACHE_DIR": f"{folder}/one"}
        (first,) = race(command, rounds=0)
        later, bare, own, helped = race(
            command,
            partial(python, "-c", "import torch"),
            partial(model, x, SIGMA),
            partial(python, "-m", "torchvex", "--help"),
            rounds=4,
        )
    rows = [
        ["`import torch`, plus the model's own time", bare + own, "1"],
        ["`torchvex denoise`", later, f"{later / (bare + own):.2f}×"],
        ["its first run, which compiles", first, f"{first / (bare + own):.2f}×"],
        ["`torchvex --help`", helped, "–"],
    ]
    publish("start-up", ["one 512² file, one thread", "seconds", "ratio"], rows)


if __name__ == "__main__":
    main(dncnn, peak, overheads, start_up)
