"""`DiffusionBlock` and `Refine`."""

import lightning
import pytest
import torch
from helpers import close, relative, scene
from torch import nn

import torchvex as vx
from torchvex.training import Denoiser, Images


def opened(block):
    block.gate.raw.data.fill_(1.0)
    return block


@pytest.mark.parametrize(
    ("model", "shape"),
    [
        ("dmttv", (12, 13)),
        ("dmttv", (5, 8, 9)),
        ("vexnet-small", (12, 13)),
        ("vexnet2-3d", (3, 8, 9)),
        ("hybrid", (1, 1)),
    ],
)
def test_a_new_block_is_the_identity_and_learns(model, shape):
    block, x = vx.DiffusionBlock(4, model), torch.randn(2, 4, *shape)
    x[:, 0] = 0  # a dead channel
    assert torch.equal(nn.Sequential(block)(x), x)
    block(x).square().sum().backward()
    assert (block.gate.raw.grad[1:] != 0).all() or shape == (1, 1)
    opened(block)(x.requires_grad_()).square().sum().backward()
    assert all(p.grad.isfinite().all() for p in [x, *block.parameters()] if p.requires_grad)
    assert (block.strength.raw.grad[1:] != 0).all() or shape == (1, 1)


def test_the_features_scale_does_not_matter():
    block, x = opened(vx.DiffusionBlock(3)), scene(24, 24, channels=3)[None] + 0.1 * torch.randn(2, 3, 24, 24)
    scale = torch.tensor([1e-4, 1, 1e4]).view(1, 3, 1, 1)
    close(block(scale * (x + 2)) / scale - 2, block(x), 1e-3)
    assert relative(block(x), x) > 0.05


def test_a_block_is_its_model_at_a_sigma_from_the_spread():
    block, x = opened(vx.DiffusionBlock(2, steps=2)), torch.randn(2, 2, 16, 16)
    block.strength.raw.data += torch.tensor([0.0, 1])
    sigma = block.strength().view(1, 2, 1, 1) * x.std((2, 3), correction=0, keepdim=True)
    close(block(x), x.lerp(block.model(x, sigma), block.gate()[0]))
    assert torch.autograd.gradcheck(
        block.double(), x[:1, :, :5, :5].double().requires_grad_(), fast_mode=True
    )


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_a_block_under_autocast(dtype):
    network = nn.Sequential(nn.Conv2d(1, 4, 3), opened(vx.DiffusionBlock(4, steps=1)), nn.Conv2d(4, 1, 1))
    x = torch.rand(2, 1, 14, 14)
    with torch.autocast("cpu", dtype):
        y = network(x)
    y.float().sum().backward()
    close(y.float(), network(x), 0.02)
    assert all(p.grad.isfinite().all() for p in network.parameters())


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(12, 13), (4, 6, 7)])
def test_a_block_compiles(shape):
    block, x = opened(vx.DiffusionBlock(2, "tv", steps=1)), torch.randn(2, 2, *shape)
    found = []
    for module in (block, torch.compile(block, fullgraph=True, backend="aot_eager")):
        y = module(x)
        found.append([y, *torch.autograd.grad(y.square().sum(), list(block.parameters()))])
    torch.testing.assert_close(*found, rtol=1e-3, atol=1e-4)


def test_mistakes_with_a_block():
    with pytest.raises(ValueError, match="has 4 channels"):
        vx.DiffusionBlock(4)(torch.rand(1, 3, 8, 8))
    with pytest.raises(ValueError, match="multiplicative"):
        vx.DiffusionBlock(4, "mttv-gamma")


class Conditioned(nn.Module):
    def forward(self, x, sigma):
        return x * sigma


class Masked(nn.Module):
    def forward(self, x, mask=None):
        return x if mask is None else x * mask


def test_a_new_refine_is_its_network():
    x, network = torch.rand(2, 1, 16, 16), nn.Conv2d(1, 1, 3)
    assert torch.equal(vx.Refine(network)(x, 0.1), network(x))
    assert torch.equal(vx.Refine(Conditioned(), "vexnet-small")(x, 0.5), x * 0.5)
    assert torch.equal(vx.Refine(Masked(), steps=1)(x, torch.rand_like(x)), x)


def test_refine_learns_the_noise_that_a_frozen_network_leaves():
    network = nn.Sequential(nn.AvgPool2d(3, 1, 1, count_include_pad=False), nn.BatchNorm2d(1)).requires_grad_(
        False
    )
    refine, before = (
        vx.Refine(network).train(),
        {key: value.clone() for key, value in network.state_dict().items()},
    )
    trainer = lightning.Trainer(max_steps=60, barebones=True, limit_val_batches=0)
    trainer.fit(Denoiser(network=refine), Images(generated=4, sigma=50, crop=(32, 32), batch_size=2))
    torch.testing.assert_close(network.state_dict(), before)
    clean = scene(64, 64, seed=9)[None]
    x = clean + 0.2 * torch.randn_like(clean)
    assert vx.metrics.isnr(refine(x, 0.2), clean, network(x)) > 0.8


@pytest.mark.parametrize(
    ("name", "options"), [("dmttv", {"k": 0.2}), ("dmttv", {"steps": 2}), ("vexnet2", {"steps": 2})]
)
def test_unfitted_values_come_with_a_warning(name, options, recwarn):
    vx.Refine(nn.Identity(), name, pretrained=False, **options)
    assert not recwarn
    with pytest.warns(UserWarning, match="untrained values"):
        vx.Refine(nn.Identity(), name, **options)


@pytest.mark.parametrize("name", ["dmttv", "mttv", "tv", "alpha-pm"])
def test_the_state_dict_of_a_block_that_started_unfitted_still_loads(name):
    stored, x = opened(vx.DiffusionBlock(2, name, steps=2, pretrained=False)), torch.randn(1, 2, 12, 13)
    block = vx.DiffusionBlock(2, name, steps=2)
    block.load_state_dict(stored.state_dict())
    assert torch.equal(block(x), stored(x))
