"""The papers' models are the papers' equations, and their parts can be looked at and changed."""

import numpy as np
import pytest
import torch
from helpers import close, fitted, noisy, scene
from scipy import ndimage

import torchvex as vx
from torchvex.core.state import SIGMA_REF

MTTVS = ["mttv", "dmttv", "cmttv", "mmttv", "dmttv-3d", "mttv-gamma"]
FIVE = ["dmttv", "nonstandard", "hybrid", "pq-laplace", "kirchhoff"]


def ramps(*slopes):
    return torch.tensor(slopes).view(-1, 1, 1, 1) * torch.arange(16.0).expand(1, 1, 16, 16)


@pytest.mark.parametrize("p", [1.0, 1.5, 2.0])
def test_mttvs_diffusivity_is_the_papers_in_grey_levels(p):
    levels = torch.tensor([0.0, 3, 40])
    state = next(vx.MTTV().states(ramps(*levels / 255), SIGMA_REF, exponent=torch.full((1, 1, 1, 1), p)))
    close(state.maps["g"][:, 0, 8, 8], (levels**2 + 1) ** (p / 2 - 1))


@pytest.mark.parametrize("name", MTTVS[:-1])
def test_shipped_weights_are_total_variation_at_p_of_one(name):
    state = next(fitted(name).states(ramps(0.05, 0.5), SIGMA_REF, exponent=torch.ones(1, 1, 1, 1)))
    gentle, steep = state.maps["g"][:, 0, 8, 8].tolist()
    assert gentle / steep == pytest.approx(10, rel=0.01)


def test_kirchhoff_counts_in_grey_levels():
    x = noisy("kirchhoff", 12, 13).double() / 1000  # so that the limiter is idle in both units
    options = {"p": 1.3, "q": 1.1, "outer": 1, "inner": 2, "eps": 0.05}
    in_grey_levels = vx.Kirchhoff(contrast=None, **options)(255 * x, SIGMA_REF) / 255
    close(vx.Kirchhoff(**options)(x, SIGMA_REF), in_grey_levels, 1e-8)


@pytest.mark.parametrize("name", [*MTTVS, *FIVE[1:]])
def test_one_exponent_serves_all_steps_and_epsilon_is_small(name):
    for model in (vx.create_model(name), fitted(name)):
        assert len(model.exponents) == 1
        assert len(model.layers) == model.steps
        if name in (*MTTVS, "kirchhoff"):
            assert model.describe()["eps"].max() < (0.06 if name == "kirchhoff" else 0.01)
            assert not [key for key, _ in model.named_parameters() if "eps" in key or "temperature" in key]


def test_a_set_for_each_step_and_a_learned_epsilon_are_options():
    model = vx.create_model("dmttv", tied_exponent=False, also_learn=["eps"])
    assert len(model.exponents) == 5
    assert sum("eps" in key for key, _ in model.named_parameters()) == 5
    with pytest.raises(ValueError, match="also_learn"):
        vx.MTTV(also_learn=["k"])


@pytest.mark.parametrize("name", ["hybrid", "hybrid-deblur"])
def test_the_shipped_hybrid_is_convex(name):
    assert (fitted(name).describe()["b"] > 0).all()


def test_the_shipped_nonstandard_model_takes_p_from_the_input():
    first, *_, last = fitted("nonstandard").states(noisy("nonstandard"), 0.1)
    assert torch.equal(first.p, last.p)


@pytest.mark.parametrize("pretrained", [False, True])
@torch.no_grad()
def test_kirchhoffs_solves_converge(pretrained):
    model, x = vx.create_model("kirchhoff", pretrained), noisy("kirchhoff", 64, 64)
    usual = model(x, 0.1)
    for layer in model.layers:
        layer.iterations, layer.tolerance = 3000, 1e-6
    close(usual, model(x, 0.1), 1e-3)


class TestRun:
    @pytest.mark.parametrize("sigma", [0.04, 0.2])
    @pytest.mark.parametrize("name", ["mttv", "dmttv", "nonstandard", "pq-laplace", "tv", "heat"])
    @torch.no_grad()
    def test_it_stops_where_the_image_is_best(self, name, sigma):
        clean = torch.stack([scene(64, 64, seed=seed) for seed in range(2)])
        x = clean + sigma * torch.randn_like(clean)
        model = vx.create_model(name, steps=150, tied=True)
        best = torch.stack([vx.metrics.psnr(state.u, clean) for state in model.states(x, sigma)]).amax(0)
        assert (vx.metrics.psnr(model.run(x, sigma), clean) > best - 0.1).all()

    @torch.no_grad()
    def test_under_gamma_noise_and_behind_a_blur(self):
        clean = 0.2 + scene(48, 48)[None]
        speckled = clean * torch.distributions.Gamma(9, 9).sample(clean.shape)
        assert vx.metrics.isnr(vx.MTTV(noise="gamma", tau=1.0).run(speckled, 1 / 3), clean, speckled) > 6
        blur = vx.Blur.gaussian(1.5)
        blurred = blur(clean) + 0.02 * torch.randn_like(clean)
        sharp = fitted("hybrid-deblur").run(blurred, 0.02, operator=blur)
        assert vx.metrics.isnr(sharp, clean, blurred) > 1

    def test_each_image_stops_by_itself_and_no_random_number_is_drawn(self):
        x = noisy("dmttv", 32, 32)
        sigma = torch.tensor([0.1, 0.3])
        before = torch.get_rng_state()
        together = vx.MTTV().run(x, sigma)
        assert torch.equal(torch.get_rng_state(), before)
        close(together[1:], vx.MTTV().run(x[1:], 0.3))


