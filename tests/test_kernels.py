import multiprocessing
import subprocess
import sys

import numba
import numpy as np
import pytest
import torch
from helpers import NAMES, fitted, relative, short
from hypothesis import given
from hypothesis import strategies as st

import torchvex as vx
from torchvex._kernels import autograd
from torchvex._kernels.cpu import simd, tracing


def agree(model, x, sigma, backend="numba", **keywords):
    x, seed, results = x.requires_grad_(), torch.randn_like(x), []
    for name in ("reference", backend):
        with vx.backend(name):
            y = model(x, sigma, **keywords)
            dx, *rest = torch.autograd.grad(y, [x, *model.parameters()], seed)
            with torch.no_grad():
                inferred = model(x, sigma, **keywords)
        results.append([y - x, inferred - x, dx, torch.cat([g.flatten() for g in rest])])
    for wanted, found in zip(*results, strict=True):
        assert relative(found, wanted) < 1e-3 or (found - wanted).abs().max() < 1e-6


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("shape", [(2, 3, 37, 67), (1, 3, 1, 9), (1, 3, 9, 1)])
def test_every_model_agrees_with_the_reference(name, shape):
    torch.manual_seed(1)  # seed 0 ties two pixels at `hybrid`'s quantile, where there is no derivative
    agree(short(name), 0.3 * torch.rand(shape), torch.rand(shape[0]) * 0.1 + 0.05)


@pytest.mark.parametrize("name", ["dmttv", "nonstandard", "hybrid", "pq-laplace", "kirchhoff"])
@pytest.mark.parametrize("shape", [(1, 2, 5, 6, 35), (1, 2, 1, 1, 4), (1, 2, 3, 4, 1), (2, 2, 9, 33)])
def test_spacing_noise_maps_and_per_channel_parameters(name, shape):
    model = short(name, channels=2)
    for parameter in model.parameters():
        parameter.data += 0.1 * torch.randn(2)
    sigma = 0.05 + 0.1 * torch.rand(1, 1, *shape[2:])
    agree(model, 0.3 * torch.rand(shape), sigma, spacing=(2.0, 1.0, 0.8)[5 - len(shape) :])


@pytest.mark.parametrize("name", ["dmttv", "vexnet-small"])
@given(height=st.integers(1, 70), width=st.integers(1, 140))
def test_any_size(name, height, width):
    torch.manual_seed(height)
    agree(short(name), 0.3 * torch.rand(1, 1, height, width), 0.05 + 0.1 * torch.rand(1, 1, height, width))


@pytest.mark.parametrize("name", ["dmttv", "vexnet-small", "vexnet-color"])
def test_shipped_weights_across_strips(name):
    agree(fitted(name), 0.3 * torch.rand(1, 3, 5, 600), 0.1)


@pytest.mark.parametrize("ends", [(1.5, 1.5), (1.0, 4.0)])
def test_closed_and_open_scale_ranges_across_strips(ends):
    model = vx.MTTV(steps=1, scale_min=ends[0], scale_max=ends[1], eps=10.0)
    agree(model, 0.3 * torch.rand(1, 1, 19, 600), 0.1, spacing=(1.0, 0.8))


@pytest.mark.parametrize("name", ["dmttv", "vexnet-small", "nonstandard", "kirchhoff"])
def test_threads_do_not_change_the_result(name):
    model, x = fitted(name), torch.rand(1, 1, 401, 530)
    with torch.no_grad():
        alone = model(x)
        torch.set_num_threads(3)
        try:
            assert (model(x) - alone).abs().max() < 1e-6
            assert torch.get_num_threads() == 3
        finally:
            torch.set_num_threads(1)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork here")
def test_the_pool_survives_a_fork():
    script = """
import os, signal, torch
from torchvex._kernels.cpu.runtime import parallel
torch.set_num_threads(2)
def covered():
    seen = []
    parallel(lambda a, b: seen.extend(range(a, b)), 10, 10**9)
    return sorted(seen) == list(range(10))
assert covered()
if not (child := os.fork()):
    signal.alarm(20)
    os._exit(0 if covered() else 1)
assert os.waitpid(child, 0)[1] == 0
"""
    subprocess.run([sys.executable, "-c", script], check=True)
    model, x = fitted("dmttv").requires_grad_(False), torch.rand(2, 1, 1, 16, 16)
    wanted = model(x[0])
    loader = torch.utils.data.DataLoader(
        x, None, collate_fn=model, num_workers=1, multiprocessing_context="fork", timeout=60
    )
    assert torch.equal(next(iter(loader)), wanted)


@pytest.mark.parametrize(
    ("method", "points"), [("exp", np.linspace(-80, 80, 6400)), ("log", np.geomspace(1e-30, 1e30, 6400))]
)
def test_stated_accuracy_and_vector_code(method, points):
    function = tracing.lanewise(lambda v: getattr(v, method)())[0]
    load, store, lanes = simd.load, simd.store, simd.LANES

    @numba.njit
    def apply(x, out):
        for i in range(0, len(x), lanes):
            store(out, i, function((load(x, i),)))

    x, out = points.astype(np.float32), np.empty(len(points), np.float32)
    apply(x, out)
    wanted = getattr(np, method)(x.astype(float))
    assert np.abs((out - wanted) / (wanted if method == "exp" else 1)).max() < 1.5e-5
    assert "x float>" in apply.inspect_llvm(apply.signatures[0])


def test_own_parts_still_use_our_kernels(monkeypatch):
    class Half(torch.nn.Module):
        def forward(self, state):
            return torch.full_like(state.u, 1.5)

    used, real = [], autograd._forward
    monkeypatch.setattr(autograd, "_forward", lambda name, *rest: used.append(name) or real(name, *rest))
    vx.MTTV(exponent=Half(), steps=1)(torch.rand(1, 1, 8, 8))
    assert used == ["cpu.stencil", "cpu.aos"]


def test_a_missing_back_end_raises():
    with pytest.raises(ValueError, match="choose one of"), vx.backend("opencl"):
        pass
    with pytest.raises(RuntimeError, match="triton back end"), vx.backend("triton"):
        vx.MTTV()(torch.rand(1, 1, 4, 4))


def test_importing_is_light():
    script = "import sys, torchvex as vx; vx.create_model('dmttv', True); vx.denoise; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script], check=True, capture_output=True, text=True
    ).stdout.split()
    assert not {"lightning", "numba", "triton", "scipy", "matplotlib"} & set(loaded)
