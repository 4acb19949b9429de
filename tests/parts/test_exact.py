"""Solutions known in closed form, and invariants."""

import math

import numpy as np
import pytest
import sympy
import torch
from helpers import close, noisy, scene
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, ndimage

import torchvex as vx
from torchvex.core.state import SIGMA_REF
from torchvex.ops import blur, grid
from torchvex.ops.conjugate_gradient import system
from torchvex.ops.stencil import flows
from torchvex.ops.tridiagonal import reference as lines

H = (1.0, 1.0)
ONE = torch.ones(1, 1, 1, 1, dtype=torch.float64)


def mode(shape=(16, 24), waves=(3, 5), dtype=torch.float64):
    u, kappas = torch.ones((), dtype=dtype), []
    for n, m in zip(shape, waves, strict=True):
        u = u[..., None] * torch.cos(math.pi * m * (torch.arange(n, dtype=dtype) + 0.5) / n)
        kappas.append(4 * math.sin(math.pi * m / (2 * n)) ** 2)
    return 0.1 * u[None, None], kappas


def radius(n):
    axis = torch.arange(n, dtype=torch.float64) - (n - 1) / 2
    return axis.hypot(axis[:, None])[None, None]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
class TestCosineModes:
    def test_explicit_heat(self, dtype):
        u, kappas = mode(dtype=dtype)
        model = vx.NonstandardDiffusion(steps=1, tau=0.2, fidelity=0, threshold=1e5, beta=1)
        close(model(u, SIGMA_REF, exponent=torch.full_like(u, 2)), (1 - 0.2 * sum(kappas)) * u, 1e-5)
        close(
            vx.PQLaplace(p=2, q=1, delta=0, eps=1, tau=0.2, steps=1)(u, SIGMA_REF),
            (1 - 0.2 * sum(kappas)) * u,
            1e-6,
        )

    @pytest.mark.parametrize(
        ("shape", "waves", "spacing"), [((16, 24), (3, 5), H), ((6, 8, 10), (1, 3, 4), (3, 1, 2))]
    )
    def test_aos(self, dtype, shape, waves, spacing):
        (u, kappas), n = mode(shape, waves, dtype), len(shape)
        factor = sum(1 / (1 + n * 0.7 * kappa / h**2) for kappa, h in zip(kappas, spacing, strict=True)) / n
        close(vx.create_model("heat", steps=1, tau=0.7)(u, SIGMA_REF, spacing=spacing), factor * u, 1e-6)
        close(
            vx.MTTV(steps=1, tau=0.7)(u, SIGMA_REF, spacing=spacing, exponent=torch.full_like(u, 2)),
            factor * u,
            1e-6,
        )

    def test_hybrid_steady_state(self, dtype):
        u, kappas = mode(dtype=dtype)
        model = vx.HybridDiffusion(threshold=1e4, tied=True)
        close(
            model.run(u, SIGMA_REF, until=1e-8, guide=torch.zeros_like(u)), u / (1 + 16 * sum(kappas)), 1e-5
        )

    def test_kirchhoff(self, dtype):
        u, kappas = mode(dtype=dtype)
        kappa = sum(kappas)
        close(vx.create_model("biharmonic", fidelity=3.0)(u, SIGMA_REF), 3 / (3 + kappa + kappa**2) * u, 1e-5)


def test_barenblatt_profile():
    p, r = 1.7, radius(129)
    scale = 2 * (p - 2) + p

    def profile(t):
        core = 3 + (2 - p) / p * scale ** (-1 / (p - 1)) * (r / t ** (1 / scale)) ** (p / (p - 1))
        return t ** (-2 / scale) * core ** ((p - 1) / (p - 2))

    start, end = profile(3.0), profile(5.0)
    model = vx.create_model("p-laplace", p=p, eps=2e-6, contrast=None, tau=0.02, steps=100, tied=True)
    assert (model(start.float(), SIGMA_REF) - end).norm() < 0.03 * (start - end).norm()


def test_a_disc_loses_height_at_two_over_its_radius():
    r = radius(96).float()
    disc, model = (20.5 - r).clamp(0, 1), vx.create_model("tv", eps=1e-3, tau=0.002, steps=600, tied=True)
    with torch.no_grad():
        heights = [state.u[r < 15].mean() for state in model.states(disc, SIGMA_REF)]
    assert float(heights[199] - heights[599]) / 0.8 == pytest.approx(2 / 20, rel=0.1)


def test_a_circle_shrinks_under_mean_curvature():
    model = vx.create_model("mean-curvature", eps=1e-4, tau=0.2, steps=400, tied=True)
    with torch.no_grad():
        u = model(((20 - radius(64)) / 2).sigmoid().float(), SIGMA_REF)
    assert float((u > 0.5).sum()) / math.pi == pytest.approx(20**2 - 2 * 80, rel=0.03)


@pytest.mark.parametrize(("p", "q"), [(2, 1), (1.5, 0.25), (1.2, 0.9)])
def test_pq_laplacian_of_a_paraboloid(p, q):
    h, r = 0.02, 0.02 * radius(101)
    found = flows.gauge((h, h), r**2 / 2, ONE, p * ONE, q * ONE, 1e-6 * ONE, 0 * ONE)
    ring = (r > 0.3) & (r < 0.9)
    close(found[ring], (r ** (q - 1) + (p - 1) * r ** (p - 2))[ring], 3e-3)


