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

import triton
from triton.backends.compiler import GPUTarget
from triton.runtime import JITFunction, driver

from torchvex.ops import bank, coherence, lines
from torchvex.ops.kernel import module

SMALLEST_SHARED_MEMORY = (
    99 * 1024
)  # for one program, on the smallest GPUs that Triton supports (sm_86, sm_89)
CASES = {
    "vexnet": (bank.STEPS, (2, 0, 32, 40, 16, 0)),
    "vexnet-small, σ map": (bank.STEPS, (2, 0, 24, 24, 16, 1)),
    "vexnet-color": (bank.STEPS, (2, 1, 40, 32, 16, 0)),
    "steps in 3-D": (bank.STEPS, (3, 0, 32, 32, 16, 0)),
    "line solves": (lines.LINES, (2,)),
    "exponent map": (coherence.COHERENCE, (4,)),
}
WIDE, NEXT = bank.GPU_WIDEST, bank.GPU_NEXT_WIDEST
WIDEST_CASES = {
    "the most filters": (bank.STEPS, (2, 1, WIDE, NEXT, NEXT, 1)),
    "the most hidden channels": (bank.STEPS, (2, 1, NEXT, WIDE, NEXT, 1)),
    "the most context": (bank.STEPS, (2, 1, NEXT, NEXT, WIDE, 1)),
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


def build(operation, variant):
    """The kernels of an operation's inference, and of its forward and backward pass in training."""
    built, run = {}, JITFunction.run

    def only_build(function, *arguments, **keywords):
        compiled = run(function, *arguments, **keywords | {"warmup": True})
        built[compiled.hash] = compiled

    kernel = operation.kernels["triton"]
    options, inputs = module(kernel.forward).sample(*variant)
    with mock.patch.object(JITFunction, "run", only_build):
        results = kernel.run(options, inputs, keep=False)
        if kernel.backward:
            kept = kernel.run(options, inputs, keep=True)[len(results) :]
            kernel.run_backward(options, results, inputs, kept)
    return list(built.values())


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
        for case, (operation, variant) in cases.items():
            print(f"sm_{capability}, {case}")
            for compiled in build(operation, variant):
                registers, spilled, shared = resources(compiled)
                print(f"    {compiled.name:20}{registers:4} /{spilled:6} /{shared:7}", flush=True)
                if shared > SMALLEST_SHARED_MEMORY and capability < 90:
                    too_large.append(f"{compiled.name} of {case}")
    if too_large:
        sys.exit(f"too much shared memory for a small GPU: {', '.join(too_large)}")


if __name__ == "__main__":
    words = sys.argv[1:]
    main(
        [int(word) for word in words if word.isdigit()] or [80, 90],
        WIDEST_CASES if "widest" in words else CASES,
    )
