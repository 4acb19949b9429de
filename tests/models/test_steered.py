"""`SteeredDiffusion`: its two guarantees, and PyTorch's tools."""

import numpy as np
import pytest
import torch
from helpers import Steered, agree, both_ways, close, relative
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import torchvex as vx

SPACES = st.lists(st.integers(1, 9), min_size=2, max_size=3)
WILD = [0.0, 1e-30, 1.0, -1e4, 1e4, 3e38, -3e38, torch.inf, -torch.inf, torch.nan]


def wild(shape, scale):
    odd = torch.tensor(WILD)[torch.randint(len(WILD), shape)]
    return torch.where(torch.rand(shape) < 0.2, odd, scale * torch.randn(shape))


@settings(max_examples=40)
@given(
    space=SPACES,
    scale=st.sampled_from([0.1, 10, 1e6]),
    image_channels=st.sampled_from([1, 3]),
    steps=st.integers(1, 4),
    step=st.sampled_from([0.05, 1, 7]),
    backend=st.sampled_from(["numba", "reference"]),
    seed=st.integers(0, 1000),
)
@torch.no_grad()
def test_it_only_averages_and_keeps_each_sum(space, scale, image_channels, steps, step, backend, seed):
    """It is linear in the image, so its results on all impulses are its matrix."""
    torch.manual_seed(seed)
    layer = vx.SteeredDiffusion(2, steps, image_channels=image_channels)
    for parameter in layer.parameters():
        parameter += scale * torch.randn_like(parameter)
    features, x = wild((1, 2, *space), scale), torch.randn(1, 3, *space)
    count, spacing = int(np.prod(space)), (step, *[1] * (len(space) - 1))
    impulses = torch.eye(count).view(count, 1, *space).expand(-1, 3, *space)
    with vx.backend(backend):
        matrix = layer(impulses, features.expand(count, -1, *space), spacing=spacing).flatten(2)
        result = layer(x, features, spacing=spacing)
    assert matrix.min() >= 0
    close(matrix.sum(0), torch.ones(3, count), 1e-5)  # each pixel is a mean
    close(matrix.sum(2), torch.ones(count, 3), 1e-5)  # no light is lost
    close(result.flatten(2)[0], torch.einsum("icj,ci->cj", matrix, x.flatten(2)[0]), 1e-5)


@pytest.mark.parametrize("scale", [1, 30, 1e6])
@torch.no_grad()
def test_the_guarantees_hold_on_a_large_image(scale):
    x = 100 * torch.rand(1, 1, 301, 517)
    result = vx.SteeredDiffusion(2)(x, wild((1, 2, 301, 517), scale)).double()
    assert x.min() <= result.min() and result.max() <= x.max()
    assert result.sum().item() == pytest.approx(x.double().sum().item(), rel=1e-5)


def test_a_step_against_dense_solves():
    layer, x, features = vx.SteeredDiffusion(2, 1).double(), *torch.randn(2, 1, 2, 4, 5).double()
    down, across = layer.conductances(features)[0, :, 0, 0].detach().numpy()

    def halfway(u, g, step):
        difference = np.diff(np.eye(len(u)), axis=0) / step
        matrix = np.eye(len(u)) + difference.T @ np.diag(g[1:] + g[:-1]) @ difference
        return (u + np.linalg.solve(matrix, u)) / 2

    u = np.array([halfway(*line, 3.0) for line in zip(x[0, 1].numpy().T, down.T, strict=True)]).T
    u = np.array([halfway(*line, 1.0) for line in zip(u, across, strict=True)])
    close(layer(x, features, spacing=(3, 1))[0, 1], torch.from_numpy(u), 1e-10)


@pytest.mark.parametrize(("image_channels", "is_shared"), [(1, True), (2, False)])
def test_channels_share_their_conductances_or_do_not(image_channels, is_shared):
    layer = vx.SteeredDiffusion(4, image_channels=image_channels)
    first, second = layer(torch.rand(1, 1, 7, 9).expand(1, 2, 7, 9), torch.randn(1, 4, 7, 9))[0]
    assert torch.equal(first, second) == is_shared


