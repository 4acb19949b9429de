"""`Prefiltered`."""

import numpy as np
import pytest
import torch
from helpers import close, fitted, noisy, relative, scene, vexnet
from torch import nn

import torchvex as vx


def network(channels=1, conv=nn.Conv2d):
    return nn.Sequential(conv(2 * channels, 4, 3, padding=1), nn.Tanh(), conv(4, channels, 3, padding=1))


def from_zero():
    made = network()
    for parameter in made[-1].parameters():
        nn.init.zeros_(parameter)
    return made


def opened(layer):
    layer.gate.raw.data.fill_(1.0)
    return layer


class WithSkip(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = from_zero()

    def forward(self, x):
        return x[:, :1] + self.body(x)


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("vexnet2", network),
        ("dmttv", from_zero),
        ("dmttv", WithSkip),
        ("vexnet2-color", lambda: network(3)),
        ("vexnet2-3d", lambda: network(1, nn.Conv3d)),
    ],
)
@pytest.mark.parametrize("sigma", [0.1, None, "auto", 0.0])
def test_it_is_its_model_when_new(name, make, sigma):
    x = noisy(name)
    frozen = fitted(name).requires_grad_(False)  # as in the layer; the kernels that train round differently
    assert torch.equal(vx.Prefiltered(make(), name)(x, sigma), frozen(x, sigma))


@pytest.mark.parametrize("make", [network, from_zero, WithSkip])
def test_any_network_learns_from_that_start(make):
    layer, clean = vx.Prefiltered(make(), None), scene(32, 32)[None]
    x = clean + 0.1 * torch.randn_like(clean)
    assert torch.equal(layer(x, 0.1), x)
    optimiser = torch.optim.Adam(layer.parameters(), 0.03)
    for _ in range(60):
        optimiser.zero_grad()
        (layer(x, 0.1) - clean).square().sum().backward()
        optimiser.step()
    assert relative(layer(x, 0.1), clean) < 0.8 * relative(x, clean)


def test_the_network_sees_result_and_residual_in_units_of_sigma():
    layer, x, seen = vx.Prefiltered(network(), "dmttv"), noisy("dmttv"), []
    layer.network.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    first = layer(x, 0.1)
    close(seen[0][:, :1], (first - vx.calculus.gaussian(first, 6)) / 0.1, 1e-5)
    close(seen[0][:, 1:], (x - first) / 0.1, 1e-5)


@pytest.mark.parametrize("model", ["dmttv", None])
@pytest.mark.parametrize(("factor", "offset"), [(1e-9, 0), (4000, 30000), (1e12, -1e12)])
def test_it_works_in_any_units(model, factor, offset):
    layer, x = opened(vx.Prefiltered(network(), model)), noisy("dmttv")
    close((layer(factor * x + offset, factor * 0.1) - offset) / factor, layer(x, 0.1), 1e-4)
    close((layer(factor * x + offset, "auto") - offset) / factor, layer(x, "auto"), 1e-4)


def test_a_named_model_is_frozen_until_it_is_told_to_learn():
    layer, x = opened(vx.Prefiltered(network(), "dmttv")), noisy("dmttv")
    layer(x, 0.1).square().sum().backward()
    assert all(parameter.grad is None for parameter in layer.model.parameters())
    layer.model.requires_grad_()
    layer(x, 0.1).square().sum().backward()
    assert layer.model.layers[0].tau.raw.grad != 0
    assert all(p.requires_grad for p in vx.Prefiltered(network(), vx.MTTV()).model.parameters())


def test_where_sigma_is_zero_the_input_stays():
    layer, x = opened(vx.Prefiltered(network(), vexnet())), noisy("vexnet2")
    sigma = 0.1 * (torch.arange(23) > 10).expand_as(x)
    with torch.autocast("cpu", torch.float16):
        result = layer(x, sigma)
    result.sum().backward()
    assert torch.equal(result[..., :11], x[..., :11])
    assert all(parameter.grad.isfinite().all() for parameter in layer.parameters())


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_denoise_takes_it_in_tiles_and_by_its_models_noise(random):
    layer, image = opened(vx.Prefiltered(network(), "tv")), random.normal(scene(150, 90)[0], 0.1)
    assert np.abs(vx.denoise(image, 0.1, layer, tile=48) - vx.denoise(image, 0.1, layer)).max() < 1e-3
    new = vx.Prefiltered(network(), "vexnet2-any")
    assert np.array_equal(vx.denoise(image, model=new), vx.denoise(image, model="vexnet2-any"))


@pytest.mark.slow
def test_it_compiles_and_exports():
    layer, x, sigma = (
        opened(vx.Prefiltered(network(), vexnet(1))),
        noisy("vexnet2"),
        torch.tensor([0.1, 0.05]),
    )
    close(torch.compile(layer, fullgraph=True, backend="aot_eager")(x, sigma), layer(x, sigma))
    close(torch.export.export(layer, (x, sigma)).module()(x, sigma), layer(x, sigma))


def test_a_network_of_other_channels_is_named():
    with pytest.raises(ValueError, match=r"must map \(2, 2, 20, 23\) to \(2, 1, 20, 23\)"):
        vx.Prefiltered(nn.Identity(), None)(noisy("dmttv"))
