"""Data and timing."""

import os
import sys
import time
from functools import cache
from pathlib import Path

import numpy as np
import torch
from skimage.restoration import denoise_tv_chambolle

import torchvex as vx
from benchmarks.tables import ROOT
from torchvex import io
from torchvex.data import bsds, folders
from torchvex.evaluation.added_noise import score

DATA = Path(os.environ.get("TORCHVEX_DATA", ROOT / "data"))
PICTURES = ROOT / "docs" / "pictures"
SIGMA = 25 / 255


@cache
def images(name, channels=1):
    """A folder of DATA, or "validation", as tensors (C, H, W) in [0, 1]."""
    paths = bsds.split(bsds.find(DATA))[1] if name == "validation" else io.find(DATA / name)
    return [folders.images(path, channels, 2)[0] for path in paths]


def fitted(name):
    return vx.create_model(name, pretrained=True)


def size(model):
    return sum(p.numel() for p in model.parameters())


def psnr(model, clean, sigma=SIGMA, **options):
    return score(model, clean, sigma, **options)["psnr"]


def array_psnr(found, clean, peak=1.0):
    return float(10 * np.log10(peak**2 / np.mean((np.asarray(found, float) - np.asarray(clean, float)) ** 2)))


def on_arrays(function):
    """A function of one 2-D array, as a model of batches."""
    return lambda x, sigma=None: torch.tensor(
        np.array([function(p) for p in x.flatten(0, 1).numpy()]), dtype=x.dtype
    ).view_as(x)


def tv(weight):
    return on_arrays(lambda x: denoise_tv_chambolle(x, weight=weight))


def race(*functions, rounds=7):
    """The best time of each. They take turns, so that a slow spell of the machine hits them all."""
    best = [float("inf")] * len(functions)
    for _ in range(rounds + 1):
        for i, function in enumerate(functions):
            start = time.perf_counter()
            function()
            best[i] = min(best[i], time.perf_counter() - start)
    return best


def kept(model, x):
    """Bytes, for the backward pass."""
    storages = {}

    def pack(t):
        storages[t.untyped_storage().data_ptr()] = t.untyped_storage().nbytes()
        return t

    with torch.autograd.graph.saved_tensors_hooks(pack, lambda t: t):
        y = model(x, SIGMA)
    assert y.requires_grad
    return sum(storages.values())


def main(*parts):
    """Run the parts named on the command line, or all of them, on one thread."""
    torch.set_num_threads(1)
    PICTURES.mkdir(exist_ok=True)
    for part in parts:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
