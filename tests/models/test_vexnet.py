"""Robustness of the shipped filter banks."""

import numpy as np
import pytest
import torch
from helpers import FORMATS, close, fitted, scene
from PIL import Image, ImageDraw

import torchvex as vx

every = pytest.mark.parametrize("name", ["vexnet-small", "vexnet2", "vexnet2-color", "vexnet2-any"])
EXPECTED = np.load(FORMATS / "vexnet2-expected.npz")  # from the trainer's own code


@pytest.mark.parametrize("backend", ["reference", "numba"])
@pytest.mark.parametrize("name", [key[:-2] for key in EXPECTED if key.endswith(" x")])
def test_the_second_generation_gives_what_its_trainer_did(name, backend):
    with vx.backend(backend):
        close(
            fitted(name)(torch.from_numpy(EXPECTED[f"{name} x"]), 0.1),
            torch.from_numpy(EXPECTED[f"{name} y"]),
            1e-5,
        )


@pytest.mark.parametrize(
    "options", [{"dimensions": 4}, {"dilations": ()}, {"dilations": (0,)}, {"rings": (2,)}]
)
def test_bad_reach_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        vx.VexNet(**options)


@pytest.mark.parametrize("sigma", [0.01, 1, 10, 25])
@every
def test_clean_text_does_not_ring(name, sigma):
    page = Image.new("RGB", (96, 48), "white")
    ImageDraw.Draw(page).text((2, 2), "Variable p(x)\nkeeps |edges|", "black")
    x = torch.from_numpy(np.array(page)).permute(2, 0, 1)[None] / 255
    change = (fitted(name)(x, sigma / 255) - x) * 255 / sigma
    assert change.abs().max() < 6
    # A model for noise of any spectrum takes more of a faint stroke for noise.
    assert change.square().mean().sqrt() < (0.8 if name == "vexnet2-any" else 0.6)


@pytest.mark.parametrize("factor", [0.5, 2])
@every
def test_a_wrong_sigma_still_helps(name, factor):
    clean = scene(64, 64, channels=3)[None]
    x = clean + 0.1 * torch.randn_like(clean)
    y = fitted(name)(x, 0.1 * factor)
    assert vx.metrics.isnr(y, clean, x) > 1
    assert (y - clean).abs().max() < 0.6


@every
def test_borders_are_nearly_as_good_as_the_same_pixels_inside_a_larger_image(name):
    clean = torch.stack([scene(96, 96, channels=3, seed=i) for i in range(4)])
    x, inner, model = clean + 0.1 * torch.randn_like(clean), np.s_[..., 24:71, 24:71], fitted(name)
    rim = torch.ones(47, 47, dtype=torch.bool)
    rim[4:-4, 4:-4] = False
    with torch.no_grad():
        cut, whole = (
            (y - clean[inner])[..., rim].square().mean().sqrt() for y in (model(x[inner]), model(x)[inner])
        )
    assert cut < 1.2 * whole  # a border pixel has only half the neighbours


@every
def test_each_filter_has_its_own_exponent_map(name):
    state = next(fitted(name).states(scene(32, 32, channels=3)[None]))
    p = state.maps["p_per_filter"]
    assert 0 <= p.min() < p.max() <= 2
    assert p.std(2).mean() > 0.05
    assert p.std((3, 4)).mean() > 0.01


@pytest.mark.parametrize("logit", [-1.5, 0.7])
@torch.no_grad()
def test_the_exponent_that_is_shown_is_that_of_the_flux(logit):
    """Far above the noise, and with weights too small to saturate, the change grows as contrast^(p − 1)."""
    model = vx.VexNet(steps=1, filters=6, hidden=3, context=2).double()
    (layer,) = model.layers
    layer.readout.zero_()
    layer.bias[-12:-6] = logit
    layer.bias[-6:] = -15
    x = torch.randn(1, 1, 16, 16).double()
    low, high = ((model(contrast * x, 0.003) - contrast * x).norm() for contrast in (1, 2))
    shown = next(model.states(x, 0.003)).maps["p"]
    close(shown, (1 + (high / low).log2()).expand_as(shown), 0.01)
