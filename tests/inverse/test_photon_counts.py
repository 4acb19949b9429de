"""`restore` on photon counts, beside scikit-image's way of Richardson and Lucy, and measured blurs."""

import numpy as np
import pytest
import torch
from helpers import close, scene
from scipy import ndimage
from skimage.data import camera

import torchvex as vx


def gaussian(shape, centre, width):
    offsets = np.indices(shape) - np.reshape(centre, (-1, *[1] * len(shape)))
    return np.exp(-(offsets**2).sum(0) / (2 * width**2))


def error(u, truth):
    return np.sqrt(np.mean((u - truth) ** 2))


def best_of_richardson_lucy(counts, truth, width):
    u, errors = np.full(counts.shape, counts.mean()), []
    for _ in range(100):
        u = u * ndimage.gaussian_filter(counts / ndimage.gaussian_filter(u, width).clip(1e-9), width)
        errors.append(error(u, truth))
    return min(errors)


def beads():
    truth = np.full((12, 24, 24), 2.0)
    truth[(4, 6, 7), (6, 17, 8), (6, 10, 18)] += 3000
    return truth


@pytest.mark.parametrize(
    "truth",
    [
        1 + camera()[100:164, 190:254] / 8,
        1 + 2.0 * camera()[100:164, 190:254],
        1 + 50 * scene(12, 24, 24)[0].numpy(),
        beads(),
    ],
    ids=["dim", "bright", "volume", "beads"],
)
def test_it_stops_by_itself_and_is_no_worse_than_the_best_round(truth):
    counts = np.random.default_rng(0).poisson(ndimage.gaussian_filter(truth, 1.2)).astype(np.uint16)
    u = vx.restore(counts, 500 * gaussian((11,) * truth.ndim, (5,) * truth.ndim, 1.2), noise="poisson")
    assert (u.shape, u.dtype) == (counts.shape, np.float32)
    assert u.min() >= 0
    assert u.sum() == pytest.approx(counts.sum(), rel=1e-4)
    assert error(u, truth) <= best_of_richardson_lucy(counts, truth, 1.2)


def test_a_cameras_gain_offset_and_negative_values():
    random, truth = np.random.default_rng(0), 1 + camera()[100:228, 190:318] / 4
    counts = random.poisson(ndimage.gaussian_filter(truth, 1.5))
    best = best_of_richardson_lucy(counts, truth, 1.5)
    for offset in (0, 100):
        y = 3.7 * counts + random.normal(offset, 3, counts.shape)
        u = vx.restore(y, vx.Blur.gaussian(1.5), noise="poisson")
        assert u.min() >= 0
        assert u.sum() == pytest.approx(y.sum(), rel=1e-4)
        assert error((u - offset) / 3.7, truth) < best


def test_other_operators_channels_and_a_guide():
    truth = 40 * torch.cat([scene(32, 32), 0 * scene(32, 32)])[None]
    for operator in (vx.Downsample(2), vx.Mask(torch.rand(32, 32) < 0.7)):
        y = torch.poisson(operator(truth))
        u = vx.restore(y, operator, noise="poisson")
        close(operator(u).sum((2, 3)) / y.sum(), y.sum((2, 3)) / y.sum(), 1e-3)
        assert vx.metrics.isnr(u, truth, operator.adjoint(y) / operator.norm**2) > 0
    blur = vx.Blur.gaussian(1)
    y = torch.poisson(blur(truth[:, :1]))
    guided = vx.restore(y, blur, noise="poisson", guide=truth[:, :1].expand(1, 3, 32, 32))
    assert vx.metrics.isnr(guided, truth[:, :1], y) > 3


@pytest.mark.parametrize(
    ("shape", "centre"), [((13, 13), (6, 6)), ((16, 14), (7.5, 6.5)), ((40, 51), (12.3, 30))]
)
@pytest.mark.parametrize("background", [0, 100])
def test_a_measured_blur_is_centred_and_normalised(shape, centre, background):
    noise = np.random.default_rng(0).normal(0, 0.03 * background, shape)
    blur = vx.Blur.measured(3000 * gaussian(shape, centre, 1.5) + background + noise)
    x = scene(24, 24)[None]
    close(blur(x), vx.Blur.gaussian(1.5)(x), 0.01)


def test_a_small_or_level_kernel_has_no_background():
    for kernel in (np.ones((15, 15)), np.outer([1, 2, 1], [1, 2, 1]), gaussian((11, 11), (5, 5), 4.0)):
        np.testing.assert_allclose(vx.Blur.measured(kernel).kernel, kernel / kernel.sum(), atol=1e-12)


def test_mistakes():
    y = np.ones((16, 16))
    with pytest.raises(ValueError, match="point-spread"):
        vx.restore(y, np.zeros((3, 3)), noise="poisson")
    with pytest.raises(ValueError, match="negative values"):
        vx.restore(y, vx.Blur(torch.tensor([[-1.0, 3, -1]])), noise="poisson")
    with pytest.raises(ValueError, match="colours"):
        vx.restore(np.ones((16, 16, 3)), np.ones((3, 3)), noise="poisson")
    with pytest.raises(ValueError, match="add axes"):
        vx.restore(torch.ones(16, 16), np.ones((3, 3)), noise="poisson")
    assert not vx.restore(0 * y, np.ones((3, 3)), noise="poisson").any()
    with pytest.raises(ValueError, match="'poisson'"):
        vx.restore(y, np.ones((3, 3)), noise="photons")
