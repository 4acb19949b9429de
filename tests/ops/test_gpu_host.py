"""What the GPU path asks of the host and of the GPU. None of it needs a GPU."""

import os
import subprocess
import sys
from collections import Counter

import pytest
import torch
from helpers import ARCHITECTURES, BANKS, PHYSICAL, ROOT, fitted, kernels_of, lift, short
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchvex as vx
from torchvex.data.scene_recipe import SceneRecipe
from torchvex.ops import (
    backends,
    blur,
    coherence,
    conjugate_gradient,
    dispatch,
    filter_bank,
    stencil,
    tridiagonal,
)
from torchvex.ops.kernel import module
from torchvex.training import Denoiser, Images

pytestmark = pytest.mark.slow
jit = pytest.importorskip("triton.runtime.jit")


class Watch(TorchDispatchMode):
    """Counts PyTorch's operations, other than views, and the bytes that they allocate."""

    def __init__(self):
        super().__init__()
        self.calls, self.bytes, self.sizes = Counter(), 0, []

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **keywords or {})
        if not function.is_view and function.namespace != "prim":
            self.calls[function.name()] += 1
            if isinstance(result, torch.Tensor) and not function._schema.is_mutable:
                self.bytes += result.nbytes
            touched = result if "new_" in function.name() else (arguments, result)
            tensors = [x for x in tree_leaves(touched) if isinstance(x, torch.Tensor)]
            if "empty" not in function.name():
                self.sizes.append(max((x.numel() for x in tensors), default=0))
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
    return (
        {"bank_steps"}
        if name in BANKS
        else {kernel.split(".")[0] for kernel in kernels_of(name, together=False)}
    )


@pytest.mark.skipif(not torch.backends.cuda.is_built(), reason="this PyTorch has no CUDA support")
@pytest.mark.parametrize("name", ARCHITECTURES)
def test_a_cuda_tensor_reaches_the_kernels_without_a_host_read(name):
    model = short(name, **{"iterations": 2} if name in ("kirchhoff", "biharmonic") else {})
    shapes = {key: value.shape for key, value in [*model.named_parameters(), *model.named_buffers()]}
    with FakeTensorMode(), torch.no_grad(), Watch() as watch:
        weights = {key: torch.empty(shape, device="cuda") for key, shape in shapes.items()}
        shape = lift(name, torch.empty(2, 3, 8, 9)).shape
        assert torch.func.functional_call(model, weights, (torch.empty(shape, device="cuda"), 0.1)).is_cuda
    assert {call.removeprefix("torchvex::") for call in watch.calls if "torchvex" in call} == operators_of(
        name
    )


@pytest.mark.parametrize(
    ("operation", "variant"),
    [
        (filter_bank.STEPS, (2, 0, 32, 40, 16, 0)),
        (filter_bank.STEPS, (3, 1, 6, 3, 2, 1)),
        (tridiagonal.LINES, (0, 64, 32, 0)),
        (blur.BLUR, (-1,)),
        (conjugate_gradient.CONJUGATE, (3,)),
        (stencil.STENCIL, ("energy", 2, 1, True, True, True, False, False, False)),
        (coherence.COHERENCE, (1, 0)),
    ],
)
def test_launching_reads_no_value(launches, operation, variant):
    """A tensor without data raises on anything that would stall a GPU or break a CUDA graph."""
    kernel = operation.kernels["triton"]
    options, inputs = module(kernel.forward).samples(*variant)[0]
    inputs = [tensor.to("meta") for tensor in inputs]
    results = kernel.run(options, inputs, keep=False)
    if kernel.backward:
        kept = kernel.run(options, inputs, keep=True)[len(results) :]
        grads = kernel.run_backward(options, results, inputs, kept)
        assert [grad.shape for grad in grads] == [tensor.shape for tensor in inputs]
    assert launches


@pytest.fixture
def meta_as_gpu(monkeypatch, launches):
    monkeypatch.setitem(dispatch._NATIVE, "meta", "triton")
    with backends.for_this_thread("triton"):
        yield


@pytest.mark.parametrize("name", PHYSICAL)
@pytest.mark.parametrize("space", [(64, 64), (16, 16, 16)])
@torch.no_grad()
def test_few_whole_image_operations_are_left_in_a_step(meta_as_gpu, name, space):
    x = torch.empty(1, 3, *space, device="meta")
    model = fitted(name).to("meta")
    state = model._begin(x, 0.1).first
    for index in range(2):
        with Watch() as watch:
            state = model._layer(index, state, own_exponent=True)
        assert sum(size >= x[0, 0].numel() for size in watch.sizes) <= 4


@torch.no_grad()
def test_dmttvs_launches(meta_as_gpu, launches):
    model = fitted("dmttv").to("meta")
    with Watch() as watch:
        model(torch.empty(1, 1, 321, 481, device="meta"), 0.1)
    assert launches == {"exponent": 5, "power_law_in_units": 5, "scan": 10}
    assert len(watch.sizes) <= 16  # for σ, and for all the constrained values at once


@pytest.mark.parametrize("name", ["dmttv", "vexnet2", "kirchhoff"])
def test_a_fits_step_reads_no_value(meta_as_gpu, name):
    data = Images(generated=3, crop=(16, 16), sigma=[5, 50], recipe=SceneRecipe(drawings=0.1, noise_maps=0.1))
    data.setup("fit")
    data._loaded().sampler._place_on(torch.device("meta"))
    module = Denoiser(network=short(name)).to("meta")
    module.log = lambda *_, **__: None
    optimizer = module.configure_optimizers()
    batch = data._loaded().sampler.draw(2, torch.Generator()).tensors() | data._in_every_batch
    module.training_step(batch, 0).backward()
    optimizer.step()
    assert batch["noisy"].is_meta
    assert all(memory["mean"].is_meta for memory in optimizer.state.values())


def test_the_gpu_table_can_be_made():
    """On the CPU, with tiny images. The CUDA tests and the table need none of the other packages."""
    script = """
import sys
sys.modules.update(dict.fromkeys("lightning numba scipy hypothesis kornia PIL torchvision".split()))
sys.path[:0] = "tests", "tests/ops"
import conftest, test_cuda, test_gpu
from benchmarks import gpu, gpu_timing
clock = gpu_timing.Clock("cpu", small=True)
now = gpu_timing.measure(clock) | gpu.peers(clock)
inference, training = gpu.tables(now)
assert float(inference[-1][1].replace(",", "")) > 0, inference
assert training[-1][1] == "–"
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)


def test_vexnets_launches_and_memory(meta_as_gpu, launches, half_precision):
    model, x = vx.VexNet().to("meta"), torch.empty(32, 1, 512, 512, device="meta")
    with torch.no_grad(), Watch() as watch:
        model(x, 0.1)
    assert launches == {"pack": 1, "pad": 1, "pool": 8, "remember": 8, "diffuse": 8, "update": 8}
    assert watch.calls.total() < 25  # preparing a step's weights in PyTorch would take ten
    assert watch.bytes / x.numel() < 150  # all that is ever allocated, so more than the peak


@pytest.mark.kernels
def test_a_trial_covers_every_build_that_its_calls_launch():
    environment = os.environ | {"TRITON_INTERPRET": "0", "PYTHONPATH": str(ROOT)}
    command = [sys.executable, ROOT / "tests/ops/untried_builds.py"]
    assert subprocess.check_output(command, env=environment, text=True) == ""
