"""What the GPU path asks of the host and of the GPU. None of it needs a GPU."""

import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
import torch
from helpers import BANKS, NAMES, short
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchvex as vx
from torchvex.ops import bank, coherence, dispatch, lines, switch
from torchvex.ops.kernel import module

jit = pytest.importorskip("triton.runtime.jit")


class Watch(TorchDispatchMode):
    """Counts PyTorch's operations, other than views, and the bytes that they allocate."""

    def __init__(self):
        super().__init__()
        self.calls, self.bytes = Counter(), 0

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **keywords or {})
        if not function.is_view and function.namespace != "prim":
            self.calls[function.name()] += 1
            if isinstance(result, torch.Tensor) and not function._schema.is_mutable:
                self.bytes += result.nbytes
        return result


@pytest.fixture
def launches(monkeypatch):
    """Kernels are counted instead of run."""
    found = Counter()
    monkeypatch.setattr(
        jit.KernelInterface,
        "__getitem__",
        lambda kernel, grid: lambda *_, **__: found.update([kernel.fn.__name__]),
    )
    return found


def operators_of(name):
    if name in BANKS:
        return {"bank_steps"}
    if name in ("nonstandard", "hybrid", "pq-laplace", "kirchhoff", "biharmonic", "mean-curvature"):
        return set()
    return {"lines", "coherence"} if "mttv" in name and name != "mmttv" else {"lines"}


@pytest.mark.skipif(not torch.backends.cuda.is_built(), reason="this PyTorch has no CUDA support")
@pytest.mark.parametrize("name", NAMES)
def test_a_cuda_tensor_reaches_the_kernels_without_a_host_read(name):
    model = short(name, **{"iterations": 2} if name in ("kirchhoff", "biharmonic") else {})
    shapes = {key: value.shape for key, value in model.named_parameters()}
    with FakeTensorMode(), torch.no_grad(), Watch() as watch:
        weights = {key: torch.empty(shape, device="cuda") for key, shape in shapes.items()}
        assert torch.func.functional_call(
            model, weights, (torch.empty(2, 3, 8, 9, device="cuda"), 0.1)
        ).is_cuda
    assert {call.removeprefix("torchvex::") for call in watch.calls if "torchvex" in call} == operators_of(
        name
    )


@pytest.mark.parametrize(
    ("operation", "variant"),
    [
        (bank.STEPS, (2, 0, 32, 40, 16, 0)),
        (bank.STEPS, (3, 1, 6, 3, 2, 1)),
        (lines.LINES, (3,)),
        (coherence.COHERENCE, (4,)),
    ],
)
def test_launching_reads_no_value(launches, operation, variant):
    """A tensor without data raises on anything that would stall a GPU or break a CUDA graph."""
    kernel = operation.kernels["triton"]
    options, inputs = module(kernel.forward).sample(*variant)
    inputs = [tensor.to("meta") for tensor in inputs]
    results = kernel.run(options, inputs, keep=False)
    if kernel.backward:
        kept = kernel.run(options, inputs, keep=True)[len(results) :]
        grads = kernel.run_backward(options, results, inputs, kept)
        assert [grad.shape for grad in grads] == [tensor.shape for tensor in inputs]
    assert launches


def test_vexnets_launches_and_memory(launches, half_precision, monkeypatch):
    monkeypatch.setitem(dispatch._NATIVE, "meta", "triton")
    model, x = vx.VexNet().to("meta"), torch.empty(32, 1, 512, 512, device="meta")
    with torch.no_grad(), switch.for_this_thread("triton"), Watch() as watch:
        model(x, 0.1)
    assert launches == {"pack": 1, "pad": 1, "pool": 8, "remember": 8, "diffuse": 8, "update": 8}
    assert watch.calls.total() < 25  # preparing a step's weights in PyTorch would take ten
    assert watch.bytes / x.numel() < 150  # all that is ever allocated, so more than the peak


@pytest.mark.parametrize("capability", ["80", "90"])
def test_every_kernel_builds(capability, capsys):
    command = [sys.executable, "-m", "benchmarks.gpu_build", capability]
    environment = os.environ | {"TRITON_INTERPRET": "0"}
    done = subprocess.run(
        command, env=environment, cwd=Path(__file__).parents[1], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    with capsys.disabled():
        print(done.stdout)
