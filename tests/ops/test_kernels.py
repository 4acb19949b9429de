"""The CPU kernels against the reference."""

import multiprocessing
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numba
import numpy as np
import pytest
import torch
from helpers import (
    ARCHITECTURES,
    agree,
    both_ways,
    fitted,
    kernels_of,
    kernels_run,
    lift,
    non_local,
    short,
    vexnet,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import torchvex as vx
from torchvex.ops import filter_bank
from torchvex.ops.cpu import simd, tracing


@pytest.mark.parametrize("name", ARCHITECTURES)
@pytest.mark.parametrize("shape", [(2, 3, 37, 67), (1, 3, 1, 9), (1, 3, 9, 1)])
def test_every_model_agrees_with_the_reference(name, shape):
    torch.manual_seed(1)  # seed 0 ties two pixels at `hybrid`'s quantile, where there is no derivative
    agree(
        short(name), lift(name, 0.3 * torch.rand(shape)), torch.rand(shape[0]) * 0.1 + 0.05, kernels_of(name)
    )


def test_agreement_can_fail(monkeypatch):
    model, x = short("vexnet2"), 0.3 * torch.rand(1, 1, 9, 9)
    with pytest.raises(AssertionError):
        agree(model, x, 0.1, kernels_of("vexnet2"), backend="reference")
    from torchvex.ops.filter_bank import cpu_backward

    right = cpu_backward.backward
    monkeypatch.setattr(cpu_backward, "backward", lambda *a: [*(found := right(*a))[:-1], 1.05 * found[-1]])
    with pytest.raises(AssertionError, match="bias"):
        agree(model, x, 0.1, kernels_of("vexnet2"))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dmttv", "nonstandard", "hybrid", "pq-laplace", "kirchhoff"])
@pytest.mark.parametrize("shape", [(1, 2, 5, 6, 35), (1, 2, 1, 1, 4), (1, 2, 3, 4, 1), (2, 2, 9, 33)])
def test_spacing_noise_maps_and_per_channel_parameters(name, shape):
    model = short(name, channels=2)
    for parameter in model.parameters():
        parameter.data += 0.1 * torch.randn(2)
    sigma = 0.05 + 0.1 * torch.rand(1, 1, *shape[2:])
    spacing = (2.0, 1.0, 0.8)[5 - len(shape) :]
    agree(model, 0.3 * torch.rand(shape), sigma, kernels_of(name, fused=len(shape) == 4), spacing=spacing)


def noise_level(x, is_map):
    return 0.05 + 0.1 * torch.rand(len(x), 1, *(x.shape[2:] if is_map else [1] * (x.ndim - 2)))


@pytest.mark.parametrize("context", [73, 80, 300])
def test_buffers_hold_a_wide_context(context):
    agree(vx.VexNet(steps=2, context=context), 0.3 * torch.rand(1, 1, 32, 32), 0.1, kernels_of("vexnet2"))


@pytest.mark.slow
@settings(max_examples=60)
@given(
    size=st.tuples(st.integers(1, 70), st.integers(1, 140))
    | st.tuples(st.integers(1, 7), st.integers(1, 25), st.integers(1, 40)),
    dilations=st.lists(st.integers(1, 32) | st.integers(1, 3), min_size=1, max_size=2),
    filters=st.integers(5, 90),
    hidden=st.integers(1, 130),
    context=st.integers(1, 200),
    rings=st.lists(st.sampled_from([0, *range(3, 16)]), min_size=1, max_size=2),
    color=st.booleans(),
    adaptive=st.sampled_from(["pw", "p", "w", ""]),
    is_map=st.booleans(),
)
def test_buffers_of_any_vexnet(size, is_map, **options):
    torch.manual_seed(0)
    x = 0.3 * torch.rand(1, 3 if options["color"] else 1, *size)
    if len(size) == 3:  # a wide ring makes the reference's dense kernel huge
        options["rings"] = [min(ring, 4) for ring in options["rings"]]
    agree(
        vx.VexNet(steps=2, dimensions=len(size), **options), x, noise_level(x, is_map), kernels_of("vexnet2")
    )


@pytest.mark.slow
@settings(max_examples=25)
@given(
    size=st.tuples(st.integers(1, 30), st.integers(1, 40), st.integers(1, 40)),
    rings=st.lists(st.sampled_from([0, 3, 4, 9]), min_size=1, max_size=3),
    dilations=st.lists(st.integers(1, 9), min_size=1, max_size=3),
    color=st.booleans(),
    is_map=st.booleans(),
)
@torch.no_grad()
def test_buffers_of_any_streamed_volume(size, is_map, **options):
    torch.manual_seed(0)
    model = vx.VexNet(steps=3, dimensions=3, filters=7, hidden=5, context=3, **options)
    model.layers[2].inertia += 0.2
    x = 0.3 * torch.rand(2, 3 if options["color"] else 1, *size)
    sigma = noise_level(x, is_map)
    whole = model(x, sigma)
    with mock.patch.object(filter_bank, "STREAMED", 0), kernels_run() as ran:
        assert (model(x, sigma) - whole).abs().max() < 1e-5
    assert ran == {"filter_bank.cpu_steps", "stencil.cpu"}


@pytest.mark.slow
@settings(max_examples=40)
@given(
    size=st.tuples(st.integers(1, 40), st.integers(1, 140))
    | st.tuples(st.integers(1, 5), st.integers(500, 1100))
    | st.tuples(st.integers(1, 6), st.integers(1, 20), st.integers(1, 40)),
    scale_max=st.floats(1, 12),
    scales=st.sampled_from([4, 4, 4, 2]),
    presmooth=st.sampled_from([0, 0.5, 6]),
    channels=st.sampled_from([None, 2]),
    spacing=st.lists(st.sampled_from([0.5, 1, 3]), min_size=3, max_size=3),
    is_map=st.booleans(),
)
def test_buffers_of_any_mttv(size, spacing, is_map, **options):
    torch.manual_seed(0)
    x = 0.3 * torch.rand(1, 2, *size)
    fused = len(size) == 2 and options["scales"] == 4
    kernels = kernels_of("mttv", fused) | (both_ways("blur.cpu") if options["presmooth"] else set())
    agree(vx.MTTV(steps=1, **options), x, noise_level(x, is_map), kernels, spacing=spacing[: len(size)])


@pytest.mark.slow
@given(size=st.lists(st.integers(1, 35), min_size=2, max_size=3))
def test_buffers_of_any_kirchhoff_solve(size):
    torch.manual_seed(0)
    model = vx.Kirchhoff(outer=1, inner=1, p=1.5, q=1.5, eps=0.1, tolerance=1e-6)
    agree(model, 0.3 * torch.rand(1, 2, *size), 0.1, kernels_of("biharmonic"))


@pytest.mark.slow
@settings(max_examples=25)
@given(
    shape=st.tuples(st.integers(1, 30), st.integers(1, 70)),
    size=st.sampled_from([5, 7, 9, 11]),
    members=st.integers(2, 70),
    radius=st.integers(1, 40),
    stride=st.integers(2, 5),
    is_map=st.booleans(),
)
def test_buffers_of_any_non_local_step(shape, is_map, **options):
    torch.manual_seed(0)
    x = 0.3 * torch.rand(1, 2, *shape)
    model = vx.Unrolled([*vexnet().layers, non_local(**options)])
    agree(model, x, noise_level(x, is_map), kernels_of("vexnet3"))


def test_buffers_are_checked_on_request():
    @numba.njit
    def read(x, at, count):
        return simd.lane_sum(simd.load_first(x, at, count))

    if not simd.CHECKED:
        pytest.skip("it runs inside the next test")
    x = np.ones(5, np.float32)
    assert read(x, 2, 3) == 3
    for at, count in ((2, 4), (-1, 2), (0, 100)):
        with pytest.raises(IndexError):
            read(x, at, count)


@pytest.mark.slow
@pytest.mark.kernels
def test_no_kernel_leaves_its_arrays(tmp_path):
    """The tests of buffers again, with every load and store of the hand-written kernels checked."""
    environment = os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", __file__, "-k", "test_buffers"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, cwd=Path(__file__).parent)
    assert done.returncode == 0, done.stdout
    assert "skipped" not in done.stdout


@pytest.mark.parametrize("name", ["dmttv", "vexnet-small", "vexnet2-color"])
def test_shipped_weights_across_strips(name):
    agree(fitted(name), 0.3 * torch.rand(1, 3, 5, 600), 0.1, kernels_of(name))


@pytest.mark.parametrize("ends", [(1.5, 1.5), (1.0, 4.0)])
def test_closed_and_open_scale_ranges_across_strips(ends):
    model = vx.MTTV(steps=1, scale_min=ends[0], scale_max=ends[1], eps=10.0)
    agree(model, 0.3 * torch.rand(1, 1, 19, 600), 0.1, kernels_of("mttv"), spacing=(1.0, 0.8))


@pytest.mark.parametrize("shape", [(1, 1, 33, 40), (2, 3, 1, 7), (1, 1, 1030, 1024)])
@torch.no_grad()
def test_dmttvs_steps_together_are_its_steps_one_by_one(shape):
    model, x = fitted("dmttv"), torch.rand(shape)
    sigma = 0.05 + 0.1 * torch.rand(1, 1, 1, shape[3])
    with kernels_run() as ran:
        results = [model(image, sigma) for image in (x, x.flip(3), x)]  # large results recycle their memory
    assert ran == {"mttv.cpu"}
    seen = []
    model.layers[-1].register_forward_hook(lambda layer, inputs, state: seen.append(state.u))
    assert torch.equal(model(x, sigma), *seen)
    assert torch.equal(results[0], seen[0])
    assert torch.equal(results[2], seen[0])


def test_a_sigma_that_is_learned_takes_vexnets_reference():
    sigma = torch.tensor(0.1, requires_grad=True)
    with kernels_run() as ran:
        short("vexnet2")(torch.rand(1, 1, 8, 8), sigma).square().sum().backward()
    assert ran == both_ways("stencil.cpu")
    assert sigma.grad != 0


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
from torchvex.ops import filter_bank
from torchvex.ops.cpu.runtime import parallel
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


def test_own_parts_still_use_our_kernels():
    class Half(torch.nn.Module):
        def forward(self, state):
            return torch.full_like(state.u, 1.5)

    with kernels_run() as ran:
        vx.MTTV(exponent=Half(), steps=1)(torch.rand(1, 1, 8, 8))
    assert ran == {"stencil.cpu", "tridiagonal.cpu"}


def test_importing_is_light():
    script = "import sys, torchvex as vx; vx.create_model('dmttv', True); vx.denoise; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script], check=True, capture_output=True, text=True
    ).stdout.split()
    assert not {"lightning", "numba", "triton", "scipy", "matplotlib"} & set(loaded)
