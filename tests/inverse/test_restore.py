"""`restore`, its operators, and `energy`."""

import deepinv
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import BANKS, NAMES, close, fitted, scene, short
from skimage.data import camera
from skimage.restoration import inpaint_biharmonic
from skimage.transform import downscale_local_mean

import torchvex as vx
from torchvex.core.state import SIGMA_REF

PRIOR = "vexnet-small"


def psnr(u, clean):
    return vx.metrics.psnr(u, clean).item()


def photograph():
    return torch.tensor(camera()[100:164, 190:254] / 255, dtype=torch.float32)[None, None]


def test_inpainting_beats_the_biharmonic_one():
    clean, known = photograph(), torch.rand(64, 64) < 0.5
    y = clean.masked_fill(~known, torch.nan)
    peer = torch.from_numpy(inpaint_biharmonic(y[0, 0].nan_to_num().numpy(), ~known.numpy()))[None, None]
    assert psnr(vx.restore(y, vx.Mask(y.isfinite()), 0), clean) > psnr(peer, clean) + 1


_MISSED = pytest.mark.xfail(reason="on so small a crop, the gain is under 1 dB", strict=True)


@pytest.mark.parametrize("margin", [0.5, pytest.param(1, marks=_MISSED)])
def test_super_resolution_beats_bicubic(margin):
    clean, halving = photograph(), vx.Downsample(2)
    y = halving(clean)
    np.testing.assert_allclose(y[0, 0], downscale_local_mean(clean[0, 0].numpy(), 2), atol=1e-6)
    bicubic = F.interpolate(y, scale_factor=2, mode="bicubic")
    assert psnr(vx.restore(y, halving, 0), clean) > psnr(bicubic, clean) + margin


@pytest.mark.parametrize("kind", ["blur", "inpainting", "downsampling", "tomography"])
def test_deepinverses_physics(kind):
    clean, noise = scene(32, 32)[None], deepinv.physics.GaussianNoise(0.02)
    physics = {
        "blur": lambda: deepinv.physics.BlurFFT(
            (1, 32, 32), vx.Blur.gaussian(1.2).kernel[None, None], noise_model=noise
        ),
        "inpainting": lambda: deepinv.physics.Inpainting((1, 32, 32), mask=0.6, noise_model=noise),
        "downsampling": lambda: deepinv.physics.Downsampling((1, 32, 32), "bicubic", 2, noise_model=noise),
        "tomography": lambda: deepinv.physics.Tomography(20, 32, normalize=True, noise_model=noise),
    }[kind]()
    assert psnr(vx.restore(physics(clean), physics, 0.02, PRIOR), clean) > 22


@pytest.mark.parametrize("name", ["dmttv", "nonstandard", "kirchhoff", "vexnet2-color", "vexnet2-3d", None])
def test_any_model_is_a_prior(name):
    clean = (scene(6, 16, 16) if name in ("vexnet2-3d", None) else scene(24, 24, channels=3))[None]
    holes = vx.Mask(torch.rand(clean.shape[2:]) < 0.6)
    y = holes(clean + 0.02 * torch.randn_like(clean))
    mean_of_known = y + ~holes.known * y.sum() / holes(torch.ones_like(y)).sum()
    assert psnr(vx.restore(y, holes, 0.02, name, rounds=8), clean) > psnr(mean_of_known, clean) + 3


