"""Time and memory on data that must be tiled, each size in a fresh process, and on many images; for Linux."""

import contextlib
import io
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import tifffile
import torch

import torchvex as vx
from benchmarks.common import main
from benchmarks.tables import publish
from torchvex import cli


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


def _positions(folder, planes):
    with tifffile.TiffWriter(folder / "in.ome.tif") as file:
        for plane in planes:
            file.write(plane, metadata={"axes": "YX", "PhysicalSizeX": 0.1})
    return "in.ome.tif", "out.ome.tif"


def _scenes(folder, planes):
    from pylibCZIrw import czi

    with czi.create_czi(str(folder / "in.czi")) as file:
        for index, plane in enumerate(planes):
            file.write(plane[..., None], (40 * index, 0), {"C": 0}, scene=index)
        file.write_metadata()
    return "in.czi", "out.ome.tif"


def _files(folder, planes):
    (folder / "in").mkdir()
    for index, plane in enumerate(planes):
        tifffile.imwrite(folder / f"in/{index}.tif", plane)
    return "in", "out"


def _milliseconds_for_each(write, count):
    planes = np.random.default_rng(0).normal(100, 8, (count, 24, 24)).astype(np.uint16)
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        source, target = (str(Path(folder, name)) for name in write(Path(folder), planes))
        start = time.process_time()
        assert not cli.main(["denoise", source, "-o", target, "--model", "dmttv", "--sigma", "8"])
        return f"{1000 * (time.process_time() - start) / count:.0f}"


def many():
    kinds = {"positions in an OME-TIFF": _positions, "scenes in a CZI": _scenes, "files in a folder": _files}
    _milliseconds_for_each(_files, 2)  # imports and kernels
    rows = [
        [name, *(_milliseconds_for_each(one, count) for count in (500, 5000))] for name, one in kinds.items()
    ]
    publish("many", ["ms for each image of 24²", "of 500", "of 5,000"], rows)


if __name__ == "__main__":
    main(large, many)