class TestMaps:
    @torch.no_grad()
    def test_they_are_the_eigenvalues_of_the_tensor_at_the_chosen_scale(self):
        x = scene(40, 44)[None].double()
        maps = next(vx.MTTV(temperature=0).states(x, SIGMA_REF)).maps
        slopes = [ndimage.correlate1d(x[0, 0], [-0.5, 0, 0.5], axis) for axis in (0, 1)]
        products = np.einsum("ahw,bhw->hwab", slopes, slopes) / 0.1
        by_scale = np.stack(
            [
                np.linalg.eigvalsh(ndimage.gaussian_filter(products, width, axes=(0, 1)))
                for width in (1, 2, 3, 4)
            ]
        )
        chosen = by_scale[..., 1].argmax(0)
        assert (maps["scale"][0, 0].numpy().round() == 1 + chosen).mean() > 0.98
        np.testing.assert_allclose(maps["lambda_plus"][0, 0].detach(), by_scale[..., 1].max(0), 0.01, 1e-4)
        own = maps["scale"].detach()[0].round().long().numpy() - 1
        wanted = np.take_along_axis(by_scale[..., 0], own, 0)
        np.testing.assert_allclose(maps["lambda_minus"][0].detach(), wanted, 0.02, 1e-4)

    @pytest.mark.parametrize(
        "options",
        [
            {},
            {"dynamic": True},
            {"multichannel": True},
            {"scale_rule": "separate"},
            {"normalize": "minmax", "temperature": 0},
            {"scale_normalized": True},
        ],
        ids=str,
    )
    def test_they_give_p_by_equation_8(self, options):
        *_, state = vx.MTTV(k=0.02, alpha=3.0, steps=2, **options).states(torch.rand(2, 3, 14, 15) / 2, 0.1)
        plus, minus, corner, edge = (state.maps[key] for key in ("lambda_plus", "lambda_minus", "C", "H"))
        close(corner, plus * minus / (0.02 + plus + minus))
        close(edge, ((plus - minus) / (0.02 + plus + minus)) ** 2)
        close(state.p, 1 + torch.exp(-3 * corner - 2 * edge))

    @pytest.mark.parametrize("scale", [2.0, 3.0])
    def test_normalised_derivatives_choose_the_scale_of_a_wave(self, scale):
        # σ²ω²·exp(−ω²σ²/4) is largest at σ = 2/ω.
        wave = 0.1 * torch.sin(2 / scale * torch.arange(96.0)).expand(1, 1, 4, -1)
        state = next(vx.MTTV(scale_normalized=True, temperature=0).states(wave, SIGMA_REF))
        assert state.maps["scale"][..., 32:64].median().item() == pytest.approx(scale, abs=0.01)


class TestChanging:
    @pytest.mark.parametrize(("name", "other"), [("alpha", "H"), ("beta", "C")])
    def test_a_weight_may_be_zero_and_stays_so_in_a_fit(self, name, other, tmp_path):
        model = vx.create_model("dmttv", steps=2, **{name: 0})
        x = noisy("dmttv")
        optimizer = torch.optim.Adam(model.parameters(), 0.1)
        state = next(model.states(x, 0.1))
        close(state.p, 1 + torch.exp(-2 * state.maps[other]))
        model(x, 0.1).square().sum().backward()
        optimizer.step()
        vx.save(model, tmp_path / "m.safetensors")
        assert vx.load(tmp_path / "m.safetensors").describe()[name].tolist() == [0, 0]

    @pytest.mark.parametrize(
        ("name", "part", "values"),
        [
            ("dmttv", "exponents.0", {"k": 0.1, "alpha": 0, "beta": np.float32(3), "scale_max": 2.5}),
            ("dmttv", "layers.0.diffusivity", {"eps": 0.02, "contrast": torch.tensor(0.01)}),
            ("nonstandard", "layers.0", {"tau": 0.1}),
            ("hybrid", "layers.0.term", {"b": -2.0}),
        ],
    )
    def test_a_number_can_be_assigned(self, name, part, values, tmp_path):
        model = vx.create_model(name, steps=1)
        parameters = list(model.parameters())
        for key, value in values.items():
            setattr(model.get_submodule(part), key, value)
        assert list(map(id, model.parameters())) == list(map(id, parameters))
        vx.save(model, tmp_path / "m.safetensors")
        described = vx.load(tmp_path / "m.safetensors").describe()
        assert {key: described[key].item() for key in values} == pytest.approx(
            {key: float(value) for key, value in values.items()}, rel=1e-5
        )

    def test_an_assigned_k_holds_for_all_steps_and_a_bad_one_is_refused(self):
        model, x = vx.create_model("dmttv"), noisy("dmttv")
        with torch.no_grad():
            model(x, 0.1)  # which keeps its values for the next call
            model.exponents[0].k = 0.1
            close(model(x, 0.1), vx.create_model("dmttv", k=0.1)(x, 0.1), 1e-6)
        with pytest.raises(ValueError, match="k must be positive"):
            model.exponents[0].k = -1
        with pytest.raises(ValueError, match="scale_max must lie between"):
            model.exponents[0].scale_max = 50
