"""`minimize` against L-BFGS, closed forms, and unrolled and numerical gradients."""

import lightning
import numpy as np
import pytest
import torch
from helpers import close, fitted, scene
from scipy import optimize

import torchvex as vx
from torchvex.core.state import SIGMA_REF
from torchvex.training import Denoiser

BLUR = vx.Blur.gaussian(1.0)
CONVEX = {
    "dmttv": {"fidelity": 0.5},
    "mmttv": {"fidelity": 0.5},
    "tv": {"fidelity": 15.0},
    "vector-tv": {"fidelity": 15.0},
    "p-laplace": {"fidelity": 1.0},
    "chambolle-lions": {"fidelity": 15.0},
    "laade": {"fidelity": 15.0},
    "atv": {"fidelity": 10.0},
    "hybrid": {},
    "nonstandard": {"form": "convex", "threshold": 30.0},
    "pq-laplace": {"axis_exponents": (1.3, 2.6), "fidelity": 2.0},
    "kirchhoff": {"outer": 2, "inner": 1, "eps": 1.0},
    "tv2-4": {},
}


def measured(operator=None, sigma=0.1, shape=(16, 18), channels=1, seed=0):
    clean = scene(*shape, channels=channels, seed=seed)[None]
    y = clean if operator is None else operator(clean)
    return clean, y + sigma * torch.randn_like(y)


def least(energy, start):
    def with_gradient(values):
        u = torch.from_numpy(values).view_as(start).requires_grad_()
        value = energy(u).sum()
        return value.item(), torch.autograd.grad(value, u)[0].flatten().numpy()

    options = {"maxiter": 400, "ftol": 1e-12, "gtol": 0}
    return optimize.minimize(
        with_gradient, start.flatten().numpy(), jac=True, method="L-BFGS-B", options=options
    ).fun


@pytest.mark.parametrize("name", CONVEX)
def test_it_reaches_the_least_of_the_models_energy(name):
    model = vx.create_model(name, **CONVEX[name])
    _, y = measured(channels=2, shape=(10, 12))
    maps = {"guide": y} if model._takes("guide") else {}
    u = model.minimize(y, 0.1, **maps, renewals=8 * (name == "laade")).detach().double()
    model, y = model.double(), y.double()

    def energy(image):
        return model.energy(image, 0.1, noisy=y, **maps)

    if name == "laade":  # its map follows the image, so L-BFGS has no fixed energy to descend
        (slope,) = torch.autograd.grad(energy(u.requires_grad_()), u)
        assert slope.norm() < 0.02 * torch.autograd.grad(energy(y.requires_grad_()), y)[0].norm()
    else:
        assert energy(u).item() <= least(energy, y) * (1 + 1e-4)


@pytest.mark.parametrize("operator", [BLUR, vx.Downsample(2), vx.Mask(np.tri(16, 18, 5))])
def test_at_p_2_it_is_tikhonovs_linear_solution(operator):
    _, y = measured(operator)
    basis = torch.eye(16 * 18).double().view(-1, 1, 16, 18)
    matrix = operator(basis).flatten(1).T
    differences = torch.cat([basis.diff(dim=axis).flatten(1) for axis in (2, 3)], 1).T
    wanted = torch.linalg.solve(
        matrix.T @ matrix + 0.3 * differences.T @ differences, matrix.T @ y.double().flatten()
    )
    found = vx.create_model("heat").double().minimize(y.double(), 0.1, operator, weight=0.3)
    close(found.flatten(), wanted, 1e-6)


@pytest.mark.parametrize("operator", [None, BLUR, vx.Downsample(2), vx.Mask(np.tri(32, 32, 5))])
def test_without_a_weight_the_misfit_is_the_noise(operator):
    sigma = torch.tensor([0.02, 0.06])
    pairs = [measured(operator, level, (32, 32), seed=seed) for seed, level in enumerate(sigma)]
    clean, y = map(torch.cat, zip(*pairs, strict=True))
    u = fitted("dmttv").minimize(y, sigma, operator)
    is_measured = torch.ones_like(y, dtype=torch.bool) if operator is None else operator(clean + 1) != 0
    residual = ((u if operator is None else operator(u)) - y)[is_measured].view(2, -1)
    close(residual.square().mean(1).sqrt() / sigma, torch.ones(2), 0.005)
    close(fitted("dmttv").minimize(y[1:], 0.06, operator), u[1:], 2e-3)