def test_units_batches_and_the_operators_gain_do_not_matter():
    blur, clean = vx.Blur.gaussian(1), torch.stack([scene(24, 24, seed=i) for i in range(2)])
    y, sigma = blur(clean) + 0.02 * torch.randn_like(clean), torch.tensor([0.02, 0.05])
    wanted = vx.restore(y, blur, sigma, "dmttv", rounds=4)
    assert not wanted.requires_grad
    close((vx.restore(4095 * y - 1000, blur, 4095 * sigma, "dmttv", rounds=4) + 1000) / 4095, wanted, 2e-3)
    close(vx.restore(7 * y, vx.Blur(7 * blur.kernel), 7 * sigma, "dmttv", rounds=4), wanted, 2e-3)
    close(vx.restore(y[1:], blur, 0.05, "dmttv", rounds=4), wanted[1:], 2e-3)
    close(vx.restore(torch.full_like(y, 3), blur, 0, "dmttv", rounds=4), torch.full_like(y, 3), 2e-3)
    assert not torch.equal(vx.restore(y, blur, sigma, "dmttv", init=clean, rounds=4), wanted)


def test_restore_is_differentiable_and_can_be_fitted():
    blur, clean, model = vx.Blur.gaussian(1), scene(16, 16)[None], short("tv")
    y = blur(clean) + 0.03 * torch.randn_like(clean)
    optimizer, losses = torch.optim.Adam(model.parameters(), 0.1), []
    for _ in range(8):
        optimizer.zero_grad()
        losses.append(F.mse_loss(vx.restore(y, blur, 0.03, model, rounds=3), clean))
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < 0.95 * losses[0]
    small = y[..., :6, :6].double().requires_grad_()
    model = model.double()
    assert torch.autograd.gradcheck(
        lambda y: vx.restore(y, blur, 0.03, model, rounds=2), small, fast_mode=True, atol=1e-3
    )


@pytest.mark.parametrize(
    "operator", [vx.Mask(np.tri(6, 8)), vx.Downsample((3, 2), vx.Blur.gaussian(0.8)), vx.Downsample(2)]
)
def test_our_adjoints_and_norms(operator):
    matrix = operator(torch.eye(48).view(48, 1, 6, 8)).flatten(1)
    shape = operator(torch.zeros(1, 1, 6, 8)).shape[1:]
    close(operator.adjoint(torch.eye(matrix.shape[1]).view(-1, *shape)).flatten(1), matrix.T, 1e-6)
    assert torch.linalg.matrix_norm(matrix, 2) <= operator.norm + 1e-5


@pytest.mark.parametrize("adjoint", [lambda v: v.roll(1, -1), lambda v: 1.05 * v.roll(-1, -1), lambda v: v])
def test_a_wrong_adjoint_is_named(adjoint):
    wrong, y = vx.Operator(lambda u: u.roll(1, -1), adjoint, 1.0), torch.rand(1, 1, 64, 64)
    with pytest.raises(ValueError, match="adjoint does not match"):
        vx.restore(y, wrong, 0.1)
    with pytest.warns(UserWarning, match="adjoint does not match"):
        short("hybrid")(y, operator=wrong)


def test_mistakes():
    y = torch.rand(1, 1, 8, 8)
    with pytest.raises(ValueError, match=r"torchvex\.restore"):
        short("hybrid")(y, operator=vx.Downsample(2))
    with pytest.raises(ValueError, match="init must be"):
        vx.restore(y, vx.Downsample(2), 0, init=y)
    with pytest.raises(ValueError, match="Mask"):
        vx.restore(y / 0, vx.Blur.gaussian(1), 0)
    with pytest.raises(TypeError, match="operator must be"):
        vx.restore(y, lambda u: u, 0)


WITHOUT = [*BANKS, "pq-laplace", "mean-curvature", "weighted-curvature", "gcdd", "ncd"]
VARIATIONAL = [(name, {}) for name in NAMES if name not in WITHOUT] + [
    ("dmttv", {"contrast": 0.002, "fidelity": 0.5}),
    ("nonstandard", {"form": "convex", "threshold": 30}),
    ("hybrid", {"b": -1, "threshold": 3.0}),
    ("perona-malik", {"exponential": True}),
    ("pq-laplace", {"axis_exponents": (1.3, 2.6)}),
]


def one_step(name, options):
    single = {"kirchhoff": {"outer": 1, "inner": 1}, "biharmonic": {}, "tv2-4": {"inner": 1}}.get(
        name, {"steps": 1}
    )
    return vx.create_model(name, **single | options).double()


