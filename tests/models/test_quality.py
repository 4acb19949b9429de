"""Floors on generated scenes and on the research data sets, so that a change cannot spoil the weights."""

import json

import numpy as np
import pytest
from helpers import rmse, scene
from pictures import blurred_noise
from skimage import restoration

import torchvex as vx

pytestmark = pytest.mark.slow
ONE_EXPONENT = "with one exponent map for all steps, the best fit so far has 27.95 dB"
CONVEX = "fits of the convex model end at 27.796 dB"


@pytest.mark.parametrize(
    ("name", "images", "floor"),
    [
        pytest.param("dmttv", "BSD68", 28.0, marks=pytest.mark.xfail(strict=True, reason=ONE_EXPONENT)),
        ("dmttv", "BSD68", 27.94),
        ("dmttv-tv", "BSD68", 28.0),
        pytest.param("hybrid", "BSD68", 27.8, marks=pytest.mark.xfail(reason=CONVEX)),
        ("hybrid", "BSD68", 27.79),
        ("nonstandard", "BSD68", 27.65),
        ("kirchhoff", "BSD68", 28.0),
        ("pq-laplace", "BSD68", 27.5),
        ("vexnet2", "BSD68", 29.2),
        ("vexnet-small", "BSD68", 28.92),
        ("vexnet3", "Set12", 30.6),
        ("vexnet2-color", "CBSD68", 31.24),
    ],
)
def test_psnr_at_sigma_25(cli, data, name, images, floor):
    assert json.loads(cli("evaluate", name, "--data", data / images, "--json")[1])[0]["psnr"] >= floor


@pytest.mark.parametrize(
    ("name", "shape", "channels", "width", "floor"),
    [
        ("vexnet2", (192, 192), 1, 0, 8.57),
        ("vexnet2-color", (128, 128), 3, 0, 7.6),
        ("vexnet2-any", (192, 192), 1, 0.7, 5.24),
        ("vexnet2-camera", (128, 128), 3, 0.7, 4.49),
        ("vexnet2-3d", (24, 64, 64), 1, 0, 12.87),
    ],
)
def test_each_default_model_on_a_generated_scene(random, name, shape, channels, width, floor):
    """The floors are dB gained, 0.1 below those measured. Total variation gets its best of five weights."""
    clean = scene(*shape, channels=channels).numpy().astype(float)
    noise = np.stack([blurred_noise(random, shape, width) for _ in range(channels)])
    x = clean + 0.06 * noise
    result = vx.denoise(x, channel_axis=0, joint=True if channels == 3 else None, full_output=True)
    rivals = [
        restoration.denoise_tv_chambolle(x, weight, channel_axis=0)
        for weight in (0.03, 0.05, 0.08, 0.12, 0.2)
    ]
    assert result.record["model"] == name
    assert 20 * np.log10(rmse(x, clean) / rmse(result.image, clean)) > floor
    assert rmse(result.image, clean) < min(rmse(one, clean) for one in rivals)
