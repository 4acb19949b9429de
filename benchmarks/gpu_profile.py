"""Print where a model's time goes on the GPU, by kernel: ``python -m benchmarks.gpu_profile [NAME ...]``."""

import sys

import torch
from torch.profiler import ProfilerActivity, profile

import torchvex as vx
from benchmarks.gpu_timing import SIGMA, Clock

CALLS = 5
SHOWN = 8  # kernels, the slowest first


@torch.no_grad()
def report(name, clock):
    model = vx.create_model(name, pretrained=True).to(clock.device)
    batch = clock.images(32, 3 if "color" in name else 1, 512, 512)
    print(f"{name}: {clock.milliseconds(model, batch, SIGMA):.2f} ms on 32×512²")
    with profile(activities=[ProfilerActivity.CUDA]) as profiler:
        for _ in range(CALLS):
            model(batch, SIGMA)
        clock.wait()
    kernels = sorted(profiler.key_averages(), key=lambda kernel: -kernel.device_time_total)
    for kernel in kernels[:SHOWN]:
        milliseconds = kernel.device_time_total / CALLS / 1e3
        print(f"    {milliseconds:6.2f} ms in {kernel.count // CALLS:3} launches of {kernel.key[:70]}")


if __name__ == "__main__":
    for name in sys.argv[1:] or ["vexnet2", "dmttv"]:
        report(name, Clock("cuda", small=False))
