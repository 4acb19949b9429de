"""Triton reads its mode when first imported, so those checks run in processes of their own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from helpers import NAMES, relative, short
from torch._subclasses import FakeTensorMode

import torchvex as vx
from torchvex import _kernels

INTERPRET = """
import torch
from helpers import short
from test_kernels import agree
from torchvex._kernels import autograd
used, real = set(), autograd._forward
autograd._forward = lambda name, *rest: used.add(name) or real(name, *rest)
torch.manual_seed(0)
for shape, scales in [((2, 2, 7, 11), 4), ((1, 2, 1, 5), 3), ((1, 2, 5, 1), 1), ((1, 2, 3, 4, 5), 4)]:
    model = short("dmttv", steps=1, scale_max=1.5, scales=scales, channels=2)
    for parameter in model.parameters():
        parameter.data += 0.1 * torch.randn(2)
    x, sigma = 0.3 * torch.rand(shape), 0.05 + 0.1 * torch.rand(shape)
    agree(model, x, sigma, "triton", spacing=(2, 1, 0.8)[5 - len(shape):])
assert used == {"gpu.aos", "gpu.coherence"}, used
"""
COMPILE = """
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from torchvex._kernels.gpu import aos, coherence
for home, name, pointers in [(aos, "thomas", 5), (coherence, "columns", 4), (coherence, "rows", 4)]:
    kernel = getattr(home, name)
    names = kernel.arg_names
    constants = {k: v for k, v in {"BLOCK": home.BLOCK, "SCALES": 4}.items() if k in names}
    kinds = {name: "fp32" if "half" in name else "i32" for name in names}
    kinds |= dict.fromkeys(names[:pointers], "*fp32") | dict.fromkeys(constants, "constexpr")
    for capability in (80, 90):
        target = GPUTarget("cuda", capability, 32)
        assert triton.compile(ASTSource(kernel, kinds, constants), target=target).asm["cubin"]
"""


@pytest.mark.parametrize(
    ("script", "interpret"), [(INTERPRET, "1"), (COMPILE, "0")], ids=["interpreted", "sm_80-sm_90"]
)
def test_triton_kernels(script, interpret):
    pytest.importorskip("triton")
    environment = os.environ | {"TRITON_INTERPRET": interpret}
    subprocess.run([sys.executable, "-c", script], check=True, env=environment, cwd=Path(__file__).parent)


def test_auto_falls_back_with_a_warning(monkeypatch):
    model, x = short("dmttv").requires_grad_(False), torch.rand(1, 1, 8, 8)
    with vx.backend("reference"):
        wanted = model(x)
    monkeypatch.setattr(_kernels, "choose", lambda tensors: "triton")  # which cannot launch on a CPU tensor
    monkeypatch.setattr(_kernels, "_BROKEN", set())
    with pytest.warns(UserWarning, match="failed to build"):
        assert torch.equal(model(x), wanted)


@pytest.mark.skipif(not torch.backends.cuda.is_built(), reason="this PyTorch has no CUDA support")
@pytest.mark.parametrize("name", NAMES)
def test_forward_stays_on_the_device(name):
    model = short(name, **{"iterations": 2} if name in ("kirchhoff", "biharmonic") else {})
    shapes = {key: value.shape for key, value in model.state_dict().items()}
    with FakeTensorMode(), torch.no_grad():
        weights = {key: torch.empty(shape, device="cuda") for key, shape in shapes.items()}
        assert torch.func.functional_call(
            model, weights, (torch.empty(2, 3, 8, 9, device="cuda"), 0.1)
        ).is_cuda


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
@pytest.mark.parametrize("name", NAMES)
def test_cuda_graphs_agree_with_the_cpu(name):
    model, x = short(name).requires_grad_(False), 0.3 * torch.rand(2, 3, 37, 41)
    wanted, on_gpu, graph = model(x), x.cuda(), torch.cuda.CUDAGraph()
    with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
        model.cuda()(on_gpu)
        with torch.cuda.graph(graph):
            y = model(on_gpu)
    graph.replay()
    assert relative(y.cpu() - x, wanted - x) < 1e-3
