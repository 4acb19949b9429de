"""Time and memory on data that must be tiled. Each size runs in a fresh process; Linux only."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch

import torchvex as vx
from benchmarks.common import main
from benchmarks.tables import publish


def memory(field):
    return 1024 * int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0])


def _measure(shape, model):
    torch.set_num_threads(1)
    random, x = np.random.default_rng(0), np.empty(shape, np.uint16)
    stripes = 5000 + 2000 * (np.arange(shape[-1]) // 40 % 2)
    for row in x:
        row[...] = stripes + 300 * random.standard_normal(row.shape, np.float32)
    vx.denoise(x[(slice(40),) * x.ndim], model=model, spacing=[1] * x.ndim)  # imports and kernels
    before, start = memory("VmRSS"), time.perf_counter()
    y = vx.denoise(x, model=model, spacing=[1] * x.ndim)
    seconds = time.perf_counter() - start
    return [
        "×".join(map(str, shape)),
        "none" if model is None else f"`{model}`",
        f"{seconds:.0f}",
        f"{seconds / x.size * 1e9:.0f}",
        f"{(memory('VmHWM') - before - y.nbytes) / 1e6:.0f}",
    ]


def large():
    cases = [((3162, 3162), None), ((256, 256, 256), None), ((256, 256, 256), "vexnet2")]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        rows = list(pool.map(_measure, *zip(*cases, strict=True)))
    header = ["uint16 data", "model given", "seconds", "ns per pixel", "MB beyond input, output and imports"]
    publish("large", header, rows)


if __name__ == "__main__":
    main(large)