@pytest.mark.parametrize("operator", ["divergence", "trace", "axiswise", "kirchhoff"])
def test_manufactured_solutions_converge_at_second_order(operator):
    x, y, eps = *sympy.symbols("x y"), 0.7
    u = sympy.cos(sympy.pi * x) * sympy.cos(2 * sympy.pi * y) / 4
    p = 1.5 + 0.3 * sympy.cos(sympy.pi * x) * sympy.cos(sympy.pi * y)
    ux, uy = u.diff(x), u.diff(y)
    square, laplacian = ux**2 + uy**2 + eps**2, ux.diff(x) + uy.diff(y)
    g = square ** (p / 2 - 1)
    exact = {
        "divergence": (g * ux).diff(x) + (g * uy).diff(y),
        "trace": g
        * (
            laplacian
            + (p - 2) * (ux**2 * ux.diff(x) + 2 * ux * uy * ux.diff(y) + uy**2 * uy.diff(y)) / square
        ),
        "axiswise": ((ux**2 + eps**2) ** -0.4 * ux).diff(x) + ((uy**2 + eps**2) ** -0.1 * uy).diff(y),
        "kirchhoff": (p * laplacian).diff(x, 2)
        + (p * laplacian).diff(y, 2)
        - (p * ux).diff(x)
        - (p * uy).diff(y)
        + u,
    }[operator]
    errors = []
    for n in (192, 384):
        points, h = (np.arange(n) + 0.5) / n, (1 / n, 1 / n)
        U, P, wanted = (
            torch.tensor(sympy.lambdify((x, y), e)(points, points[:, None]))[None, None]
            for e in (u, p, exact)
        )
        found = {
            "divergence": grid.divergence(h, U, flows.power_law(h, U, ONE, P, eps * ONE)),
            "trace": flows.coupled_gauge(h, U, ONE, P, eps * ONE, 0 * ONE),
            "axiswise": flows.axiswise(h, U, ONE, eps * ONE, 1.8 * ONE, 1.2 * ONE),
            "kirchhoff": system.apply(h, U, P, P, 1.0),
        }[operator]
        errors.append((found - wanted).abs().max())
    assert math.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


@given(st.integers(1, 40), st.integers(1, 40), st.floats(-3, 5))
def test_aos_keeps_the_mean_and_the_range_for_any_step(height, width, power):
    x = torch.rand(1, 1, height, width, generator=torch.Generator().manual_seed(height))
    y = vx.MTTV(steps=2, dynamic=True, tau=10**power, eps=1e-3)(x)
    close(y.mean(), x.mean(), 1e-5)
    assert x.min() - 1e-6 <= y.min() <= y.max() <= x.max() + 1e-6


@pytest.mark.parametrize("solver", [lines.thomas, lines.cyclic_reduction])
@pytest.mark.parametrize("n", [1, 2, 33, 64])
def test_line_solves_against_scipy(solver, n):
    w, b = 50 * torch.rand(n, dtype=torch.float64), torch.randn(n, dtype=torch.float64)
    w[-1] = 0
    wanted = linalg.solve_banded((1, 1), np.stack([-w.roll(1), 1 + w + w.roll(1), -w]), b.numpy())
    np.testing.assert_allclose(solver(w[None], b[None])[0], wanted, atol=1e-12)


def test_the_fixed_point_lowers_its_energy():
    f, p, q, eps = noisy("kirchhoff", batch=1).double(), 1.3, 1.1, 1e-3
    model = vx.Kirchhoff(p=p, q=q, outer=1, inner=8, eps=eps, fidelity=10.0)

    def energy(u):
        bend = grid.laplacian(H, u) ** 2
        parts = (
            (eps + bend) ** (p / 2) / p + eps**2 / p * bend + (eps + grid.energy(H, u, ONE)) ** (q / 2) / q
        )
        return (parts + 5 * (u - f) ** 2).sum()

    assert (torch.stack([energy(f), *[energy(s.u) for s in model.states(f)]]).diff() < 0).all()


def test_gaussians_against_scipy():
    x = torch.rand(1, 1, 5, 30, 41)
    found = blur.gaussian(x, torch.tensor(2.3), 3.0, (2.0, 1.0, 1.0))
    np.testing.assert_allclose(
        found[0, 0], ndimage.gaussian_filter(x[0, 0].numpy(), (1.15, 2.3, 2.3)), atol=3e-4
    )


def test_blur_against_scipy_and_its_adjoint():
    operator, u, v = vx.Blur(torch.rand(5, 3).double()), *torch.randn(2, 1, 1, 4, 9).double()
    np.testing.assert_allclose(
        operator(u)[0, 0], ndimage.convolve(u[0, 0].numpy(), operator.kernel.numpy()), atol=1e-12
    )
    close((operator(u) * v).sum(), (u * operator.adjoint(v)).sum(), 1e-12)


@pytest.mark.parametrize("name", ["dmttv", "hybrid"])
def test_run_stops_at_the_noise_level(name):
    x = scene(64, 64)[None] + torch.tensor([0.05, 0.1]).view(2, 1, 1, 1) * torch.randn(2, 1, 64, 64)
    model = vx.create_model(name, **{"tau": 0.01, "eps": 0.01} if name == "dmttv" else {"fidelity": 0.01})
    y = model.run(x, torch.tensor([0.05, 0.1]), until="noise")
    assert (x - y).std((1, 2, 3)).tolist() == pytest.approx([0.05, 0.1], rel=0.03)
    close(y[:1], model.run(x[:1], 0.05, until="noise"))


def test_run_warns_when_it_gives_up():
    with pytest.warns(UserWarning, match="raise max_steps"):
        vx.MTTV().run(noisy("mttv"), until=1e-9, max_steps=2)
