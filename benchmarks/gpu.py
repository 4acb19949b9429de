"""The CUDA tests, then the GPU table. It needs PyTorch, Triton, NumPy, safetensors and pytest, and no data.

With Lightning it times training too, and with Kornia its bilateral filter.
"""

import importlib.util
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import torch

from benchmarks.gpu_timing import FITS, MODELS, Clock, measure
from benchmarks.tables import ROOT, dncnn, publish

OTHER_SIZES = {"dmttv-3d": "128×256²", "Subspace": "100 bands of 512²", "minimize": "deblurring 32×128²"}
DEEP = "DnCNN's shape, at PyTorch's defaults"
PEERS = [DEEP, "the same, compiled in half precision", "Kornia's bilateral filter, 7×7"]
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


def peers(clock):
    found = {DEEP: clock.inference(dncnn(device=clock.device))}
    if clock.device.type == "cuda":
        compiled = torch.compile(dncnn(device=clock.device, dtype=torch.float16), dynamic=False)
        found[PEERS[1]] = clock.inference(lambda x, sigma: compiled(x.half()))
    if importlib.util.find_spec("kornia"):
        from kornia.filters import bilateral_blur

        found[PEERS[2]] = clock.inference(lambda x, sigma: bilateral_blur(x, 7, 0.2, (1.5, 1.5)))
    return found


def tables(found):
    """`found` has, by name, what was measured of it."""

    def figure(name, key):
        value = found.get(name, {}).get(key)
        return "–" if value is None else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"

    inference = [
        [name, *(figure(name, key) for key in ("batch", "one", "bytes"))] for name in [*PEERS, *MODELS]
    ]
    inference += [[f"{name}, {size}", figure(name, "batch"), "–", "–"] for name, size in OTHER_SIZES.items()]
    tasks = {"step": "forward and backward on 32×128²", "fit": "a training step"}
    training = [[f"{name}, {task}", figure(name, key)] for key, task in tasks.items() for name in FITS]
    return inference, training


def main():
    if not torch.cuda.is_available():
        sys.exit("there is no GPU")
    if not tests_pass():
        sys.exit("the CUDA tests failed, so nothing was timed")
    clock, where = Clock("cuda", small=False), torch.cuda.get_device_name()
    inference, training = tables(measure(clock) | peers(clock))
    publish("gpu-inference", [where, "32×512² (ms)", "481×321 (ms)", "bytes a pixel"], inference)
    publish("gpu-training", [where, "ms"], training)


if __name__ == "__main__":
    main()
