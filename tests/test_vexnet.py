"""Robustness of the shipped filter banks."""

import numpy as np
import pytest
import torch
from helpers import fitted, scene
from PIL import Image, ImageDraw

import torchvex as vx

pytestmark = pytest.mark.parametrize("name", ["vexnet", "vexnet-small", "vexnet-color"])


@pytest.mark.parametrize("sigma", [0.01, 1, 10, 25])
def test_clean_text_does_not_ring(name, sigma):
    page = Image.new("RGB", (96, 48), "white")
    ImageDraw.Draw(page).text((2, 2), "Variable p(x)\nkeeps |edges|", "black")
    x = torch.from_numpy(np.array(page)).permute(2, 0, 1)[None] / 255
    change = (fitted(name)(x, sigma / 255) - x) * 255 / sigma
    assert change.abs().max() < 6
    assert change.square().mean().sqrt() < 0.6


@pytest.mark.parametrize("factor", [0.5, 2])
def test_a_wrong_sigma_still_helps(name, factor):
    clean = scene(64, 64, channels=3)[None]
    x = clean + 0.1 * torch.randn_like(clean)
    y = fitted(name)(x, 0.1 * factor)
    assert vx.metrics.isnr(y, clean, x) > 1
    assert (y - clean).abs().max() < 0.6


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


def test_each_filter_has_its_own_exponent_map(name):
    state = next(fitted(name).states(scene(32, 32, channels=3)[None]))
    p = state.maps["p_per_filter"]
    assert 0 <= p.min() < p.max() <= 2
    assert p.std(2).mean() > 0.05
    assert p.std((3, 4)).mean() > 0.01
