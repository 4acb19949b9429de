import numpy as np
import pytest
import torch
from helpers import rmse, scene
from torch import nn

import torchvex as vx
from torchvex.models.subspace import Decomposition


class Unchanged(nn.Module):
    def forward(self, x, sigma=None):
        return x


def mixture(channels, *space, sources=3):
    """A series ``(1, channels, *space)`` of a few scenes in different amounts."""
    scenes = torch.cat([scene(*space, seed=seed) for seed in range(sources)])
    return torch.tensordot(torch.rand(channels, sources), scenes, 1)[None]


def with_noise(clean, sigma=0.1):
    return clean + sigma * torch.randn_like(clean)


def test_without_a_denoiser_it_is_a_truncated_svd():
    x = with_noise(mixture(12, 24, 20)).double()
    rows = x[0].flatten(1).numpy()
    means = rows.mean(1, keepdims=True)
    left, values, right = np.linalg.svd(rows - means, full_matrices=False)
    found = vx.Subspace(Unchanged(), rank=2)(x, 0.1)
    np.testing.assert_allclose(found[0].flatten(1), left[:, :2] * values[:2] @ right[:2] + means, atol=1e-9)


@pytest.mark.parametrize("channels", [6, 16, 100])
@pytest.mark.parametrize("sources", [1, 3])
def test_the_rank_is_that_of_the_signal(channels, sources):
    x = with_noise(mixture(channels, 64, 64, sources=sources), 0.02)[0]
    assert Decomposition().denoise(Unchanged(), x, torch.full((1, 1, 1), 0.02)).rank - sources in (0, 1)


def test_noise_that_is_a_little_stronger_than_stated_is_no_component():
    x = with_noise(mixture(20, 96, 96), 0.024)[0]
    assert Decomposition().denoise(Unchanged(), x, torch.full((1, 1, 1), 0.02)).rank <= 4


@pytest.mark.parametrize("block", [None, 16])
@pytest.mark.parametrize(("name", "space"), [("vexnet2", (40, 36)), ("vexnet2-3d", (8, 24, 20))])
@torch.no_grad()
def test_it_beats_its_model_and_keeps_the_brightness(name, space, block):
    clean = mixture(24, *space)
    x = with_noise(clean)
    layer = vx.Subspace(name, block=block)
    result = layer(x, 0.1)
    assert rmse(result, clean) < 0.75 * rmse(layer.model(x, 0.1), clean)
    assert (result - x).flatten(2).mean(2).abs().max() < 0.005


@pytest.mark.parametrize("shape", [(37, 50), (9, 21, 30)])
def test_blocks_of_full_rank_leave_no_seam(shape):
    x = torch.randn(1, 4, *shape, dtype=torch.float64)
    torch.testing.assert_close(vx.Subspace(Unchanged(), rank=4, block=16)(x, 1.0), x)


@torch.no_grad()
def test_each_image_and_channel_has_its_own_sigma():
    clean = torch.cat([mixture(16, 32, 32), mixture(16, 32, 32)])
    sigma = 0.2 * torch.rand(2, 16, 1, 1)
    sigma[0, 3] = 0
    x = with_noise(clean, sigma)
    layer = vx.Subspace()
    result = layer(x, sigma)
    assert torch.equal(result[0, 3], x[0, 3])
    torch.testing.assert_close(result[1:], layer(x[1:], sigma[1:]))
    assert rmse(result, clean) < 0.8 * rmse(layer(x, 0.1), clean)


@pytest.mark.parametrize("block", [None, 6])
def test_gradients_reach_the_image_and_the_model(block):
    layer = vx.Subspace(vx.create_model("dmttv", steps=1), rank=2, block=block).double()
    x = with_noise(mixture(4, 8, 9)).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda image: layer(image, 0.1), x, fast_mode=True, atol=1e-4)
    layer(x, 0.1).square().sum().backward()
    assert any(one.grad is not None and one.grad.abs().sum() > 0 for one in layer.parameters())


def test_equal_channels_have_a_finite_gradient():
    x = scene(16, 16).expand(1, 5, 16, 16).clone().requires_grad_()
    vx.Subspace("dmttv")(x, 0.1).square().sum().backward()
    assert x.grad.isfinite().all()


@torch.no_grad()
def test_its_state_is_that_of_its_model():
    layer = vx.Subspace("dmttv", rank=2, block=12)
    x = with_noise(mixture(6, 20, 20))
    other = vx.Subspace("dmttv", rank=2, block=12, pretrained=False)
    other.load_state_dict(layer.state_dict())
    assert torch.equal(other(x, 0.1), layer(x, 0.1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": 0}, "rank must be"),
        ({"block": 2.5}, "block must be"),
        ({"model": "vexnet2-color"}, "one channel"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        vx.Subspace(**options)