def image():
    return (scene(20, 24, channels=2)[None] + 0.08 * torch.randn(1, 2, 20, 24)).double().clamp(min=0.05)


@pytest.mark.parametrize(("name", "options"), VARIATIONAL)
@torch.no_grad()
def test_steps_lower_the_energy_while_the_maps_are_fixed(name, options):
    """laade's K and the hybrid model's quantile are maps too, which every step computes anew."""
    f, fixed = image(), {"update_every": 0} if "mttv" in name or name == "blomgren" else {}
    length = {"kirchhoff": {"outer": 1, "inner": 4}, "biharmonic": {}, "tv2-4": {}}.get(
        name, {"steps": 6} | fixed
    )
    model, before = vx.create_model(name, **length | options).double(), f
    for state in model.states(f, 0.1, **{"exponent": 1 + torch.rand_like(f)} if name == "kirchhoff" else {}):
        maps_from = f if name in ("hybrid", "atv") else before
        maps = (
            {"exponent": state.p}
            if "p" in state.maps and name not in ("biharmonic", "tv2-4")
            else {"guide": maps_from}
        )
        maps = maps if model._takes(next(iter(maps))) else {}
        assert model.energy(state.u, 0.1, noisy=f, **maps) < model.energy(before, 0.1, noisy=f, **maps)
        before = state.u


@pytest.mark.parametrize(
    ("name", "options"), [case for case in VARIATIONAL if case[0] not in ("kirchhoff", "biharmonic", "tv2-4")]
)
def test_a_short_step_follows_the_energys_gradient(name, options):
    tau, u = 1e-6, image().requires_grad_()
    model = one_step(name, options | {"tau": tau})
    sigma = 1 / 3 if name == "mttv-gamma" else 25 / 255
    (gradient,) = torch.autograd.grad(model.energy(u, sigma, noisy=u.detach()).sum() * u.numel(), u)
    units = u.detach().mean((2, 3), keepdim=True) ** 2 if name == "mttv-gamma" else 1
    rate = (model(u, sigma) - u) / tau
    assert (rate + gradient * units).norm() < 0.02 * rate.norm()


@pytest.mark.parametrize("name", ["kirchhoff", "tv2-4"])
def test_the_fixed_point_is_where_the_energy_is_flat(name):
    model, f = (
        vx.create_model(name, p=1.4, q=1.2, outer=1, inner=25, eps=1e-2, fidelity=5.0, tied=True).double(),
        image(),
    )
    slopes = [
        torch.autograd.grad(model.energy(u.requires_grad_(), noisy=f).sum(), u)[0].norm()
        for u in (f.clone(), model(f).detach())
    ]
    assert slopes[1] < 1e-3 * slopes[0]


def test_the_energy_of_a_ramp_and_of_a_constant():
    ramp = 0.02 * torch.arange(200.0).expand(2, 1, 3, 200)
    close(vx.create_model("heat").energy(ramp, SIGMA_REF), torch.full((2,), 0.02**2 / 2), 2e-6)
    close(vx.create_model("tv", eps=1e-5).energy(50 * ramp, 50 * 25 / 255), torch.full((2,), 0.02), 1e-4)
    assert not fitted("dmttv").energy(torch.ones(1, 1, 5, 5), 0.1).any()


@pytest.mark.parametrize("name", ["vexnet2", "pq-laplace", "mean-curvature"])
def test_a_flow_that_descends_nothing_says_so(name):
    with pytest.raises(ValueError, match="no energy"):
        short(name).energy(torch.rand(1, 1, 8, 8), 0.1)