@pytest.mark.parametrize("shape", [(2, 2, 11, 37), (1, 2, 3, 5, 7)])
@pytest.mark.parametrize("image_channels", [1, 2])
def test_the_cpu_kernels_in_both_passes(shape, image_channels):
    spacing = (2.0, 1.0, 0.7)[: len(shape) - 2]
    agree(Steered(image_channels), torch.rand(shape), None, both_ways("tridiagonal.cpu"), spacing=spacing)


def test_gradients_against_finite_differences():
    inputs = [torch.randn(1, count, 4, 5, dtype=torch.float64, requires_grad=True) for count in (1, 2)]
    assert torch.autograd.gradcheck(vx.SteeredDiffusion(2, 2).double(), inputs)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_under_autocast_the_sum_is_kept_in_full_precision(dtype):
    network, last, x = nn.Conv2d(1, 4, 3, padding=1), vx.SteeredDiffusion(4), torch.rand(2, 1, 13, 14)
    with torch.autocast("cpu", dtype):
        result = last(x, network(x))
    result.square().sum().backward()
    close(result.sum((2, 3)), x.sum((2, 3)), 1e-4)
    close(result, last(x, network(x)), 0.01)
    assert network.weight.grad.isfinite().all()
    assert last.to(dtype)(x.to(dtype), network(x).to(dtype)).dtype == dtype


def test_it_learns_to_keep_an_edge_that_the_features_show():
    clean = (torch.arange(16) > 7).float().expand(4, 1, 16, 16)
    edge = ((torch.arange(16) - 7.5).abs() < 1).float().expand_as(clean)
    layer, noisy = vx.SteeredDiffusion(1), clean + 0.2 * torch.randn_like(clean)
    optimiser = torch.optim.Adam(layer.parameters(), 0.1)
    for _ in range(60):
        optimiser.zero_grad()
        (layer(noisy, edge) - clean).square().mean().backward()
        optimiser.step()
    assert relative(layer(noisy, edge), clean) < 0.3 * relative(noisy, clean)


@pytest.mark.slow
def test_it_compiles():
    network, x = Steered(2), torch.rand(2, 2, 9, 11)
    results = [call(x) for call in (torch.compile(network, fullgraph=True, backend="aot_eager"), network)]
    close(*results)
    found, wanted = (torch.autograd.grad(y.square().sum(), network.parameters()) for y in results)
    torch.testing.assert_close(found, wanted, rtol=1e-3, atol=1e-5)


@pytest.mark.slow
def test_it_exports_for_any_size():
    layer, free = vx.SteeredDiffusion(3, 1), dict.fromkeys((0, 2, 3), torch.export.Dim.DYNAMIC)
    example = torch.rand(2, 1, 9, 11), torch.randn(2, 3, 9, 11)
    graph = torch.export.export(layer, example, dynamic_shapes=(free, free)).module()
    x, features = torch.rand(3, 1, 20, 15), torch.randn(3, 3, 20, 15)
    close(graph(x, features), layer(x, features), 1e-5)


@pytest.mark.parametrize(
    ("features", "message"),
    [
        ((1, 5, 8, 8), "takes 4 features"),
        ((1, 4, 4, 4), "resize one"),
        ((2, 4, 8, 8), "only in their channels"),
    ],
)
def test_features_that_do_not_fit_are_named(features, message):
    with pytest.raises(ValueError, match=message):
        vx.SteeredDiffusion(4)(torch.rand(1, 1, 8, 8), torch.rand(features))


def test_impossible_counts_are_refused():
    with pytest.raises(ValueError, match="steps must be"):
        vx.SteeredDiffusion(4, 0)
    with pytest.raises(ValueError, match="image_channels is 3"):
        vx.SteeredDiffusion(4, image_channels=3)(torch.rand(1, 1, 8, 8), torch.rand(1, 4, 8, 8))
