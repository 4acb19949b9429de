"""Build every Triton kernel for GPUs that need not be present, and report what each asks of them.

    python -m benchmarks.gpu_build [CAPABILITY ...] [widest]

The kernels' own Python launches them on small inputs, so they are built for the arguments that they really
get.
"""

import re
import subprocess
import sys
import tempfile
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.runtime import JITFunction, driver

import torchvex as vx
from torchvex.ops import backends, dispatch, filter_bank, gpu_info

# Bytes for one program, by NVIDIA's programming guide. Cards of 86 and 89 run what is built for 80.
SHARED_MEMORY = {75: 64 * 1024, 80: 99 * 1024, 86: 99 * 1024, 89: 99 * 1024, 90: 227 * 1024}
WIDE, NEXT = filter_bank.GPU_WIDEST, filter_bank.GPU_NEXT_WIDEST
BRIEF = {
    "kirchhoff": {"outer": 2, "inner": 1, "iterations": 1},
    "biharmonic": {"iterations": 1},
    "tv2-4": {"outer": 2, "inner": 1, "iterations": 1},
}


def model_case(name, shape=(2, 1, 512, 512), is_map=False, **options):
    """Inference and a training step. No kernel runs, so the results mean nothing."""

    def run():
        model = vx.create_model(name, **BRIEF.get(name, {"steps": 2}) | options)
        x = torch.ones(shape)
        sigma = torch.ones(1, 1, *shape[2:]) if is_map else 0.1
        with torch.no_grad():
            model(x, sigma)
        model(x, sigma).sum().backward()

    return run


COLOUR, VOLUME = (1, 3, 64, 64), (1, 1, 40, 64, 64)
CASES = {
    "vexnet": model_case("vexnet"),
    "vexnet-small, σ map": model_case("vexnet-small", is_map=True),
    "vexnet-color": model_case("vexnet-color", COLOUR),
    "vexnet2-3d": model_case("vexnet2-3d", VOLUME),
    "vexnet2, σ map": model_case("vexnet2", is_map=True),
    **{name: model_case(name) for name in vx.list_models() if not name.startswith("vexnet")},
    "dmttv, σ map, very long rows": model_case("dmttv", (1, 1, 8, 5000), is_map=True),
    "dmttv in 3-D": model_case("dmttv", VOLUME),
    "kirchhoff in 3-D": model_case("kirchhoff", VOLUME),
    "nonstandard, convex": model_case("nonstandard", form="convex"),
    "pq-laplace by axes": model_case("pq-laplace", axis_exponents=(1.2, 1.7)),
}
WIDEST_CASES = {
    "the most for any card": model_case("vexnet-color", COLOUR, filters=NEXT, hidden=NEXT, context=NEXT),
    "the most filters": model_case("vexnet-color", COLOUR, filters=WIDE, hidden=NEXT, context=NEXT),
    "the most hidden channels": model_case("vexnet-color", COLOUR, filters=NEXT, hidden=WIDE, context=NEXT),
    "the most context": model_case("vexnet-color", COLOUR, filters=NEXT, hidden=NEXT, context=WIDE),
}


class AbsentGpu:
    """As much of a driver as building needs."""

    def __init__(self, capability):
        self.capability = capability

    def get_current_device(self):
        return self.capability  # each device has its own built kernels

    def get_current_stream(self, device):
        return 0

    def get_current_target(self):
        return GPUTarget("cuda", self.capability, 32)


def build(case):
    """The kernels that a case launches, by their hashes."""
    built, run = {}, JITFunction.run

    def only_build(function, *arguments, **keywords):
        compiled = run(function, *arguments, **keywords | {"warmup": True})
        built[compiled.hash] = compiled

    as_on_a_gpu = mock.patch.dict(dispatch._NATIVE, cpu="triton")
    with mock.patch.object(JITFunction, "run", only_build), as_on_a_gpu, backends.for_this_thread("triton"):
        case()
    return built


def resources(compiled):
    """Registers and spilled bytes for each thread, and bytes of shared memory for each program."""
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(compiled.asm["cubin"])
        file.flush()
        usage = subprocess.check_output(
            [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True
        )
    registers, spilled = re.search(r"REG:(\d+) STACK:(\d+)", usage).groups()
    return int(registers), int(spilled), compiled.metadata.shared


def main(capabilities, cases):
    too_large = []
    print(f"Triton {triton.__version__}: registers / spilled bytes / shared bytes")
    for capability in capabilities:
        driver.set_active(AbsentGpu(capability))
        gpu_info._IMAGINARY = gpu_info.Card(capability, SHARED_MEMORY[capability])
        gpu_info.of.cache_clear()
        reported = set()
        for case, run in cases.items():
            new = [compiled for key, compiled in build(run).items() if key not in reported]
            reported.update(compiled.hash for compiled in new)
            if new:
                print(f"sm_{capability}, {case}")
            for compiled in new:
                registers, spilled, shared = resources(compiled)
                print(f"    {compiled.name:30}{registers:4} /{spilled:6} /{shared:7}", flush=True)
                if shared > SHARED_MEMORY[capability]:
                    too_large.append(f"{compiled.name} of {case} on sm_{capability}")
    if too_large:
        sys.exit(f"too much shared memory: {', '.join(too_large)}")


if __name__ == "__main__":
    words = sys.argv[1:]
    main(
        [int(word) for word in words if word.isdigit()] or [75, 80, 90],
        WIDEST_CASES if "widest" in words else CASES,
    )