def test_at_p_1_the_tv_weights_shrink_a_disc_as_total_variation_does():
    """Its height falls at s₀·2/R, whatever that height is. A linear flow would take in proportion to it."""
    shipped = vx.create_model("dmttv", pretrained="tv").describe()
    assert shipped["eps"].tolist() == pytest.approx([0.01] * 5)
    contrast, eps = shipped["contrast"][1].item(), shipped["eps"][1].item()
    distance = torch.hypot(*torch.meshgrid(*[torch.arange(64.0) - 31.5] * 2, indexing="ij"))
    model = vx.MTTV(steps=40, tied=True, contrast=contrast, eps=eps, tau=0.01 / contrast)
    for radius, height in ((10, 1.0), (10, 2.5), (18, 2.5)):
        disc = height * ((radius - distance) / 4 + 0.5).clamp(0, 1)[None, None]
        lost = (disc - model(disc, SIGMA_REF, exponent=torch.ones_like(disc)))[0, 0, distance < radius].mean()
        assert lost.item() == pytest.approx(0.4 * 2 / radius, rel=0.2)


def test_at_p_1_a_shipped_tv_step_moves_an_edge_by_no_more_however_high_it_is():
    def moved(model, height):
        edge = height * (torch.arange(64.0) >= 32).float().expand(1, 1, 4, 64)
        return next(model.states(edge, SIGMA_REF, exponent=torch.ones_like(edge))).u[..., :32].sum().item()

    linear = vx.MTTV(contrast=None, eps=100.0)
    for tv in (vx.create_model("dmttv", pretrained="tv"), fitted("dmttv")):
        assert moved(tv, 2) / moved(tv, 0.5) == pytest.approx(1, abs=0.06)
    assert moved(linear, 2) / moved(linear, 0.5) == pytest.approx(4, abs=0.1)


@pytest.mark.parametrize(("p", "q"), [(1.5, 1.6), (2.0, 2.5)])
def test_q_above_1_on_a_paraboloid(p, q):
    """Δ(p,q) of r²/2 is r^(q−1) + (p − 1) r^(p−2), for the slope r."""
    slope = 0.02 * torch.hypot(*torch.meshgrid(*[torch.arange(-30.0, 31)] * 2, indexing="ij")).double()
    u, model = (
        (slope**2 / 0.04)[None, None],
        vx.PQLaplace(p=p, q=q, eps=1e-3, delta=0, tau=1e-6, steps=1).double(),
    )
    rate = (model(u, SIGMA_REF) - u)[0, 0] / 1e-6 / 0.02
    ring = (slope > 0.3) & (slope < 0.55)
    close(rate[ring], (slope ** (q - 1) + (p - 1) * slope ** (p - 2))[ring], 0.01)
    with pytest.raises(RuntimeError, match="_extra_state"):
        vx.PQLaplace(p=p, q=0.5, delta=0, steps=1).load_state_dict(model.state_dict())


def test_weighted_curvature_is_curvature_times_its_weight():
    x = image()
    (state,) = one_step("weighted-curvature", {"tau": 0.1}).states(x)
    close(state.u - x, state.maps["alpha"] * (one_step("mean-curvature", {"tau": 0.1})(x) - x), 1e-7)
    assert state.maps["alpha"].std() > 0.02


def test_a_blur_kernel_is_learned():
    clean, wanted = scene(24, 24)[None], vx.Blur.gaussian(1.0)
    blur = vx.Blur(torch.nn.Parameter(torch.full((9, 9), 1 / 81)))
    optimizer = torch.optim.Adam(blur.parameters(), 1e-3)
    losses = []
    for _ in range(10):
        optimizer.zero_grad()
        losses.append(F.mse_loss(short("hybrid")(wanted(clean), 0.01, operator=blur), clean))
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0]
    assert blur.norm >= blur.kernel.abs().sum()


def test_a_stored_blur_with_its_norm_still_loads():
    blur = vx.Blur.gaussian(1.0)
    blur.load_state_dict({"kernel": 2 * blur.kernel, "norm": torch.tensor(2.0)})
    assert blur.norm.item() == pytest.approx(2)
