import deepinv as dinv
import pytest
import torch
from helpers import fitted, scene

import torchvex as vx


def problem(kind):
    clean, noise = scene(48, 48)[None], dinv.physics.GaussianNoise(0.03)
    if kind == "inpainting":
        physics = dinv.physics.Inpainting((1, 48, 48), mask=0.6, noise_model=noise)
    else:
        physics = dinv.physics.BlurFFT(
            (1, 48, 48), vx.Blur.gaussian(1.2).kernel[None, None], noise_model=noise
        )
    return clean, physics, physics(clean)


@pytest.mark.parametrize("name", ["dmttv", "vexnet-small"])
@pytest.mark.parametrize("kind", ["deblurring", "inpainting"])
@pytest.mark.parametrize("prior", [dinv.optim.PnP, dinv.optim.RED])
def test_plug_and_play_and_red(name, kind, prior):
    clean, physics, y = problem(kind)
    sigma = 0.015 if kind == "deblurring" else 0.15
    solver = dinv.optim.optim_builder(
        "PGD" if prior is dinv.optim.PnP else "GD",
        prior=prior(fitted(name)),
        data_fidelity=dinv.optim.L2(),
        max_iter=40,
        params_algo={"stepsize": 1.0, "g_param": sigma, "lambda": 0.5},
    )
    assert vx.metrics.isnr(solver(y, physics), clean, y) > 1


@pytest.mark.parametrize("name", ["dmttv", "vexnet-small"])
def test_unfolded_training(name):
    (clean, physics, y), denoiser = problem("deblurring"), fitted(name)
    network = dinv.unfolded.unfolded_builder(
        "HQS",
        params_algo={"stepsize": [1.0] * 2, "g_param": [0.15] * 2, "lambda": 1.0},
        trainable_params=["g_param", "stepsize"],
        data_fidelity=dinv.optim.L2(),
        prior=dinv.optim.PnP(denoiser),
        max_iter=2,
    )
    optimizer, losses = torch.optim.Adam(network.parameters(), 1e-3), []
    for _ in range(6):
        optimizer.zero_grad()
        losses.append((network(y, physics) - clean).square().mean())
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0]
    assert all(p.grad is not None for p in denoiser.parameters())


def test_dpir_prefers_vexnet_to_tv():
    clean, physics, y = problem("deblurring")
    ours, tv = (
        dinv.optim.DPIR(0.03, denoiser=d)(y, physics)
        for d in (fitted("vexnet-small"), dinv.models.TVDenoiser(n_it_max=100))
    )
    assert vx.metrics.psnr(ours, clean) > vx.metrics.psnr(tv, clean) + 0.5


def test_the_anscombe_wrapper():
    clean = scene(32, 32)[None]
    y = 0.02 * torch.poisson(clean / 0.02)
    wrapped = dinv.models.AnscombeDenoiser(fitted("vexnet2"))
    assert vx.metrics.isnr(wrapped(y, sigma=0.001, gain=0.02), clean, y) > 4