def test_units_and_the_operators_gain_do_not_matter():
    _, y = measured(BLUR, 0.03)
    model = fitted("dmttv")
    wanted = model.minimize(y, 0.03, BLUR)
    close((model.minimize(4095 * y + 1e4, 4095 * 0.03, BLUR) - 1e4) / 4095, wanted, 2e-3)
    close(model.minimize(1e-20 * y, 3e-22, BLUR) * 1e20, wanted, 2e-3)
    close(model.minimize(30 * y, 0.9, vx.Blur(30 * BLUR.kernel)), wanted, 2e-3)


def test_volumes_spacing_and_a_map_of_sigma():
    model = vx.create_model("tv", fidelity=15.0).double()
    y = measured(shape=(4, 6, 7))[1].double()
    sigma = 0.05 + 0.1 * torch.rand_like(y)

    def energy(u):
        return model.energy(u, sigma, noisy=y, spacing=(2, 1, 1))

    assert energy(model.minimize(y, sigma, spacing=(2, 1, 1))).item() == pytest.approx(
        least(energy, y), rel=1e-6
    )


def test_blank_exact_and_empty_input():
    model = fitted("dmttv")
    close(model.minimize(torch.full((1, 1, 8, 8), 3.0), 0.1, BLUR), torch.full((1, 1, 8, 8), 3.0), 1e-4)
    assert model.minimize(0.1 * torch.randn(1, 1, 32, 32), 0.11).std() < 0.01
    clean = scene(16, 16)[None]
    assert torch.equal(model.minimize(clean, 0), clean)
    holes = vx.Mask(torch.rand(16, 16) < 0.7)
    close(holes(model.minimize(clean.where(holes.known, torch.nan), 0, holes)), holes(clean), 0.01)
    assert model.minimize(clean[:0], 0.1, BLUR).shape == (0, 1, 16, 16)


def test_implicit_gradients_equal_those_of_unrolled_gradient_descent():
    model = vx.MTTV(
        steps=1, k=0.3, scale_min=0.8, scale_max=1.5, temperature=0.3, eps=0.1, contrast=0.1
    ).double()
    kernel = torch.nn.Parameter(vx.Blur.gaussian(0.4).kernel.double())
    y = measured(shape=(6, 7))[1].double().requires_grad_()
    weight = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    seed = torch.randn_like(y)
    inputs = [y, weight, kernel, *model.exponents.parameters(), model.layers[0].diffusivity.contrast.raw]

    def gradients(solve):
        return torch.autograd.grad((solve(vx.Blur(kernel / kernel.sum())) * seed).sum(), inputs)

    def descended(blur):
        p = next(model.states(y, SIGMA_REF)).p
        u = y
        for _ in range(120):
            own = u.view_as(u)  # so that the derivative is not taken through y
            penalty = model.energy(own, SIGMA_REF, exponent=p) * u.numel()
            energy = (blur(own) - y).square().sum() / 2 + weight * penalty
            u = u - 0.5 * torch.autograd.grad(energy, own, create_graph=True)[0]
        return u

    implicit = gradients(lambda blur: model.minimize(y, SIGMA_REF, blur, y, weight=weight))
    for found, wanted in zip(implicit, gradients(descended), strict=True):
        assert 0 < (found - wanted).norm() < 1e-5 * wanted.norm()


@pytest.mark.parametrize("name", ["dmttv", "kirchhoff"])
def test_gradients_follow_the_renewed_maps_and_the_discrepancy_principle(name):
    model = vx.create_model(name, eps=0.5, **{"outer": 2, "inner": 1} if name == "kirchhoff" else {}).double()
    y = measured(BLUR, 0.03, (8, 8))[1].double().requires_grad_()
    sigma = torch.tensor(0.03, dtype=torch.float64, requires_grad=True)
    kernel = BLUR.kernel.double().requires_grad_()

    def solve(y, sigma, kernel):
        return model.minimize(y, sigma, vx.Blur(kernel), weight="noise", renewals=1)

    assert torch.autograd.gradcheck(solve, (y, sigma, kernel), eps=1e-5, atol=1e-4, rtol=1e-3, fast_mode=True)


