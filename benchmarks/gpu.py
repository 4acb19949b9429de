"""The CUDA tests, then the GPU table. It needs PyTorch, Triton, NumPy, safetensors and pytest, and no data.

With Git it times the first release too, with Lightning the fits, and with Kornia its bilateral filter.
"""

import importlib.util
import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

import torch

from benchmarks import releases
from benchmarks.gpu_timing import FITS, MODELS, Clock
from benchmarks.tables import ROOT, dncnn, publish

FIRST_RELEASE = "752cbd5"
DEEP = "DnCNN's shape, at PyTorch's defaults"
PEERS = [DEEP, "the same, compiled in half precision", "Kornia's bilateral filter, 7×7"]
ABSENT = "not measured"
CUDA_TESTS = "tests/ops/test_gpu.py", "tests/ops/test_cuda.py"


def tests_pass():
    """In several processes, since most of the time goes into compiling kernels."""
    pytest = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider"]
    listing = subprocess.check_output([*pytest, "--collect-only", *CUDA_TESTS], cwd=ROOT, text=True)
    tests = [line for line in listing.splitlines() if "::" in line]
    count = min(os.cpu_count(), 12)
    with ThreadPoolExecutor(count) as pool:
        return not any(
            pool.map(lambda i: subprocess.call([*pytest, *tests[i::count]], cwd=ROOT), range(count))
        )


def timed(package, clock):
    command = [sys.executable, ROOT / "benchmarks/gpu_timing.py", str(clock.device), *["small"] * clock.small]
    output = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(package)}, text=True)
    return json.loads(output.splitlines()[-1])


def first_release(clock):
    with tempfile.TemporaryDirectory() as folder:
        try:
            releases.extract(FIRST_RELEASE, folder)
        except (OSError, subprocess.CalledProcessError):
            return {}
        return timed(folder, clock)


def peers(clock):
    found = {DEEP: clock.inference(dncnn(device=clock.device))}
    if clock.device.type == "cuda":
        compiled = torch.compile(dncnn(device=clock.device, dtype=torch.float16), dynamic=False)
        found[PEERS[1]] = clock.inference(lambda x, sigma: compiled(x.half()))
    if importlib.util.find_spec("kornia"):
        from kornia.filters import bilateral_blur

        found[PEERS[2]] = clock.inference(lambda x, sigma: bilateral_blur(x, 7, 0.2, (1.5, 1.5)))
    return found


def tables(now, before):
    """Each of the two has, by name, what was measured of it."""

    def figure(name, key):
        value = now.get(name, {}).get(key)
        return ABSENT if value is None else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"

    def ratio(slower, name, key):
        ours = now.get(name, {}).get(key)
        return f"{slower[key] / ours:.1f}×" if ours and key in slower else ABSENT

    inference = []
    for name in [*PEERS, *MODELS, "dmttv-3d"]:
        is_volume, is_peer = name == "dmttv-3d", name in PEERS
        inference.append(
            [
                name if is_peer else f"`{name}`" + ", 128×256²" * is_volume,
                figure(name, "batch"),
                *(["–"] * 2 if is_volume else [figure(name, "one"), figure(name, "bytes")]),
                ratio(now.get(DEEP, {}), name, "batch"),
                "–" if is_peer else ratio(before.get(name, {}), name, "batch"),
            ]
        )
    tasks = {"step": "forward and backward on 32×128²", "fit": "a step of a fit"}
    training = [
        [f"`{name}`, {task}", figure(name, key), ratio(before.get(name, {}), name, key)]
        for key, task in tasks.items()
        for name in FITS
    ]
    return inference, training


def main():
    now, before, where = {}, {}, "no GPU"
    if torch.cuda.is_available():
        if not tests_pass():
            sys.exit("the CUDA tests failed, so nothing was timed")
        clock, where = Clock("cuda", small=False), torch.cuda.get_device_name()
        now, before = timed(ROOT, clock), first_release(clock)
        now |= peers(clock)
    inference, training = tables(now, before)
    columns = [
        "32×512² (ms)",
        "481×321 (ms)",
        "bytes a pixel",
        "against DnCNN's shape",
        "against the first release",
    ]
    publish("gpu-inference", [where, *columns], inference)
    publish("gpu-training", [where, "ms", columns[-1]], training)


if __name__ == "__main__":
    main()
