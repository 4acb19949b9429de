"""Complex images in the layers, `denoise`, `restore`, `minimize` and the metrics."""

import cmath

import dask.array
import numpy as np
import pytest
import torch
from helpers import close, fitted, scene

import torchvex as vx

TURN = cmath.exp(2.1j)


def phantom(side=32):
    return scene(side, side)[None] * torch.polar(torch.ones(side), torch.linspace(0, 2, side))


def noisy(clean, sigma=0.1):
    return clean + sigma * torch.complex(*torch.randn(2, *clean.shape))


@pytest.mark.parametrize(
    "build",
    [
        *[lambda name=name: fitted(name) for name in ("dmttv", "hybrid", "kirchhoff", "vexnet2")],
        lambda: vx.Subspace("vexnet-small"),
        lambda: vx.Prefiltered(torch.nn.Conv2d(2, 1, 1), "dmttv"),
        lambda: vx.Minimizer(fitted("dmttv")),
    ],
)
@pytest.mark.parametrize("sigma", [0.1, None, torch.tensor([0.1, 0.1])])
@torch.no_grad()
def test_a_layer_denoises_and_commutes_with_a_global_phase(build, sigma):
    model, clean = build(), torch.cat([phantom(), phantom().mT * 1j])
    z = noisy(clean)
    u = model(z, sigma)
    assert u.dtype == z.dtype
    assert (vx.metrics.isnr(u, clean, z) > 3).all()
    close(model(TURN * z, sigma), TURN * u, 3e-3)


def test_a_real_image_as_a_complex_one_gives_the_real_result():
    x, model = scene(24, 24)[None] + 0.1 * torch.randn(1, 1, 24, 24), fitted("vexnet2")
    close(model(x + 0j), model(x) + 0j, 1e-5)
    dmttv = fitted("dmttv")
    close(dmttv.energy(TURN * x, 0.1), dmttv.energy(x, 0.1), 1e-6)
    *_, last = dmttv.states(TURN * x, 0.1, guide=x)
    close(last.u, TURN * dmttv(x, 0.1, guide=x), 1e-4)
    assert last.p.shape == x.shape
    blur, hybrid = vx.Blur.gaussian(1), vx.HybridDiffusion(steps=3)
    close(hybrid(TURN * x, 0.1, operator=blur), TURN * hybrid(x, 0.1, operator=blur), 1e-4)


def test_a_layer_is_differentiable_in_a_complex_image():
    z = noisy(phantom(5)).cdouble().requires_grad_()
    assert torch.autograd.gradcheck(lambda z: vx.MTTV(steps=1).double()(z, 0.1), z, fast_mode=True)


@pytest.mark.parametrize("container", [np.asarray, np.complex128, torch.from_numpy, dask.array.from_array])
def test_denoise(container):
    clean = phantom(96)[0, 0].numpy()
    z = noisy(torch.from_numpy(clean)).numpy()
    z[3, 4] = np.nan
    mask = np.ones(z.shape, bool)
    mask[:, :5] = False
    result = vx.denoise(container(z), mask=mask)
    assert (type(result), result.dtype) == (type(container(z)), container(z).dtype)
    u = np.asarray(result)
    np.testing.assert_array_equal(u[:, :5], z[:, :5])
    assert np.std((u - clean)[:, 5:]) < np.nanstd(z - clean) / 3
    np.testing.assert_allclose(
        np.asarray(vx.denoise(container(z * np.complex64(TURN)), mask=mask)), TURN * u, atol=2e-3
    )


def test_sigma_is_that_of_each_part_and_an_estimate_can_be_given_back():
    z = noisy(torch.cat([phantom(96), 1j * phantom(96)], 1))[0].numpy()
    assert vx.estimate_sigma(z, channel_axis=0) == pytest.approx(0.1, rel=0.05)
    estimate = vx.estimate_noise(z, channel_axis=0)
    np.testing.assert_allclose(
        vx.denoise(z, noise=estimate, channel_axis=0), vx.denoise(z, channel_axis=0), atol=1e-5
    )
    assert np.array_equal(vx.denoise(z, np.reshape([0.1, 0], (2, 1, 1)), channel_axis=0)[1], z[1])
    with pytest.raises(TypeError, match="modulus"):
        vx.denoise(z, channel_axis=0, dtype=np.float32)


@pytest.mark.parametrize(
    "solve",
    [
        lambda *given: vx.restore(*given, "vexnet-small"),
        lambda y, mri, sigma: fitted("dmttv").minimize(y, sigma, mri),
    ],
)
@torch.no_grad()
def test_undersampled_mri(solve):
    lines = (torch.rand(32) < 0.4) | (torch.fft.fftfreq(32).abs() < 0.08)
    mri = vx.Operator(
        lambda u: lines * torch.fft.fft2(u, norm="ortho"),
        lambda v: torch.fft.ifft2(lines * v, norm="ortho"),
        1.0,
    )
    clean = phantom()
    y = mri(noisy(clean, 0.01))
    u = solve(y, mri, 0.01)
    assert vx.metrics.isnr(u, clean, mri.adjoint(y)) > 2
    close(solve(TURN * y, mri, 0.01), TURN * u, 5e-3)


def test_the_metrics():
    clean = phantom()
    z = noisy(clean)
    error = np.mean(np.abs((z - clean).numpy()) ** 2)
    assert vx.metrics.psnr(z, clean).item() == pytest.approx(-10 * np.log10(error), abs=1e-4)
    assert vx.metrics.snr(z, clean).item() == pytest.approx(
        10 * np.log10(clean.numpy().var() / error), abs=1e-4
    )
    for metric in (vx.metrics.mssim, vx.metrics.edge_psnr):
        assert torch.equal(metric(z, clean), metric(z.abs(), clean.abs()))
    assert not vx.metrics.nsde(z, clean).is_complex()