def test_the_kernels_give_the_references_result_and_gradient():
    model, y = vx.MTTV(steps=1, fidelity=0.5), measured(BLUR, 0.03)[1].requires_grad_()
    found = []
    for backend in ("auto", "reference"):
        with vx.backend(backend):
            u = model.minimize(y, 0.03, BLUR, tolerance=1e-7)
        found.append((u, *torch.autograd.grad(u.square().sum(), y)))
    for ours, wanted in zip(*found, strict=True):
        close(ours, wanted, 2e-3)


def test_the_graph_does_not_grow_with_the_iterations():
    def kept(tolerance):
        node = model.minimize(y, 0.03, BLUR, weight=1.0, tolerance=tolerance).grad_fn
        seen, waiting = set(), [node]
        while waiting:
            seen.add(node := waiting.pop())
            waiting += [one for one, _ in node.next_functions if one is not None and one not in seen]
        return len(seen)

    model, y = vx.MTTV(steps=1), measured(BLUR, 0.03)[1]
    assert kept(1e-1) == kept(1e-7)


def test_it_runs_in_inference_mode_and_under_autocast():
    model, y = fitted("dmttv"), measured(BLUR, 0.03)[1]
    wanted = model.minimize(y, 0.03, BLUR)
    with torch.inference_mode(), torch.autocast("cpu"):
        close(model.minimize(y.clone(), 0.03, vx.Blur.gaussian(1.0)), wanted, 1e-3)
        assert model.minimize(y.bfloat16(), torch.tensor([0.03]), guide=y.clone()).dtype == torch.bfloat16


def test_denoiser_fits_through_it():
    halving = vx.Downsample(2)
    clean, y = map(torch.cat, zip(*[measured(halving, 0.02, seed=seed) for seed in range(4)], strict=True))
    layer = vx.Minimizer(vx.MTTV(steps=1, fidelity=0.01), halving, renewals=0)
    before = vx.metrics.psnr(layer(y, 0.02), clean).mean()
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(y, clean, torch.full((4,), 0.02)), 4)
    trainer = lightning.Trainer(max_epochs=10, logger=False, barebones=True)
    trainer.fit(Denoiser(layer, lr=0.4), loader, loader)
    assert vx.metrics.psnr(layer(y, 0.02), clean).mean() > before + 1
    vx.save(layer.model, "fitted.safetensors")
    close(vx.load("fitted.safetensors").minimize(y, 0.02, halving, renewals=0), layer(y, 0.02))


def test_a_diffusivity_of_ones_own_needs_a_density():
    class Charbonnier(vx.parts.Diffusivity):
        def forward(self, state):
            raise AssertionError

    class WithDensity(Charbonnier):
        def density(self, square, state):
            return (square + 0.01**2).sqrt() - 0.01

    y = measured()[1]
    close(
        vx.Unrolled(vx.parts.AOS(WithDensity())).minimize(y, 0.1),
        vx.create_model("tv").minimize(y, 0.1),
        1e-3,
    )
    with pytest.raises(ValueError, match="density"):
        vx.Unrolled(vx.parts.AOS(Charbonnier())).minimize(y, 0.1)


@pytest.mark.parametrize(
    ("name", "options"),
    [(name, {}) for name in ("vexnet-small", "perona-malik", "bfb", "mttv-gamma", "nonstandard")]
    + [("hybrid", {"b": -1})],
)
def test_a_model_without_a_convex_energy_says_so(name, options):
    with pytest.raises(ValueError, match="no convex energy"):
        vx.create_model(name, **options).minimize(torch.rand(1, 1, 8, 8), 0.1)


def test_mistakes_and_a_solve_that_is_cut_short():
    model, y = vx.create_model("tv"), measured(BLUR, 0.03)[1]
    with pytest.warns(UserWarning, match="not converged") as caught:
        model.minimize(y, 0.03, BLUR, weight=0.01, max_steps=1)
    assert caught[0].filename == __file__
    for keywords, cause in (
        ({"weight": -1.0}, "positive"),
        ({"weight": "best"}, "'noise'"),
        ({"sigma": None}, "give sigma"),
    ):
        with pytest.raises(ValueError, match=cause):
            model.minimize(y, **{"sigma": 0.03, "operator": BLUR} | keywords)
    with pytest.raises(ValueError, match="Mask"):
        model.minimize(y / 0, 0.03)
